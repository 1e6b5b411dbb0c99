"""Carrying out an attempt: the one path to the hub for live writes and replays alike."""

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
"""Entities as the hub has them; None for one that it would not show."""


class AttemptResult(Record):
    """An attempt that is over, and not yet recorded."""

    attempt: Attempt
    outcome: Outcome
    before: Versions
    after: Versions
    counted: bool = True

    @property
    def delivered(self) -> bool:
        return isinstance(self.outcome, Answer) and self.outcome.ok


class Sender:
    """For one event loop. Its session is used on one thread, so a sync never stalls the loop."""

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
        await self.upstream.close()
        self._thread.shutdown()
        self._session.close()
        self._alive_lock.close()

    def in_store_thread(
        self, work: Callable[Concatenate[Session, P], T], *args: P.args, **options: P.kwargs
    ) -> asyncio.Future[T]:
        """Calls run in the order in which they are made."""
        return asyncio.wrap_future(self._thread.submit(work, self._session, *args, **options))

    def reload_config(self, session: Session) -> None:
        """A mistake in the file must not stop a relay that is running."""
        try:
            if (revision := session.settings.revision()) != self._settings_revision:
                self._settings_revision = revision
                self.config = load_config(session)
        except InputError as error:
            self.warn(f"{error.message}. The earlier settings stay in force.")

    async def replay(self, attempt: Attempt, *, counted: bool) -> AttemptResult | Envelope:
        """Check a replace-style write against the hub, then send. The check may settle it."""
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
        """The outcome, and the entities as a replace-style write has left them."""
        outcome = await self.upstream.exchange(request, self.config, self.config.timeout)
        write = attempt.envelope.write
        if isinstance(outcome, Answer) and outcome.is_receipt:
            # Asked again under the same key, that relay will tell what came of it.
            return NoAnswer(
                reason="the upstream is a relay, which has only queued it", sent=True
            ), {}
        if write.route_class != RouteClass.REPLACE or not (
            isinstance(outcome, Answer) and outcome.ok
        ):
            return outcome, {}
        policy, entity, shown = (
            self.config.policy,
            canonical_path(write.path),
            outcome.storable_json(),
        )
        if [each.entity for each in write.targets] == [entity] and upstream_cache.revision_of(
            shown, policy
        ):
            return outcome, {entity: shown}
        after, _ = await self._read_entities(attempt.envelope)
        for target in write.targets:
            found = after.get(target.entity) or {}
            visible = {name: value for name, value in target.wanted.items() if name in found}
            if not conflicts.has_values(policy, found, visible):
                after.pop(target.entity, None)  # somebody was quicker than our read
        return outcome, after

    def record(self, session: Session, result: AttemptResult) -> Envelope:
        store, attempt, outcome = session.store, result.attempt, result.outcome
        before, after, counted = result.before, result.after, result.counted
        with store.transaction():
            if not attempts.holds_lease(store, attempt):
                return envelopes.load(store, attempt.envelope.id)
            self._record_own_writes(session, attempt.envelope, before, after)
            return attempts.record(session, self.config, attempt, outcome, counted=counted)

    @asynccontextmanager
    async def renewing(self, attempt: Attempt) -> AsyncIterator[None]:
        async def renew_forever() -> None:
            while True:
                await asyncio.sleep(self.config.lease / 3)
                with suppress(AgentBusError):  # recording the outcome will say what went wrong
                    await self.in_store_thread(attempts.renew, attempt)

        renewal = asyncio.create_task(renew_forever())
        try:
            yield
        finally:
            renewal.cancel()

    async def _read_entities(self, envelope: Envelope) -> tuple[Versions, Outcome | None]:
        """The entities, or as many as were read before an outcome that means trying again."""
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
        """The attempt, cleared to be sent; or the envelope, settled without a send."""
        store, policy, envelope = session.store, self.config.policy, attempt.envelope
        row = envelope.delivery
        with store.transaction():
            if not attempts.holds_lease(store, attempt):
                return envelopes.load(store, envelope.id)
            comparisons = [
                (
                    each.entity,
                    conflicts.compare_with_upstream(
                        store, policy, envelope, each, current[each.entity]
                    ),
                )
                for each in envelope.write.targets
            ]
            changed = {
                entity: current[entity]
                for entity, found in comparisons
                if found == conflicts.Comparison.CHANGED
            }
            if changed and not row.forced:
                entity = next(iter(changed))
                what = "has changed since it was read" if changed[entity] else "cannot be read"
                envelope = envelope.changed(hub_versions=to_json(changed))
                return envelopes.finish(
                    session, envelope, EnvelopeStatus.CONFLICT, f"{entity} {what}"
                )
            if all(found == conflicts.Comparison.AS_WANTED for _, found in comparisons):
                if row.unknown_since_ms is not None:
                    self._record_own_writes(session, envelope, {}, current)
                return envelopes.finish(
                    session, envelope, EnvelopeStatus.ACKED, "the hub was already as wanted"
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
    """From code that has no event loop. Closes the sender."""

    async def run() -> T:
        try:
            return await work(sender)
        finally:
            await sender.close()

    return asyncio.run(run())
