"""Putting a write in the outbox. It is on the disk before anyone is told so, or it is sent."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from agentbus.bus.session import Session
from agentbus.errors import RefusedError
from agentbus.outbox import admission, envelopes, upstream_cache
from agentbus.outbox.admission import NotQueueableError
from agentbus.outbox.envelopes import Envelope
from agentbus.outbox.policy import TRANSIENT
from agentbus.outbox.rules import Rules
from agentbus.outbox.writes import Request, Source, Write
from agentbus.store.base import Store, T


def admit(session: Session, request: Request, source: Source, rules: Rules) -> Write:
    last_seen = partial(upstream_cache.last_revision, session.store)
    return admission.admit(request, source, rules, last_seen, session.agent)


def enqueue(session: Session, write: Write) -> Envelope:
    if write.route_class == TRANSIENT:
        raise NotQueueableError(
            f"{write.method} {write.path} is transient, and is never replayed",
            "Send it through the relay while the hub is reachable.",
        )
    return store_once(session, write, lambda envelope: envelope)


def store_once(session: Session, write: Write, then: Callable[[Envelope], T]) -> T | Envelope:
    """Return the envelope that already has this key; or store one, and call `then` with it."""
    store = session.store
    if earlier := repeat_of(store, write):
        return earlier
    sealed = envelopes.seal(store, write)
    with store.synced_transaction():
        return repeat_of(store, write) or then(envelopes.insert(session, write, sealed))


def repeat_of(store: Store, write: Write) -> Envelope | None:
    earlier = envelopes.find(store, "reserved_key", write.idempotency_key)
    if earlier and not earlier.write.same_request(write):
        raise RefusedError(
            f"the idempotency key {write.idempotency_key} belongs to another request",
            "Use a new key for each new write. Nothing was queued.",
            code="key_reused",
            outbox_id=earlier.id,
        )
    return earlier


def standing_for(store: Store, envelope: Envelope) -> Envelope:
    """The envelope whose fate is this one's: its successor, if it was merged into one."""
    successor = envelope.delivery.superseded_by
    return (successor and envelopes.find(store, "id", successor)) or envelope
