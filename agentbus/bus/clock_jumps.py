"""Noticing that the machine slept, the clock jumped, or the server restarted.

Each makes every lease look expired and every agent dead. The first two change the distance between
the bus's clock and the time that this machine has been awake, which is kept for each host.
"""

from __future__ import annotations

from collections.abc import Iterator

from agentbus.bus.session import Session
from agentbus.store.base import Row
from agentbus.workspace import host_name

SLACK_MS = 1500
_SERVER = "@server"


def seconds_since_jump(session: Session) -> float:
    """How long ago the last jump was noticed; 0 if one is still to be. Only reads."""
    now, since_jump = session.store.now(), float("inf")
    for _, offset, stored in _readings(session):
        if stored:
            moved = abs(offset - stored[0]) > SLACK_MS
            since_jump = min(since_jump, 0 if moved else abs(now - stored[1]) / 1000)
    return since_jump


def notice(session: Session, *, stalled: bool = False) -> None:
    """Within the open transaction. `stalled` says that we could not write for a while."""
    for name, offset, stored in _readings(session):
        jumped = stalled and name != _SERVER
        if stored is None or jumped or abs(offset - stored[0]) > SLACK_MS:
            session.store.execute(
                "INSERT INTO bus_clocks (host, offset_ms, jumped_at_ms) VALUES (?, ?, ?) "
                "ON CONFLICT (host) DO UPDATE "
                "SET offset_ms = excluded.offset_ms, jumped_at_ms = excluded.jumped_at_ms",
                (name, offset, session.store.now() if stored or jumped else 0),
            )


def _readings(session: Session) -> Iterator[tuple[str, int, Row | None]]:
    store, host = session.store, host_name()
    rows = store.query(
        "SELECT host, offset_ms, jumped_at_ms FROM bus_clocks WHERE host IN (?, ?)", (host, _SERVER)
    )
    stored = {row[0]: row[1:] for row in rows}
    yield host, store.now() - session.clock.awake_ms(), stored.get(host)
    if started := store.started_at():
        yield _SERVER, started, stored.get(_SERVER)
