"""A task, and its row."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from agentbus import validate
from agentbus.bus.session import ORCHESTRATOR, Session
from agentbus.clock import iso
from agentbus.errors import InputError, NotFoundError, RefusedError, suggestion
from agentbus.store.base import Params, batches, placeholders
from agentbus.tasks.states import OPEN

ADDRESS = "@tasks"
"""For news that nobody need act on: it is in the log, and in no inbox."""
BLOCKED_NOTE = "blocked: "


class Task(NamedTuple):
    name: str
    state: str
    description: str
    owner: str
    worker: str | None
    needs_review: bool
    last_command: str
    created_at_ms: int
    updated_at_ms: int
    branch: str | None = None
    target: str | None = None
    worktree: str | None = None
    """An absolute path."""
    token: int | None = None
    commit: str | None = None
    merge_commit: str | None = None
    reason: str | None = None
    from_queue: bool = False
    priority: int = 0
    key: str | None = None
    attempts: int = 0
    max_attempts: int | None = None
    not_before_ms: int = 0
    feedback: str | None = None
    """What a reviewer or a failed merge wants put right."""
    note: str | None = None
    """What its worker last reported, in this attempt."""
    blocked: str | None = None
    """What its worker waits for. It stays until the worker reports progress or finishes."""
    failure: str | None = None
    """Why its last attempt failed."""

    @property
    def reviewer(self) -> str:
        """Who hears of its progress. Nobody may approve their own work."""
        return ORCHESTRATOR if self.owner == self.worker else self.owner

    @property
    def just_blocked(self) -> bool:
        """Its worker's last report in this attempt was `blocked`."""
        return self.blocked is not None and self.note == BLOCKED_NOTE + self.blocked

    @property
    def inbox(self) -> str:
        """Where mail for its worker goes."""
        return self.worker or ADDRESS

    def other_party(self, actor: str) -> str:
        return self.reviewer if actor == self.worker else self.inbox

    def to_dict(self) -> dict[str, Any]:
        return {
            "task": self.name,
            "state": self.state,
            "worker": self.worker,
            "branch": self.branch,
            "worktree": self.worktree,
            "description": self.description,
            "token": self.token,
            "target": self.target,
            "owner": self.owner,
            "needs_review": self.needs_review,
            "commit": self.commit,
            "merge_commit": self.merge_commit,
            "reason": self.reason,
            "note": self.note,
            "feedback": self.feedback,
            "blocked": self.blocked,
            "failure": self.failure,
            "from_queue": self.from_queue,
            "priority": self.priority,
            "key": self.key,
            "attempts": self.attempts,
            "max_attempts": self.max_attempts,
            "created_at": iso(self.created_at_ms),
            "updated_at": iso(self.updated_at_ms),
        }


_RENAMED = {"name": "task_id", "commit": "commit_id", "key": "serial_key"}
_COLUMNS = [_RENAMED.get(each, each) for each in Task._fields]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM bus_tasks"
_INSERT = f"INSERT INTO bus_tasks ({', '.join(_COLUMNS)}) VALUES ({placeholders(_COLUMNS)})"
_UPDATE = f"UPDATE bus_tasks SET {' = ?, '.join(_COLUMNS[1:])} = ? WHERE task_id = ?"


def select(
    session: Session, condition: str = "TRUE", params: Params = (), order: str = "number"
) -> list[Task]:
    rows = session.store.query(f"{_SELECT} WHERE {condition} ORDER BY {order}", params)
    return [
        task._replace(
            needs_review=bool(task.needs_review),
            from_queue=bool(task.from_queue),
            worktree=task.worktree and os.path.join(session.workspace.worktrees, task.worktree),
        )
        for task in map(Task._make, rows)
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
    task = task._replace(worktree=task.worktree and os.path.basename(task.worktree))
    return [int(each) if isinstance(each, bool) else each for each in task]
