"""Report a host's outbox to the bus: its counts, and the notices about failed writes.

The outbox is always on the local disk. If the bus is on PostgreSQL, a notice for the author of a
write is first stored beside the outbox, and must be copied to the bus from there.
"""

from __future__ import annotations

from contextlib import closing

from agentbus.bus import heartbeats, inbox, message, roster, sending
from agentbus.bus.export import migrated_through
from agentbus.bus.heartbeats import Report
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError
from agentbus.workspace import host_name

_CURSOR = "@shared"


def open_bus(outbox: Session) -> Session:
    """Open a new session on the bus. It fails at once if the database server is unreachable."""
    session = Session(outbox.workspace, outbox.caller, outbox.clock, outbox.warn)
    session.store.reconnect_seconds = 0
    return session


def write_heartbeat(
    bus: Session, relay: str, pending: int, conflicts: int, reachable: bool
) -> None:
    """Write the relay's heartbeat, and its counts, to the bus."""
    store, waiting = bus.store, conflicts or (pending and not reachable)

    def write() -> None:
        roster.register_service(store, relay)
        status = "blocked" if waiting else "working" if pending else "idle"
        heartbeats.write(store, relay, Report(status=status))
        store.execute(
            "INSERT INTO bus_relays (host, folder, pending, conflicts, reachable, seen_at_ms) "
            "VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (host, folder) DO UPDATE SET "
            "pending = excluded.pending, conflicts = excluded.conflicts, "
            "reachable = excluded.reachable, seen_at_ms = excluded.seen_at_ms",
            (host_name(), bus.workspace.folder, pending, conflicts, int(reachable), store.now()),
        )

    store.transact(write)


def unforwarded(outbox: Session) -> list[Message]:
    """Return the next page of notices that have not been copied to the shared bus yet."""
    if not outbox.is_local_outbox:
        return []
    store = outbox.store
    after = max(inbox.cursor(store, _CURSOR), migrated_through(store))
    # Naming the types lets the query use their index, however many writes the log has.
    notices = "type IN ('outbox_conflict', 'outbox_dead') AND to_agent NOT LIKE '@%'"
    return [message.load(store, row) for row in next(message.pages(store, after, notices), [])]


def forward(outbox: Session, bus: Session) -> None:
    """Copy the waiting notices to the shared bus.

    They keep their ids, so a crash before the cursor has moved causes no duplicates.
    """
    while notices := unforwarded(outbox):
        drafts = [
            sending.draft(
                each.sender, each.type, each.payload, each.to, each.id, each.correlation_id
            )
            for each in notices
        ]
        sending.publish(bus, drafts)
        with outbox.store.transaction():
            inbox.set_cursor(outbox.store, _CURSOR, notices[-1].seq)


def forward_now(outbox: Session) -> None:
    """Open the shared bus and copy any waiting notices to it. Only warn if that fails."""
    try:
        if unforwarded(outbox):
            with closing(open_bus(outbox)) as bus:
                forward(outbox, bus)
    except AgentBusError as error:
        outbox.warn(
            f"notices about failed writes have not reached the shared bus yet: {error.message}."
        )
