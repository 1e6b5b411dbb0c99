"""Define the errors of agentbus. Each gives a cause and a remedy, and maps to one exit code."""

from __future__ import annotations

from collections.abc import Iterable


class AgentBusError(Exception):
    """Every error that agentbus raises derives from this class.

    `message` gives the cause, `hint` gives the remedy, and `code` is for programs to match on.
    `details` holds any further fields of the error's JSON form.
    """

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
    """The usage or the input is wrong."""

    exit_code = 2
    code = "bad_input"


class RefusedError(AgentBusError):
    """The current state does not allow the operation."""

    exit_code = 3
    code = "refused"


class LeaseLostError(RefusedError):
    """The caller no longer holds the lease that it acts under."""

    code = "lease_lost"


class GitError(AgentBusError):
    """A git command failed."""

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
    """A rebase or a merge stopped at a conflict."""

    exit_code = 6
    code = "conflict"


class NotFoundError(AgentBusError):
    """The bus, message, task, lease or blob does not exist."""

    exit_code = 7
    code = "not_found"


class WaitTimeoutError(AgentBusError):
    """The time ran out before the awaited answer or event came."""

    exit_code = 8
    code = "timeout"


class CommandFailedError(AgentBusError):
    """A user's command failed, under `run` or `step`."""

    code = "command_failed"


class UnreachableError(UnavailableError):
    """PostgreSQL cannot be reached, or the connection to it was lost."""

    code = "unreachable"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "Did you mean ...? " with the known name closest to `name`, or "" if none is close."""
    from difflib import get_close_matches

    by_folded = {each.casefold(): each for each in known}
    folded = name.casefold()
    # A task, its worker and its branch are easily taken for one another.
    related = {f"worker-{folded}", folded.removeprefix("worker-"), folded.rpartition("/")[2]}
    close = sorted(related & by_folded.keys()) or get_close_matches(folded, by_folded, n=1)
    return f"Did you mean {by_folded[close[0]]!r}? " if close else ""


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 task" or "2 tasks"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(items: list[str], most: int = 10) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
