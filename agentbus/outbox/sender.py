"""Carry out attempts against the upstream. Live writes and replays both send through here."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import Concatenate, ParamSpec

from agentbus import settings
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, InputError
from agentbus.outbox import attempts, conflicts, envelopes, upstream_cache
from agentbus.outbox.attempts import Attempt
from agentbus.outbox.config import load_config
from agentbus.outbox.conflicts import Comparison, compare_with_upstream
from agentbus.outbox.envelopes import Envelope, EnvelopeStatus, to_json
from agentbus.outbox.outcomes import Answer, NoAnswer, Outcome
from agentbus.outbox.policy import canonical_path
from agentbus.outbox.upstream import Upstream
from agentbus.outbox.writes import Fields, Request, RouteClass
from agentbus.record import Record, replace
from agentbus.store.base import T
from agentbus.system.alive_lock import AliveLock

P = ParamSpec("P")
Versions = dict[str, Fields | None]
"""This maps each entity's path to the upstream's version, or to None if it cannot be read."""


class AttemptResult(Record):
    """This describes an attempt that is over, but is not recorded yet."""

    attempt: Attempt
    outcome: Outcome
    before: Versions
    """These are the entities as the conflict check read them. A live write has none."""
    after: Versions
    """These are the entities as a delivered `replace` write left them."""
    counted: bool = True
    """If false, a server error does not count towards `outbox.max_attempts`."""

    @property
    def delivered(self) -> bool:
        return isinstance(self.outcome, Answer) and self.outcome.ok


class Sender:
    """A sender connects one event loop to the upstream and to the outbox's store.

    It uses the store from a thread of its own, so that a sync to the disk never stalls the loop.
    `url` defaults to the `upstream` setting.
    """

    def __init__(self, owner: Session, url: str | None = None) -> None:
        self.upstream = Upstream(url or owner.settings.get(settings.UPSTREAM))
        self.config = load_config(owner)
        self.warn = owner.warn
        self._settings_revision = owner.settings.revision()
        self._session = owner.for_another_thread()
        self._thread = ThreadPoolExecutor(1, "agentbus-outbox")
        self._alive_lock = AliveLock(owner.workspace.alive_locks)
        self.id = self._alive_lock.name

    async def close(self) -> None:
        """Close the connections, after the store's thread has finished its work."""
        await self.upstream.close()
        self._thread.shutdown()
        self._session.close()
        self._alive_lock.close()

    def in_store_thread(
        self, work: Callable[Concatenate[Session, P], T], *args: P.args, **options: P.kwargs
    ) -> asyncio.Future[T]:
        """Call `work(session, ...)` on the store's thread, after all the calls made before."""
        return asyncio.wrap_future(self._thread.submit(work, self._session, *args, **options))

    def reload_config(self, session: Session) -> None:
        """Load the settings again if their file has changed.

        A mistake in the file only causes a warning, because it must not stop a running relay.
        """
        try:
            if (revision := session.settings.revision()) != self._settings_revision:
                self._settings_revision = revision
                self.config = load_config(session)
        except InputError as error:
            self.warn(f"{error.message}. The earlier settings stay in force.")

    async def replay(self, attempt: Attempt, *, counted: bool) -> AttemptResult | Envelope:
        """Send a queued write, after a conflict check if it is a `replace` write.

        If the check decides against sending, return the envelope in place of a result.
        """
        before: Versions = {}
        async with self.renewing(attempt):
            if attempt.envelope.write.route_class == RouteClass.REPLACE:
                before, failure = await self._read_entities(attempt.envelope)
                if failure:
                    return AttemptResult(
                        attempt=attempt, outcome=failure, before={}, after={}, counted=counted
                    )
                checked = await self.in_store_thread(self._check, attempt, before)
                if isinstance(checked, Envelope):
                    return checked
                attempt = checked
            outcome, after = await self.send(attempt, attempt.request)
        return AttemptResult(
            attempt=attempt, outcome=outcome, before=before, after=after, counted=counted
        )

    async def send(self, attempt: Attempt, request: Request) -> tuple[Outcome, Versions]:
        """Send the request. Return the outcome, and the entities that a `replace` has left."""
        outcome = await self.upstream.exchange(request, self.config, self.config.timeout)
        write = attempt.envelope.write
        if isinstance(outcome, Answer) and outcome.is_receipt:
            # A retry under the same key gets the real answer, once that relay has it.
            reason = "the upstream is a relay, which has only queued it"
            return NoAnswer(reason=reason, sent=True), {}
        if write.route_class == RouteClass.REPLACE and isinstance(outcome, Answer) and outcome.ok:
            return outcome, await self._entities_after(attempt.envelope, outcome)
        return outcome, {}

    async def _entities_after(self, envelope: Envelope, answer: Answer) -> Versions:
        """Return the entities that a delivered write left, from the answer or by reading them."""
        write, policy = envelope.write, self.config.policy
        entity, shown = canonical_path(write.path), answer.storable_json()
        changes_only_itself = [each.entity for each in write.targets] == [entity]
        if changes_only_itself and upstream_cache.revision_of(shown, policy):
            return {entity: shown}
        after, _ = await self._read_entities(envelope)
        for target in write.targets:
            found = after.get(target.entity) or {}
            visible = {name: value for name, value in target.wanted.items() if name in found}
            if not conflicts.has_values(policy, found, visible):
                # Somebody changed it between the write and the read.
                after.pop(target.entity, None)
        return after

    def record(self, session: Session, result: AttemptResult) -> Envelope:
        """Store an attempt's result, unless another process has taken over the envelope."""
        store, attempt = session.store, result.attempt
        with store.transaction():
            if not attempts.holds_lease(store, attempt):
                return envelopes.load(store, attempt.envelope.id)
            self._record_own_writes(session, attempt.envelope, result.before, result.after)
            return attempts.record(
                session, self.config, attempt, result.outcome, counted=result.counted
            )

    @asynccontextmanager
    async def renewing(self, attempt: Attempt) -> AsyncIterator[None]:
        """Keep renewing the attempt's lease while the block runs."""

        async def renew_forever() -> None:
            while True:
                await asyncio.sleep(self.config.lease / 3)
                # A failure of the store is reported when the outcome is recorded.
                with suppress(AgentBusError):
                    await self.in_store_thread(attempts.renew, attempt)

        renewal = asyncio.create_task(renew_forever())
        try:
            yield
        finally:
            renewal.cancel()

    async def _read_entities(self, envelope: Envelope) -> tuple[Versions, Outcome | None]:
        """Read the envelope's entities from the upstream.

        Stop at the first temporary failure, and return it with the entities that were read so far.
        """
        versions: Versions = {}
        headers = tuple(
            (name, value)
            for name, value in envelope.write.headers.items()
            if not name.startswith(("content-", "if-"))
        )
        for entity in envelope.delivery.entity_list:
            request = Request(method="GET", path=entity, headers=headers)
            read = await self.upstream.exchange(request, self.config, self.config.timeout)
            if isinstance(read, NoAnswer) or read.kind.is_temporary:
                return versions, read
            found = read.storable_json() if read.ok else None
            versions[entity] = found if isinstance(found, dict) else None
        return versions, None

    def _check(self, session: Session, attempt: Attempt, current: Versions) -> Attempt | Envelope:
        """Run the conflict check. Return the attempt if it may be sent, or else the envelope."""
        store, policy, envelope = session.store, self.config.policy, attempt.envelope
        row = envelope.delivery
        with store.transaction():
            if not attempts.holds_lease(store, attempt):
                return envelopes.load(store, envelope.id)
            found = [
                compare_with_upstream(store, policy, envelope, target, current[target.entity])
                for target in envelope.write.targets
            ]
            changed = {
                target.entity: current[target.entity]
                for target, comparison in zip(envelope.write.targets, found, strict=True)
                if comparison == Comparison.CHANGED
            }
            if changed and not row.forced:
                entity = next(iter(changed))
                what = "has changed since it was read" if changed[entity] else "cannot be read"
                envelope = envelope.changed(hub_versions=to_json(changed))
                return envelopes.finish(
                    session, envelope, EnvelopeStatus.CONFLICT, f"{entity} {what}"
                )
            if all(comparison == Comparison.AS_WANTED for comparison in found):
                if row.unknown_since_ms is not None:
                    self._record_own_writes(session, envelope, {}, current)
                return envelopes.finish(
                    session,
                    envelope,
                    EnvelopeStatus.ACKED,
                    "the upstream had the wanted values already",
                )
            if not row.sent:
                fresh = conflicts.refreshed_revisions(policy, envelope, current)
                envelope = envelope.changed(wire_revisions=to_json(fresh))
            return replace(attempt, envelope=attempts.mark_sent(store, envelope))

    def _record_own_writes(
        self, session: Session, envelope: Envelope, before: Versions, after: Versions
    ) -> None:
        for target in envelope.write.targets:
            if result := after.get(target.entity):
                start = before.get(target.entity)
                conflicts.record_own_write(
                    session.store, self.config.policy, envelope, target, start, result
                )


def run_with(sender: Sender, work: Callable[[Sender], Awaitable[T]]) -> T:
    """Run `work` in a new event loop, and then close the sender."""

    async def run() -> T:
        try:
            return await work(sender)
        finally:
            await sender.close()

    return asyncio.run(run())
