"""Send heartbeats and renew leases in the background while a `with` block runs.

The work is done by a thread that has its own database connection.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from agentbus.bus import leases
from agentbus.bus.heartbeats import Beat, Report
from agentbus.bus.leases import Lease
from agentbus.bus.session import Session
from agentbus.clock import Duration, positive_seconds
from agentbus.errors import AgentBusError, LeaseLostError, UnavailableError

_RETRY_SECONDS = 1.0

OnLost = Callable[[str], object]
"""This callback gets the key of each lost lease, once, on the background thread."""


class _Keepalive:
    """This base class calls `_tick` repeatedly in a thread while its `with` block runs."""

    def __init__(self, sessions: Callable[[], Session], on_lost: OnLost | None) -> None:
        self.lost = threading.Event()
        """This event is set once a lease has been lost."""
        self._sessions = sessions  # It returns the session of the calling thread.
        self._on_lost = on_lost
        self._lost_leases: set[tuple[str, int]] = set()
        self._wake_up = threading.Event()
        self._stopping = False
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self._stopping = False
        self._thread = threading.Thread(
            target=self._run, args=(self._sessions(),), name="agentbus-heartbeat", daemon=True
        )
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping = True
        self._wake_up.set()
        if self._thread:
            self._thread.join()
        self._thread = None

    def nudge(self) -> None:
        """Make the thread do its next heartbeat or renewal at once."""
        self._wake_up.set()

    def _tick(self, session: Session) -> float:
        """Do one heartbeat or renewal, and return the seconds until the next."""
        raise NotImplementedError

    def _has_pending_reports(self) -> bool:
        """Return whether the thread must tick once more before it stops."""
        return False

    def _run(self, owner: Session) -> None:
        session, failing = None, False
        while not self._stopping or self._has_pending_reports():
            is_last_tick = self._stopping
            try:
                session = session or owner.for_another_thread()
                # This loop does the retrying, because it can be stopped during an outage.
                session.store.reconnect_seconds = 0
                delay, failing = self._tick(session), False
            except AgentBusError as error:
                if not failing:
                    owner.warn(f"a heartbeat failed: {error.message}. Still trying.")
                delay, failing = _RETRY_SECONDS, True
            if is_last_tick:
                break
            if not self._stopping:
                self._wake_up.wait(delay)
                self._wake_up.clear()
        if session:
            session.close()

    def _renew(
        self, session: Session, tokens: dict[str, int], found: dict[str, Lease | None]
    ) -> float:
        """Renew the leases that have these tokens, and return the shortest length in seconds.

        `found` has the lease on each of the keys, as the open transaction has read it.
        """
        shortest = float("inf")
        for key, token in tokens.items():
            if key not in session.caller.held or (key, token) in self._lost_leases:
                continue  # The lease was released on purpose, or its loss is already reported.
            try:
                lease = leases.require_ours(session, key, found[key], token)
                shortest = min(shortest, leases.extend(session.store, lease).lease_ms / 1000)
            except LeaseLostError as error:
                self._report_loss_after_commit(session, key, token, error)
        return shortest

    def _report_loss_after_commit(
        self, session: Session, key: str, token: int, error: LeaseLostError
    ) -> None:
        def report_loss() -> None:
            self._lost_leases.add((key, token))
            self.lost.set()
            try:
                if self._on_lost:
                    self._on_lost(key)
                else:
                    session.warn(f"{error.message}. {error.hint}")
            except Exception as failure:  # The other leases still need this thread.
                session.warn(f"on_lost failed for {key}: {failure!r}")

        session.store.after_commit(report_loss)


class Heartbeat(_Keepalive):
    """A Heartbeat stands for a heartbeat that has just been sent.

    Used in a `with` block, it keeps sending heartbeats, and renews the leases that were taken
    through the same `Bus`.
    """

    def __init__(
        self,
        sessions: Callable[[], Session],
        beat: Callable[[Session, Report], Beat],
        first: Beat,
        every: float,
        on_lost: OnLost | None,
    ) -> None:
        super().__init__(sessions, on_lost)
        self.last = first
        self._write_heartbeat = beat
        self._every = every
        self._reports: list[Report] = []

    def update(
        self, status: str | None = None, task: str | None = None, progress: float | None = None
    ) -> None:
        """Send a heartbeat with a new status, task or progress.

        Inside the `with` block the background thread sends it, and this call does not wait.
        """
        self._reports.append(Report(status=status, task=task, progress=progress).checked())
        if self._thread:
            self.nudge()
        else:
            self._tick(self._sessions())

    def to_dict(self) -> dict[str, Any]:
        return self.last.to_dict()

    def _has_pending_reports(self) -> bool:
        return bool(self._reports)

    def _tick(self, session: Session) -> float:
        store, reports = session.store, self._reports[:]
        *earlier, latest = reports or [Report()]

        def write() -> tuple[Beat, float]:
            before = session.caller.held.copy()
            reads = {key: partial(leases.current, store, key) for key in before}
            with store.prefetched(partial(self._write_heartbeat, session, latest), *reads.values()):
                found = {key: read() for key, read in reads.items()}
                for report in earlier:
                    self._write_heartbeat(session, report)
                beat = self._write_heartbeat(session, latest)
            held = session.caller.held.copy()
            found |= {key: leases.current(store, key) for key, _ in held.items() - before.items()}
            return beat, self._renew(session, held, found)

        self.last, shortest = store.transact(write)
        # They stay until the commit, so a failed tick retries them.
        del self._reports[: len(reports)]
        return leases.renewal_interval(shortest, self._every)


class Claim(_Keepalive):
    """A Claim stands for a lease that has just been taken.

    Used in a `with` block, it renews the lease while the block runs, and releases it at the end.
    """

    def __init__(
        self, sessions: Callable[[], Session], lease: Lease, on_lost: OnLost | None
    ) -> None:
        super().__init__(sessions, on_lost)
        self.key, self.holder, self.token = lease.key, lease.holder, lease.token
        self.lease = lease
        self._released = False

    def __exit__(self, *exception: object) -> None:
        """Release the lease. Raise LeaseLostError if it was lost while the block ran.

        An exception from the block itself takes precedence.
        """
        super().__exit__()
        try:
            if not self._released:
                self.release()
        except (LeaseLostError, UnavailableError):
            if not any(exception):
                raise

    def renew(self, lease: Duration | None = None) -> Lease:
        """Extend the lease from now, by `lease` or else by its current length."""
        seconds = None if lease is None else positive_seconds(lease)
        self.lease = leases.renew(self._sessions(), self.key, self.token, seconds)
        self.nudge()
        return self.lease

    def release(self) -> Lease:
        """End the lease, so that another agent can take the key."""
        self.lease = leases.release(self._sessions(), self.key, self.token)
        self._released = True
        return self.lease

    def to_dict(self) -> dict[str, Any]:
        return self.lease.to_dict()

    def _tick(self, session: Session) -> float:
        def renew() -> float:
            found = {self.key: leases.current(session.store, self.key)}
            return self._renew(session, {self.key: self.token}, found)

        return leases.renewal_interval(session.store.transact(renew))
