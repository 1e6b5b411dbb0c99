"""Define a message, and read messages from the table `messages`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from agentbus import record
from agentbus.bus import blobs
from agentbus.clock import iso
from agentbus.errors import AgentBusError, BusyError, InputError, UnreachableError
from agentbus.record import PublicRecord, replace
from agentbus.store.base import Params, Reader, Row, Store
from agentbus.system import jsonio

COLUMNS = (
    "seq, id, ts_ms, from_agent, to_agent, type, correlation_id, in_reply_to, payload, payload_ref"
)
PAGE = 1000


class Message(PublicRecord):
    """A message is one entry in the log."""

    seq: int
    """The seq is the message's position in the log."""
    id: str
    ts_ms: int
    sender: str
    to: str | None
    """This is the recipient, or None for a broadcast."""
    type: str
    correlation_id: str | None
    in_reply_to: str | None
    payload: Any
    payload_ref: str | None
    """This names the blob that holds the payload, or is None if the payload is in the row."""
    payload_error: str | None = None
    """If the payload cannot be read, this is decode_failed, blob_missing or blob_corrupt."""

    @property
    def ts(self) -> str:
        """Return the time of sending in ISO 8601, in UTC."""
        return iso(self.ts_ms)

    @property
    def text(self) -> str | None:
        """Return the text if the payload is exactly `{"text": ...}`, and otherwise None."""
        only = isinstance(self.payload, dict) and len(self.payload) == 1
        return self.payload["text"] if only and isinstance(self.payload.get("text"), str) else None

    def to_dict(self) -> dict[str, Any]:
        fields = {
            "seq": self.seq,
            "id": self.id,
            "ts": iso(self.ts_ms),
            "from": self.sender,
            "to": self.to,
            "type": self.type,
            "correlation_id": self.correlation_id,
            "in_reply_to": self.in_reply_to,
            "payload": self.payload,
            "payload_ref": self.payload_ref,
        }
        if self.payload_error:
            fields["payload_error"] = self.payload_error
        return fields

    def to_line(self) -> bytes:
        """Return the message as one line of bus.jsonl or of the history."""
        return jsonio.dump_line(self.line_fields())

    def line_fields(self) -> dict[str, Any]:
        """Return the fields of `to_line`, which give only the name of a blob, not its content."""
        return self.to_dict() | ({"payload": None} if self.payload_ref else {})


def lines_of(messages: Sequence[Message]) -> bytes:
    """Return the lines that `to_line` gives for these messages, joined, but in less time."""
    return jsonio.dump_lines(
        [
            {
                "seq": each.seq,
                "id": each.id,
                "ts": iso(each.ts_ms),
                "from": each.sender,
                "to": each.to,
                "type": each.type,
                "correlation_id": each.correlation_id,
                "in_reply_to": each.in_reply_to,
                "payload": each.payload,
                "payload_ref": None,
            }
            if not (each.payload_ref or each.payload_error)
            else each.line_fields()
            for each in messages
        ]
    )


def from_row(row: Row) -> Message:
    """Make a message from a row of `COLUMNS`, without reading its blob.

    A malformed row raises no error, because any program may have written it.
    """
    seq, id_, ts_ms, sender, to, type_, correlation_id, in_reply_to, stored, ref = row
    payload, error = (None, None) if stored is None else _decode(stored)
    # The values follow the order of the fields. Keywords would slow a large poll by a sixth.
    values = (
        seq,
        as_text(id_),
        as_integer(ts_ms),
        as_text(sender),
        None if to is None else as_text(to),
        as_text(type_),
        None if correlation_id is None else as_text(correlation_id),
        None if in_reply_to is None else as_text(in_reply_to),
        payload,
        as_text(ref) if ref is not None and stored is None else None,
        error,
    )
    return record.from_row(Message, values)


def load(store: Store, row: Row) -> Message:
    """Make a message from a row of `COLUMNS`, and read its payload from the blob if it has one."""
    message = from_row(row)
    if message.payload_ref is None:
        return message
    try:
        payload, problem = _decode(blobs.get(store, message.payload_ref))
    except (BusyError, UnreachableError):
        # The blob may be intact. A reader that took it for lost would ack the message unread.
        raise
    except AgentBusError as error:
        payload, problem = None, "blob_corrupt" if error.code == "blob_corrupt" else "blob_missing"
    return replace(message, payload=payload, payload_error=problem)


def select(store: Store, condition: str, params: Params) -> Message | None:
    """Return the first message that matches a SQL condition, or None."""
    row = store.row(f"SELECT {COLUMNS} FROM messages WHERE {condition}", params)
    return load(store, row) if row else None


def newest_seq(store: Store) -> int:
    """Return the highest seq in the table, or 0 if the table is empty."""
    return int(store.value("SELECT MAX(seq) FROM messages") or 0)


def removals(store: Store) -> int:
    """Return a counter that grows whenever messages are removed from the table."""
    return int(store.value("SELECT value FROM meta WHERE key = 'removals'") or 0)


def pages(
    store: Reader, after: int, condition: str = "TRUE", params: Params = (), columns: str = COLUMNS
) -> Iterator[list[Row]]:
    """Yield the matching rows after the seq `after`, in order, in lists of up to `PAGE`.

    Each page is a separate short query, so a slow consumer keeps no snapshot open.
    """
    while rows := store.query(
        f"SELECT {columns} FROM messages WHERE seq > ? AND {condition} ORDER BY seq LIMIT {PAGE}",
        (after, *params),
    ):
        yield rows
        if len(rows) < PAGE:
            return
        after = rows[-1][0]


def as_text(value: object) -> str:
    """Return a column's value as text. SQLite lets other programs store any type in any column."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_integer(value: Any) -> int:
    """Return a column's value as an integer, or 0 if it cannot be converted."""
    try:
        return int(value)
    except (TypeError, ValueError, OverflowError):
        return 0


def _decode(stored: object) -> tuple[Any, str | None]:
    """Return a stored payload's value and None, or None and an error code."""
    data = stored if isinstance(stored, bytes) else str(stored).encode()
    try:
        payload = jsonio.loads(data)
        if jsonio.may_be_too_deep(data):
            jsonio.check_values(payload)
    except (ValueError, InputError):
        return None, "decode_failed"
    return payload, None
