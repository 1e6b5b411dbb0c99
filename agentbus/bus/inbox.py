"""Read an agent's unacked messages, and ack them.

An inbox consists of the direct messages and broadcasts after the agent's cursor, and its requeued
dead letters. Reading never moves the cursor.
"""

from __future__ import annotations

from functools import partial

from agentbus import validate
from agentbus.bus import message, roster
from agentbus.bus.message import COLUMNS, Message, as_integer, as_text
from agentbus.bus.session import Session, transactional
from agentbus.errors import InputError
from agentbus.store.base import Row, Store

_REQUEUED = "SELECT seq FROM bus_failed_deliveries WHERE agent_id = ? AND status = 'requeued'"
# Direct messages and broadcasts are read as two index ranges, each with its own limit. A single
# condition, `to_agent IS NULL OR ...`, would sort the whole backlog.
_FIRST = "SELECT seq FROM (SELECT seq FROM messages WHERE {} AND seq > ? ORDER BY seq LIMIT ?) AS s"
_UNACKED = (
    f"SELECT {COLUMNS} FROM messages WHERE seq IN ({_FIRST.format('to_agent = ?')} "
    f"UNION ALL {_FIRST.format('to_agent IS NULL')} UNION ALL {_REQUEUED} AND seq <= ?) "
    "ORDER BY seq LIMIT ?"
)
_ADVANCE = (
    "INSERT INTO cursors (agent_id, last_acked_seq, updated_at_ms) "
    "SELECT ?, ?, ? WHERE ? <= (SELECT MAX(seq) FROM messages) ON CONFLICT (agent_id) "
    "DO UPDATE SET last_acked_seq = excluded.last_acked_seq, "
    "updated_at_ms = excluded.updated_at_ms WHERE cursors.last_acked_seq < excluded.last_acked_seq"
)


def cursor(store: Store, agent: str) -> int:
    """Return the seq of the last message that the agent has acked, or 0."""
    return as_integer(
        store.value("SELECT last_acked_seq FROM cursors WHERE agent_id = ?", (agent,))
    )


def poll(session: Session, limit: int, wait: float | None) -> list[Message]:
    """Return up to `limit` unacked messages, oldest first. A limit of 0 returns all of them.

    If there are none, wait up to `wait` seconds for one, or for ever if `wait` is None.
    """
    store, agent = session.store, session.agent
    limit = validate.count(limit, "limit") or validate.MAX_INTEGER
    roster.warn_if_mistyped(session)
    roster.register(session, polls=True)

    def unacked() -> list[Message]:
        return [message.load(store, row) for row in _unacked(store, agent, limit)]

    return unacked() or (store.wait(agent, unacked, wait) if wait != 0 else [])


def _unacked(store: Store, agent: str, limit: int) -> list[Row]:
    after = cursor(store, agent)
    return store.query(_UNACKED, (agent, after, limit, after, limit, agent, after, limit))


def ack(session: Session, seq: int) -> int:
    """Ack every message up to `seq`, and return the cursor, which never moves back."""
    store, agent = session.store, session.agent
    may_be_quick = validate.count(seq, "seq") and not store.in_transaction
    if may_be_quick and store.write(_ADVANCE, (agent, seq, store.now(), seq)):
        return seq
    return _ack_with_checks(session, seq)


@transactional
def _ack_with_checks(session: Session, seq: int) -> int:
    store, agent = session.store, session.agent
    read_newest = partial(message.newest_seq, store)
    with store.prefetched(partial(cursor, store, agent), read_newest):
        position = cursor(store, agent)
    if seq <= position:
        # A requeued dead letter lies behind the cursor. Only an ack of its own seq clears it,
        # so that the ack of an earlier poll cannot drop it unseen.
        store.execute(
            "DELETE FROM bus_failed_deliveries "
            "WHERE agent_id = ? AND seq = ? AND status = 'requeued'",
            (agent, seq),
        )
        return position
    newest = store.peek(read_newest)
    if seq > newest:
        raise InputError(
            f"cannot ack {seq}: the newest message is {newest}",
            "Ack the seq of the last message that you handled, as `poll` printed it.",
        )
    set_cursor(store, agent, seq)
    return seq


def set_cursor(store: Store, agent: str, seq: int) -> None:
    """Set an agent's cursor in the open transaction, even if that moves it back."""
    store.execute(
        "INSERT INTO cursors (agent_id, last_acked_seq, updated_at_ms) VALUES (?, ?, ?) "
        "ON CONFLICT (agent_id) DO UPDATE SET last_acked_seq = excluded.last_acked_seq, "
        "updated_at_ms = excluded.updated_at_ms",
        (agent, seq, store.now()),
    )


def from_others(store: Store, agent: str, after: int, limit: int) -> list[Row]:
    """Return the rows of the agent's messages after the seq `after`, except its own broadcasts."""
    broadcasts = _FIRST.format("to_agent IS NULL AND from_agent <> ?")
    firsts = f"{_FIRST.format('to_agent = ?')} UNION ALL {broadcasts}"
    select = f"SELECT {COLUMNS} FROM messages WHERE seq IN ({firsts}) ORDER BY seq LIMIT ?"
    return store.query(select, (*[agent, after, limit] * 2, limit))


def first_requeued(store: Store, agent: str) -> list[Row]:
    """Return the row of the agent's oldest requeued dead letter, or an empty list.

    They are returned one at a time, because each needs an ack of its own.
    """
    select = f"SELECT {COLUMNS} FROM messages WHERE seq IN ({_REQUEUED}) ORDER BY seq LIMIT 1"
    return store.query(select, (agent,))


def recipients(store: Store) -> set[str]:
    """Return every agent name that has direct messages, using one index look-up per name."""
    rows = store.query(
        "WITH RECURSIVE found (name) AS (SELECT MIN(to_agent) FROM messages UNION ALL "
        "SELECT (SELECT MIN(to_agent) FROM messages WHERE to_agent > name) FROM found "
        "WHERE name IS NOT NULL) SELECT name FROM found WHERE name IS NOT NULL"
    )
    return {as_text(name) for (name,) in rows if not as_text(name).startswith("@")}


def newest_direct_seq(store: Store, agent: str) -> int:
    """Return the seq of the newest message that is addressed to `agent`, or 0 if there is none."""
    return int(store.value("SELECT MAX(seq) FROM messages WHERE to_agent = ?", (agent,)) or 0)
