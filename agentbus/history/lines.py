"""Parse one line of an export into a row of the `messages` table.

A line may use the field names that agentbus prints, or the column names of the table.
"""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from agentbus import validate
from agentbus.bus import blobs
from agentbus.errors import InputError
from agentbus.store.base import Row
from agentbus.system import jsonio

LONGEST = blobs.MAX_BYTES + (1 << 16)
_LATEST_SECONDS = 10**11
_CONFLICT_MARKERS = ("<<<<<<<", "|||||||", "=======", ">>>>>>>")


def parse(line: str | None) -> Row | None:
    """Return the row for a line, or None for a blank line or a git conflict marker.

    The row's seq is 0 if the line has none. Raise InputError if the line is malformed, or is None,
    which stands for a line that could not be read.
    """
    if line is None:
        raise InputError("it is not UTF-8 or UTF-16 text, or is over 64 MiB")
    line = line.lstrip("\ufeff").strip()
    if not line or line.startswith(_CONFLICT_MARKERS):
        return None
    try:
        fields = jsonio.loads(line)
    except ValueError:
        raise InputError("it is not valid JSON") from None
    if not isinstance(fields, dict):
        raise InputError("it is not a message object")
    get = fields.get
    seq, ref = get("seq"), get("payload_ref")
    if ref is not None and not (isinstance(ref, str) and re.fullmatch(blobs.NAME, ref)):
        ref = None if get("payload") is not None else _label(ref, "payload_ref")
    return (
        seq if type(seq) is int else 0,
        _label(get("id"), "id"),
        _time(get("ts_ms", get("ts")), in_ms="ts_ms" in fields),
        _label(get("from", get("from_agent")), "sender"),
        _optional(get("to", get("to_agent")), "recipient"),
        _label(get("type"), "type"),
        _optional(get("correlation_id"), "correlation id"),
        _optional(get("in_reply_to"), "in_reply_to"),
        _payload(get("payload"), as_stored="from_agent" in fields or "ts_ms" in fields),
        ref,
    )


def _label(value: object, what: str) -> str:
    """Return a required field as text.

    Any non-empty text is accepted, since a program that writes plain SQL may have stored any.
    """
    if value is None:
        raise InputError(f"it has no {what}")
    if isinstance(value, str) and value:
        return value
    return validate.label(str(value) if type(value) is int else value, what)


def _optional(value: object, what: str) -> str | None:
    return None if value in (None, "") else _label(value, what)


def _time(value: Any, *, in_ms: bool) -> int:
    """Return milliseconds since the epoch, given an ISO date, seconds or milliseconds."""
    if isinstance(value, str):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(value)
            return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1000)
    elif type(value) in (int, float) and abs(value) < validate.MAX_INTEGER:
        return int(value if in_ms or abs(value) > _LATEST_SECONDS else value * 1000)
    raise InputError("it has no valid ts or ts_ms")


def _payload(value: object, *, as_stored: bool) -> str | None:
    """Return a payload as JSON text. With `as_stored`, a string may already be that text."""
    if as_stored and isinstance(value, str):
        with suppress(ValueError):
            value = jsonio.loads(value)
    return None if value is None else jsonio.encode_payload(value).decode()
