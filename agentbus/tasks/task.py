"""Define a task, and the options with which one is added.

A new option needs a field of `Task`, a key of `TaskOptions`, a rule in `_CHECKS` and a column of
the same name in the schema. `add`, its batches and the library then accept, check and store it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar, cast

from agentbus import validate
from agentbus.bus.session import ORCHESTRATOR
from agentbus.clock import iso
from agentbus.errors import InputError
from agentbus.record import PublicRecord, as_row, from_row, replace
from agentbus.tasks.states import TaskState

LOG_ONLY = "@tasks"
"""A message to this address is in the log, and in no inbox. Nobody needs to act on it."""
BLOCKED_NOTE = "blocked: "
REQUEST_NOTE = "waits for its pull request"
PERSON_NOTE = "waits for a person: "
_MAX_PRIORITY = 10**9


class Task(PublicRecord):
    """A task is one piece of work. A task that has a git branch is a `BranchTask`."""

    name: str
    state: TaskState
    description: str
    owner: str
    """This agent has created the task."""
    worker: str | None
    needs_review: bool
    last_command: str
    """This command led to the present state. It lets us recognise a repeat of that command."""
    created_at_ms: int
    updated_at_ms: int
    branch: str | None = None
    target: str | None = None
    """The task's branch is merged into this one."""
    worktree: str | None = None
    """The branch is checked out at this absolute path. A queued task may have no worktree yet."""
    token: int | None = None
    """This is the fencing token of the worker's lease."""
    commit: str | None = None
    """The worker has handed in this commit, and an approval applies to it alone."""
    merge_commit: str | None = None
    reason: str | None = None
    """This says why the task is in its present state."""
    from_queue: bool = False
    """The task was made by `add`, so it returns to the queue if its worker goes away."""
    priority: int = 0
    key: str | None = None
    """Tasks that share a key run one at a time, in the order in which they were added."""
    attempts: int = 0
    max_attempts: int | None = None
    not_before_ms: int = 0
    """The backoff after a failed attempt lasts until this time."""
    feedback: str | None = None
    """This is what a reviewer or a failed merge wants put right."""
    note: str | None = None
    """This is the worker's latest report in the present attempt."""
    blocked: str | None = None
    """This is what the worker waits for. It stays until the worker reports progress or hands in."""
    failure: str | None = None
    """This says why the last attempt failed."""

    @property
    def reviewer(self) -> str:
        """Return the agent that is told of the task's progress. It is never the task's worker."""
        return ORCHESTRATOR if self.owner == self.worker else self.owner

    @property
    def just_blocked(self) -> bool:
        """Return whether the worker's latest report in this attempt was `blocked`."""
        return self.blocked is not None and self.note == BLOCKED_NOTE + self.blocked

    @property
    def awaits_request(self) -> bool:
        """Return whether the task's pull request is open, and is not known to be merged yet."""
        return self.state == TaskState.APPROVED and (self.reason or "").startswith(REQUEST_NOTE)

    @property
    def awaits_person(self) -> bool:
        """Return whether the supervised reviewers have left the task's review to a person."""
        return self.state == TaskState.IN_REVIEW and (self.reason or "").startswith(PERSON_NOTE)

    @property
    def inbox(self) -> str:
        """Return the address for messages to the task's worker."""
        return self.worker or LOG_ONLY

    def other_party(self, actor: str) -> str:
        """Return who must be told of what `actor` has done: the reviewer, or else the worker."""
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
            "attempts": self.attempts,
            **{name: getattr(self, name) for name in OPTIONS},
            "created_at": iso(self.created_at_ms),
            "updated_at": iso(self.updated_at_ms),
        }


class BranchTask(Task):
    """This task lives in a git repository, so it has a branch and a target for its whole life."""

    __slots__ = ()

    branch: str
    target: str


AnyTask = TypeVar("AnyTask", bound=Task)


def with_branch(task: Task, branch: str, target: str) -> BranchTask:
    """Return the task with a branch, which is to be merged into `target`."""
    return from_row(BranchTask, as_row(replace(task, branch=branch, target=target)))


class TaskDefaults(TypedDict, total=False):
    """`next`, `work` and `run` take these options too, for a task that was added without them."""

    max_attempts: int | None


class TaskOptions(TaskDefaults, total=False):
    """`add` takes these options, and stores each in the task's field of the same name."""

    priority: int
    key: str | None


def _priority(value: object) -> int:
    if type(value) is not int or abs(value) > _MAX_PRIORITY:
        raise InputError(
            f"{value!r} is not a priority",
            f"Give a whole number within {_MAX_PRIORITY:,} of 0. Higher goes first.",
        )
    return value


# Each rule returns the value to store, or raises an InputError. A batch can give any JSON value.
_CHECKS: dict[str, Callable[[Any], object]] = {
    "priority": _priority,
    "key": lambda value: validate.label(value, "key"),
    "max_attempts": lambda value: validate.count(value, "number of attempts", least=1),
}
OPTIONS = tuple(_CHECKS)
NUMBERS = ("priority", "max_attempts")
"""A batch may write these options as text, or with a decimal point."""
DEFAULTS = tuple(TaskDefaults.__annotations__)


def checked_options(given: Mapping[str, object], known: tuple[str, ...] = OPTIONS) -> TaskOptions:
    """Return the options that have a value, or raise an InputError for the first bad value.

    A name that is not `known` is a TypeError, as it is for any Python function.
    """
    for name in given.keys() - known:
        raise TypeError(f"unexpected keyword argument {name!r}")
    checked = {name: _CHECKS[name](value) for name, value in given.items() if value is not None}
    return cast(TaskOptions, checked)


def with_defaults(task: Task, defaults: TaskDefaults) -> Task:
    """Return the task with `defaults` in those of its options that have no value."""
    missing = {name: value for name, value in defaults.items() if getattr(task, name) is None}
    return replace(task, **cast(TaskDefaults, missing))
