"""Who still needs an old message."""

from __future__ import annotations

from agentbus.bus import roster
from agentbus.bus.message import Message, as_integer, as_text, newest_seq
from agentbus.bus.session import Session
from agentbus.errors import UnavailableError
from agentbus.journal import turns
from agentbus.journal.turns import TurnState
from agentbus.settings import LIVE_EXPORT
from agentbus.store.base import placeholders
from agentbus.tasks.states import OPEN
from agentbus.workspace import host_name

KeepReason = tuple[str, str]
"""A kind, and a name."""


class KeepRules:
    """As things stand when it is made. Whatever changes later only frees more."""

    def __init__(self, session: Session, cutoff: int) -> None:
        store = self._store = session.store
        self._cutoff = cutoff
        self.newest = newest_seq(store)
        self._exported = _least_exported(session, cutoff)
        self._retired = roster.retired(store)
        rows = store.query("SELECT agent_id, last_acked_seq FROM cursors")
        self._cursors = {as_text(agent): as_integer(seq) for agent, seq in rows}
        self._readers = sorted((self._cursors.get(each, 0), each) for each in roster.readers(store))
        set_aside = "SELECT seq, agent_id FROM bus_failed_deliveries WHERE status <> 'retrying'"
        self._failed = dict[int, str](store.query(set_aside))
        open_tasks = f"SELECT task_id FROM bus_tasks WHERE state IN ({placeholders(OPEN)})"
        self._tasks = {name for (name,) in store.query(open_tasks, OPEN)}

    def reasons_to_keep(self, each: Message) -> list[KeepReason]:
        if each.seq > self._exported[0]:
            return [("export", self._exported[1])]
        if each.correlation_id in self._tasks:
            return [("task", each.correlation_id or "")]
        if each.seq in self._failed:
            return [("dead letter", self._failed[each.seq])]
        if each.to is None:
            behind = [("agent", name) for seq, name in self._readers[:5] if seq < each.seq]
            return behind if self._readers else [("broadcast", "nobody has read yet")]
        if each.to == "@outbox":
            listed = not self._store.shared and self._store.row(
                "SELECT 1 FROM bus_outbox WHERE id = ?", (each.id,)
            )
            return [("envelope", "until `outbox prune`")] if listed else []
        if each.to == turns.ADDRESS and each.id.startswith("turn:"):
            # A turn goes whole, and only once its end is old too.
            ended = self._store.row(
                "SELECT 1 FROM messages WHERE id = ? AND ts_ms < ? AND seq <= ?",
                (
                    turns.event_id(each.correlation_id or "", TurnState.COMPLETED),
                    self._cutoff,
                    self._exported[0],
                ),
            )
            return [] if ended else [("turn", each.correlation_id or "")]
        read = each.to[:1] == "@" or each.to in self._retired
        return [] if read or each.seq <= self._cursors.get(each.to, 0) else [("agent", each.to)]


def _least_exported(session: Session, cutoff: int) -> tuple[int, str]:
    """A host that has not exported since the cutoff is taken to be gone."""
    store, workspace = session.store, session.workspace
    positions = store.query(
        "SELECT last_seq, host FROM bus_exports WHERE updated_at_ms >= ? "
        "AND NOT (host = ? AND folder = ?)",
        (cutoff, host_name(), workspace.folder),
    )
    try:
        ours = session.export.catch_up() if session.settings.get(LIVE_EXPORT) else newest_seq(store)
    except UnavailableError as error:
        session.warn(f"{error.message}. {error.hint}")
        ours = store.value("SELECT last_seq FROM export_state") or 0
    return min([*positions, (ours, workspace.export)])
