"""Choose the tasks that the dashboard draws and reports, and find the order among them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from agentbus.bus.session import Session
from agentbus.clock import iso, moment_ms
from agentbus.record import Record
from agentbus.store.base import Store, placeholders
from agentbus.tasks.states import TaskState
from agentbus.tasks.views.report import DEFAULT_PERIOD

MOST_TASKS = 300
MOST_LINKS = 1500

_CURRENT = "(state NOT IN ('COMPLETED', 'CANCELLED') OR updated_at_ms >= ?)"
_WANTED = (
    f"FROM bus_tasks WHERE {_CURRENT} OR task_id IN "
    f"(SELECT after_id FROM bus_dependencies JOIN bus_tasks USING (task_id) WHERE {_CURRENT})"
)
# Tasks under way come first, then the failed ones, the front of the queue, and the latest to end.
_BY_INTEREST = (
    "CASE state WHEN 'FAILED' THEN 1 WHEN 'QUEUED' THEN 2 WHEN 'COMPLETED' THEN 3 "
    "WHEN 'CANCELLED' THEN 3 ELSE 0 END, "
    "CASE state WHEN 'QUEUED' THEN number ELSE -updated_at_ms END, number"
)


class Node(Record):
    """A node is one task of the graph."""

    task: str
    state: str
    title: str
    """This is the beginning of the task's description."""


class Link(Record):
    """A link says that one task runs before another."""

    earlier: str
    later: str
    kind: str
    """This is `after` for a dependency, or `key` for two tasks that share a key."""


class Graph(Record):
    """A graph has the open, failed and recent tasks, and those that they directly follow."""

    nodes: Sequence[Node]
    """These are in the order in which the tasks were added."""
    links: Sequence[Link]
    tasks_left_out: int
    has_all_links: bool


def graph(session: Session) -> Graph:
    """Return the graph, with at most `MOST_TASKS` nodes and `MOST_LINKS` links."""
    store = session.store

    def read() -> Graph:
        start = moment_ms(DEFAULT_PERIOD, store.now())
        columns = "number, task_id, state, SUBSTR(description, 1, 200), serial_key"
        chosen = f"SELECT {columns} {_WANTED} ORDER BY {_BY_INTEREST} LIMIT {MOST_TASKS}"
        rows = sorted(store.query(chosen, (start, start)))
        nodes = [Node(task=name, state=state, title=title) for _, name, state, title, _ in rows]
        links = _dependencies(store, [each.task for each in nodes])
        links += _key_order(nodes, [row[-1] for row in rows], links)
        return Graph(
            nodes=nodes,
            links=links[:MOST_LINKS],
            tasks_left_out=store.value(f"SELECT COUNT(*) {_WANTED}", (start, start)) - len(nodes),
            has_all_links=len(links) <= MOST_LINKS,
        )

    return store.read_in_snapshot(read)


def shorter_period(session: Session, most: int) -> str | None:
    """Return the time since which `most` tasks were merged, or None if a report has no more."""
    start = moment_ms(DEFAULT_PERIOD, session.store.now())
    too_old = session.store.row(
        "SELECT updated_at_ms FROM bus_tasks WHERE state = 'COMPLETED' AND updated_at_ms >= ? "
        "ORDER BY updated_at_ms DESC LIMIT 1 OFFSET ?",
        (start, most),
    )
    return iso(too_old[0] + 1) if too_old else None


def _dependencies(store: Store, names: Sequence[str]) -> list[Link]:
    if not names:
        return []
    # `|| ''` keeps the planner from trying every pair of names.
    among = f"task_id IN ({placeholders(names)}) AND after_id || '' IN ({placeholders(names)})"
    rows = store.query(
        f"SELECT after_id, task_id FROM bus_dependencies WHERE {among} "
        f"ORDER BY task_id, after_id LIMIT {MOST_LINKS + 1}",
        (*names, *names),
    )
    return [Link(earlier=earlier, later=later, kind="after") for earlier, later in rows]


def _key_order(
    nodes: Sequence[Node], keys: Sequence[str | None], known: Sequence[Link]
) -> Iterator[Link]:
    """Link each task to the one before it with its key. A task that was given up holds up none."""
    linked, last = {(each.earlier, each.later) for each in known}, dict[str, str]()
    for node, key in zip(nodes, keys, strict=True):
        if key is not None and node.state not in (TaskState.FAILED, TaskState.CANCELLED):
            if key in last and (last[key], node.task) not in linked:
                yield Link(earlier=last[key], later=node.task, kind="key")
            last[key] = node.task
