"""Count and list the envelopes in the outbox. Nothing in this module writes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from agentbus import validate
from agentbus.errors import InputError
from agentbus.outbox import attempts, envelopes
from agentbus.outbox.envelopes import Envelope, EnvelopeStatus
from agentbus.record import PublicRecord, as_dict
from agentbus.store.base import Store


class OutboxStatus(PublicRecord):
    """This counts envelopes by status. `pending` is the sum of `queued` and `sending`."""

    pending: int
    conflicts: int
    dead: int
    acked: int
    cancelled: int
    oldest_pending_age_s: float | None
    held: str | None
    """This says why the whole queue is held, or is None if it is not."""

    @property
    def settled(self) -> bool:
        """Return whether no write is pending or in conflict. Dead writes do not count."""
        return not (self.pending or self.conflicts)

    def to_dict(self) -> dict[str, Any]:
        """Return the counts as `outbox status --json` prints them."""
        return as_dict(self)


def status(store: Store, session_id: str | None = None, turn_id: str | None = None) -> OutboxStatus:
    """Count the envelopes by status: all of them, or those of one session or turn."""
    return _counts(store, *_source_filter(session_id, turn_id))


def open_counts(store: Store) -> OutboxStatus:
    """Count only the open envelopes, and report 0 for the other statuses.

    The cost depends on the length of the backlog, and not on how many envelopes have ended.
    """
    return _counts(store, envelopes.IS_OPEN, [])


def _counts(store: Store, condition: str, params: list[object]) -> OutboxStatus:
    rows = store.query(
        "SELECT status, COUNT(*), MIN(created_at_ms) FROM bus_outbox "
        f"WHERE {condition} GROUP BY status",
        params,
    )
    counts = dict.fromkeys(EnvelopeStatus, 0) | {name: count for name, count, _ in rows}
    oldest = min((at for name, _, at in rows if name in envelopes.PENDING), default=None)
    hold = attempts.queue_hold(store)
    return OutboxStatus(
        pending=counts[EnvelopeStatus.QUEUED] + counts[EnvelopeStatus.SENDING],
        conflicts=counts[EnvelopeStatus.CONFLICT],
        dead=counts[EnvelopeStatus.DEAD],
        acked=counts[EnvelopeStatus.ACKED],
        cancelled=counts[EnvelopeStatus.CANCELLED],
        oldest_pending_age_s=None if oldest is None else max(0, store.now() - oldest) / 1000,
        held=hold.last_error if hold else None,
    )


def has_sendable(store: Store) -> bool:
    """Return whether any pending write can be sent without a person resolving a conflict."""
    held: set[str] = set()
    for row in envelopes.in_order(store, envelopes.IS_OPEN):
        if row.status != EnvelopeStatus.CONFLICT and held.isdisjoint(row.entity_list):
            return True
        held.update(row.entity_list)
    return False


def list_envelopes(
    store: Store, status: str | None, session_id: str | None, turn_id: str | None
) -> Iterator[Envelope]:
    """Return the matching envelopes in queue order. `status` may also be "pending"."""
    condition, params = _source_filter(session_id, turn_id)
    if status is not None:
        if status.lower() not in (*EnvelopeStatus, "pending"):
            raise InputError(
                f"{status!r} is not a status", f"Use one of: {', '.join(EnvelopeStatus)}."
            )
        condition += " AND status IN (?, ?)"
        params += envelopes.PENDING if status.lower() == "pending" else [status.lower()] * 2
    return (
        envelopes.from_delivery(store, row) for row in envelopes.in_order(store, condition, params)
    )


def _source_filter(session_id: str | None, turn_id: str | None) -> tuple[str, list[object]]:
    """Return the SQL condition, and its parameters, for the writes of a session or a turn.

    It includes the envelopes into which those writes were combined, because a combined write is
    delivered only when its successor is.
    """
    given = {"session_id": session_id, "turn_id": turn_id}
    tests = {f"{k} = ?": validate.label(v, "filter") for k, v in given.items() if v is not None}
    if not tests:
        return "TRUE", []
    own = " AND ".join(tests)
    combined = f"id IN (SELECT superseded_by FROM bus_outbox WHERE {own})"
    return f"(({own}) OR {combined})", [*tests.values(), *tests.values()]
