"""Describe the outcome of a request to the upstream, and classify the upstream's answers."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from email.utils import parsedate_to_datetime
from enum import Enum, auto
from typing import Any

from agentbus import redaction
from agentbus.errors import InputError
from agentbus.outbox.writes import Fields, redact_upstream_token
from agentbus.record import Record, replace
from agentbus.system import jsonio

GATEWAY_ERRORS = (502, 503, 504)
_LONGEST_RETRY_AFTER_SECONDS = 86400
_SUMMARY_BYTES = 8192


class AnswerKind(Enum):
    """Each answer of the upstream is of one kind. `attempts.record` acts on the kind."""

    ACCEPTED = auto()
    """The write is delivered."""
    UNAUTHORISED = auto()
    """The credentials were not accepted. The write is retried, and holds the whole queue."""
    TRY_LATER = auto()
    """The upstream is busy or cannot be reached. The write is retried without limit."""
    SERVER_ERROR = auto()
    """The upstream failed, perhaps because of this write. Retries of the write are limited."""
    CONFLICT = auto()
    """The write clashes with the upstream's state, so a person must decide."""
    REJECTED = auto()
    """The upstream will not accept the write, so a retry is pointless. Redirects count too."""

    @property
    def is_temporary(self) -> bool:
        """Return whether the same request may get a different answer later."""
        return self in (AnswerKind.UNAUTHORISED, AnswerKind.TRY_LATER, AnswerKind.SERVER_ERROR)


def classify(status: int) -> AnswerKind:
    """Return the kind of an answer that has this HTTP status."""
    if 200 <= status < 300:
        return AnswerKind.ACCEPTED
    if status in (401, 403):
        return AnswerKind.UNAUTHORISED
    if status in (408, 425, 429, *GATEWAY_ERRORS):
        return AnswerKind.TRY_LATER
    if status >= 500:
        return AnswerKind.SERVER_ERROR
    if status in (409, 412):
        return AnswerKind.CONFLICT
    return AnswerKind.REJECTED


class NoAnswer(Record):
    """The upstream gave no answer to a request."""

    reason: str
    sent: bool
    """This is false only if the request never left, so that the upstream cannot have seen it."""


class Answer(Record):
    """An answer is an HTTP response."""

    status: int
    headers: list[tuple[str, str]]
    body: bytes
    rest: AsyncGenerator[bytes, None] | None = None
    """This yields the remainder of a long or endless body. The receiver must read or close it."""

    @property
    def kind(self) -> AnswerKind:
        return classify(self.status)

    @property
    def ok(self) -> bool:
        return self.kind == AnswerKind.ACCEPTED

    @property
    def may_have_run(self) -> bool:
        """Return whether the upstream may have applied the write in spite of this error."""
        return self.status >= 500 and self.status != 503

    @property
    def reason(self) -> str:
        """Return the text that is stored as the envelope's last error."""
        return f"the upstream answered {self.status}"

    @property
    def is_receipt(self) -> bool:
        """Return whether this is the receipt of another relay, which is serving as the upstream."""
        body = self.json() if self.status == 202 else None
        return isinstance(body, dict) and body.get("queued") is True and "outbox_id" in body

    def header(self, name: str) -> str | None:
        """Return the first value of a header, or None. Give the name in lower case."""
        return next((value for each, value in self.headers if each.lower() == name), None)

    def json(self) -> Any:
        """Return the parsed body, or None if it is not JSON or is nested too deeply."""
        try:
            value = jsonio.loads(self.body)
            if jsonio.may_be_too_deep(self.body):
                jsonio.check_values(value)
        except (ValueError, InputError):
            return None
        return value

    def storable_json(self) -> Any:
        """Return the parsed body with its secrets removed, or None if it is not JSON."""
        text = redact_upstream_token(self.body.decode(errors="replace"))
        return redaction.scrub(replace(self, body=text.encode()).json())[0]

    def summary(self) -> Fields:
        """Return what an envelope keeps of the answer: the status, any id, and a short body."""
        body = self.storable_json()
        new_id = body.get("id") if isinstance(body, dict) else None
        return {
            "status": self.status,
            "id": new_id if isinstance(new_id, str | int) else None,
            "body": body if len(self.body) <= _SUMMARY_BYTES else None,
        }

    def retry_after(self, now_ms: int) -> float | None:
        """Return the seconds that Retry-After asks for, up to a day, or None if it is unusable."""
        text = (self.header("retry-after") or "").strip()
        if text.isascii() and text.isdigit():
            return min(float(text), _LONGEST_RETRY_AFTER_SECONDS)
        try:
            left = parsedate_to_datetime(text).timestamp() - now_ms / 1000
        except (ValueError, OverflowError):
            return None
        return min(max(left, 0), _LONGEST_RETRY_AFTER_SECONDS)


Outcome = Answer | NoAnswer
