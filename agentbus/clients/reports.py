"""What one run of a client reports, and the reader that gathers it from the client's output."""

from __future__ import annotations

import json
import re
from collections import deque
from contextlib import suppress
from enum import StrEnum
from typing import Any

from agentbus import redaction
from agentbus.clock import Clock
from agentbus.record import Record
from agentbus.usage import Usage

Event = dict[str, Any]


_LIMIT_STATUSES = (429, 502, 503, 504, 529)
_ACCOUNT_STATUSES = (401, 402, 403)
_KEPT_LINES = 1000
_LONGEST_TEXT = 500
_COLOURS = re.compile("\x1b\\[[0-9;?]*[A-Za-z]")


class ProblemKind(StrEnum):
    """A client's problem is of one of these kinds, which decides what the supervisor does."""

    LIMIT = "limit"
    """A usage or rate limit is reached, or the service is overloaded. Waiting solves it."""
    ACCOUNT = "account"
    """The client is logged out, or its account has no credit. A person must solve it."""
    UNUSABLE = "unusable"
    """The client cannot work as it is set up on this host."""


class ClientProblem(Record):
    """A failure that is not the task's fault."""

    kind: ProblemKind
    message: str
    remedy: str = ""
    resets_at: float | None = None
    """When a limit ends, in seconds since the epoch."""


class Report(Record):
    failure: str | None
    """The client's own message, if the run failed."""
    problem: ClientProblem | None
    understood: bool
    """False if the output lacked the events that we know, so that only the exit status counted."""


class OutputReader:
    """Reads a run's output line by line. A subclass knows the JSON events of one client."""

    def __init__(self, clock: Clock, *, events: bool = False) -> None:
        """With `events`, stdout should hold JSON Lines. Otherwise it is text."""
        self.events = events
        self.conversation: str | None = None
        self.answered = False
        """The model has answered at least once."""
        self.last_message = ""
        self.denied: list[str] = []
        self.usage: Usage | None = None
        """What this run has used, as far as the client says."""
        self.total: Usage | None = None
        """What the whole conversation has used, from a client that counts that way."""
        self.retrying: ClientProblem | None = None
        """What the client is trying to get past by itself."""
        self.activity_count = 0
        """Grows with its output, but not with notices that it is trying again."""
        self._clock = clock
        self._ended = False
        self._error: str | None = None
        self._problem: ClientProblem | None = None
        self._out: deque[str] = deque(maxlen=_KEPT_LINES)
        self._err: deque[str] = deque(maxlen=_KEPT_LINES)

    def read_stdout(self, line: str) -> list[str]:
        """Take in one line of stdout, and return what a person would want to read of it."""
        events = events_in(line) if self.events else []
        if not events:
            self.activity_count += 1
            self._out.append(_COLOURS.sub("", line))
            return [line]
        transcript = []
        for event in events:
            try:
                transcript += self._on_event(event)
            except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
                transcript.append(line)  # A newer client may lay an event out differently.
            if not self._is_retry(event):
                self.activity_count += 1
        return transcript

    def read_stderr(self, line: str) -> list[str]:
        self.activity_count += not self.events
        self._err.append(_COLOURS.sub("", line))
        return [line]

    def flush(self) -> list[str]:
        """Return the part of the account that was held back for the rest of a sentence."""
        return []

    def report(self, status: int) -> Report:
        """Judge the run, once the client has exited."""
        self.last_message = self.last_message or "\n".join(self._out)
        if status != 0 and not self._ended:
            self._on_exit(status)
        failure = None
        if status != 0 or self._error is not None:
            failure = excerpt(self._error or last_line(self._err) or last_line(self._out))
        return Report(
            failure=failure,
            problem=self._problem,
            understood=self._ended or bool(self._problem) or not self.events,
        )

    def _on_event(self, event: Event) -> list[str]:
        """Take in one event, and return its lines for the account."""
        return []

    def _is_retry(self, event: Event) -> bool:
        return False

    def _on_exit(self, status: int) -> None:
        """Find the client's error in its text, when it failed without a closing event."""

    def _err_line(self, beginning: str) -> str | None:
        """The first line of stderr that begins with this pattern."""
        return next((line for line in self._err if re.match(beginning, line)), None)

    def _now(self) -> float:
        return self._clock.now_ms() / 1000

    def _note_model_answer(self) -> None:
        self.answered, self.retrying = True, None

    def _deny(self, tool: str) -> None:
        if tool not in self.denied:
            self.denied.append(tool)


def kind_of_status(status: object) -> ProblemKind | None:
    """The kind of problem that an HTTP status from the model's service stands for."""
    return (
        ProblemKind.LIMIT
        if status in _LIMIT_STATUSES
        else ProblemKind.ACCOUNT
        if status in _ACCOUNT_STATUSES
        else None
    )


def kind_of_message(beginnings: dict[ProblemKind, str], message: str) -> ProblemKind | None:
    """The kind of problem whose pattern the client's own error message begins with."""
    return next((kind for kind, pattern in beginnings.items() if re.match(pattern, message)), None)


def last_line(lines: deque[str] | list[str]) -> str:
    return next((line.strip() for line in reversed(lines) if line.strip()), "")


def excerpt(text: str, *, end: bool = False) -> str:
    """Make a client's text short, and safe to store. With `end`, its end is the part to keep."""
    text = text[-10 * _LONGEST_TEXT :] if end else text[: 10 * _LONGEST_TEXT]
    text = " ".join(text.replace("\0", "").encode(errors="replace").decode().split())
    text = redaction.scrub_text(text)  # An error about a key may quote it.
    if len(text) <= _LONGEST_TEXT:
        return text
    return f"...{text[-_LONGEST_TEXT:]}" if end else f"{text[:_LONGEST_TEXT]}..."


def tool_call(name: str, arguments: Any) -> str:
    """One line of the account: a shell command, or a tool with what it works on."""
    given = arguments if isinstance(arguments, dict) else {}
    if isinstance(given.get("command"), str):
        return f"$ {given['command']}"
    subject = given.get("file_path") or json.dumps(arguments, ensure_ascii=False)[:200]
    return f"> {name} {subject}"


def tool_output(text: str, most: int = 10) -> list[str]:
    """The end of what a tool returned, indented."""
    lines = text.strip().splitlines()
    skipped = [f"[{len(lines) - most} earlier lines]"] if len(lines) > most else []
    return [f"  {line[:300]}" for line in (*skipped, *lines[-most:])]


def events_in(line: str) -> list[Event]:
    """The JSON objects on a line. It has none if it is text, or is cut short."""
    if not line.lstrip().startswith(("{", "[")):
        return []
    with suppress(ValueError, RecursionError):
        found = json.loads(line)
        listed = found if isinstance(found, list) else [found]
        return [each for each in listed if isinstance(each, dict)]
    return []
