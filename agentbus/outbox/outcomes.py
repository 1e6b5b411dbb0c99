"""What came of a request to the hub."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from email.utils import parsedate_to_datetime
from typing import Any

from agentbus import redaction
from agentbus.errors import InputError
from agentbus.outbox.writes import Fields, redact_upstream_token
from agentbus.record import Record, replace
from agentbus.system import jsonio

GATEWAY_ERRORS = (502, 503, 504)
TRY_LATER = (408, 425, 429, *GATEWAY_ERRORS)
NOT_AUTHORISED = (401, 403)
_LONGEST_RETRY_AFTER_SECONDS = 86400
_SUMMARY_BYTES = 8192


class NoAnswer(Record):
    reason: str
    sent: bool
    """False if no connection was made, so that the hub cannot have seen the request."""


class Answer(Record):
    status: int
    headers: list[tuple[str, str]]
    body: bytes
    rest: AsyncGenerator[bytes, None] | None = None
    """The remainder of a long or endless body. Read it or close it."""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def reason(self) -> str:
        return f"the hub answered {self.status}"

    @property
    def is_receipt(self) -> bool:
        """Of a relay that stands where the hub should be."""
        body = self.json() if self.status == 202 else None
        return isinstance(body, dict) and body.get("queued") is True and "outbox_id" in body

    def header(self, name: str) -> str | None:
        return next((value for each, value in self.headers if each.lower() == name), None)

    def json(self) -> Any:
        """None if it is not JSON."""
        try:
            value = jsonio.loads(self.body)
            if jsonio.may_be_too_deep(self.body):
                jsonio.check_values(value)
        except (ValueError, InputError):
            return None
        return value

    def storable_json(self) -> Any:
        text = redact_upstream_token(self.body.decode(errors="replace"))
        return redaction.scrub(replace(self, body=text.encode()).json())[0]

    def summary(self) -> Fields:
        body = self.storable_json()
        new_id = body.get("id") if isinstance(body, dict) else None
        return {
            "status": self.status,
            "id": new_id if isinstance(new_id, str | int) else None,
            "body": body if len(self.body) <= _SUMMARY_BYTES else None,
        }

    def retry_after(self, now_ms: int) -> float | None:
        text = (self.header("retry-after") or "").strip()
        if text.isascii() and text.isdigit():
            return min(float(text), _LONGEST_RETRY_AFTER_SECONDS)
        try:
            left = parsedate_to_datetime(text).timestamp() - now_ms / 1000
        except (ValueError, OverflowError):
            return None
        return min(max(left, 0), _LONGEST_RETRY_AFTER_SECONDS)


Outcome = Answer | NoAnswer
