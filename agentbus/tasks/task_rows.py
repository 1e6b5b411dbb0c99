"""Read and write the rows of `bus_tasks`. Each field of `Task` has a column."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import cast

from agentbus import validate
from agentbus.bus import leases, roster
from agentbus.bus.leases import Lease
from agentbus.bus.session import Session
from agentbus.errors import InputError, NotFoundError, RefusedError, suggestion
from agentbus.record import as_row, field_names, from_row, replace
from agentbus.store.base import Params, Row, batches, placeholders
from agentbus.tasks.states import OPEN, TaskState
from agentbus.tasks.task import AnyTask, BranchTask, Task

_RENAMED = {"name": "task_id", "commit": "commit_id", "key": "serial_key"}
_COLUMNS = [_RENAMED.get(each, each) for each in field_names(Task)]
_BRANCH = _COLUMNS.index("branch")
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM bus_tasks"
_INSERT = f"INSERT INTO bus_tasks ({', '.join(_COLUMNS)}) VALUES ({placeholders(_COLUMNS)})"
_UPDATE = f"UPDATE bus_tasks SET {' = ?, '.join(_COLUMNS[1:])} = ? WHERE task_id = ?"
_OPEN_OF = f"worker = ? AND state IN ({', '.join(sorted(repr(each.value) for each in OPEN))})"


def select(
    session: Session, condition: str = "TRUE", params: Params = (), order: str = "number"
) -> list[Task]:
    """Return the tasks that meet an SQL condition, by default in the order of their creation."""
    rows = session.store.query(f"{_SELECT} WHERE {condition} ORDER BY {order}", params)
    return [_from_row(session, row) for row in rows]


def find(session: Session, name: str) -> Task | None:
    """Return the task with this name, or None if there is none."""
    return next(iter(select(session, "task_id = ?", (name,))), None)


def find_many(session: Session, wanted: Sequence[str]) -> dict[str, Task]:
    """Return those of the named tasks that exist, by name."""
    found = (select(session, _among(batch), batch) for batch in batches(wanted))
    return {task.name: task for tasks in found for task in tasks}


def require_new(session: Session, wanted: Sequence[str]) -> None:
    """Refuse names that tasks have, and keep the open transaction from missing a later one."""
    for batch in batches(wanted):
        for row in session.store.query_rare(f"{_SELECT} WHERE {_among(batch)}", batch):
            raise name_taken(_from_row(session, row))


def _among(wanted: Sequence[str]) -> str:
    # With a plain list, PostgreSQL may compare every row with every name after a large `add`.
    return f"task_id IN (VALUES {', '.join(['(?)'] * len(wanted))})"


def names(session: Session) -> set[str]:
    """Return the names of all tasks."""
    return {name for (name,) in session.store.query("SELECT task_id FROM bus_tasks")}


def load(session: Session, name: str | None) -> Task:
    """Return the named task. With no name, return the task of the caller's worktree."""
    name = session.caller.task if name is None else name
    if name is None:
        raise InputError("no task is named", "Name it, or run this inside the task's worktree.")
    task = find(session, validate.task(name))
    if task is None:
        raise not_found(session, name)
    return task


def reload(session: Session, task: AnyTask) -> AnyTask:
    """Return the task as it is now. It has the same type, since no task gains or loses a branch."""
    return cast(AnyTask, load(session, task.name))


def open_tasks(session: Session, worker: str) -> list[Task]:
    """Return the worker's tasks that have not ended."""
    return select(session, _OPEN_OF, (worker,))


def leases_of_open_tasks(session: Session, worker: str) -> dict[str, Lease]:
    """Return the leases on the names of the worker's open tasks, whoever holds them."""
    return leases.of_tasks(session.store, _OPEN_OF, (worker,))


def open_or_latest(session: Session, worker: str) -> list[Task]:
    """Return the worker's open tasks, and its most recently changed task."""
    latest = "SELECT number FROM bus_tasks WHERE worker = ? ORDER BY updated_at_ms DESC, 1 DESC"
    numbers = (
        f"SELECT number FROM bus_tasks WHERE {_OPEN_OF} "
        f"UNION SELECT number FROM ({latest} LIMIT 1) AS latest"
    )
    return select(session, f"number IN ({numbers})", (worker, worker))


def retire_if_idle(session: Session, worker: str) -> None:
    """Retire a worker that has no open task, in the open transaction."""
    roster.retire(session.store, worker, f"SELECT 1 FROM bus_tasks WHERE {_OPEN_OF}", (worker,))


def insert(session: Session, tasks: Sequence[Task]) -> None:
    """Store new tasks. Their numbers give their order."""
    session.store.insert(_INSERT, [_to_row(task) for task in tasks])


def update(session: Session, task: Task) -> None:
    """Write every field of the task, which must therefore have been read in this transaction."""
    session.store.execute(_UPDATE, (*_to_row(task)[1:], task.name))


def not_found(session: Session, name: str) -> NotFoundError:
    """Return the error for a task that does not exist, with the closest name that does."""
    recent = session.store.query("SELECT task_id FROM bus_tasks ORDER BY number DESC LIMIT 1000")
    closest = suggestion(name, (each for (each,) in recent))
    return NotFoundError(f"there is no task {name}", f"{closest}`agentbus status` lists the tasks.")


def name_taken(existing: Task, different: Sequence[str] = ()) -> RefusedError:
    """Return the error for a new task whose name is that of `existing`."""
    how = f". It differs in: {', '.join(different)}" if different else ""
    return RefusedError(
        f"the task {existing.name} already exists, and is {existing.state}{how}",
        f"Choose another name, or see that one with `agentbus show {existing.name}`.",
        code="task_exists",
    )


def _from_row(session: Session, row: Row) -> Task:
    task = from_row(Task if row[_BRANCH] is None else BranchTask, row)
    return replace(
        task,
        state=TaskState(task.state),
        needs_review=bool(task.needs_review),
        from_queue=bool(task.from_queue),
        worktree=task.worktree and session.workspace.worktree(task.worktree),
    )


def _to_row(task: Task) -> Params:
    """Return the task's values. A row has only the worktree's name, so the bus can be moved."""
    task = replace(task, worktree=task.worktree and os.path.basename(task.worktree))
    return [int(each) if isinstance(each, bool) else each for each in as_row(task)]
