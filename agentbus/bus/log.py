"""Read and follow the whole log. Nothing in this module moves a cursor."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import partial
from typing import Protocol

from agentbus import validate
from agentbus.bus import message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.clock import Duration, moment_ms
from agentbus.errors import NotFoundError
from agentbus.record import Record
from agentbus.store.base import EVERYTHING, Params, Store, matching


class Filter(Record):
    """A filter selects the messages that match all of its fields that are not None."""

    type: str | None = None
    sender: str | None = None
    to: str | None = None
    correlation_id: str | None = None
    since: Duration | None = None


class Imported(Protocol):
    """A source of imported messages provides history that is shown in the log but in no inbox."""

    def last_seqs(self, condition: str, params: Params, limit: int) -> list[int]:
        """Return the seqs of the last `limit` imported messages that match a SQL condition."""

    def in_log(self, after: int, condition: str, params: Params) -> Iterator[Message]:
        """Yield the matching imported messages after the seq `after`, in order."""


def read(
    session: Session,
    wanted: Filter,
    limit: int,
    *,
    follow: bool = False,
    imported: Imported | None = None,
) -> Iterator[Message]:
    """Return an iterator over the last `limit` matching messages, oldest first.

    A limit of 0 gives all of them. With `follow`, the iterator then waits for each new match.
    """
    store = session.store
    condition, params = sql(store, wanted)
    newest, after = message.newest_seq(store), 0
    if validate.count(limit, "limit"):
        last = f"SELECT seq FROM messages WHERE seq <= ? AND {condition} ORDER BY seq DESC LIMIT ?"
        seqs = [seq for (seq,) in store.query(last, (newest, *params, limit))]
        seqs += imported.last_seqs(condition, params, limit) if imported else []
        after = min(sorted(seqs)[-limit:], default=newest + 1) - 1

    def between(after: int, newest: int) -> Iterator[Message]:
        for rows in message.pages(store, after, f"seq <= ? AND {condition}", (newest, *params)):
            yield from (message.load(store, row) for row in rows)

    # The generator is separate, so that bad input is refused and the starting point is fixed when
    # `read` is called, not when the iteration begins.
    def matches(newest: int) -> Iterator[Message]:
        older = imported.in_log(after, condition, params) if imported else ()
        yield from heapq.merge(older, between(after, newest), key=lambda each: each.seq)
        with store.reconnecting():
            while follow:
                seen, newest = newest, wait_past(store, newest)
                yield from between(seen, newest)

    return matches(newest)


def latest(store: Store, wanted: Filter, limit: int) -> list[Message]:
    """Return the last `limit` matching messages, newest first, without reading their blobs."""
    condition, params = sql(store, wanted)
    select = f"SELECT {message.COLUMNS} FROM messages WHERE {condition} ORDER BY seq DESC LIMIT ?"
    return list(map(message.from_row, store.query(select, (*params, limit))))


def wait_past(store: Store, seq: int, timeout: float | None = None) -> int:
    """Wait for a message after `seq`, and return the newest seq, or 0 if the time runs out."""
    probe = partial(store.value, "SELECT MAX(seq) FROM messages WHERE seq > ?", (seq,))
    return int(store.wait(EVERYTHING, probe, timeout) or 0)


def find(store: Store, id_or_seq: str | int) -> Message:
    """Return the message that has this id or else this seq, or raise NotFoundError."""
    text = validate.label(str(id_or_seq), "message id")
    found = None if isinstance(id_or_seq, int) else message.select(store, "id = ?", (text,))
    if found is None and text.isascii() and text.isdigit() and int(text) <= validate.MAX_INTEGER:
        found = message.select(store, "seq = ?", (int(text),))
    if found is None:
        raise NotFoundError(
            f"there is no message {text} on the bus",
            "Give the id or seq of a message that is neither pruned nor imported.",
        )
    return found


def sql(store: Store, wanted: Filter) -> tuple[str, list[object]]:
    """Return a filter as a SQL condition on the table `messages`, with its parameters."""
    columns = {
        "type": wanted.type,
        "from_agent": wanted.sender,
        "to_agent": wanted.to,
        "correlation_id": wanted.correlation_id,
    }
    condition, params = matching(columns)
    if wanted.since is None:
        return condition, params
    return f"{condition} AND ts_ms >= ?", [*params, moment_ms(wanted.since, store.now())]
