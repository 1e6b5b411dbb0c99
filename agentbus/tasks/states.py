"""The state table. Every change of state is checked against it."""

from __future__ import annotations

from agentbus.errors import InputError

QUEUED = "QUEUED"
ASSIGNED = "ASSIGNED"
WORKING = "WORKING"
CONFLICTED = "CONFLICTED"
IN_REVIEW = "IN_REVIEW"
APPROVED = "APPROVED"
COMPLETED = "COMPLETED"
FAILED = "FAILED"
CANCELLED = "CANCELLED"

TRANSITIONS: dict[str, tuple[str, ...]] = {
    QUEUED: (ASSIGNED, FAILED, CANCELLED),
    ASSIGNED: (WORKING, QUEUED, FAILED, CANCELLED),
    WORKING: (IN_REVIEW, CONFLICTED, QUEUED, FAILED, CANCELLED),
    CONFLICTED: (IN_REVIEW, WORKING, FAILED, CANCELLED),
    IN_REVIEW: (APPROVED, WORKING, FAILED, CANCELLED),
    APPROVED: (COMPLETED, WORKING, CONFLICTED, IN_REVIEW, FAILED, CANCELLED),
    COMPLETED: (),
    FAILED: (ASSIGNED, QUEUED),
    CANCELLED: (ASSIGNED, QUEUED),
}

ENDED = (COMPLETED, FAILED, CANCELLED)
OPEN = tuple(state for state in TRANSITIONS if state not in ENDED)
WORKERS_TURN = (ASSIGNED, WORKING, CONFLICTED)

# The remedy to offer when a command is refused in this state.
NEXT_STEP = {
    QUEUED: "A worker takes it with `agentbus next` or `agentbus work`.",
    ASSIGNED: "Its worker runs `agentbus start {task}`, and then `done`.",
    WORKING: "Its worker runs `agentbus done {task}` when the work is committed.",
    CONFLICTED: "Its worker resolves the conflict and runs `agentbus done {task}`.",
    IN_REVIEW: "Review it with `agentbus approve {task}` or `request-changes`.",
    APPROVED: "Land it with `agentbus merge {task}`, or send it back with `request-changes`.",
    COMPLETED: "It is finished. Spawn a new task for further work.",
    FAILED: "Start it over with `agentbus retry {task}`.",
    CANCELLED: "Start it over with `agentbus retry {task}`.",
}


def parse(text: str) -> str:
    state = text.upper().replace("-", "_")
    if state not in TRANSITIONS:
        raise InputError(f"{text!r} is not a state", f"Use one of: {', '.join(TRANSITIONS)}.")
    return state
