"""Send the relay's heartbeats, counts and notices to the bus from a background thread.

The relay goes on working while the bus is unreachable.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from agentbus.bus.leases import HEARTBEAT_SECONDS
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError
from agentbus.outbox import notices, views
from agentbus.relay.replayer import Replayer

_REPORT_SECONDS = 1.0


class _Reporter:
    """A reporter keeps the bus up to date on one relay."""

    def __init__(self, owner: Session, name: str, replayer: Replayer) -> None:
        self._outbox = owner.for_another_thread()
        self._bus: Session | None = None
        self._name = name
        self._replayer = replayer
        self._reported: tuple[int, int, bool] | None = None
        self._due = 0.0
        self._failing = False

    def run(self, stop: threading.Event) -> None:
        """Report every second until `stop` is set, and then close the sessions."""
        self.report()
        while not stop.wait(_REPORT_SECONDS):
            self.report()
        if not self._failing:
            self.report()  # This leaves the final counts on the bus.
        self._outbox.close()
        if self._bus:
            self._bus.close()

    def report(self) -> None:
        """Forward the waiting notices, and write a heartbeat if one is due or a count changed."""
        try:
            self._bus = self._bus or notices.open_bus(self._outbox)
            counts = views.open_counts(self._outbox.store)
            reachable = bool(self._replayer.sender.upstream.reachable)
            state = (counts.pending, counts.conflicts, reachable)
            if state != self._reported or time.monotonic() >= self._due:
                notices.write_heartbeat(self._bus, self._name, *state)
                self._reported, self._due = state, time.monotonic() + HEARTBEAT_SECONDS
            notices.forward(self._outbox, self._bus)
            self._failing = False
        except AgentBusError as error:
            if not self._failing:
                self._outbox.warn(f"a heartbeat failed: {error.message}. Still trying.")
            self._failing = True


@contextmanager
def sending_heartbeats(owner: Session, name: str, replayer: Replayer) -> Iterator[None]:
    """Report to the bus as the agent `name` while the block runs."""
    stop, reporter = threading.Event(), _Reporter(owner, name, replayer)
    if not owner.is_local_outbox:
        reporter.report()  # The relay is then listed as soon as it listens.
    thread = threading.Thread(target=reporter.run, args=(stop,), name="agentbus-beat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(HEARTBEAT_SECONDS)
