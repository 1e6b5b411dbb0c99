"""Find an agent's conflicting writes for its client's hook.

The hook asks each time that the agent stops, so this module imports nothing else of the outbox.
"""

from __future__ import annotations

from contextlib import ExitStack, closing

from agentbus.bus.session import Session


def of_caller(session: Session, session_id: str | None) -> list[str]:
    """Return the ids of the conflicts from the calling agent or its client session, oldest first.

    The outbox is always on this host, even when the rest of the bus is on PostgreSQL.
    """
    with ExitStack() as stack:
        store = session.store
        if store.shared:
            local = Session(
                session.workspace, session.caller, session.clock, session.warn, local=True
            )
            store = stack.enter_context(closing(local)).store
        # The first condition repeats that of the partial index, so that SQLite uses the index.
        rows = store.query(
            "SELECT id FROM bus_outbox JOIN messages USING (id) "
            "WHERE status IN ('queued', 'sending', 'conflict') AND status = 'conflict' "
            "AND (from_agent = ? OR session_id = ?) ORDER BY position",
            (session.agent, session_id),
        )
    return [id for (id,) in rows]
