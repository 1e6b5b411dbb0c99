"""Compare the bus on PostgreSQL with the same statements sent through plain psycopg."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.synchronize import Barrier
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import psycopg

from agentbus import Bus
from agentbus.bus.sending import new_id
from benchmarks.report import Figure, seconds_for
from scripts import postgres

PROCESSES = (1, 4, 8)
ROUNDS = 3
PAYLOAD = {"text": "x" * 188}
Trace = list[tuple[str, Any]]


def send(bus: Bus) -> str:
    return bus.send("note", PAYLOAD, to="orchestrator").id


def take_and_finish(bus: Bus) -> str:
    task = bus.next()
    assert task
    return bus.done(task.name).name


def measure(folder: Path) -> list[Figure]:
    with postgres.running() as server, mock.patch.dict(os.environ, AGENTBUS_DB_URI=server.uri):
        with Bus.init(folder / "bus") as bus:
            bus.add_many(({"task": f"t{n}"} for n in range(100_000)), worktree=False, review=False)
            figures = [_fleet(bus, server.uri)]
        for title, work, count in (("Send", send, 1600), ("Take and finish", take_and_finish, 160)):
            for processes in PROCESSES:
                rate = partial(_rate, folder / "bus", work, processes, count)
                pairs = [(rate(plain=False), rate(plain=True)) for _ in range(ROUNDS)]
                ours, plain = (median(each) for each in zip(*pairs, strict=True))
                figures.append(
                    Figure(
                        f"{title} on PostgreSQL, {processes} at once",
                        f"{ours:,.0f}/s",
                        f"psycopg {plain:,.0f}/s",
                        ours / plain,
                        at_least=0.6,
                    )
                )
    return figures


def _connect(uri: str) -> psycopg.Connection[Any]:
    options = "-c search_path=agentbus -c jit=off"
    return psycopg.connect(uri, autocommit=True, cursor_factory=psycopg.RawCursor, options=options)


def _fleet(bus: Bus, uri: str) -> Figure:
    with _connect(uri) as connection:
        connection.execute(
            "INSERT INTO bus_agents (agent_id, host) "
            "SELECT 'a' || n, 'host' || n % 500 FROM generate_series(1, 10000) AS n; "
            "INSERT INTO heartbeats (agent_id, ts_ms, status) SELECT agent_id, "
            "(EXTRACT(EPOCH FROM now()) - random() * 400) * 1000, 'idle' FROM bus_agents "
            "WHERE host IS NOT NULL; ANALYZE"
        )
    ms = median(seconds_for(bus.fleet) for _ in range(20)) * 1000
    work = "`Bus.fleet` at 10,000 agents and 100,000 tasks"
    return Figure(work, f"{ms:.0f} ms", "", ms, " ms", at_most=200)


def _rate(
    folder: Path, work: Callable[[Bus], str], processes: int, count: int, *, plain: bool
) -> float:
    """Return how often a second the processes do `work`. With `plain`, they replay its SQL."""
    context = multiprocessing.get_context("fork")
    gate = context.Barrier(processes + 1, timeout=120)
    children = [
        context.Process(target=_child, args=(folder, n, work, count // processes, plain, gate))
        for n in range(processes)
    ]
    for child in children:
        child.start()
    gate.wait()
    started = time.perf_counter()
    gate.wait()
    elapsed = time.perf_counter() - started
    for child in children:
        child.join()
    return count / elapsed


def _child(
    folder: Path, number: int, work: Callable[[Bus], str], count: int, plain: bool, gate: Barrier
) -> None:
    with Bus.open(folder, f"w{number}") as bus, _connect(os.environ["AGENTBUS_DB_URI"]) as ours:
        work(bus)
        trace, subject = _traced(partial(work, bus))
        step = partial(_replay, ours, trace, subject) if plain else partial(work, bus)
        gate.wait()
        for _ in range(count):
            step()
        gate.wait()


def _traced(work: Callable[[], str]) -> tuple[Trace, str]:
    """Run `work`, and return the statements that it executed and its result."""
    trace: Trace = []
    execute = psycopg.Connection.execute

    def recording(connection: Any, sql: str, params: Any = None, **options: Any) -> Any:
        trace.append((sql, params))
        return execute(connection, sql, params, **options)

    with mock.patch.object(psycopg.Connection, "execute", recording):
        return trace, work()


def _replay(connection: psycopg.Connection[Any], trace: Trace, subject: str) -> None:
    """Run recorded statements again, with new message ids and the task that they select."""
    current = subject
    for sql, recorded in trace:
        params = recorded and [current if each == subject else each for each in recorded]
        if sql.startswith("INSERT INTO messages"):
            params[0] = new_id()
        cursor = connection.execute(sql, params, prepare=False if params is None else None)
        rows = cursor.fetchall() if cursor.description else []
        if sql.endswith("SKIP LOCKED"):
            current = rows[0][0]
