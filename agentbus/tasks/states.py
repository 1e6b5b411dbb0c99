"""Define the states of a task, and the table against which every change of state is checked."""

from __future__ import annotations

from enum import StrEnum

from agentbus.errors import InputError


class TaskState(StrEnum):
    """A task is in one of these states. Each member equals the string that is stored for it."""

    QUEUED = "QUEUED"
    """The task waits in the queue, and has no worker."""
    ASSIGNED = "ASSIGNED"
    """The task has a worker, who has not started it yet."""
    WORKING = "WORKING"
    """The worker has started the task, or has got it back from a review or a failed check."""
    CONFLICTED = "CONFLICTED"
    """The task's branch conflicts with its target, and the worker must resolve that."""
    IN_REVIEW = "IN_REVIEW"
    """The worker has handed in a commit, which waits for `approve` or `request-changes`."""
    APPROVED = "APPROVED"
    """The commit that was handed in is approved, and waits for `merge`."""
    COMPLETED = "COMPLETED"
    """The work is merged. No other state can follow."""
    FAILED = "FAILED"
    """The task has used up its attempts, or somebody gave up on it. `retry` reopens it."""
    CANCELLED = "CANCELLED"
    """The task is no longer wanted. `retry` reopens it."""

    @classmethod
    def parse(cls, text: str) -> TaskState:
        """Return the state that a user has typed, such as `in-review`."""
        try:
            return cls(text.upper().replace("-", "_"))
        except ValueError:
            raise InputError(f"{text!r} is not a state", f"Use one of: {', '.join(cls)}.") from None


_GIVE_UP = (TaskState.FAILED, TaskState.CANCELLED)

# The table maps each state to the states that can follow it.
TRANSITIONS: dict[TaskState, tuple[TaskState, ...]] = {
    TaskState.QUEUED: (TaskState.ASSIGNED, *_GIVE_UP),
    TaskState.ASSIGNED: (TaskState.WORKING, TaskState.QUEUED, *_GIVE_UP),
    TaskState.WORKING: (TaskState.IN_REVIEW, TaskState.CONFLICTED, TaskState.QUEUED, *_GIVE_UP),
    TaskState.CONFLICTED: (TaskState.IN_REVIEW, TaskState.WORKING, *_GIVE_UP),
    TaskState.IN_REVIEW: (TaskState.APPROVED, TaskState.WORKING, *_GIVE_UP),
    TaskState.APPROVED: (
        TaskState.COMPLETED,
        TaskState.WORKING,
        TaskState.CONFLICTED,
        TaskState.IN_REVIEW,
        *_GIVE_UP,
    ),
    TaskState.COMPLETED: (),
    TaskState.FAILED: (TaskState.ASSIGNED, TaskState.QUEUED),
    TaskState.CANCELLED: (TaskState.ASSIGNED, TaskState.QUEUED),
}

ENDED = (TaskState.COMPLETED, TaskState.FAILED, TaskState.CANCELLED)
OPEN = tuple(state for state in TaskState if state not in ENDED)
UNDER_WAY = tuple(state for state in OPEN if state != TaskState.QUEUED)
"""An open task is in one of these states once it has a worker."""
WITH_WORKER = (TaskState.ASSIGNED, TaskState.WORKING, TaskState.CONFLICTED)
"""In these states, the next step is the worker's."""

# A command that is refused in a state offers this remedy.
NEXT_STEP = {
    TaskState.QUEUED: "A worker takes it with `agentbus next` or `agentbus work`.",
    TaskState.ASSIGNED: "Its worker runs `agentbus start {task}`, and then `done`.",
    TaskState.WORKING: "Its worker runs `agentbus done {task}` when the work is committed.",
    TaskState.CONFLICTED: "Its worker resolves the conflict and runs `agentbus done {task}`.",
    TaskState.IN_REVIEW: "Review it with `agentbus approve {task}` or `request-changes`.",
    TaskState.APPROVED: (
        "Merge it with `agentbus merge {task}`, or send it back with `request-changes`."
    ),
    TaskState.COMPLETED: "It is finished. Further work needs a new task.",
    TaskState.FAILED: "`agentbus retry {task}` reopens it, with its work so far.",
    TaskState.CANCELLED: "`agentbus retry {task}` reopens it, with its work so far.",
}
