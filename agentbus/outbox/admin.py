"""Carry out a person's decisions about envelopes: retry, cancel, give up and prune."""

from __future__ import annotations

from agentbus import validate
from agentbus.bus import leases
from agentbus.bus.session import Session
from agentbus.errors import RefusedError
from agentbus.outbox import attempts, envelopes
from agentbus.outbox.envelopes import ADDRESS, IS_OPEN, Envelope, EnvelopeStatus
from agentbus.outbox.policy import Policy
from agentbus.outbox.writes import RouteClass

_PRUNE_BATCH = 500


def retry(session: Session, policy: Policy, id: str, *, force: bool) -> Envelope:
    """Queue an envelope again, and reset its backoff and its counts of errors.

    With `force`, the write is sent even if its entity has changed.
    """
    store = session.store
    with store.synced_transaction():
        envelope = _undelivered(session, id)
        row, write = envelope.delivery, envelope.write
        if write.route_class in (RouteClass.TRANSIENT, RouteClass.UNREADABLE):
            raise RefusedError(
                f"{id} is {write.route_class}, and cannot be replayed", "Send it as a new write."
            )
        if row.reserved_key is None:
            raise RefusedError(
                f"the caller of {id} was told that it failed, and may have sent it again since",
                "Look at the upstream. If the write is still wanted, send it as a new write.",
            )
        if row.sent and row.unknown_since_ms is None and row.status != EnvelopeStatus.QUEUED:
            # The write was refused, and under its old key the upstream would only repeat that.
            envelope = envelope.changed(wire_key=policy.new_key(), wire_revisions=None, sent=0)
        leases.discard(store, row.lease_key)
        store.notify([ADDRESS])
        requeued = envelope.changed(
            status=EnvelopeStatus.QUEUED,
            retried=1,
            forced=int(force),
            server_errors=0,
            doubted_409s=0,
            next_retry_ms=0,
            queued_at_ms=store.now(),
            hold=None,
            sender=None,
            hub_versions=None,
            last_error=None,
        )
        return envelopes.save(store, requeued)


def give_up(session: Session, id: str, status: EnvelopeStatus, reason: str | None) -> Envelope:
    """End an undelivered envelope with `status`, which is DEAD or CANCELLED.

    If somebody other than the author marks the envelope dead, the author gets a message.
    """
    store = session.store
    with store.synced_transaction():
        envelope = _undelivered(session, id)
        if envelope.status == status:
            return envelope
        if envelope.delivery.unknown_since_ms is not None:
            session.warn(f"an earlier attempt at {id} may have been delivered. Check the upstream.")
        store.notify([ADDRESS])  # Later writes to its entities may be sent now.
        suffix = f": {validate.text(reason, 'reason')}" if reason else ""
        by_author = envelope.write.source.agent == session.agent
        return envelopes.finish(
            session,
            envelope,
            status,
            f"given up by {session.agent}{suffix}",
            notify_author=not by_author,
        )


def _undelivered(session: Session, id: str) -> Envelope:
    """Load an envelope, and refuse it if it is delivered, combined with others or in flight."""
    envelope = envelopes.load(session.store, id)
    if envelope.status == EnvelopeStatus.ACKED:
        raise RefusedError(
            f"{id} is already delivered", "Send a new write to change the upstream again."
        )
    if successor := envelope.delivery.superseded_by:
        raise RefusedError(f"{id} was combined into {successor}", f"Act on {successor}.")
    if attempts.in_flight(session, envelope.delivery):
        raise RefusedError(f"{id} is being sent right now", "Try again in a moment.")
    return envelope


def prune(session: Session, older_than: float) -> int:
    """Delete the envelopes that ended `older_than` seconds ago or earlier, and return how many.

    Their blobs are deleted too, but their messages stay in the log. An envelope that was combined
    into another is kept while that successor is open.
    """
    store, pruned = session.store, 0
    before = store.now() - round(older_than * 1000)
    while True:
        with store.transaction():
            rows = store.query(
                "SELECT id, (SELECT payload_ref FROM messages WHERE id = old.id) "
                f"FROM bus_outbox AS old WHERE NOT {IS_OPEN} AND updated_at_ms <= ? AND NOT EXISTS "
                f"(SELECT 1 FROM bus_outbox WHERE id = old.superseded_by AND {IS_OPEN}) LIMIT ?",
                (before, _PRUNE_BATCH),
            )
            for id, _ in rows:
                store.execute("DELETE FROM bus_outbox WHERE id = ?", (id,))
        for _, ref in rows:
            if ref:
                store.delete_blob(ref)
        pruned += len(rows)
        if len(rows) < _PRUNE_BATCH:
            return pruned
