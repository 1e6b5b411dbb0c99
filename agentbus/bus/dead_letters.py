"""Count a handler's failures on a message, and manage the messages that are set aside.

A row of bus_failed_deliveries is "retrying" while attempts remain, "dead" once the message has been
set aside, and "requeued" once `retry` has put the message back in the inbox.
"""

from __future__ import annotations

from typing import Any

from agentbus.bus import inbox, log
from agentbus.bus.message import Message
from agentbus.bus.session import Session, transactional
from agentbus.clock import iso
from agentbus.errors import InputError, NotFoundError
from agentbus.record import PublicRecord

_ONE = "agent_id = ? AND seq = ?"


class DeadLetter(PublicRecord):
    """A dead letter is a message that was set aside because an agent's handler kept failing."""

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


@transactional
def record_failure(session: Session, seq: int, error: str, max_attempts: int) -> int:
    """Record a failed attempt on a message, and return how many attempts have failed.

    The count is stored, so it survives a restart. At `max_attempts`, the message is acked and
    becomes a dead letter.
    """
    store, key = session.store, (session.agent, seq)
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


@transactional
def record_success(session: Session, seq: int) -> None:
    """Ack a handled message, and forget the failed attempts on it and on earlier messages."""
    inbox.ack(session, seq)
    session.store.execute(
        "DELETE FROM bus_failed_deliveries WHERE agent_id = ? AND seq <= ? AND status = 'retrying'",
        (session.agent, seq),
    )


def listed(session: Session, agent: str | None = None) -> list[DeadLetter]:
    """Return the dead letters of one agent or of all agents, oldest first."""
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
    """Return the number of dead letters of each agent that has any."""
    return dict(
        session.store.query(
            "SELECT agent_id, COUNT(*) FROM bus_failed_deliveries WHERE status = 'dead' "
            "GROUP BY agent_id"
        )
    )


@transactional
def retry(session: Session, id_or_seq: str | int) -> DeadLetter:
    """Put a dead letter back in its agent's inbox, under the same id and seq."""
    store = session.store
    letter = _find(session, id_or_seq)
    store.execute(
        f"UPDATE bus_failed_deliveries SET status = 'requeued', attempts = 0 WHERE {_ONE}",
        (letter.agent, letter.message.seq),
    )
    store.notify([letter.agent])
    return letter


@transactional
def drop(session: Session, id_or_seq: str | int) -> DeadLetter:
    """Remove a message from the dead letters. It stays in the log."""
    letter = _find(session, id_or_seq)
    session.store.execute(
        f"DELETE FROM bus_failed_deliveries WHERE {_ONE}", (letter.agent, letter.message.seq)
    )
    return letter


def _find(session: Session, id_or_seq: str | int) -> DeadLetter:
    """Return the caller's own dead letter for a message, or else the message's only one.

    A broadcast can be a dead letter of several agents.
    """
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
            "Choose one of those agents with --as NAME.",
        )
    name, attempts, error, at = rows[0]
    return DeadLetter(agent=name, message=failed, attempts=attempts, error=error, failed_at_ms=at)
