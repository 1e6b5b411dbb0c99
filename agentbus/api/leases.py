"""Liveness and claims."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from agentbus.api.handle import Handle, optional
from agentbus.clock import Duration, positive_seconds, seconds
from agentbus.store.base import Page

if TYPE_CHECKING:
    from agentbus.bus.heartbeats import Agent
    from agentbus.bus.keepalive import Claim, Heartbeat, OnLost
    from agentbus.bus.leases import Lease
    from agentbus.workers.leadership import Leadership


class Leases(Handle):
    def heartbeat(
        self,
        status: str | None = None,
        task: str | None = None,
        progress: float | None = None,
        *,
        every: Duration = 10,
        on_lost: OnLost | None = None,
    ) -> Heartbeat:
        """Beat once. Use the result in a `with` block to go on beating and renewing leases."""
        from agentbus.bus.heartbeats import Report
        from agentbus.bus.keepalive import Heartbeat
        from agentbus.tasks.heartbeat import beat, first_beat

        interval = positive_seconds(every)
        report = Report(status=status, task=task, progress=progress).checked()
        first = first_beat(self.session, report)
        heartbeat = Heartbeat(lambda: self.session, beat, first, interval, on_lost)
        self._heartbeats.add(heartbeat)
        return heartbeat

    def watch_process(
        self,
        pid: int,
        status: str | None = None,
        task: str | None = None,
        progress: float | None = None,
        *,
        every: Duration = 10,
    ) -> Heartbeat:
        """Beat until process `pid` ends."""
        from agentbus.bus import watch_pid

        with watch_pid.process(pid) as wait_for_end:
            heartbeat = self.heartbeat(status, task, progress, every=every)
            with watch_pid.announced(self.session, pid), heartbeat:
                wait_for_end()
        return heartbeat

    def agents(
        self,
        *,
        liveness: str | None = None,
        status: str | None = None,
        host: str | None = None,
        limit: int = 0,
        offset: int = 0,
    ) -> list[Agent]:
        """The agents that have beaten, and are not retired, by name. `limit=0` is all."""
        from agentbus.bus import heartbeats

        page = Page(limit=limit, offset=offset)
        return heartbeats.agents(self.session.store, liveness, status, host, page)

    def claim(self, key: str, lease: Duration = 60, *, on_lost: OnLost | None = None) -> Claim:
        """Take a lease. Use the result in a `with` block to have it renewed and released."""
        from agentbus.bus import leases
        from agentbus.bus.keepalive import Claim

        taken = leases.claim(self.session, key, positive_seconds(lease))
        self._reschedule_heartbeats()
        return Claim(lambda: self.session, taken, on_lost)

    def renew(self, key: str, token: int | None = None, lease: Duration | None = None) -> Lease:
        """Extend my lease from now, by `lease` or by as long as before."""
        from agentbus.bus import leases

        renewed = leases.renew(self.session, key, token, optional(positive_seconds, lease))
        self._reschedule_heartbeats()
        return renewed

    def release(self, key: str, token: int | None = None) -> Lease:
        """Give up my lease."""
        from agentbus.bus import leases

        return leases.release(self.session, key, token)

    def claims(self) -> list[Lease]:
        """Every lease, expired ones too: they are held until someone else takes them."""
        from agentbus.bus import leases

        return leases.listed(self.session.store)

    def leadership(self, role: str, wait: Duration | None = None) -> Leadership:
        """In a `with` block, be the only one in `role`. Entering waits for it, up to `wait`."""
        from agentbus.workers.leadership import Leadership

        return Leadership(self.session, role, optional(seconds, wait))

    def lead(self, role: str, command: Sequence[str], wait: Duration | None = None) -> None:
        """Run a command as the leader, and again after a lost connection, until it exits."""
        from agentbus.workers.leadership import lead

        lead(self.session, role, command, optional(seconds, wait))

    def _reschedule_heartbeats(self) -> None:
        """A new lease may be shorter than the time to the next beat."""
        for heartbeat in list(self._heartbeats):
            heartbeat.nudge()
