"""Write and read heartbeats, and rate an agent's liveness by the age of its last one."""

from __future__ import annotations

from typing import Any

from agentbus import validate
from agentbus.bus import roster
from agentbus.bus.message import as_integer, as_text
from agentbus.errors import InputError
from agentbus.record import PublicRecord, Record, as_dict
from agentbus.store.base import Page, Row, Store, matching

STATUSES = ("idle", "working", "blocked")
LIVENESSES = ("OK", "WARN", "STALE", "DEAD")
_LIVENESS_THRESHOLDS = (("DEAD", 300), ("STALE", 100), ("WARN", 30))
_COLUMNS = "agent_id, ts_ms, status, current_task, progress"


class Report(Record):
    """A report is what an agent says in a heartbeat. A field that is None keeps its last value."""

    status: str | None = None
    task: str | None = None
    progress: float | None = None

    def checked(self) -> Report:
        """Return this report, or raise InputError if a field is invalid."""
        if self.status not in (None, *STATUSES):
            raise InputError(f"{self.status!r} is not a status", f"Use {', '.join(STATUSES)}.")
        if self.task is not None:
            validate.label(self.task, "task name")
        if self.progress is not None and not (
            isinstance(self.progress, int | float) and 0 <= self.progress <= 1
        ):
            raise InputError(f"{self.progress!r} is not a progress", "Give a number from 0 to 1.")
        return self


class Beat(PublicRecord):
    """A Beat is an agent's last heartbeat, with its age in seconds when it was read."""

    agent: str
    status: str
    task: str | None
    progress: float | None
    age_s: float

    @property
    def liveness(self) -> str:
        return liveness(self.age_s)

    def to_dict(self) -> dict[str, Any]:
        return {"agent": self.agent, "liveness": self.liveness, **as_dict(self)}


class Agent(PublicRecord):
    """An Agent describes one agent: its last heartbeat, its unacked messages and its host."""

    agent: str
    liveness: str
    status: str
    task: str | None
    progress: float | None
    age_s: float
    unacked: int
    oldest_unacked_s: float | None
    host: str | None

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


def liveness(age_s: float) -> str:
    """Return OK, WARN, STALE or DEAD for a heartbeat of this age."""
    return next((name for name, since in _LIVENESS_THRESHOLDS if age_s >= since), "OK")


def is_stale(age_s: float) -> bool:
    """Return whether a heartbeat of this age is STALE or DEAD."""
    return liveness(age_s) in ("STALE", "DEAD")


def write(store: Store, agent: str, report: Report) -> Beat:
    """Store an agent's heartbeat in the open transaction, and return it."""
    before = last(store, agent)
    if before is None or report.status == "idle" or report.task not in (None, before.task):
        # Nothing carries over, because the agent is new, is idle or has turned to another task.
        status = "working" if report.task else "idle"
        before = Beat(agent=agent, status=status, task=None, progress=None, age_s=0)
    beat = Beat(
        agent=agent,
        status=report.status or before.status,
        task=report.task or before.task,
        progress=before.progress if report.progress is None else report.progress,
        age_s=0.0,
    )
    store.execute(
        "INSERT INTO heartbeats (agent_id, status, current_task, progress, ts_ms) "
        "VALUES (?, ?, ?, ?, ?) ON CONFLICT (agent_id) DO UPDATE SET ts_ms = excluded.ts_ms, "
        "status = excluded.status, current_task = excluded.current_task, "
        "progress = excluded.progress",
        (beat.agent, beat.status, beat.task, beat.progress, store.now()),
    )
    roster.record_host(store, agent)
    return beat


def leave_task(store: Store, task: str) -> None:
    """Mark every agent that reported this task as idle, in the open transaction.

    The times of their heartbeats stay, because this is not a sign of life.
    """
    store.execute(
        "UPDATE heartbeats SET status = 'idle', current_task = NULL, progress = NULL "
        "WHERE current_task = ?",
        (task,),
    )


def last(store: Store, agent: str) -> Beat | None:
    """Return the agent's last heartbeat, or None if it has none."""
    row = store.row(f"SELECT {_COLUMNS} FROM heartbeats WHERE agent_id = ?", (agent,))
    return _from_row(row, store.now()) if row else None


def liveness_sql(now: int) -> str:
    """Return a SQL expression that gives the liveness of a row of `heartbeats`."""
    cases = (
        f"WHEN ts_ms <= {now - since * 1000} THEN '{name}'" for name, since in _LIVENESS_THRESHOLDS
    )
    return f"CASE {' '.join(cases)} ELSE 'OK' END"


def agents(
    store: Store, liveness: str | None, status: str | None, host: str | None, page: Page
) -> list[Agent]:
    """Return one page of the agents that have a heartbeat and match the filters, by name."""
    from agentbus.bus import inbox_counts  # Sending a heartbeat does not need this module.

    now = store.now()
    if liveness is not None and liveness.upper() not in LIVENESSES:
        raise InputError(f"{liveness!r} is not a liveness", f"Use {', '.join(LIVENESSES)}.")
    condition, params = matching(
        {
            liveness_sql(now): liveness and liveness.upper(),
            "status": Report(status=status).checked().status,
            "host": host,
        }
    )
    rows = store.query(
        f"SELECT {_COLUMNS}, host FROM heartbeats LEFT JOIN bus_agents USING (agent_id) "
        f"WHERE {condition} ORDER BY agent_id {page.sql}",
        params,
    )
    beats = [(_from_row(row[:-1], now), row[-1]) for row in rows]
    backlog_of = inbox_counts.of_each(store, (beat.agent for beat, _ in beats))
    return [
        Agent(
            **as_dict(beat),
            liveness=beat.liveness,
            unacked=backlog_of[beat.agent].unacked,
            oldest_unacked_s=backlog_of[beat.agent].oldest_age_s,
            host=host,
        )
        for beat, host in beats
    ]


def _from_row(row: Row, now: int) -> Beat:
    agent, ts_ms, status, task, progress = row
    return Beat(
        agent=as_text(agent),
        status=as_text(status),
        task=None if task is None else as_text(task),
        progress=progress if isinstance(progress, int | float) and 0 <= progress <= 1 else None,
        age_s=max(0, now - as_integer(ts_ms)) / 1000,
    )
