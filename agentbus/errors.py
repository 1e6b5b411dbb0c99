"""Every error names its cause and its remedy, and maps to one exit code."""

from __future__ import annotations

from collections.abc import Iterable


class AgentBusError(Exception):
    """The base of every error that agentbus raises."""

    exit_code = 1
    code = "internal"

    def __init__(
        self, message: str, hint: str = "", *, code: str | None = None, **details: object
    ) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint
        self.details = details
        if code:
            self.code = code

    def to_dict(self) -> dict[str, object]:
        return {"code": self.code, "message": self.message, "hint": self.hint, **self.details}


class InputError(AgentBusError):
    """Bad usage or bad input."""

    exit_code = 2
    code = "bad_input"


class RefusedError(AgentBusError):
    """The current state does not allow it."""

    exit_code = 3
    code = "refused"


class LeaseLostError(RefusedError):
    """The caller no longer holds the lease that it acts under."""

    code = "lease_lost"


class GitError(AgentBusError):
    """git failed."""

    exit_code = 4
    code = "git_failed"


class CheckFailedError(AgentBusError):
    """The merge check, or the command that sets up a worktree, failed."""

    exit_code = 4
    code = "check_failed"


class UnavailableError(AgentBusError):
    """The database cannot be used."""

    exit_code = 5
    code = "unavailable"


class BusyError(UnavailableError):
    """Another process held a lock past the deadline. Trying again is safe."""

    code = "busy"


class ConflictError(AgentBusError):
    """A rebase or a merge met a conflict."""

    exit_code = 6
    code = "conflict"


class NotFoundError(AgentBusError):
    """No such bus, message, task, claim or blob."""

    exit_code = 7
    code = "not_found"


class WaitTimeoutError(AgentBusError):
    """Nothing came in time."""

    exit_code = 8
    code = "timeout"


class CommandFailedError(AgentBusError):
    """A user's command failed, under `run` or `step`."""

    code = "command_failed"


class UnreachableError(UnavailableError):
    """PostgreSQL cannot be reached, or the connection to it was lost."""

    code = "unreachable"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or nothing."""
    from difflib import get_close_matches

    by_folded = {each.casefold(): each for each in known}
    folded = name.casefold()
    # A task, its worker and its branch are easily taken for one another.
    related = {f"worker-{folded}", folded.removeprefix("worker-"), folded.removeprefix("feat/")}
    close = sorted(related & by_folded.keys()) or get_close_matches(folded, by_folded, n=1)
    return f"Did you mean {by_folded[close[0]]!r}? " if close else ""


def some_of(items: list[str], most: int = 10) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
