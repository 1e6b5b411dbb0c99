"""Store the requests of `pause` and `kill`. Each supervisor reads them several times a second."""

from __future__ import annotations

from agentbus.record import Record, as_row, from_row
from agentbus.store.base import Store

TASK, AGENT, SUPERVISOR, ALL = "task", "agent", "supervisor", "all"
RUNNING, PAUSED, KILLED = "running", "paused", "killed"
UNPAUSED = (
    "task_id NOT IN "
    f"(SELECT name FROM bus_controls WHERE scope = '{TASK}' AND desired = '{PAUSED}')"
)
"""This SQL condition holds for a task that has no pause of its own."""


class Control(Record):
    """A control asks for a task, an agent, a supervisor or everything to be paused or killed."""

    scope: str
    name: str
    desired: str
    requested_by: str


def put(store: Store, control: Control) -> None:
    """Store a control, in place of any earlier one with the same scope and name."""
    store.execute(
        "INSERT INTO bus_controls (scope, name, desired, requested_by) VALUES (?, ?, ?, ?) "
        "ON CONFLICT (scope, name) DO UPDATE "
        "SET desired = excluded.desired, requested_by = excluded.requested_by",
        as_row(control),
    )


def clear(store: Store, scope: str, name: str) -> None:
    """Remove the control with this scope and name, if there is one."""
    store.execute("DELETE FROM bus_controls WHERE scope = ? AND name = ?", (scope, name))


def pauses(store: Store) -> list[Control]:
    """Return all controls that ask for a pause."""
    rows = store.query(
        "SELECT scope, name, desired, requested_by FROM bus_controls WHERE desired = ? "
        "ORDER BY scope, name",
        (PAUSED,),
    )
    return [from_row(Control, row) for row in rows]


def paused(store: Store) -> list[str]:
    """Return the names of all that is paused, where `--all` stands for everything."""
    return [each.name or "--all" for each in pauses(store)]


def in_force(
    store: Store, task: str | None, agent: str | None, supervisor: str | None = None
) -> Control | None:
    """Return the control that applies to a task, its agent and its supervisor, if any does.

    A kill outranks a pause. Among controls of one kind, the one with the narrowest scope counts.
    """
    rows = store.query(
        "SELECT scope, name, desired, requested_by FROM bus_controls "
        f"WHERE scope = '{ALL}' OR (scope = '{TASK}' AND name = ?) "
        f"OR (scope = '{AGENT}' AND name = ?) OR (scope = '{SUPERVISOR}' AND name = ?)",
        (task, agent, supervisor),
    )
    found = (from_row(Control, row) for row in rows)
    widths = (TASK, SUPERVISOR, AGENT, ALL)
    return min(found, key=lambda c: (c.desired != KILLED, widths.index(c.scope)), default=None)


def kill_of(store: Store, task: str) -> Control | None:
    """Return the control that asks for the task to be killed, if there is one."""
    control = in_force(store, task, None)
    return control if control and control.desired == KILLED else None
