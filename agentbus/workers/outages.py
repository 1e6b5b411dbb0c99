"""Keep an unattended process going while its database or its git remote is away."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TypeVarTuple

from agentbus.bus import clock_jumps
from agentbus.bus.session import Session
from agentbus.errors import UnavailableError
from agentbus.store.base import T
from agentbus.tasks.git.remote import RemoteAwayError

Args = TypeVarTuple("Args")

_RETRY_SECONDS = 0.5
_REMOTE_RETRY_SECONDS = 5.0
_PERMANENT_ERRORS = ("database_gone", "schema_too_new", "corrupt", "bad_encoding", "bad_pooler")


def retry_through_outage(
    session: Session, stop: threading.Event, function: Callable[[*Args], T], *args: *Args
) -> T:
    """Call `function`, and call it again for as long as the database or the remote is away.

    Nobody would start an unattended process again if it gave up.
    """
    outage = None
    while True:
        try:
            if isinstance(outage, UnavailableError):  # Other workers could not renew either.
                session.store.transact(lambda: clock_jumps.notice(session, stalled=True))
            return function(*args)
        except (UnavailableError, RemoteAwayError) as error:
            if error.code in _PERMANENT_ERRORS or stop.is_set():
                raise
            if outage is None:
                session.warn(f"{error.message}. Still trying.")
            outage = error
        remote = isinstance(outage, RemoteAwayError)
        stop.wait(_REMOTE_RETRY_SECONDS if remote else _RETRY_SECONDS)
