"""Messages on which a handler has failed: counted, set aside, and put back."""

from __future__ import annotations

from typing import Any

from agentbus.bus import inbox, log
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.errors import InputError, NotFoundError
from agentbus.record import PublicRecord

_ONE = "agent_id = ? AND seq = ?"


class DeadLetter(PublicRecord):
    agent: str
    message: Message
    attempts: int
    error: str
    failed_at_ms: int

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.message.to_dict(),
            "agent": self.agent,
            "attempts": self.attempts,
            "error": self.error,
            "failed_at": iso(self.failed_at_ms),
        }


def record_failure(session: Session, seq: int, error: str, max_attempts: int) -> int:
    """Count an attempt, across restarts. The last one sets the message aside and acks it."""
    store, key = session.store, (session.agent, seq)
    with store.transaction():
        earlier = store.row(f"SELECT status, attempts FROM bus_failed_deliveries WHERE {_ONE}", key)
        status, attempts = earlier or ("retrying", 0)
        attempts += 1
        if attempts >= max_attempts:
            status = "dead"
            inbox.ack(session, seq)
        store.execute(f"DELETE FROM bus_failed_deliveries WHERE {_ONE}", key)
        store.execute(
            "INSERT INTO bus_failed_deliveries (agent_id, seq, status, attempts, error, "
            "failed_at_ms) VALUES (?, ?, ?, ?, ?, ?)",
            (*key, status, attempts, error, store.now()),
        )
    return int(attempts)


def record_success(session: Session, seq: int) -> None:
    with session.store.transaction():
        inbox.ack(session, seq)
        session.store.execute(
            "DELETE FROM bus_failed_deliveries WHERE agent_id = ? AND seq <= ? "
            "AND status = 'retrying'",
            (session.agent, seq),
        )


def listed(session: Session, agent: str | None = None) -> list[DeadLetter]:
    rows = session.store.query(
        "SELECT agent_id, seq, attempts, error, failed_at_ms FROM bus_failed_deliveries "
        "WHERE status = 'dead' AND agent_id = COALESCE(?, agent_id) ORDER BY seq, agent_id",
        (agent,),
    )
    return [
        DeadLetter(
            agent=name,
            message=log.find(session.store, seq),
            attempts=attempts,
            error=error,
            failed_at_ms=at,
        )
        for name, seq, attempts, error, at in rows
    ]


def counts(session: Session) -> dict[str, int]:
    return dict(
        session.store.query(
            "SELECT agent_id, COUNT(*) FROM bus_failed_deliveries WHERE status = 'dead' "
            "GROUP BY agent_id"
        )
    )


def retry(session: Session, id_or_seq: str | int) -> DeadLetter:
    """Put it back in its agent's inbox, under the same id and seq."""
    store = session.store
    with store.transaction():
        letter = _find(session, id_or_seq)
        store.execute(
            f"UPDATE bus_failed_deliveries SET status = 'requeued', attempts = 0 WHERE {_ONE}",
            (letter.agent, letter.message.seq),
        )
        store.notify([letter.agent])
    return letter


def drop(session: Session, id_or_seq: str | int) -> DeadLetter:
    with session.store.transaction():
        letter = _find(session, id_or_seq)
        session.store.execute(
            f"DELETE FROM bus_failed_deliveries WHERE {_ONE}", (letter.agent, letter.message.seq)
        )
    return letter


def _find(session: Session, id_or_seq: str | int) -> DeadLetter:
    """The caller's own, or else the only one: a broadcast can die in several inboxes."""
    failed = log.find(session.store, id_or_seq)
    rows = session.store.query(
        "SELECT agent_id, attempts, error, failed_at_ms FROM bus_failed_deliveries "
        "WHERE status = 'dead' AND seq = ?",
        (failed.seq,),
    )
    rows = [row for row in rows if row[0] == session.agent] or rows
    if not rows:
        raise NotFoundError(
            f"message {id_or_seq} is not a dead letter", "See `agentbus dead-letters list`."
        )
    if len(rows) > 1:
        raise InputError(
            f"message {id_or_seq} is a dead letter of {', '.join(row[0] for row in rows)}",
            "Say whose with --as NAME.",
        )
    name, attempts, error, at = rows[0]
    return DeadLetter(agent=name, message=failed, attempts=attempts, error=error, failed_at_ms=at)
