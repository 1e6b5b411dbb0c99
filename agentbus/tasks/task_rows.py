"""A task, and its row."""

from __future__ import annotations

import os
from collections.abc import Sequence

from agentbus import validate
from agentbus.bus.session import Session
from agentbus.errors import InputError, NotFoundError, RefusedError, suggestion
from agentbus.record import as_row, field_names, from_row, replace
from agentbus.store.base import Params, batches, placeholders
from agentbus.tasks.states import OPEN, TaskState
from agentbus.tasks.task import Task

_RENAMED = {"name": "task_id", "commit": "commit_id", "key": "serial_key"}
_COLUMNS = [_RENAMED.get(each, each) for each in field_names(Task)]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM bus_tasks"
_INSERT = f"INSERT INTO bus_tasks ({', '.join(_COLUMNS)}) VALUES ({placeholders(_COLUMNS)})"
_UPDATE = f"UPDATE bus_tasks SET {' = ?, '.join(_COLUMNS[1:])} = ? WHERE task_id = ?"


def select(
    session: Session, condition: str = "TRUE", params: Params = (), order: str = "number"
) -> list[Task]:
    rows = session.store.query(f"{_SELECT} WHERE {condition} ORDER BY {order}", params)
    return [
        replace(
            task,
            state=TaskState(task.state),
            needs_review=bool(task.needs_review),
            from_queue=bool(task.from_queue),
            worktree=task.worktree and os.path.join(session.workspace.worktrees, task.worktree),
        )
        for task in (from_row(Task, row) for row in rows)
    ]


def find(session: Session, name: str) -> Task | None:
    return next(iter(select(session, "task_id = ?", (name,))), None)


def find_many(session: Session, wanted: Sequence[str]) -> dict[str, Task]:
    found = (select(session, f"task_id IN ({placeholders(b)})", b) for b in batches(wanted))
    return {task.name: task for tasks in found for task in tasks}


def load(session: Session, name: str | None) -> Task:
    """The named task, or else the one that the caller stands in."""
    name = session.caller.task if name is None else name
    if name is None:
        raise InputError("no task is named", "Name it, or run this inside the task's worktree.")
    task = find(session, validate.task(name))
    if task is None:
        raise missing(session, name)
    return task


def missing(session: Session, name: str) -> NotFoundError:
    recent = session.store.query("SELECT task_id FROM bus_tasks ORDER BY number DESC LIMIT 1000")
    closest = suggestion(name, (each for (each,) in recent))
    return NotFoundError(f"there is no task {name}", f"{closest}`agentbus status` lists the tasks.")


def taken(existing: Task, different: Sequence[str] = ()) -> RefusedError:
    how = f". It differs in: {', '.join(different)}" if different else ""
    return RefusedError(
        f"the task {existing.name} already exists, and is {existing.state}{how}",
        f"Choose another name, or see that one with `agentbus show {existing.name}`.",
        code="task_exists",
    )


def open_tasks(session: Session, worker: str) -> list[Task]:
    return select(session, f"worker = ? AND state IN ({placeholders(OPEN)})", (worker, *OPEN))


def insert(session: Session, tasks: Sequence[Task]) -> Sequence[int]:
    """Return their numbers."""
    return session.store.append(_INSERT, [_stored(task) for task in tasks], "number")


def update(session: Session, task: Task) -> None:
    """Write every field, so `task` must have been read in this transaction."""
    session.store.execute(_UPDATE, (*_stored(task)[1:], task.name))


def _stored(task: Task) -> Params:
    task = replace(task, worktree=task.worktree and os.path.basename(task.worktree))
    return [int(each) if isinstance(each, bool) else each for each in as_row(task)]
