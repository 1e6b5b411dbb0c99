"""Send heartbeats, and take leases."""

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
    """These methods of `Bus` cover heartbeats, leases and leadership."""

    def heartbeat(
        self,
        status: str | None = None,
        task: str | None = None,
        progress: float | None = None,
        *,
        every: Duration = 10,
        on_lost: OnLost | None = None,
    ) -> Heartbeat:
        """Send one heartbeat.

        Use the result in a `with` block to keep sending heartbeats and renewing your leases.
        """
        from agentbus.bus.heartbeats import Report
        from agentbus.bus.keepalive import Heartbeat
        from agentbus.tasks.heartbeat import write, write_first

        interval = positive_seconds(every)
        report = Report(status=status, task=task, progress=progress).checked()
        first = write_first(self.session, report)
        heartbeat = Heartbeat(lambda: self.session, write, first, interval, on_lost)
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
        """Send heartbeats until the process `pid` ends."""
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
        """Return the agents that have sent a heartbeat and are not retired, sorted by name.

        `limit=0` returns all of them.
        """
        from agentbus.bus import heartbeats

        page = Page(limit=limit, offset=offset)
        return heartbeats.agents(self.session.store, liveness, status, host, page)

    def claim(self, key: str, lease: Duration = 60, *, on_lost: OnLost | None = None) -> Claim:
        """Take a lease on a key. Use the result in a `with` block to renew and release it."""
        from agentbus.bus import leases
        from agentbus.bus.keepalive import Claim

        taken = leases.claim(self.session, key, positive_seconds(lease))
        self._reschedule_heartbeats()
        return Claim(lambda: self.session, taken, on_lost)

    def renew(self, key: str, token: int | None = None, lease: Duration | None = None) -> Lease:
        """Make your lease last for `lease` from now, or by default for as long as before."""
        from agentbus.bus import leases

        renewed = leases.renew(self.session, key, token, optional(positive_seconds, lease))
        self._reschedule_heartbeats()
        return renewed

    def release(self, key: str, token: int | None = None) -> Lease:
        """Give up your lease on a key."""
        from agentbus.bus import leases

        return leases.release(self.session, key, token)

    def claims(self) -> list[Lease]:
        """Return every lease. An expired lease is listed until another agent takes its key."""
        from agentbus.bus import leases

        return leases.listed(self.session.store)

    def leadership(self, role: str, wait: Duration | None = None) -> Leadership:
        """Return a context manager in which this process is the only leader in `role`.

        Entering it waits for the current leader to finish, for at most `wait`.
        """
        from agentbus.workers.leadership import Leadership

        return Leadership(self.session, role, optional(seconds, wait))

    def lead(self, role: str, command: Sequence[str], wait: Duration | None = None) -> None:
        """Run a command as the only leader in `role`, until the command exits.

        If the connection is lost, the command is stopped, and is run again once this process leads
        again.
        """
        from agentbus.workers.leadership import lead

        lead(self.session, role, command, optional(seconds, wait))

    def _reschedule_heartbeats(self) -> None:
        """Wake the heartbeat threads, since a new lease may expire before their next heartbeat."""
        for heartbeat in list(self._heartbeats):
            heartbeat.nudge()
