"""Count tasks, agents and relays over all hosts, for `fleet`. The database does the counting."""

from __future__ import annotations

from collections import Counter
from typing import Any

from agentbus.bus import heartbeats
from agentbus.bus.heartbeats import LIVENESSES
from agentbus.record import PublicRecord, as_dict
from agentbus.store.base import Store
from agentbus.tasks.states import TaskState


class Host(PublicRecord):
    """This counts the agents of one host."""

    host: str | None
    """This is None for agents that write their heartbeats in plain SQL."""
    agents: int
    liveness: dict[str, int]
    working: int


class Relay(PublicRecord):
    """This describes one outbox, as its relay has last reported it."""

    host: str
    folder: str
    pending: int
    conflicts: int
    reachable: bool
    liveness: str
    age_s: float


class Fleet(PublicRecord):
    """A fleet has the totals of tasks by state, and of agents by liveness and by host."""

    tasks: dict[str, int]
    liveness: dict[str, int]
    hosts: list[Host]
    relays: list[Relay]

    def to_dict(self) -> dict[str, Any]:
        lists = {
            name: [as_dict(each) for each in getattr(self, name)] for name in ("hosts", "relays")
        }
        return as_dict(self) | lists


def task_counts(store: Store) -> dict[str, int]:
    """Return how many tasks are in each state."""
    counted = store.query("SELECT state, COUNT(*) FROM bus_tasks GROUP BY state")
    return {state.value: 0 for state in TaskState} | dict(counted)


def totals(store: Store) -> Fleet:
    """Return the totals over all hosts."""
    now, overall = store.now(), dict.fromkeys(LIVENESSES, 0)
    by_host: dict[str | None, dict[str, int]] = {}
    working: Counter[str | None] = Counter()
    for host, liveness, status, count in store.query(
        f"SELECT host, {heartbeats.liveness_sql(now)}, status, COUNT(*) "
        "FROM heartbeats LEFT JOIN bus_agents USING (agent_id) GROUP BY 1, 2, 3"
    ):
        overall[liveness] += count
        by_host.setdefault(host, dict.fromkeys(LIVENESSES, 0))[liveness] += count
        working[host] += count if status == "working" else 0
    hosts = [
        Host(host=host, agents=sum(each.values()), liveness=each, working=working[host])
        for host, each in by_host.items()
    ]
    relays = [
        Relay(
            host=host,
            folder=folder,
            pending=pending,
            conflicts=conflicts,
            reachable=bool(up),
            liveness=heartbeats.liveness(ms / 1000),
            age_s=ms / 1000,
        )
        for host, folder, pending, conflicts, up, ms in store.query(
            "SELECT host, folder, pending, conflicts, reachable, ? - seen_at_ms FROM bus_relays "
            "ORDER BY host, folder",
            (now,),
        )
    ]
    return Fleet(
        tasks=task_counts(store),
        liveness=overall,
        hosts=sorted(hosts, key=lambda h: h.host or ""),
        relays=relays,
    )
