"""Read a client's output into a transcript for people and a report for the supervisor."""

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
    """A client problem is a failure of the client, for which the task is not to blame."""

    kind: ProblemKind
    message: str
    remedy: str = ""
    resets_at: float | None = None
    """A limit ends at this time, in seconds since the epoch, if the client has named one."""


class Report(Record):
    """A report says how one run of a client ended."""

    failure: str | None
    """This is the client's own error message, or None if the run succeeded."""
    problem: ClientProblem | None
    """This is set if the run failed because of the client, and not because of the task."""
    understood: bool
    """This is false if the expected events were missing, so that only the exit status counted."""


class OutputReader:
    """A reader takes in the output of one run, line by line, and collects what it reports.

    This base class reads plain text. A subclass knows the JSON events of one client, and overrides
    `_on_event`, `_is_retry` and `_on_exit`.
    """

    def __init__(self, clock: Clock, *, events: bool = False) -> None:
        """Expect JSON Lines on stdout if `events` is true, and plain text otherwise."""
        self.events = events
        self.conversation: str | None = None
        """The client can resume the conversation by this id."""
        self.answered = False
        """This is true once the model has answered."""
        self.last_message = ""
        """This is the latest text that the model wrote."""
        self.acted_last = False
        """The model has used a tool since `last_message`, so that text is no final answer."""
        self.structured: object = None
        """This is the answer that the client has checked against a schema, if it gives one so."""
        self.denied: list[str] = []
        """The client refused the model the use of these tools."""
        self.usage: Usage | None = None
        """This run has used this much, according to the client."""
        self.total: Usage | None = None
        """The whole conversation has used this much, if the client reports such a total."""
        self.retrying: ClientProblem | None = None
        """The client is retrying a request because of this problem."""
        self.activity_count = 0
        """This grows with the client's output, but not with notices that it is retrying."""
        self._clock = clock
        self._ended = False
        self._error: str | None = None
        self._problem: ClientProblem | None = None
        self._out: deque[str] = deque(maxlen=_KEPT_LINES)
        self._err: deque[str] = deque(maxlen=_KEPT_LINES)

    def read_stdout(self, line: str) -> list[str]:
        """Take in one line of stdout, and return the lines that it adds to the transcript."""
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
        """Take in one line of stderr, and return the lines that it adds to the transcript."""
        self.activity_count += not self.events
        self._err.append(_COLOURS.sub("", line))
        return [line]

    def flush(self) -> list[str]:
        """Return the transcript lines that were held back while a message was incomplete."""
        return []

    def report(self, status: int) -> Report:
        """Return how the run ended, given the client's exit status."""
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
        """Take in one event, and return the lines that it adds to the transcript."""
        return []

    def _is_retry(self, event: Event) -> bool:
        """Return whether an event only says that the client is retrying a request."""
        return False

    def _on_exit(self, status: int) -> None:
        """Find the error in the client's text, after it has failed without a closing event."""

    def _err_line(self, beginning: str) -> str | None:
        """Return the first line of stderr that begins with this pattern, or None."""
        return next((line for line in self._err if re.match(beginning, line)), None)

    def _now(self) -> float:
        return self._clock.now_ms() / 1000

    def _note_model_answer(self) -> None:
        """Record that the model has answered, which also ends any retrying."""
        self.answered, self.retrying = True, None

    def _note_message(self, text: str) -> None:
        """Record a text that the model wrote, unless it is empty."""
        if text:
            self.last_message, self.acted_last = text, False

    def _deny(self, tool: str) -> None:
        """Record that the client refused the model the use of a tool."""
        if tool not in self.denied:
            self.denied.append(tool)


def kind_of_status(status: object) -> ProblemKind | None:
    """Return the kind of problem that an HTTP status from the model's service means, if any."""
    return (
        ProblemKind.LIMIT
        if status in _LIMIT_STATUSES
        else ProblemKind.ACCOUNT
        if status in _ACCOUNT_STATUSES
        else None
    )


def kind_of_message(beginnings: dict[ProblemKind, str], message: str) -> ProblemKind | None:
    """Return the kind of problem whose pattern matches the start of an error message, if any."""
    return next((kind for kind, pattern in beginnings.items() if re.match(pattern, message)), None)


def last_line(lines: deque[str] | list[str]) -> str:
    """Return the last line that is not blank, or "" if there is none."""
    return next((line.strip() for line in reversed(lines) if line.strip()), "")


def excerpt(text: str, *, end: bool = False) -> str:
    """Shorten a client's text to one line, and redact secrets. With `end`, keep its end."""
    text = text[-10 * _LONGEST_TEXT :] if end else text[: 10 * _LONGEST_TEXT]
    text = " ".join(text.replace("\0", "").encode(errors="replace").decode().split())
    text = redaction.scrub_text(text)  # An error about a key may quote it.
    if len(text) <= _LONGEST_TEXT:
        return text
    return f"...{text[-_LONGEST_TEXT:]}" if end else f"{text[:_LONGEST_TEXT]}..."


def tool_call(name: str, arguments: Any) -> str:
    """Return the transcript line for a tool call: a shell command, or a tool and its subject."""
    given = arguments if isinstance(arguments, dict) else {}
    if isinstance(given.get("command"), str):
        return f"$ {given['command']}"
    subject = given.get("file_path") or json.dumps(arguments, ensure_ascii=False)[:200]
    return f"> {name} {subject}"


def tool_output(text: str, most: int = 10) -> list[str]:
    """Return the last `most` lines of a tool's output, indented for the transcript."""
    lines = text.strip().splitlines()
    skipped = [f"[{len(lines) - most} earlier lines]"] if len(lines) > most else []
    return [f"  {line[:300]}" for line in (*skipped, *lines[-most:])]


def events_in(line: str) -> list[Event]:
    """Return the JSON objects on a line. A line of text or of incomplete JSON has none."""
    if not line.lstrip().startswith(("{", "[")):
        return []
    with suppress(ValueError, RecursionError):
        found = json.loads(line)
        listed = found if isinstance(found, list) else [found]
        return [each for each in listed if isinstance(each, dict)]
    return []
