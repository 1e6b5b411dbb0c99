"""The ways in which an attempt can end."""

from __future__ import annotations

from agentbus.clients.reports import ClientProblem
from agentbus.record import Record

FINISHED = "finished"
"""The work is handed in."""
FAILED = "failed"
"""It counts as a failed attempt."""
STOPPED = "stopped"
"""The task is handed back, with no attempt used."""
KILLED = "killed"
"""Somebody ran `kill` on the task."""
LOST = "lost"
"""The task is no longer this supervisor's."""


class Outcome(Record):
    kind: str
    reason: str | None = None
    at_once: bool = False
    """The next attempt has something to go on, so it need not back off."""
    trouble: ClientProblem | None = None
    """What has stopped the client, through no fault of the task."""
