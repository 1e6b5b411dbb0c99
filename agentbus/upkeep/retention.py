"""The `retention` setting: one of the workers and relays that are running prunes, once an hour."""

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

_LOOK_SECONDS = 60
_PRUNE_SECONDS = 3600
_FINISH_SECONDS = 3  # a prune that is cut short loses nothing


@contextmanager
def in_background(owner: Session) -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(
        target=_serve, args=(owner, stop), name="agentbus-upkeep", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_FINISH_SECONDS)


def _serve(owner: Session, stop: threading.Event) -> None:
    complaint = None
    while True:
        try:
            if owner.settings.get(RETENTION):
                _lead(owner, stop)
        except AgentBusError as error:
            if error.message != complaint:
                owner.warn(f"retention failed: {error.message}. Still trying.")
            complaint = error.message
        if stop.wait(_LOOK_SECONDS):
            return


def _lead(owner: Session, stop: threading.Event) -> None:
    _prune_outbox(owner)  # each host has its own, and needs no leader for it
    with (
        closing(Session(owner.workspace, Caller(), owner.clock, owner.warn)) as bus,
        suppress(WaitTimeoutError),
        Leadership(bus, "@upkeep", 0) as role,
    ):
        while (age := bus.settings.get(RETENTION)) and not role.lost.is_set():
            pruning.prune(bus, age, dry_run=False, progress=None)
            if stop.wait(_PRUNE_SECONDS):
                return
            _prune_outbox(owner)


def _prune_outbox(owner: Session) -> None:
    """Not before the hub forgets a key, so that a repeat is still recognised here."""
    with closing(Session(owner.workspace, Caller(), owner.clock, owner.warn, local=True)) as outbox:
        ages = (outbox.settings.get(RETENTION) or 0, outbox.settings.get(OUTBOX_KEY_LIFETIME))
        admin.prune(outbox, max(ages))
