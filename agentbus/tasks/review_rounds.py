"""Keep count of a task's unattended reviews, which have no table of their own.

A round is one run of a supervised reviewer on one commit. Its supervisor holds a lease on the key
`@review/TASK`, and everything else follows from the messages in the task's thread.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from agentbus.bus import leases, message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.errors import LeaseLostError, RefusedError, counted
from agentbus.record import Record, replace
from agentbus.settings import REVIEW_MAX_ROUNDS
from agentbus.store.base import placeholders
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

LEASE_PREFIX = "@review/"
STARTED, ENDED, RETRIED = "review_started", "review_ended", "review_retried"
LEFT = "review_left_to_person"
APPROVED, REJECTED, FAILED, STOPPED = "approved", "changes_requested", "failed", "stopped"
"""A round ends with one of these results. One that is stopped does not count."""

_CONFLICT_AT_MERGE = (TaskState.APPROVED, TaskState.CONFLICTED)
# Such a conflict is normally another task's doing, but a worker that never rebases always has one.
_MOST_GIVEN_BACK = 10
_TYPES = (
    *(STARTED, ENDED, RETRIED),
    *("review_request", "review_required", "review_result", "state_change"),
)
# `|| ''` keeps the planner on the index of threads.
_THREAD = (
    f"SELECT {message.COLUMNS} FROM messages "
    f"WHERE correlation_id = ? AND type || '' IN ({placeholders(_TYPES)}) ORDER BY seq"
)


class Round(Record):
    """This round has started, and has not ended."""

    number: int
    token: int
    """This is the token of the reviewer's lease."""
    commit: str | None
    approved: bool | None = None
    """This is the reviewer's verdict, or None if it has given none yet."""
    outdated: bool = False
    """Somebody else has decided since, or other work was handed in."""


class Remark(Record):
    """A remark is what a reviewer, a person or the merge check has asked for."""

    sender: str
    commit: str | None
    text: str


class Rounds(Record):
    """This sums up the reviews of one task."""

    used: int = 0
    """This many rounds have counted since a person last stepped in."""
    given_back: int = 0
    """This many approvals have not counted, because the merge then had a conflict."""
    running: Round | None = None
    failure: str | None = None
    """The last round that counted gave no verdict, for this reason."""
    failed_at_ms: int = 0
    doubt: str | None = None
    """agentbus has found something in the work that only a person may approve."""
    remarks: tuple[Remark, ...] = ()


def lease_key(task: str) -> str:
    return LEASE_PREFIX + task


def of(session: Session, task: Task) -> Rounds:
    """Return the task's rounds."""
    rounds = Rounds()
    for row in session.store.query(_THREAD, (task.name, *_TYPES)):
        each = message.load(session.store, row)
        if isinstance(each.payload, dict):
            rounds = _after(rounds, each, each.payload)
    return rounds


def _after(rounds: Rounds, each: Message, fields: Mapping[str, Any]) -> Rounds:
    """Return the rounds as they are after one message."""
    running = rounds.running
    if each.type == STARTED and {"round", "token"} <= fields.keys():
        started = Round(number=fields["round"], token=fields["token"], commit=fields.get("commit"))
        return replace(rounds, running=started)
    if each.type == ENDED and running:
        if fields.get("result") == FAILED:
            failure = str(fields.get("text"))
            rounds = replace(rounds, used=running.number, failure=failure, failed_at_ms=each.ts_ms)
        return replace(rounds, running=None)
    if each.type == "review_result":
        return _after_verdict(rounds, each, fields)
    if each.type == "review_required":
        return replace(rounds, doubt=fields.get("text"))
    if each.type == "review_request":
        return replace(_outdated(rounds), failure=None, doubt=fields.get("reason") or rounds.doubt)
    if each.type == RETRIED or fields.get("from") in (TaskState.FAILED, TaskState.CANCELLED):
        return replace(_outdated(rounds), used=0, given_back=0, failure=None)
    has_conflicted = (fields.get("from"), fields.get("to")) == _CONFLICT_AT_MERGE
    if has_conflicted and rounds.used and rounds.given_back < _MOST_GIVEN_BACK:
        return replace(rounds, used=rounds.used - 1, given_back=rounds.given_back + 1)
    return rounds


def _after_verdict(rounds: Rounds, each: Message, fields: Mapping[str, Any]) -> Rounds:
    approved = bool(fields.get("approved"))
    if not approved:
        remark = Remark(
            sender=each.sender, commit=fields.get("commit"), text=str(fields.get("text"))
        )
        rounds = replace(rounds, remarks=(*rounds.remarks, remark))
    if (running := rounds.running) and "round" in fields:
        decided = replace(running, approved=approved)
        return replace(rounds, used=running.number, running=decided, failure=None)
    if "output" in fields:  # The merge check has failed, and no person was involved.
        return _outdated(rounds)
    doubt = None if approved else rounds.doubt
    return replace(_outdated(rounds), used=0, given_back=0, failure=None, doubt=doubt)


def _outdated(rounds: Rounds) -> Rounds:
    running = rounds.running
    return replace(rounds, running=replace(running, outdated=True)) if running else rounds


def why_only_a_person(task: Task, rounds: Rounds) -> str | None:
    """Return why no supervised reviewer may ever approve the work that is in review, or None."""
    if task.blocked:
        return f"its worker is blocked: {task.blocked}"
    if task.last_command == "merge":  # No hand-in has inspected these commits.
        return "its branch has gained commits since it was approved"
    return rounds.doubt


def why_no_more_rounds(session: Session, rounds: Rounds) -> str | None:
    """Return a reason if the task has used up its rounds, or else None."""
    if rounds.used < session.settings.get(REVIEW_MAX_ROUNDS):
        return None
    had = f"it has had {counted(rounds.used, 'round')} of review"
    if rounds.failure:
        return f"{had}, and in the last {rounds.failure}"
    return f"{had}, and was last told: {rounds.remarks[-1].text}" if rounds.remarks else had


def require_current(session: Session, task: Task, token: int) -> Round:
    """Return the round that has this token, or refuse its verdict on the task.

    This is the fencing check of a supervised reviewer. Call it in the verdict's transaction.
    """
    lease = leases.with_token(session.store, token)
    if lease and lease.key != lease_key(task.name):
        raise RefusedError(
            f"this review is of {lease.key.removeprefix(LEASE_PREFIX)}, not of {task.name}",
            "Leave the task's name out.",
            code="not_your_task",
        )
    running = of(session, task).running
    if not (lease and running and running.token == token) or running.outdated:
        raise LeaseLostError(
            f"this review of {task.name} is out of date, so its verdict does not count",
            "Stop reviewing. Somebody else has decided, or other work is in review now.",
            code="stale_token",
            key=lease_key(task.name),
        )
    return running
