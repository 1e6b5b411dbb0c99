"""A message, and how a row of `messages` becomes one."""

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
    seq: int
    id: str
    ts_ms: int
    sender: str
    to: str | None
    type: str
    correlation_id: str | None
    in_reply_to: str | None
    payload: Any
    payload_ref: str | None
    payload_error: str | None = None

    @property
    def ts(self) -> str:
        return iso(self.ts_ms)

    @property
    def text(self) -> str | None:
        """What it says, if its payload is a text and nothing else."""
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
        return jsonio.dump_line(self.line_fields())

    def line_fields(self) -> dict[str, Any]:
        """As bus.jsonl and the history hold it: a blob by its name alone."""
        return self.to_dict() | ({"payload": None} if self.payload_ref else {})


def lines_of(messages: Sequence[Message]) -> bytes:
    """What `to_line` gives for each, in less time."""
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
    """Leaves a blob unread. Never fails, since any program may have written the row."""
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
    """The message with its payload, wherever that is kept."""
    message = from_row(row)
    if message.payload_ref is None:
        return message
    try:
        payload, problem = _decode(blobs.get(store, message.payload_ref))
    except (BusyError, UnreachableError):
        raise  # the blob is there, and a reader that took it for lost would ack it unread
    except AgentBusError as error:
        payload, problem = None, "blob_corrupt" if error.code == "blob_corrupt" else "blob_missing"
    return replace(message, payload=payload, payload_error=problem)


def select(store: Store, condition: str, params: Params) -> Message | None:
    row = store.row(f"SELECT {COLUMNS} FROM messages WHERE {condition}", params)
    return load(store, row) if row else None


def newest_seq(store: Store) -> int:
    return int(store.value("SELECT MAX(seq) FROM messages") or 0)


def removals(store: Store) -> int:
    """Changes whenever messages leave the table."""
    return int(store.value("SELECT value FROM meta WHERE key = 'removals'") or 0)


def pages(
    store: Reader, after: int, condition: str = "TRUE", params: Params = (), columns: str = COLUMNS
) -> Iterator[list[Row]]:
    """Rows in order. Each page is its own short read, so a slow consumer holds nothing."""
    while rows := store.query(
        f"SELECT {columns} FROM messages WHERE seq > ? AND {condition} ORDER BY seq LIMIT {PAGE}",
        (after, *params),
    ):
        yield rows
        if len(rows) < PAGE:
            return
        after = rows[-1][0]


def as_text(value: object) -> str:
    """SQLite lets another program store any type in any column."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_integer(value: Any) -> int:
    try:
        return int(value)
    except (TypeError, ValueError, OverflowError):
        return 0


def _decode(stored: object) -> tuple[Any, str | None]:
    data = stored if isinstance(stored, bytes) else str(stored).encode()
    try:
        payload = jsonio.loads(data)
        if jsonio.may_be_too_deep(data):
            jsonio.check_values(payload)
    except (ValueError, InputError):
        return None, "decode_failed"
    return payload, None
