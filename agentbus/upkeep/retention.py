"""Prune once an hour while a worker or a relay runs, if the `retention` setting is set.

These processes elect a leader, so that only one of them prunes the bus.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from agentbus.bus.session import Caller, Session
from agentbus.errors import AgentBusError, WaitTimeoutError
from agentbus.outbox import admin
from agentbus.settings import OUTBOX_KEY_LIFETIME, RETENTION
from agentbus.upkeep import pruning
from agentbus.workers.leadership import Leadership

_POLL_SECONDS = 60
_PRUNE_SECONDS = 3600
_FINISH_SECONDS = 3  # The wait can be short, because an interrupted prune loses nothing.


@contextmanager
def in_background(parent: Session) -> Iterator[None]:
    """Apply the `retention` setting in a background thread while the block runs."""
    stop = threading.Event()
    thread = threading.Thread(
        target=_serve, args=(parent, stop), name="agentbus-upkeep", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_FINISH_SECONDS)


def _serve(parent: Session, stop: threading.Event) -> None:
    """Check the setting every minute until `stop` is set, and warn once about each new error."""
    last_error = None
    while True:
        try:
            if parent.settings.get(RETENTION):
                _lead(parent, stop)
        except AgentBusError as error:
            if error.message != last_error:
                parent.warn(f"retention failed: {error.message}. Still trying.")
            last_error = error.message
        if stop.wait(_POLL_SECONDS):
            return


def _lead(parent: Session, stop: threading.Event) -> None:
    """Prune this host's outbox. Then, if no other process is the leader, prune the bus hourly."""
    _prune_outbox(parent)  # Each host has its own outbox, so this needs no leader.
    with (
        closing(Session(parent.workspace, Caller(), parent.clock, parent.warn)) as bus,
        suppress(WaitTimeoutError),
        Leadership(bus, "@upkeep", 0) as role,
    ):
        while (age := bus.settings.get(RETENTION)) and not role.lost.is_set():
            pruning.prune(bus, age, dry_run=False, progress=None)
            if stop.wait(_PRUNE_SECONDS):
                return
            _prune_outbox(parent)


def _prune_outbox(parent: Session) -> None:
    """Prune the outbox, but keep each envelope as long as the upstream remembers its key.

    The outbox can then still recognise a repeated write.
    """
    with closing(
        Session(parent.workspace, Caller(), parent.clock, parent.warn, local=True)
    ) as outbox:
        ages = (outbox.settings.get(RETENTION) or 0, outbox.settings.get(OUTBOX_KEY_LIFETIME))
        admin.prune(outbox, max(ages))
