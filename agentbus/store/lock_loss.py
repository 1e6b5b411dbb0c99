"""Define how soon a silent holder loses a named lock on PostgreSQL, and the error that it gets.

All the limits are shares of one, so that a holder always stops before the server frees its lock.
"""

from __future__ import annotations

from agentbus.errors import UnavailableError

SERVER_SECONDS = 20.0
"""The server frees the locks of a holder from which it has not heard for this long."""


def ping_seconds() -> float:
    """Return how often a holder tells the server that it is still there."""
    return SERVER_SECONDS / 10


def holder_seconds() -> float:
    """Return how long a holder relies on its lock after it has sent a ping that was answered."""
    return SERVER_SECONDS / 2


def guard_seconds() -> float:
    """Return how long a holder may be frozen before the command that it runs is stopped.

    A holder can freeze at the end of `holder_seconds`, and its command then needs time to exit.
    """
    return SERVER_SECONDS / 4


def lost(name: str) -> UnavailableError:
    """Return the error for work that was given up because its lock was lost."""
    return UnavailableError(
        f"the lock `{name}` was lost, since this process was frozen or cut off from the database",
        "Another process may have taken over. Run the same command again.",
        code="lock_lost",
    )
