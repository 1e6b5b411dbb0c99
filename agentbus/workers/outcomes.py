"""Describe the ways in which an attempt can end."""

from __future__ import annotations

from enum import Enum, auto

from agentbus.clients.reports import ClientProblem
from agentbus.record import Record

HAND_IN_FAILED = "the work could not be handed in: "
"""A task's stored `failure` starts with this if its command passed, but handing in did not."""


class Ended(Enum):
    """An attempt ends in one of these ways."""

    HANDED_IN = auto()
    """The work is handed in."""
    FAILED = auto()
    """The attempt failed, and counts towards the task's limit."""
    STOPPED = auto()
    """The task is not at fault, so it is handed back with no attempt used."""
    KILLED = auto()
    """Somebody ran `kill` on the task."""
    LOST = auto()
    """The supervisor has lost the task's lease."""


class Outcome(Record):
    """An outcome says how an attempt ended, and why."""

    ended: Ended
    reason: str = ""
    in_hand_in: bool = False
    """The command passed, and the failure came while its work was being handed in."""
    retry_at_once: bool = False
    """The next attempt is told what to put right, so it need not wait for a backoff."""
    problem: ClientProblem | None = None
    """The client could not work for this reason, such as a usage limit."""
    merges_later: bool = False
    """The task goes into the merge queue, and its worker does not wait for that."""

    @property
    def text(self) -> str:
        """Return the reason, and say so if it arose while the work was being handed in."""
        return HAND_IN_FAILED + self.reason if self.in_hand_in else self.reason


class AttemptEnded(Exception):
    """A stage raises this to skip the stages after it."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.text)
        self.outcome = outcome


def failed(reason: str, *, retry_at_once: bool = False) -> Outcome:
    """Return the outcome of an attempt that counts as failed."""
    return Outcome(ended=Ended.FAILED, reason=reason, retry_at_once=retry_at_once)


def stopped(reason: str, problem: ClientProblem | None = None) -> Outcome:
    """Return the outcome of an attempt that was cut short, and does not count."""
    return Outcome(ended=Ended.STOPPED, reason=reason, problem=problem)
