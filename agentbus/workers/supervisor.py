"""Keep a supervisor on the bus: its row, its heartbeat, and the pauses and kills that reach it."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TypeVarTuple

from agentbus.bus import clock_jumps, heartbeats, leases, roster, watch_pid
from agentbus.bus.heartbeats import Beat, Report
from agentbus.bus.keepalive import Heartbeat
from agentbus.bus.session import Session
from agentbus.errors import UnavailableError
from agentbus.store.base import T
from agentbus.system.alive_lock import AliveLock
from agentbus.tasks import controls, supervisor_rows
from agentbus.tasks.controls import Control
from agentbus.tasks.merging.outcomes import Awaited
from agentbus.workers import outages
from agentbus.workers.job import Job
from agentbus.workspace import host_name

Args = TypeVarTuple("Args")


class Supervisor:
    """A supervisor runs a job's command on one task at a time. Each has a thread of its own."""

    def __init__(self, session: Session, id: str, job: Job, stop: threading.Event) -> None:
        self.session = session
        self.id = id
        self.job = job
        self.stop = stop
        """This is set when all supervisors of the process must stop."""
        self.hand_over: Callable[[Awaited], None] = lambda awaited: None
        """`work` sets this, to learn of each task that the supervisor puts in the merge queue."""
        self._state = controls.RUNNING

    def control(self, task: str | None = None) -> Control | None:
        """Return the pause or kill that applies to this supervisor or to `task`, if any does."""
        return controls.in_force(self.session.store, task, self.session.agent, self.id)

    def report_state(self, state: str) -> bool:
        """Record that the supervisor is running or paused, and return whether that is a change."""
        if state == self._state:
            return False
        self.session.store.transact(lambda: self.record(reached=state))
        self._state = state
        return True

    def record(self, **columns: object) -> None:
        """Update the supervisor's row, in the open transaction."""
        self._ensure_row(self.session)
        supervisor_rows.update(self.session.store, self.id, **columns)

    def retry_through_outage(self, function: Callable[[*Args], T], *args: *Args) -> T:
        """Call `function`, and call it again for as long as the database or the remote is away."""
        return outages.retry_through_outage(self.session, self.stop, function, *args)

    def write_heartbeat(self, session: Session, report: Report) -> Beat:
        """Write the supervisor's heartbeat, through the session of the thread that calls this.

        Unlike an agent's heartbeat, it takes on no task of an earlier process with the same name.
        """
        beat = heartbeats.write(session.store, session.agent, report)
        self._ensure_row(session)
        leases.renew_reservations(session.store, session.agent)
        return beat

    def _ensure_row(self, session: Session) -> None:
        """Insert or refresh the row. Others delete the row of a supervisor that sleeps for long."""
        entry = supervisor_rows.Entry(
            id=self.id,
            agent_id=session.agent,
            host=host_name(),
            folder=session.workspace.folder,
            pid=os.getpid(),
            reached=self._state,
            seen_at_ms=session.store.now(),
            client=self.job.client_name,
        )
        supervisor_rows.insert(session.store, entry)


@contextmanager
def registered(session: Session, job: Job, stop: threading.Event) -> Iterator[Supervisor]:
    """Put a supervisor on the bus, and keep up its heartbeat and its leases inside the block."""
    session.store.reconnect_seconds = 0  # `retry_through_outage` retries, and can be interrupted.
    prefix = supervisor_rows.REVIEWER if job.reviews else ""
    with closing(AliveLock(session.workspace.alive_locks, prefix)) as alive:
        supervisor = Supervisor(session, alive.name, job, stop)
        first = supervisor.retry_through_outage(_register, supervisor)
        try:
            write, every = supervisor.write_heartbeat, leases.renewal_interval(job.lease)
            # The attempt notices a lost lease sooner than the heartbeat's thread does.
            with Heartbeat(lambda: session, write, first, every, on_lost=lambda key: None):
                yield supervisor
        finally:
            with suppress(UnavailableError):  # The next supervisor deletes the row then.
                _unregister(supervisor)


def _register(supervisor: Supervisor) -> Beat:
    session = supervisor.session

    def register() -> Beat:
        clock_jumps.notice(session)
        supervisor_rows.sweep(session)
        roster.register_worker(session.store, session.agent)
        watch_pid.announce(session, "agent_started", os.getpid())
        return supervisor.write_heartbeat(session, Report())

    return session.store.transact(register)


def _unregister(supervisor: Supervisor) -> None:
    """Delete the supervisor's row, unless it still names a task that somebody must recover."""
    session, idle = supervisor.session, "id = ? AND task_id IS NULL"

    def unregister() -> None:
        watch_pid.stopped(session, os.getpid())
        for entry in supervisor_rows.select(session.store, idle, (supervisor.id,)):
            supervisor_rows.remove(session, entry)

    session.store.transact(unregister)
