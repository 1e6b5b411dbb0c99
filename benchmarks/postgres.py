"""Compare the bus on PostgreSQL with the same statements sent through plain psycopg."""

from __future__ import annotations

import multiprocessing
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.synchronize import Barrier
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import psycopg

from agentbus import Bus
from agentbus.bus.sending import new_id
from agentbus.store.postgres_link import COMMIT, Answers, Link
from agentbus.store.postgres_statements import Prepared, Statement
from benchmarks.report import Figure, seconds_for
from scripts import postgres

PROCESSES = (1, 4, 8)
ROUNDS = 3
PAYLOAD = {"text": "x" * 188}
_WARM_UP = 3
_MESSAGE_ID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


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
    options = "-c search_path=agentbus -c jit=off -c enable_seqscan=off"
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
        for _ in range(_WARM_UP):
            work(bus)
        replay = _Replay(ours, partial(work, bus))
        step = replay.run if plain else partial(work, bus)
        gate.wait()
        for _ in range(count):
            step()
        gate.wait()


class _Replay:
    """This records the round trips of one call, and makes them again on a plain connection."""

    def __init__(self, connection: psycopg.Connection[Any], work: Callable[[], str]) -> None:
        self._connection, trips, send = connection, list[list[Statement]](), Link.send

        def recording(link: Link, statements: Sequence[Statement], answers: Answers) -> Answers:
            trips.append([*_repeatable(statements)])
            return send(link, statements, answers)

        # A call that met a conflict, or read the clock, has more round trips than it needs.
        recordings = []
        with mock.patch.object(Link, "send", recording):
            for _ in range(_WARM_UP):
                recordings.append((work(), trips[:]))
                trips.clear()
        self._subject, trips = min(recordings, key=lambda each: sum(map(len, each[1])))
        prepared, new = Prepared(), dict[tuple[str, ...], tuple[str, str]]()
        for _ in range(_WARM_UP):
            texts = ["; ".join(prepared.text(each, new) for each in trip) for trip in trips]
        for _, prepare in new.values():
            connection.execute(prepare)
        self._trips = [
            (text, set(_MESSAGE_ID.findall(text)), any("SKIP LOCKED" in e.sql for e in trip))
            for text, trip in zip(texts, trips, strict=True)
        ]
        assert any(ids for _, ids, _ in self._trips), "no message was recorded"

    def run(self) -> None:
        """Send the recorded SQL, with new message ids and the task that it selects."""
        current = self._subject
        for text, ids, selects_task in self._trips:
            sql = text.replace(f"'{self._subject}'", f"'{current}'")
            for each in ids:
                sql = sql.replace(each, new_id())
            cursor = self._connection.execute(sql, prepare=False)
            rows = [each.fetchall() for each in cursor.results() if each.description]
            if selects_task:
                current = rows[-1][0][0]


def _repeatable(statements: Sequence[Statement]) -> Iterator[Statement]:
    """Yield the statements without what fits only one call, which can only make them faster.

    A read is checked again but cannot fail, and the queries for `bus.jsonl` are left out.
    """
    for each in statements:
        if not each.sql.startswith("SET LOCAL agentbus.token"):
            yield Statement(each.sql.replace("SELECT bus_require(", "SELECT ("), each.params)
        if each == COMMIT:
            return
