"""Reading and following the whole log. Nothing here touches a cursor."""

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
    type: str | None = None
    sender: str | None = None
    to: str | None = None
    correlation_id: str | None = None
    since: Duration | None = None


class Imported(Protocol):
    """History from elsewhere, which is in the log and in no inbox."""

    def last_seqs(self, condition: str, params: Params, limit: int) -> list[int]: ...

    def in_log(self, after: int, condition: str, params: Params) -> Iterator[Message]: ...


def read(
    session: Session,
    wanted: Filter,
    limit: int,
    *,
    follow: bool = False,
    imported: Imported | None = None,
) -> Iterator[Message]:
    """The last `limit` matches (0 is all), oldest first, then with `follow` each new one."""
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

    # A generator of its own, so that errors and the starting point do not wait for iteration.
    def matches(newest: int) -> Iterator[Message]:
        older = imported.in_log(after, condition, params) if imported else ()
        yield from heapq.merge(older, between(after, newest), key=lambda each: each.seq)
        with store.reconnecting():
            while follow:
                seen, newest = newest, wait_past(store, newest)
                yield from between(seen, newest)

    return matches(newest)


def latest(store: Store, wanted: Filter, limit: int) -> list[Message]:
    """Newest first, with their blobs left unread."""
    condition, params = sql(store, wanted)
    select = f"SELECT {message.COLUMNS} FROM messages WHERE {condition} ORDER BY seq DESC LIMIT ?"
    return list(map(message.from_row, store.query(select, (*params, limit))))


def wait_past(store: Store, seq: int, timeout: float | None = None) -> int:
    """The newest seq, once it is past `seq`; 0 if time runs out."""
    probe = partial(store.value, "SELECT MAX(seq) FROM messages WHERE seq > ?", (seq,))
    return int(store.wait(EVERYTHING, probe, timeout) or 0)


def find(store: Store, id_or_seq: str | int) -> Message:
    text = validate.label(str(id_or_seq), "message id")
    found = None if isinstance(id_or_seq, int) else message.select(store, "id = ?", (text,))
    if found is None and text.isascii() and text.isdigit() and int(text) <= validate.MAX_INTEGER:
        found = message.select(store, "seq = ?", (int(text),))
    if found is None:
        raise NotFoundError(
            f"there is no message {text} on the bus",
            "Give the id or seq of one that is neither pruned nor imported.",
        )
    return found


def sql(store: Store, wanted: Filter) -> tuple[str, list[object]]:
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
