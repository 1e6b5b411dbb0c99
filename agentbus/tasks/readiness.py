"""Work out what a queued task waits for.

The column `held` says whether a task waits for anything. A change updates it for the few tasks that
the change can affect. So `next` reads one index entry, however many tasks wait.
"""

from __future__ import annotations

from agentbus.clock import brief
from agentbus.errors import RefusedError
from agentbus.record import PublicRecord
from agentbus.store.base import Params, Store
from agentbus.tasks import controls
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

ADDRESS = "@queue"
"""Idle workers wait for a notification to this address."""

# Each of these fragments selects the tasks that hold back the row `bus_tasks` of an outer query.
_UNMET = (
    "FROM bus_dependencies AS link JOIN bus_tasks AS other ON other.task_id = link.after_id "
    "WHERE link.task_id = bus_tasks.task_id AND other.state <> 'COMPLETED'"
)
_SAME_KEY = "FROM bus_tasks AS other WHERE other.serial_key = bus_tasks.serial_key"
_AHEAD = f"{_SAME_KEY} AND other.state = 'QUEUED' AND other.number < bus_tasks.number"
# An unreviewed task is still at work while it merges, since a failed check brings it back.
_AT_WORK = (
    f"{_SAME_KEY} AND other.state IN ('ASSIGNED', 'WORKING', 'CONFLICTED', 'APPROVED') "
    "AND (other.state <> 'APPROVED' OR other.needs_review = 0) AND other.number <> bus_tasks.number"
)
_PAUSED = f"FROM bus_controls WHERE scope = '{controls.TASK}' AND name = bus_tasks.task_id"
_HELD = " OR ".join(f"EXISTS (SELECT 1 {each})" for each in (_UNMET, _AHEAD, _AT_WORK, _PAUSED))


class Wait(PublicRecord):
    """A wait is one thing that keeps a task from being taken, or from being merged."""

    kind: str
    """This is `dependency`, `key`, `pause`, `backoff`, `client`, `review` or `merge`."""
    text: str
    task: str | None = None
    failed: bool = False
    """The dependency has failed or was cancelled, so a person must step in."""
    until: str | None = None
    """The hold on a client ends at this time, which is in ISO 8601."""


def update(store: Store, condition: str, params: Params) -> None:
    """Work out `held` again for the queued tasks that meet a condition, in the open transaction."""
    # `|| ''` keeps the planner off the index of states, where it would visit the whole queue.
    store.execute(
        f"UPDATE bus_tasks SET held = CASE WHEN {_HELD} THEN 1 ELSE 0 END "
        f"WHERE {condition} AND state || '' = '{TaskState.QUEUED}'",
        params,
    )
    wake_workers(store)


def wake_workers(store: Store) -> None:
    """Make idle workers look at the queue again."""
    store.notify([ADDRESS])


def after_move(store: Store, task: Task) -> None:
    """Update the readiness of each task that the new state of `task` can affect."""
    if task.state == TaskState.QUEUED:
        update(store, "task_id = ?", (task.name,))
    if task.state == TaskState.COMPLETED:
        dependents = "SELECT task_id FROM bus_dependencies WHERE after_id = ?"
        update(store, f"task_id IN ({dependents})", (task.name,))
    if task.key is not None:
        # Update the first task in line, and the second, which was first if a task has come back.
        front = (
            f"SELECT number FROM bus_tasks WHERE serial_key = ? AND state = '{TaskState.QUEUED}'"
        )
        update(store, f"number IN ({front} ORDER BY number LIMIT 2)", (task.key,))
    if task.from_queue and task.state not in (TaskState.ASSIGNED, TaskState.WORKING):
        wake_workers(store)  # A worker with --drain may now have nothing left to wait for.


def dependencies(store: Store, task: str) -> list[tuple[str, str]]:
    """Return the name and the state of each task that `task` comes after."""
    return store.query(
        "SELECT after_id, state FROM bus_dependencies AS link "
        "JOIN bus_tasks ON bus_tasks.task_id = after_id WHERE link.task_id = ? ORDER BY number",
        (task,),
    )


def key_is_busy(store: Store, task: Task) -> bool:
    """Return whether another task with the same key is being worked on."""
    return _first(store, task, _AT_WORK) is not None


def backoff_left(task: Task, now: int) -> float:
    """Return the seconds left of the task's backoff, or a number up to 0 if it is over.

    The backoff is also over if the clock has stepped back to before its start.
    """
    return (task.not_before_ms - now) / 1000 if task.updated_at_ms <= now else 0


def waits_for(store: Store, task: Task) -> list[Wait]:
    """Return all that a queued task waits for, except a hold on a client."""
    waits = [
        Wait(
            kind="dependency",
            text=f"{name} ({state})",
            task=name,
            failed=state in (TaskState.FAILED, TaskState.CANCELLED),
        )
        for name, state in dependencies(store, task.name)
        if state != TaskState.COMPLETED
    ]
    if other := _first(store, task, _AHEAD) or _first(store, task, _AT_WORK):
        waits.append(Wait(kind="key", text=f"{other} (key {task.key})", task=other))
    if controls.in_force(store, task.name, None):
        waits.append(Wait(kind="pause", text="`resume`"))
    if (left := backoff_left(task, store.now())) > 0:
        waits.append(Wait(kind="backoff", text=f"its backoff ({brief(left + 0.999)})"))
    return waits


def require_ready(store: Store, task: Task) -> None:
    """Refuse to start a task that waits for another. A task named by hand skips its backoff."""
    waits = [each.text for each in waits_for(store, task) if each.kind in ("dependency", "key")]
    if waits:
        raise RefusedError(
            f"{task.name} waits for {', '.join(waits)}",
            "Finish that first, or let `agentbus next` choose a task.",
            code="not_ready",
        )


def _first(store: Store, task: Task, others: str) -> str | None:
    """Return the name of the oldest task that the query `others` finds with the task's key."""
    if task.key is None:
        return None
    found: str | None = store.value(
        f"SELECT (SELECT other.task_id {others} ORDER BY other.number LIMIT 1) "
        "FROM bus_tasks WHERE task_id = ?",
        (task.name,),
    )
    return found
