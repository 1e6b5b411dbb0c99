"""`Outbox`, which is opened like a `Bus`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from typing import TYPE_CHECKING, Any

from agentbus.api.handle import Handle
from agentbus.clock import Duration, Progress, seconds
from agentbus.outbox import admin, enqueue, envelopes, transfer, views
from agentbus.outbox.config import load_config
from agentbus.outbox.envelopes import Envelope, EnvelopeStatus
from agentbus.outbox.views import OutboxStatus
from agentbus.outbox.writes import json_request, local_source

if TYPE_CHECKING:
    from agentbus.outbox.replay import Replayed


class Outbox(Handle):
    """The writes that wait on this machine for State Hub, or for another REST service."""

    _ON_THIS_HOST = True

    def close(self) -> None:
        """Also passes on the notices that a shared bus has not had yet, if it can be reached."""
        try:
            if not self._closed and self._first.is_local_outbox:
                from agentbus.outbox.notices import forward_now

                forward_now(self.session)
        finally:
            super().close()

    def enqueue(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        key: str | None = None,
        session_id: str | None = None,
        turn_id: str | None = None,
    ) -> Envelope:
        """Queue a write without trying it. Repeating a `key` returns the first envelope."""
        session, source = self.session, local_source(self.session, session_id, turn_id)
        write = enqueue.admit(
            session, json_request(method, path, body, key), source, load_config(session)
        )
        return enqueue.enqueue(session, write)

    def write(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        key: str | None = None,
        session_id: str | None = None,
        turn_id: str | None = None,
        upstream: str | None = None,
    ) -> dict[str, Any]:
        """Send now, or queue, as the relay would. Returns `result`, `status` and `body`.

        `result` is committed, queued, conflict, rejected (by the hub) or refused (not stored). A
        refusal whose body has `may_have_landed` was sent, and got no answer.
        """
        from agentbus.outbox import forward
        from agentbus.outbox.sender import Sender, run_with

        request, source = (
            json_request(method, path, body, key),
            local_source(self.session, session_id, turn_id),
        )
        return run_with(
            Sender(self.session, upstream), lambda it: forward.call(it, request, source)
        )

    def replay(self, upstream: str | None = None, *, progress: Progress | None = None) -> Replayed:
        """Try every pending write now, whatever its backoff."""
        from agentbus.outbox.replay import Replayed, ReplayRun
        from agentbus.outbox.sender import Sender, run_with

        total, done = views.open_counts(self.session.store).pending, count(1)
        replay = ReplayRun(Sender(self.session, upstream), manual=True)
        run_with(
            replay.sender, lambda _: replay.run(lambda: progress and progress(next(done), total))
        )
        return Replayed.of(replay, views.open_counts(self.session.store))

    def status(self, *, session_id: str | None = None, turn_id: str | None = None) -> OutboxStatus:
        """Counts by status: of all envelopes, or of one session's or turn's."""
        return views.status(self.session.store, session_id, turn_id)

    def list(
        self,
        status: str | None = None,
        *,
        session_id: str | None = None,
        turn_id: str | None = None,
    ) -> Iterator[Envelope]:
        """Envelopes, oldest first."""
        return views.list_envelopes(self.session.store, status, session_id, turn_id)

    def show(self, id: str) -> Envelope:
        """One envelope."""
        return envelopes.load(self.session.store, id)

    def retry(self, id: str, *, force: bool = False) -> Envelope:
        """Queue it again. With `force` it is sent whatever the hub holds."""
        session = self.session
        return admin.retry(session, load_config(session).policy, id, force=force)

    def cancel(self, id: str, reason: str | None = None) -> Envelope:
        """Withdraw a write that is no longer wanted."""
        return admin.give_up(self.session, id, EnvelopeStatus.CANCELLED, reason)

    def dead(self, id: str, reason: str | None = None) -> Envelope:
        """Give up on a write, and keep it listed as failed."""
        return admin.give_up(self.session, id, EnvelopeStatus.DEAD, reason)

    def prune(self, older_than: Duration = "14d") -> int:
        """Drop settled envelopes with their bodies, and return how many."""
        return admin.prune(self.session, seconds(older_than))

    def export(self, status: str | None = None) -> Iterator[dict[str, Any]]:
        """Envelopes in the form that `import_lines` reads."""
        return transfer.export(self.session, status)

    def import_lines(self, text: str, source: str = "the input") -> transfer.ImportedEnvelopes:
        """Add exported envelopes, all or none, after checking policy and secrets again."""
        session = self.session
        return transfer.import_lines(session, load_config(session), text, source)
