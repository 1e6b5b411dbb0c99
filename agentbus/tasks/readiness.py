"""What holds a queued task back.

The answer is kept in the column `held`, and worked out again for the few tasks that a change can
affect. So `next` reads one index entry, however many tasks wait.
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
"""What idle workers wait on."""

# Each selects the tasks that hold back the row `bus_tasks` of an outer query.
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
    """One thing that a queued task waits for."""

    kind: str
    """`dependency`, `key`, `pause`, `backoff` or `client`."""
    text: str
    task: str | None = None
    failed: bool = False
    """It will not happen unless a person steps in."""
    until: str | None = None
    """When a client's hold ends, in ISO 8601."""


def update(store: Store, condition: str, params: Params) -> None:
    """Within the open transaction."""
    # `|| ''` keeps the planner off the index of states, where it would visit the whole queue.
    store.execute(
        f"UPDATE bus_tasks SET held = CASE WHEN {_HELD} THEN 1 ELSE 0 END "
        f"WHERE {condition} AND state || '' = '{TaskState.QUEUED}'",
        params,
    )
    wake_workers(store)


def wake_workers(store: Store) -> None:
    store.notify([ADDRESS])


def after_move(store: Store, task: Task) -> None:
    if task.state == TaskState.QUEUED:
        update(store, "task_id = ?", (task.name,))
    if task.state == TaskState.COMPLETED:
        dependents = "SELECT task_id FROM bus_dependencies WHERE after_id = ?"
        update(store, f"task_id IN ({dependents})", (task.name,))
    if task.key is not None:
        # The first in line, and the one that was first before a task came back.
        front = (
            f"SELECT number FROM bus_tasks WHERE serial_key = ? AND state = '{TaskState.QUEUED}'"
        )
        update(store, f"number IN ({front} ORDER BY number LIMIT 2)", (task.key,))
    if task.from_queue and task.state not in (TaskState.ASSIGNED, TaskState.WORKING):
        wake_workers(store)  # one that drains may be done now


def dependencies(store: Store, task: str) -> list[tuple[str, str]]:
    """Each with its state."""
    return store.query(
        "SELECT after_id, state FROM bus_dependencies AS link "
        "JOIN bus_tasks ON bus_tasks.task_id = after_id WHERE link.task_id = ? ORDER BY number",
        (task,),
    )


def key_is_busy(store: Store, task: Task) -> bool:
    return _first(store, task, _AT_WORK) is not None


def backoff_left(task: Task, now: int) -> float:
    """Nothing, if the clock has stepped back to before the backoff began."""
    return (task.not_before_ms - now) / 1000 if task.updated_at_ms <= now else 0


def waits_for(store: Store, task: Task) -> list[Wait]:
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
    """For a task that is asked for by name, which skips its backoff."""
    waits = [each.text for each in waits_for(store, task) if each.kind in ("dependency", "key")]
    if waits:
        raise RefusedError(
            f"{task.name} waits for {', '.join(waits)}",
            "Finish that first, or let `agentbus next` choose a task.",
            code="not_ready",
        )


def _first(store: Store, task: Task, others: str) -> str | None:
    if task.key is None:
        return None
    found: str | None = store.value(
        f"SELECT (SELECT other.task_id {others} ORDER BY other.number LIMIT 1) "
        "FROM bus_tasks WHERE task_id = ?",
        (task.name,),
    )
    return found
