"""A task."""

from __future__ import annotations

from typing import Any

from agentbus.bus.session import ORCHESTRATOR
from agentbus.clock import iso
from agentbus.record import PublicRecord
from agentbus.tasks.states import TaskState

ADDRESS = "@tasks"
"""For news that nobody need act on: it is in the log, and in no inbox."""
BLOCKED_NOTE = "blocked: "


class Task(PublicRecord):
    name: str
    state: TaskState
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
            "state": self.state.value,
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
