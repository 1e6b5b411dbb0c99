"""Carry out `edit`, which changes a task that no worker has."""

from __future__ import annotations

from collections import defaultdict, deque

from agentbus import validate
from agentbus.bus import roster
from agentbus.bus.session import Session
from agentbus.errors import InputError, RefusedError
from agentbus.record import replace
from agentbus.store.base import Store
from agentbus.tasks import readiness, task_rows, transitions
from agentbus.tasks.queue import dependencies
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY, Task, checked_options

EDITABLE = (TaskState.QUEUED, TaskState.FAILED, TaskState.CANCELLED)


def edit(
    session: Session, name: str, description: str | None, priority: int | None, after: object
) -> Task:
    """Change the values that are not None, and return the task.

    This is one transaction, so a worker that takes the task gets all of the change or none.
    """
    if description is not None:
        validate.text(description, "description")
    checked_options({"priority": priority})
    awaited = None if after is None else dependencies.checked_names(after)
    roster.register(session)

    def change() -> Task:
        task = task_rows.load(session, validate.task(name))
        _require_editable(task)
        changed: dict[str, object] = {}
        if description not in (None, task.description):
            task = replace(task, description=description or "")
            changed["description"] = True  # The log goes into git, so it does not get the text.
        if priority is not None and priority != task.priority:
            task = replace(task, priority=priority)
            changed["priority"] = priority
        if awaited is not None and _replace_dependencies(session, task, awaited):
            changed["after"] = awaited
        if changed:
            transitions.save(session, task)
            readiness.update(session.store, "task_id = ?", (name,))
            transitions.send(session, task, "task_edited", LOG_ONLY, changed)
        return task

    return session.store.transact(change)


def _require_editable(task: Task) -> None:
    if task.state not in EDITABLE:
        raise RefusedError(
            f"{task.name} is {task.state}, so it cannot be edited",
            "Further work needs a new task."
            if task.state == TaskState.COMPLETED
            else f"Stop it with `agentbus cancel {task.name}`, edit it, and then `retry` it.",
            code="illegal_transition",
            state=task.state.value,
        )


def _replace_dependencies(session: Session, task: Task, after: list[str]) -> bool:
    """Make the task wait for exactly these tasks, and return whether that is a change."""
    store = session.store
    if set(after) == set(dependencies.of_each(store, [task.name])[task.name]):
        return False
    dependencies.require_known(session, [(task, name) for name in after], {})
    store.execute("DELETE FROM bus_dependencies WHERE task_id = ?", (task.name,))
    dependencies.insert(store, [(task.name, name) for name in after])
    if cycle := _cycle_through(store, task.name):
        raise InputError(
            f"a cycle: {' waits for '.join(cycle[:12])}",
            "Drop one of these dependencies. Tasks that share a key wait in the order in which "
            "they were added. Nothing was changed.",
            code="cycle",
        )
    return True


def _cycle_through(store: Store, task: str) -> list[str]:
    """Return the shortest chain of waits that leads from the task back to it, or an empty list.

    Each task that is not COMPLETED counts, because it may yet return to the queue.
    """
    waiting_for = defaultdict[str, list[str]](list)
    for later, earlier in store.query(
        "SELECT task_id, after_id FROM bus_dependencies JOIN bus_tasks USING (task_id) "
        "WHERE state <> 'COMPLETED'"
    ):
        waiting_for[earlier].append(later)
    last_of_key: dict[str, str] = {}
    for name, key in store.query(
        "SELECT task_id, serial_key FROM bus_tasks "
        "WHERE serial_key IS NOT NULL AND state <> 'COMPLETED' ORDER BY number"
    ):
        if key in last_of_key:
            waiting_for[last_of_key[key]].append(name)
        last_of_key[key] = name
    awaits: dict[str, str] = {}
    pending = deque([task])
    while pending and task not in awaits:
        earlier = pending.popleft()
        for later in waiting_for[earlier]:
            if later not in awaits:
                awaits[later] = earlier
                pending.append(later)
    if task not in awaits:
        return []
    cycle = [task, awaits[task]]
    while cycle[-1] != task:
        cycle.append(awaits[cycle[-1]])
    return cycle
