"""Tell a command that waits for a merge how it has ended, whichever process has carried it out."""

from __future__ import annotations

from typing import Any

from agentbus.bus import message
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, CheckFailedError, ConflictError, RefusedError
from agentbus.record import Record, replace
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.merging import aftermath, checks, verdicts
from agentbus.tasks.merging.entries import Cause, Deferral
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

_LATER = f"SELECT {message.COLUMNS} FROM messages WHERE correlation_id = ? AND seq > ? ORDER BY seq"


class Awaited(Record):
    """This is an approved task whose merge somebody waits for."""

    task: Task
    after: int
    """The messages after this seq tell what has become of it."""


class Outcome(Record):
    """An outcome is a task as its merge has left it, with an error if that merge has failed."""

    task: Task
    error: AgentBusError | None = None


def awaiting(session: Session, task: Task) -> Awaited:
    """Start to wait for a task that was read in the open transaction or snapshot."""
    store = session.store
    return Awaited(task=task, after=store.peek(lambda: message.newest_seq(store)))


def decided(session: Session, awaited: Awaited) -> Outcome | None:
    """Return the outcome of a task that has left APPROVED since, or None if it has not."""
    store, before = session.store, awaited.task
    later = [message.load(store, row) for row in store.query(_LATER, (before.name, awaited.after))]
    told = [(each.type, each.payload) for each in later if isinstance(each.payload, dict)]
    changes = [payload for type, payload in told if type == "state_change" and "to" in payload]
    task = task_rows.reload(session, before)
    if (task.state, task.commit) == (TaskState.COMPLETED, before.commit):
        return Outcome(task=task)
    if not changes or (task.state, task.updated_at_ms) == (before.state, before.updated_at_ms):
        return None
    requeued = next((each for each in changes if each["to"] == TaskState.QUEUED), None)
    if requeued and task.state != TaskState.QUEUED:  # Its next attempt has begun already.
        reason = requeued.get("reason")
        task = replace(task, state=TaskState.QUEUED, reason=reason, worker=None, token=None)
        task = replace(task, attempts=before.attempts)
    return Outcome(task=task, error=_error(task, changes[0], dict(reversed(told))))


def cleaned_up(session: Session, outcome: Outcome) -> Outcome:
    """Clean up after a task that was merged, and return its outcome as it is then."""
    if outcome.error or outcome.task.state != TaskState.COMPLETED:
        return outcome
    return Outcome(task=aftermath.clean_up(session, outcome.task))


def _error(task: Task, change: dict[str, Any], first: dict[str, dict[str, Any]]) -> AgentBusError:
    """Return the error for a change of state. `first` has the first payload of each type."""
    state, reason = change["to"], change.get("reason")
    if state == TaskState.CONFLICTED:
        return ConflictError(
            f"{task.name} {reason}",
            _remedy(task, "is told to run `agentbus done` and resolve it"),
            files=first.get("task_blocked", {}).get("files", []),
            task=task.to_dict(),
        )
    if state == TaskState.WORKING and "output" in first.get("review_result", {}):
        return CheckFailedError(
            f"{task.name} was not merged: {reason}",
            _remedy(task, "has the output, and runs `done` after a fix"),
            output=first["review_result"]["output"],
            task=task.to_dict(),
        )
    if (state, reason) == (TaskState.IN_REVIEW, verdicts.NEW_COMMITS):
        return RefusedError(
            f"{task.branch} has moved since its approval, and that commit was not reviewed",
            f"It is IN_REVIEW again: review it, then `agentbus approve {task.name}`.",
            code="not_reviewed",
            task=task.to_dict(),
        )
    if task.state in (TaskState.APPROVED, TaskState.COMPLETED):
        return RefusedError(
            f"another commit of {task.name} was approved during the merge", "Run the merge again."
        )
    return transitions.illegal_transition(task, "`merge`")


def _remedy(task: Task, what_its_worker_does: str) -> str:
    if task.state == TaskState.FAILED:
        rest = f"It has no attempt left, and `agentbus retry {task.name}` reopens it"
    else:
        rest = f"{task.worker} {what_its_worker_does}" if task.worker else "It is queued again"
    return f"{task.target} does not have its work. {rest}."


def deferred(session: Session, task: Task, deferral: Deferral) -> Outcome:
    """Return the outcome of a task that waits for its pull request, or for a red target."""
    if deferral.cause == Cause.PULL_REQUEST:
        return Outcome(task=task)
    error = CheckFailedError(
        f"{task.name} was not merged: {deferral.text}",
        f"Make {task.target} pass, with a commit or a task. {task.name} stays APPROVED until then. "
        "A running `work` then merges it, and so does `agentbus merge --all`.",
        code=Cause.TARGET_RED.value,
        output=checks.output_of(session, deferral.check_seq),
        task=task.to_dict(),
    )
    return Outcome(task=task, error=error)
