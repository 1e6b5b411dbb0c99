"""Count each agent's unacked messages, without scanning them all.

The log is divided into spans of `SPAN` seqs. For each full span, the table bus_tallies stores how
many messages went to each address. The first process that needs a tally stores it, so senders do no
extra work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

from agentbus.bus import inbox
from agentbus.bus.message import as_integer, as_text, newest_seq, removals
from agentbus.errors import UnavailableError
from agentbus.record import PublicRecord
from agentbus.store.base import Params, Store, T, batches, placeholders

SPAN = 2048
_BROADCASTS = ""
_ALL = "@"  # The highest span under this address is the last one that has been tallied.


class Backlog(PublicRecord):
    """A backlog gives the number of an agent's unacked messages, and the age of the oldest."""

    unacked: int
    oldest_age_s: float | None


NONE = Backlog(unacked=0, oldest_age_s=None)


def of(store: Store, agent: str) -> Backlog:
    """Return the backlog of one agent."""
    return of_each(store, [agent])[agent]


def of_each(store: Store, agents: Iterable[str]) -> dict[str, Backlog]:
    """Return the backlog of each agent, including broadcasts and requeued dead letters."""
    names, now, tallied = list(agents), store.now(), _tally(store)
    cursors = dict.fromkeys(names, 0)
    for batch in batches(names):
        rows = store.query(
            "SELECT agent_id, last_acked_seq FROM cursors "
            f"WHERE agent_id IN ({placeholders(batch)})",
            batch,
        )
        cursors |= {name: as_integer(seq) for name, seq in rows}
    addressed = inbox.recipients(store) if len(names) > 1 else set(names)
    requeued: dict[str, list[int]] = {}
    for name, seq in store.query(
        "SELECT agent_id, seq FROM bus_failed_deliveries WHERE status = 'requeued'"
    ):
        requeued.setdefault(name, []).append(seq)

    @cache
    def waiting(address: str, after: int) -> tuple[int, int | None]:
        return _waiting(store, address, after, tallied)

    @cache
    def age(seq: int) -> float:
        sent = store.value("SELECT ts_ms FROM messages WHERE seq = ?", (seq,))
        return max(0, now - as_integer(sent)) / 1000

    def backlog(name: str, after: int) -> Backlog:
        parts: list[tuple[int, int | None]] = [waiting(_BROADCASTS, after)]
        parts += [waiting(name, after)] if name in addressed else []
        parts += [(1, seq) for seq in requeued.get(name, ()) if seq <= after]
        firsts = [first for _, first in parts if first is not None]
        if not firsts:
            return NONE
        return Backlog(unacked=sum(count for count, _ in parts), oldest_age_s=age(min(firsts)))

    return {name: backlog(name, after) for name, after in cursors.items()}


def exceeds(store: Store, agent: str, most: int) -> bool:
    """Return whether the agent has more than `most` unacked messages, in the open transaction.

    The database compares, so that other senders change the answer only near the limit.
    """
    after, tallied = store.peek(lambda: (inbox.cursor(store, agent), _tally(store)))
    direct, broadcasts = (_count(each, after, tallied) for each in (agent, _BROADCASTS))
    requeued = (
        "SELECT COUNT(*) FROM bus_failed_deliveries "
        "WHERE status = 'requeued' AND agent_id = ? AND seq <= ?"
    )
    compared = f"SELECT {direct[0]} + {broadcasts[0]} + ({requeued}) > ?"
    return bool(store.value(compared, (*direct[1], *broadcasts[1], agent, after, most)))


def read_in_snapshot(store: Store, read: Callable[[], T]) -> T:
    """Call `read`, which counts backlogs, in one snapshot of the database.

    The tallies are brought up to date first, because nothing can be stored inside a snapshot.
    """
    _tally(store)
    return store.read_in_snapshot(read)


def forget(store: Store) -> None:
    """Discard the tallies, and count one more removal of messages.

    Call this in the transaction that removes the messages.
    """
    store.execute("DELETE FROM bus_tallies")
    store.execute(
        "INSERT INTO meta (key, value) VALUES ('removals', ?) "
        "ON CONFLICT (key) DO UPDATE SET value = excluded.value",
        (str(removals(store) + 1),),
    )


def _waiting(store: Store, address: str, after: int, tallied: int) -> tuple[int, int | None]:
    """Return how many messages to `address` follow the seq `after`, and the seq of the first."""
    counting, params = _count(address, after, tallied)
    to, whose = _sent_to(address)
    count, first = store.query(
        f"SELECT {counting}, (SELECT MIN(seq) FROM messages WHERE {to} AND seq > ?)",
        (*params, *whose, after),
    )[0]
    return int(count), first


def _count(address: str, after: int, tallied: int) -> tuple[str, Params]:
    """Return an SQL expression that counts the messages to `address` after the seq `after`.

    The count has three parts: the rest of the span that contains `after`, the tallied spans that
    follow it, and the messages that are newer than the last tally.
    """
    to, whose = _sent_to(address)
    edge = min(after // SPAN + 1, tallied)
    return (
        f"(SELECT COUNT(*) FROM messages WHERE {to} AND seq > ? AND seq < ?) "
        "+ (SELECT COALESCE(SUM(messages), 0) FROM bus_tallies "
        "WHERE address = ? AND span >= ? AND span < ?) "
        f"+ (SELECT COUNT(*) FROM messages WHERE {to} AND seq > ?)",
        (
            *(*whose, after, edge * SPAN),
            *(address, edge, tallied),
            *(*whose, max(after, tallied * SPAN - 1)),
        ),
    )


def _sent_to(address: str) -> tuple[str, Params]:
    return ("to_agent = ?", [address]) if address else ("to_agent IS NULL", [])


def _tally(store: Store) -> int:
    """Tally the full spans that have no tally yet, and return how many spans are tallied.

    A failure to store the tallies is ignored, since it only makes counting slower.
    """
    done = _tallied(store)
    full = newest_seq(store) // SPAN
    if done >= full or store.in_snapshot:
        return done
    before = removals(store)
    counted = store.query(
        f"SELECT COALESCE(to_agent, ''), seq / {SPAN}, COUNT(*) FROM messages "
        "WHERE seq >= ? AND seq < ? AND COALESCE(to_agent, '') NOT LIKE '@%' GROUP BY 1, 2",
        (done * SPAN, full * SPAN),
    )
    rows = [*((as_text(name), *rest) for name, *rest in counted), (_ALL, full - 1, 0)]

    def save() -> None:
        if removals(store) != before:
            return
        for batch in batches(rows):
            store.execute(
                "INSERT INTO bus_tallies (address, span, messages) "
                f"VALUES {', '.join(['(?, ?, ?)'] * len(batch))} ON CONFLICT DO NOTHING",
                [value for row in batch for value in row],
            )

    with suppress(UnavailableError):
        store.transact(save, timeout=0.2)
    return _tallied(store)


def _tallied(store: Store) -> int:
    return int(store.value("SELECT MAX(span) + 1 FROM bus_tallies WHERE address = ?", (_ALL,)) or 0)
