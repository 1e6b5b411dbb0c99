"""Record which supervisor runs which task, and tell whether a supervisor is still there."""

from __future__ import annotations

from agentbus.bus import clock_jumps, heartbeats
from agentbus.bus.session import Session
from agentbus.journal import recording
from agentbus.record import Record, as_row, field_names, from_row
from agentbus.store.base import Params, Store, placeholders
from agentbus.system import alive_lock
from agentbus.tasks import controls, task_rows
from agentbus.workspace import host_name

REVIEWER = "reviewer-"
"""The id of a reviewer's supervisor starts with this. Its row never names a task."""


class Entry(Record):
    """An entry is one row of `bus_supervisors`."""

    id: str
    agent_id: str
    host: str
    folder: str
    pid: int
    reached: str
    """The supervisor has last reported that it is `running`, or that it is `paused`."""
    seen_at_ms: int
    task_id: str | None = None
    turn_id: str | None = None
    client: str | None = None


_COLUMNS = ", ".join(field_names(Entry))


def select(store: Store, condition: str = "TRUE", params: Params = ()) -> list[Entry]:
    """Return the supervisors that meet an SQL condition."""
    rows = store.query(f"SELECT {_COLUMNS} FROM bus_supervisors WHERE {condition}", params)
    return [from_row(Entry, row) for row in rows]


def of_task(store: Store, task: str) -> Entry | None:
    """Return the supervisor that is recorded for the task, even if it has died since."""
    return next(iter(select(store, "task_id = ?", (task,))), None)


def running(session: Session, task: str) -> Entry | None:
    """Return the task's supervisor, if it has one that is still there."""
    entry = of_task(session.store, task)
    return entry if entry and not is_gone(session, entry) else None


def present(session: Session, *, reviews: bool) -> list[Entry]:
    """Return the supervisors of reviewers, or else those of workers, that are still there."""
    found = select(session.store, f"id {'' if reviews else 'NOT '}LIKE ?", (f"{REVIEWER}%",))
    return [each for each in found if not is_gone(session, each)]


def insert(store: Store, entry: Entry) -> None:
    """Store a new supervisor, or refresh the time at which a known one was last seen."""
    store.execute(
        f"INSERT INTO bus_supervisors ({_COLUMNS}) VALUES ({placeholders(field_names(Entry))}) "
        "ON CONFLICT (id) DO UPDATE SET seen_at_ms = excluded.seen_at_ms",
        as_row(entry),
    )


def update(store: Store, id: str, **fields: object) -> None:
    """Set columns in the row of one supervisor."""
    store.execute(
        f"UPDATE bus_supervisors SET {' = ?, '.join(fields)} = ? WHERE id = ?",
        (*fields.values(), id),
    )


def is_dead(session: Session, entry: Entry) -> bool:
    """Return whether the supervisor has died for certain, and its command with it.

    We can know that only of a supervisor on this host.
    """
    workspace = session.workspace
    here = (entry.host, entry.folder) == (host_name(), workspace.folder)
    return here and not alive_lock.is_alive(workspace.alive_locks, entry.id)


def is_gone(session: Session, entry: Entry) -> bool:
    """Return whether the supervisor is dead, or is on another host and has long been silent."""
    if (entry.host, entry.folder) == (host_name(), session.workspace.folder):
        return is_dead(session, entry)
    silence = min(
        (session.store.now() - entry.seen_at_ms) / 1000, clock_jumps.seconds_since_jump(session)
    )
    return heartbeats.liveness(silence) == "DEAD"


def detach(session: Session, task: str, reason: str) -> None:
    """Take the task from any supervisor and interrupt its turn, in the open transaction."""
    if entry := of_task(session.store, task):
        if entry.turn_id:
            recording.interrupt_if_open(session, entry.turn_id, reason)
        update(session.store, entry.id, task_id=None, turn_id=None)


def remove(session: Session, entry: Entry) -> None:
    """Delete a supervisor's row and controls, and retire its agent if that has no task left."""
    store = session.store
    store.execute("DELETE FROM bus_supervisors WHERE id = ?", (entry.id,))
    controls.clear(store, controls.SUPERVISOR, entry.id)
    task_rows.retire_if_idle(session, entry.agent_id)


def sweep(session: Session) -> None:
    """Remove the supervisors that are gone and have left no task behind."""
    store = session.store
    # The rows of those that are there change with each heartbeat.
    for seen in store.peek(lambda: [e for e in select(store) if is_gone(session, e)]):
        for entry in select(store, "id = ? AND task_id IS NULL", (seen.id,)):
            if is_gone(session, entry):
                remove(session, entry)
