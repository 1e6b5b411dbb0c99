"""An envelope: a message to @outbox that holds the write, and a row that holds its delivery."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import Any

from agentbus import validate
from agentbus.bus import leases, message, sending
from agentbus.bus.sending import Draft
from agentbus.bus.session import ORCHESTRATOR, Session
from agentbus.clock import iso
from agentbus.errors import NotFoundError
from agentbus.outbox.writes import Fields, RouteClass, Source, Write
from agentbus.record import PublicRecord, as_dict, as_row, field_names, from_row, replace
from agentbus.store.base import Params, Store, placeholders
from agentbus.system import jsonio

ADDRESS = "@outbox"
EVENTS_ADDRESS = "@relay"


class EnvelopeStatus(StrEnum):
    """An envelope has one of these statuses. Each member equals the string stored for it."""

    QUEUED = "queued"
    """The write waits for its first attempt, or for a retry."""
    SENDING = "sending"
    """A process has begun an attempt. If that process dies, another takes the envelope over."""
    ACKED = "acked"
    """The write is delivered: the upstream accepted it, or already had the wanted values."""
    CONFLICT = "conflict"
    """Sending could do harm, so a person must decide. Later writes to the same entities wait."""
    DEAD = "dead"
    """The write has failed, or somebody gave up on it. It is not tried again automatically."""
    CANCELLED = "cancelled"
    """Somebody withdrew the write, or it was combined with other patches into a new envelope."""


class HoldReason(StrEnum):
    """For one of these reasons, the whole queue waits until one envelope is retried."""

    AUTH = "auth"
    """The upstream did not accept the relay's credentials."""
    THROTTLED = "throttled"
    """The upstream asked for a pause, with a 429 or a Retry-After header."""


PENDING = (EnvelopeStatus.QUEUED, EnvelopeStatus.SENDING)
OPEN = (*PENDING, EnvelopeStatus.CONFLICT)
IS_OPEN = "status IN ('queued', 'sending', 'conflict')"  # spelled as in the partial index


class Delivery(PublicRecord):
    """A row of bus_outbox, where the columns are explained."""

    id: str
    position: int
    status: EnvelopeStatus
    method: str
    path: str
    entities: str
    session_id: str | None
    turn_id: str | None
    reserved_key: str | None
    wire_key: str
    created_at_ms: int
    queued_at_ms: int
    updated_at_ms: int
    wire_revisions: str | None = None
    attempts: int = 0
    server_errors: int = 0
    doubted_409s: int = 0
    sent: int = 0
    unknown_since_ms: int | None = None
    retried: int = 0
    forced: int = 0
    hold: HoldReason | None = None
    next_retry_ms: int = 0
    sender: str | None = None
    last_error: str | None = None
    response: str | None = None
    hub_versions: str | None = None
    superseded_by: str | None = None

    @property
    def entity_list(self) -> list[str]:
        return self.entities.split()

    @property
    def lease_key(self) -> str:
        return f"{ADDRESS}/{self.id}"


class Envelope(PublicRecord):
    delivery: Delivery
    write: Write

    @property
    def id(self) -> str:
        return self.delivery.id

    @property
    def status(self) -> EnvelopeStatus:
        return self.delivery.status

    @property
    def response(self) -> Fields | None:
        """The hub's `status`, its new `id`, and the `body` if that is short."""
        return from_json(self.delivery.response)  # type: ignore[no-any-return]

    def changed(self, **fields: Any) -> Envelope:
        return Envelope(delivery=replace(self.delivery, **fields), write=self.write)

    def to_dict(self) -> Fields:
        row, write = self.delivery, self.write
        waiting = row.status == EnvelopeStatus.QUEUED and row.next_retry_ms
        return {
            "id": row.id,
            "status": row.status.value,
            "method": row.method,
            "path": row.path,
            "query": write.query,
            "body": write.parsed_body,
            "idempotency_key": write.idempotency_key,
            "attempts": row.attempts,
            "route_class": write.route_class.value,
            "observed": {each.entity: each.observed for each in write.targets if each.observed},
            "source": as_dict(write.source),
            "redacted": list(write.redacted),
            "next_retry_at": iso(row.next_retry_ms) if waiting else None,
            "last_error": row.last_error,
            "may_have_landed": row.status != EnvelopeStatus.ACKED
            and row.unknown_since_ms is not None,
            "response": self.response,
            "hub_versions": from_json(row.hub_versions),
            "superseded_by": row.superseded_by,
            "created_at": iso(row.created_at_ms),
            "updated_at": iso(row.updated_at_ms),
        }


def to_json(value: object) -> str | None:
    return None if value is None else jsonio.dumps(value).decode()


def from_json(text: str | None) -> Any:
    return None if text is None else jsonio.loads(text)


_COLUMNS = ", ".join(field_names(Delivery))
_INSERT = f"INSERT INTO bus_outbox ({_COLUMNS}) VALUES ({placeholders(field_names(Delivery))})"
_UPDATE = f"UPDATE bus_outbox SET {' = ?, '.join(field_names(Delivery)[9:])} = ?, status = ?, "
_UPDATE += "reserved_key = ? WHERE id = ?"


def deliveries(store: Store, clause: str, params: Params = ()) -> list[Delivery]:
    rows = store.query(f"SELECT {_COLUMNS} FROM bus_outbox WHERE {clause}", params)
    return [_with_enums(from_row(Delivery, row)) for row in rows]


def _with_enums(row: Delivery) -> Delivery:
    hold = HoldReason(row.hold) if row.hold else None
    return replace(row, status=EnvelopeStatus(row.status), hold=hold)


def in_order(store: Store, condition: str, params: Params = ()) -> Iterator[Delivery]:
    """A page at a time, so that memory stays flat."""
    after = (0, "")
    clause = f"{condition} AND (position, id) > (?, ?) ORDER BY position, id LIMIT {message.PAGE}"
    while page := deliveries(store, clause, (*params, *after)):
        yield from page
        after = (page[-1].position, page[-1].id)


def from_delivery(store: Store, row: Delivery) -> Envelope:
    """One whose blob is lost can still be listed, cancelled and pruned."""
    stored = message.select(store, "id = ?", (row.id,))
    if stored and stored.payload:
        return Envelope(delivery=row, write=Write.from_payload(stored.payload))
    source = Source(agent=stored.sender if stored else ORCHESTRATOR, host="")
    return Envelope(
        delivery=row,
        write=Write(
            method=row.method,
            path=row.path,
            query="",
            headers={},
            body="",
            route_class=RouteClass.UNREADABLE,
            idempotency_key="",
            source=source,
            targets=[],
        ),
    )


def find(store: Store, column: str, value: str) -> Envelope | None:
    rows = deliveries(store, f"{column} = ?", (value,))
    return from_delivery(store, rows[0]) if rows else None


def load(store: Store, id: str) -> Envelope:
    found = find(store, "id", validate.label(id, "envelope id"))
    if found is None:
        raise NotFoundError(f"there is no envelope {id}", "`agentbus outbox list` gives the ids.")
    return found


def open_for_entity(store: Store, entity: str, clause: str, params: Params = ()) -> list[Delivery]:
    return deliveries(
        store, f"{IS_OPEN} AND instr(entities, ?) {clause}", (f"\n{entity}\n", *params)
    )


def first_blocker(
    store: Store, entities: Sequence[str], position: int = validate.MAX_INTEGER
) -> Delivery | None:
    """An unsettled envelope that must land before a write to these entities."""
    for entity in entities:
        if ahead := open_for_entity(
            store, entity, "AND position < ? ORDER BY position LIMIT 1", (position,)
        ):
            return ahead[0]
    return None


def store_blob(store: Store, write: Write, id: str | None = None) -> Draft:
    """Sync the write to its blob. Do this before the transaction, which others wait for."""
    id = id or sending.new_id()
    # With the id in it, no two envelopes share a blob, so each can take its own when pruned.
    payload = {"id": id, **write.to_payload()}
    draft = sending.draft(write.source.agent, "outbox_write", payload, id=id, correlation_id=id)
    return sending.in_blob(store, replace(draft, to=ADDRESS))


def insert(session: Session, write: Write, draft: Draft, **fields: Any) -> Envelope:
    """Within the open transaction."""
    (stored,) = sending.publish(session, [draft])
    entities = "".join(f"\n{entity}\n" for entity in {each.entity: 0 for each in write.targets})
    new = Delivery(
        id=stored.id,
        position=stored.seq,
        status=EnvelopeStatus.QUEUED,
        method=write.method,
        path=write.path,
        entities=entities,
        session_id=write.source.session_id,
        turn_id=write.source.turn_id,
        reserved_key=write.idempotency_key,
        wire_key=write.idempotency_key,
        created_at_ms=stored.ts_ms,
        queued_at_ms=stored.ts_ms,
        updated_at_ms=stored.ts_ms,
    )
    row = replace(new, **fields)
    session.store.execute(_INSERT, as_row(row))
    return Envelope(delivery=row, write=write)


def save(store: Store, envelope: Envelope) -> Envelope:
    """Write all that can change, so `envelope` must be current in this transaction."""
    row = replace(envelope.delivery, updated_at_ms=store.now())
    store.execute(_UPDATE, (*as_row(row)[9:], row.status, row.reserved_key, row.id))
    return Envelope(delivery=row, write=envelope.write)


def finish(
    session: Session,
    envelope: Envelope,
    status: EnvelopeStatus,
    reason: str | None,
    *,
    notify_author: bool = True,
) -> Envelope:
    """End the current attempt or wait. `reason` reaches the history, so it quotes no content."""
    store = session.store
    leases.discard(store, envelope.delivery.lease_key)
    envelope = save(
        store, envelope.changed(status=status, sender=None, hold=None, last_error=reason)
    )
    row = envelope.delivery
    event = {"outbox_id": row.id, "method": row.method, "path": row.path, "status": status.value}
    event |= {"reason": reason} if reason else {}
    to = EVENTS_ADDRESS
    if notify_author and status in (EnvelopeStatus.CONFLICT, EnvelopeStatus.DEAD):
        to = envelope.write.source.agent
        event["text"] = f"This write has not landed. See `agentbus outbox show {row.id}`."
    sending.publish(session, [sending.notice(session, f"outbox_{status}", event, to, row.id)])
    return envelope
