"""A supervisor's place on the bus: its row, its heartbeat, and the orders that reach it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from agentbus.bus import clock_jumps, heartbeats, leases, roster, watch_pid
from agentbus.bus.heartbeats import Beat, Report
from agentbus.bus.keepalive import Heartbeat
from agentbus.bus.session import Session
from agentbus.errors import UnavailableError
from agentbus.store.base import T
from agentbus.system.alive_lock import AliveLock
from agentbus.tasks import controls, supervisor_rows
from agentbus.tasks.controls import Control
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.workspace import host_name

_RETRY_SECONDS = 0.5
_REMOTE_SECONDS = 5.0
_FOR_GOOD = ("database_gone", "schema_too_new", "corrupt")


class Supervisor:
    """For one thread's use."""

    def __init__(
        self, session: Session, id: str, stop: threading.Event, client: str | None
    ) -> None:
        self.session = session
        self.id = id
        self.stop = stop
        self.client = client
        self.merge_refused_at: dict[str, int] = {}
        self._reached = controls.RUNNING

    def control(self, task: str | None = None) -> Control | None:
        return controls.in_force(self.session.store, task, self.session.agent, self.id)

    def reach(self, state: str) -> bool:
        """Whether that is a change."""
        if state == self._reached:
            return False
        with self.session.store.transaction():
            self.record(reached=state)
        self._reached = state
        return True

    def record(self, **fields: object) -> None:
        """Within the open transaction."""
        self._appear(self.session)
        supervisor_rows.update(self.session.store, self.id, **fields)

    def retry_through_outage(self, work: Callable[[], T]) -> T:
        """Outwait a database or a remote that is away. Nobody is there to start us again."""
        session, trouble = self.session, None
        while True:
            try:
                if isinstance(trouble, UnavailableError):  # others could not renew either
                    with session.store.transaction():
                        clock_jumps.notice(session, stalled=True)
                return work()
            except (UnavailableError, RemoteAwayError) as error:
                if error.code in _FOR_GOOD or self.stop.is_set():
                    raise
                if trouble is None:
                    session.warn(f"{error.message}. Still trying.")
                trouble = error
            self.stop.wait(
                _REMOTE_SECONDS if isinstance(trouble, RemoteAwayError) else _RETRY_SECONDS
            )

    def beat(self, session: Session, report: Report) -> Beat:
        """Unlike an agent's beat, it adopts no task of an earlier process with the same name."""
        self._appear(session)
        leases.renew_reservations(session.store, session.agent)
        return heartbeats.write(session.store, session.agent, report)

    def _appear(self, session: Session) -> None:
        """Again and again, since one that slept for long has been swept off the list."""
        entry = supervisor_rows.Entry(
            id=self.id,
            agent_id=session.agent,
            host=host_name(),
            folder=session.workspace.folder,
            pid=os.getpid(),
            reached=self._reached,
            seen_at_ms=session.store.now(),
            client=self.client,
        )
        supervisor_rows.insert(session.store, entry)


@contextmanager
def taken(
    session: Session, stop: threading.Event, lease: float, client: str | None
) -> Iterator[Supervisor]:
    session.store.reconnect_seconds = 0  # `retry_through_outage` tries again, and can be stopped
    alive = AliveLock(session.workspace.alive_locks)
    post = Supervisor(session, alive.name, stop, client)

    def arrive() -> Beat:
        with session.store.transaction():
            clock_jumps.notice(session)
            supervisor_rows.sweep(session)
            roster.register_worker(session.store, session.agent)
            watch_pid.announce(session, "agent_started", os.getpid())
            return post.beat(session, Report())

    def leave() -> None:
        with session.store.transaction():
            watch_pid.stopped(session, os.getpid())
            for entry in supervisor_rows.select(
                session.store, "id = ? AND task_id IS NULL", (post.id,)
            ):
                supervisor_rows.remove(session, entry)

    try:
        first = post.retry_through_outage(arrive)
        try:
            every = leases.renewal_interval(lease)
            # Whoever runs the command looks at its lease more often than this thread does.
            with Heartbeat(lambda: session, post.beat, first, every, on_lost=lambda key: None):
                yield post
        finally:
            with suppress(UnavailableError):  # the next supervisor sweeps up
                leave()
    finally:
        alive.close()
