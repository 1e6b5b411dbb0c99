"""Store what a merge has decided about a task. `outcomes` reads it back for whoever waits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from agentbus.bus import log
from agentbus.bus.session import Session, transactional
from agentbus.errors import some_of
from agentbus.record import replace
from agentbus.settings import MERGE_CHECK
from agentbus.system.shell import Outcome
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.merging import entries
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.queue import requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

NEW_COMMITS = "new commits"


@contextmanager
def still_approved(session: Session, batch: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Hold the tasks' locks, and yield the entries whose approval has not changed.

    The locks keep `cancel`, `request-changes` and `done` waiting until the block ends. Call the
    other functions of this module inside that block.
    """
    with ExitStack() as stack:
        for name in sorted(entry.name for entry in batch):
            stack.enter_context(transitions.task_lock(session, name))
        yield [entry for entry in batch if entries.is_current(session, entry)]


@transactional
def complete(session: Session, entry: Entry, merge_commit: str | None, how: str) -> Task:
    """Move the task to COMPLETED, and return it. `how` says whether a check has run."""
    session = entries.as_requester(session, entry)
    task = replace(task_rows.reload(session, entry.task), merge_commit=merge_commit)
    reason, tell = entry.remark or how or None, task.other_party(session.agent)
    if entry.is_deferred(Cause.PULL_REQUEST):
        tell = task.reviewer  # Whoever has asked for the merge is no longer waiting for it.
    return transitions.move(session, task, TaskState.COMPLETED, "merge", reason=reason, tell=tell)


@transactional
def complete_without_branch(session: Session, entry: Entry, check: str | None) -> Task | None:
    """Complete and return a task that has nothing to merge, unless its approval has changed."""
    if not entries.is_current(session, entry):
        return None
    has_check = check or session.settings.get(MERGE_CHECK)
    return complete(session, entry, None, "no branch, so no check ran" if has_check else "")


@transactional
def review_again(session: Session, entry: Entry, tip: str) -> None:
    """Send a task whose branch has moved to `tip` back to its reviewer."""
    session = entries.as_requester(session, entry)
    task = replace(task_rows.reload(session, entry.task), commit=tip)
    task = transitions.move(session, task, TaskState.IN_REVIEW, "merge", reason=NEW_COMMITS)
    transitions.request_review(session, task)


@transactional
def conflicted(session: Session, entry: Entry, files: Sequence[str]) -> None:
    """Move the task to CONFLICTED, and tell its worker."""
    session = entries.as_requester(session, entry)
    reason = f"conflicts with {entry.task.target} in {some_of(list(files))}"
    task = task_rows.reload(session, entry.task)
    task = transitions.move(session, task, TaskState.CONFLICTED, "merge", reason=reason)
    advice = f"{reason}. Run `agentbus done` to start the rebase, and resolve it."
    blocked = {"text": advice, "files": list(files), "target": task.target}
    transitions.send(session, task, "task_blocked", task.inbox, blocked)
    failure = f"{task.name} {reason}"
    requeue.sent_back(session, task, f"The merge failed: it {reason}.", failure)


def has_conflicted(session: Session, task: Task) -> bool:
    """Return whether the task has ever been CONFLICTED."""
    changes = log.read(session, log.Filter(correlation_id=task.name, type="state_change"), 0)
    moves = (each.payload for each in changes if isinstance(each.payload, dict))
    return any(each.get("to") == TaskState.CONFLICTED for each in moves)


@transactional
def check_failed(session: Session, entry: Entry, check: str, failed: Outcome) -> None:
    """Send a task that breaks the check back to its worker, with the output."""
    session = entries.as_requester(session, entry)
    reason, output = f"the check (`{check}`) {failed.failure}", failed.output
    task = task_rows.reload(session, entry.task)
    task = transitions.move(session, task, TaskState.WORKING, "merge", reason=reason)
    verdict = {"approved": False, "commit": task.commit, "text": reason, "output": output}
    transitions.send(session, task, "review_result", task.inbox, verdict)
    feedback = f"The merge failed: {reason}.\n{output}".replace("\0", "")
    requeue.sent_back(session, task, feedback, f"{task.name} was not merged: {reason}")


def has_failed_before(session: Session, entry: Entry) -> bool:
    """Return whether `check_failed` has ever sent the task back."""
    results = log.read(session, log.Filter(correlation_id=entry.name, type="review_result"), 0)
    return any(isinstance(each.payload, dict) and "output" in each.payload for each in results)


@transactional
def hold(session: Session, entry: Entry, deferral: Deferral, output: str) -> None:
    """Keep a task in the queue until its target passes the check. `output` is the target's own.

    The owner is told, unless another of its tasks already waits for that target.
    """
    task = entry.task
    knows = any(
        other.is_deferred(Cause.TARGET_RED)
        and (other.task.target, other.task.reviewer) == (task.target, task.reviewer)
        for other in session.store.peek(lambda: entries.approved(session))
    )
    if not knows:
        text = f"{deferral.text}. Its merges wait until it passes, and no attempt is used."
        told = {"text": text, "target": task.target, "commit": deferral.base, "output": output}
        sender = entries.as_requester(session, entry)
        transitions.send(sender, task, Cause.TARGET_RED.value, task.reviewer, told)
    entries.defer(session, entry, deferral)
