"""Detect that the machine slept, that the clock jumped, or that the database server restarted.

After any of these "jumps", every lease can look expired and every agent dead, so callers wait a
while before they act on that. For each host, the table bus_clocks stores the offset between the
bus's clock and the time that the host has been awake. Sleep and a clock change both alter the
offset. For the server, the table stores its start time instead.
"""

from __future__ import annotations

from collections.abc import Iterator

from agentbus.bus.session import Session
from agentbus.store.base import Row
from agentbus.workspace import host_name

SLACK_MS = 1500
_SERVER = "@server"


def seconds_since_jump(session: Session) -> float:
    """Return the seconds since the last recorded jump, without writing anything.

    The result is 0 if a jump has happened that `notice` has not recorded yet.
    """
    now, since_jump = session.store.now(), float("inf")
    for _, offset, stored in _readings(session):
        if stored:
            moved = abs(offset - stored[0]) > SLACK_MS
            since_jump = min(since_jump, 0 if moved else abs(now - stored[1]) / 1000)
    return since_jump


def notice(session: Session, *, stalled: bool = False) -> None:
    """Record any jump that has happened, in the open transaction.

    Pass `stalled` if this process could not write for a while. That counts as a jump of its host.
    """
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
    """Yield the name, the current offset and the stored row of this host, then of any server."""
    store, host = session.store, host_name()
    rows = store.query(
        "SELECT host, offset_ms, jumped_at_ms FROM bus_clocks WHERE host IN (?, ?)", (host, _SERVER)
    )
    stored = {row[0]: row[1:] for row in rows}
    yield host, store.now() - session.clock.awake_ms(), stored.get(host)
    if started := store.started_at():
        yield _SERVER, started, stored.get(_SERVER)
