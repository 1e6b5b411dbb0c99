"""One pass over the queue, oldest first. The relay's loop and `outbox replay` both run it."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from agentbus.bus.session import Session
from agentbus.outbox import attempts, envelopes
from agentbus.outbox.attempts import THROTTLED, Attempt
from agentbus.outbox.envelopes import (
    ACKED,
    CONFLICT,
    DEAD,
    IS_OPEN,
    OPEN,
    QUEUED,
    Delivery,
    Envelope,
)
from agentbus.outbox.sender import Result, Sender
from agentbus.outbox.views import OutboxStatus
from agentbus.record import PublicRecord, as_dict

FAILED = "failed"
_OTHERS_PATIENCE_SECONDS = 2.0

Tally = Counter[str]
"""How many envelopes reached each status, and how many attempts FAILED for now."""


class Pass:
    """`urgent` ignores the backoff. `by_hand` ignores Retry-After too, and awaits others."""

    def __init__(self, sender: Sender, *, urgent: bool = False, by_hand: bool = False) -> None:
        self.tally: Tally = Counter()
        self.sender = sender
        self.last_failure: str | None = None
        self._urgent = urgent or by_hand
        self._by_hand = by_hand
        self._patience = _OTHERS_PATIENCE_SECONDS if by_hand else 0
        self._held: set[str] = set()  # entities whose later writes must wait
        self._line: Iterator[Delivery] = iter(())

    async def run(self, on_settled: Callable[[], object] = lambda: None) -> Tally:
        sender = self.sender
        await sender.stored(self._open)
        landed: Result | None = None
        while True:
            taken = await sender.stored(self._record_and_take, landed, on_settled)
            result, landed = await self._attempt(taken), None
            if result is None:
                return self.tally
            if isinstance(result, Result):
                if result.landed and not result.attempt.earlier.entities:
                    landed = result
                    continue
                result = await sender.stored(sender.record, result)
            self._count(result, on_settled)
            if result.status == QUEUED and (result.delivery.hold or not await self._hub_is_well()):
                return self.tally

    async def _attempt(self, taken: Attempt | Envelope | None) -> Result | Envelope | None:
        if not isinstance(taken, Attempt):
            return taken
        # While the hub fails its own health check, its errors are not the write's fault.
        counted = self._by_hand or self.sender.upstream.reachable
        return await self.sender.replay(taken, counted=counted)

    def _count(self, envelope: Envelope, on_settled: Callable[[], object]) -> None:
        if envelope.status in OPEN:
            self._held.update(envelope.delivery.entity_list)
        if envelope.status == QUEUED:
            self.tally[FAILED] += 1
            self.last_failure = envelope.delivery.last_error
        else:
            self.tally[envelope.status] += 1
            on_settled()

    async def _hub_is_well(self) -> bool:
        """Then the failure was this write's own, and must not hold up the others."""
        await self.sender.upstream.probe(self.sender.rules)
        return self.sender.upstream.reachable

    def _open(self, session: Session) -> None:
        store = session.store
        self.sender.reread_rules(session)
        hold = attempts.queue_hold(store)
        if hold and hold.next_retry_ms > store.now():
            waived = self._by_hand or (self._urgent and hold.hold != THROTTLED)
            if not waived:
                return
        self._line = envelopes.in_order(store, IS_OPEN)

    def _record_and_take(
        self, session: Session, landed: Result | None, on_settled: Callable[[], object]
    ) -> Attempt | Envelope | None:
        """In one trip to the store's thread, since a trip costs as much as either step."""
        if landed:
            self._count(self.sender.record(session, landed), on_settled)
        return self._take_next(session)

    def _take_next(self, session: Session) -> Attempt | Envelope | None:
        now = session.store.now()
        for row in self._line:
            due = row.next_retry_ms <= now or self._by_hand
            due = due or (self._urgent and not row.server_errors and not row.doubted_409s)
            if row.status == CONFLICT or not due or not self._held.isdisjoint(row.entity_list):
                self._held.update(row.entity_list)
            elif taken := self._take(session, row):
                return taken
        return None

    def _take(self, session: Session, row: Delivery) -> Attempt | Envelope | None:
        deadline = time.monotonic() + self._patience
        while not (taken := attempts.take(session, self.sender.rules, self.sender.id, row.id)):
            current = envelopes.deliveries(session.store, "id = ?", (row.id,))
            if not (current and attempts.in_flight(session, current[0])):
                break
            if time.monotonic() >= deadline or current[0].sender == self.sender.id:
                self._patience = 0
                break
            time.sleep(0.02)
        return taken


class Replayed(PublicRecord):
    """What one pass did, and what it left."""

    sent: int
    dead: int
    pending: int
    conflicts: int
    problem: str | None
    """Why writes are still pending, if the pass found out."""

    @classmethod
    def of(cls, done: Pass, left: OutboxStatus) -> Replayed:
        problem = left.held or done.sender.upstream.problem or done.last_failure
        return cls(
            sent=done.tally[ACKED],
            dead=done.tally[DEAD],
            pending=left.pending,
            conflicts=left.conflicts,
            problem=problem,
        )

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)
