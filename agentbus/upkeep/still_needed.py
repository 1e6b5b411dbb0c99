"""Decide whether an old message is still needed, so that `prune` must keep it."""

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
"""A reason gives the kind and the name of what needs a message, such as ("agent", "bob")."""


class KeepRules:
    """The rules say which old messages are needed, judged by the bus's state when they were made.

    Later changes can only make fewer messages needed, so the rules stay safe during a long prune.
    """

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
        """Return what still needs a message. The list is empty if the message can be pruned."""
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
            # A turn's events are pruned together, and only once its last event is old too.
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
    """Return the seq that the slowest live export has reached, and its host or file.

    A host that has not exported since the cutoff is assumed to be gone.
    """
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
