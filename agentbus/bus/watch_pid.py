"""Watch a process for which `heartbeat --watch-pid` sends heartbeats, and log its start and end."""

from __future__ import annotations

import os
import select
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from agentbus import client_names
from agentbus.bus import heartbeats, sending
from agentbus.bus.session import Session, transactional
from agentbus.errors import InputError, NotFoundError

ADDRESS = "@agents"
_POLL_SECONDS = 0.2
_MAX_PID = 2**31 - 1


@contextmanager
def process(pid: int) -> Iterator[Callable[[], object]]:
    """Check that a process exists, and yield a function that blocks until it has ended."""
    if not 0 < pid <= _MAX_PID:
        raise InputError(f"{pid} is not a process id", "In a shell, pass $$ for the shell itself.")
    if not client_names.find_process(pid):
        raise NotFoundError(f"there is no process {pid}", "Give the id of a running process.")
    try:
        # Unlike polling, a pidfd cannot be confused by a reused process id.
        descriptor = os.pidfd_open(pid)
    except (AttributeError, OSError):
        yield lambda: _poll_until_gone(pid)
        return
    try:
        ended = select.poll()
        ended.register(descriptor, select.POLLIN)
        yield ended.poll
    finally:
        os.close(descriptor)


@contextmanager
def announced(session: Session, pid: int) -> Iterator[None]:
    """Log that the agent has started, and log at the end of the block that it has stopped."""
    announce(session, "agent_started", pid)
    try:
        yield
    finally:
        stopped(session, pid)


@transactional
def stopped(session: Session, pid: int) -> None:
    """Mark the agent as idle, and log that it has stopped."""
    if heartbeats.last(session.store, session.agent):  # A retired agent has none.
        heartbeats.write(session.store, session.agent, heartbeats.Report(status="idle"))
    announce(session, "agent_stopped", pid)


def announce(session: Session, type: str, pid: int) -> None:
    """Log an event about the agent's process, under an address that is in no inbox."""
    sending.publish(session, [sending.notice(session, type, {"pid": pid}, ADDRESS)])


def _poll_until_gone(pid: int) -> None:
    while client_names.find_process(pid):
        time.sleep(_POLL_SECONDS)
