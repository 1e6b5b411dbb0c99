"""Measure the bus on a PostgreSQL that is 20 ms away: round trips, and tasks in a second."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import mean
from unittest import mock

from agentbus import Bus
from benchmarks.network_workers import Run, run_agentbus, run_procrastinate
from benchmarks.postgres import send, take_and_finish
from benchmarks.report import Figure
from benchmarks.repositories import repository, run
from benchmarks.startup import AGENTBUS
from scripts import delay_proxy, postgres
from scripts.delay_proxy import Proxy

ROUND_TRIP_MS = 20
WORKERS = 24
CALLS = 40
TASKS = 8
PAUSE_SECONDS = 3
PAUSES = 2
_WARM_UP = 6  # psycopg prepares a statement at its sixth use, which takes one more round trip.


def measure(folder: Path) -> list[Figure]:
    with (
        postgres.running(max_connections="200") as server,
        delay_proxy.running(server, ROUND_TRIP_MS) as proxy,
    ):
        with mock.patch.dict(os.environ, AGENTBUS_DB_URI=proxy.uri):
            figures = [*_library(folder, server, proxy), *_commands(folder, proxy)]
        return [*figures, *_workers(folder, server, proxy)]


def _library(folder: Path, server: postgres.Postgres, proxy: Proxy) -> Iterator[Figure]:
    with Bus.init(folder / "library", "worker") as bus:
        sending = partial(send, bus)
        yield _count("`Bus.send` in a loop", _in_a_loop(proxy, sending), at_most=1)
        yield _count("`Bus.send` after a pause", _after_a_pause(proxy, sending), at_most=1)
        with _another_host_sending(folder / "other", server.uri):
            round_trips = _in_a_loop(proxy, sending)
            senders = {each.sender for each in bus.log(limit=CALLS)}
        assert senders == {"worker", "other"}, senders
        yield _count("`Bus.send` while another host sends", round_trips, at_most=1)

        names = range(_WARM_UP + TASKS + 1)
        bus.add_many(({"task": f"t{n}"} for n in names), worktree=False, review=False)
        round_trips = _in_a_loop(proxy, partial(take_and_finish, bus), TASKS)
        yield _count("`next` and `done`", round_trips, at_most=20)

        assert bus.next()
        work = "a heartbeat of a task's worker"
        yield _count(f"{work} in a loop", _in_a_loop(proxy, bus.heartbeat, TASKS), at_most=2)
        yield _count(f"{work} after a pause", _after_a_pause(proxy, bus.heartbeat), at_most=2)


@contextmanager
def _another_host_sending(folder: Path, uri: str) -> Iterator[None]:
    """Send from a process that bypasses the proxy, so that its round trips are not counted."""
    context = multiprocessing.get_context("fork")
    has_sent, stop = context.Event(), context.Event()

    def keep_sending() -> None:
        os.environ.update(AGENTBUS_DB_URI=uri, AGENTBUS_HOST="other")
        with Bus.init(folder, "other", on_warning=lambda _: None) as bus:
            while not stop.wait(ROUND_TRIP_MS / 2000):
                send(bus)
                has_sent.set()

    child = context.Process(target=keep_sending, daemon=True)
    child.start()
    try:
        assert has_sent.wait(60)
        yield
    finally:
        stop.set()
        child.join()


def _commands(folder: Path, proxy: Proxy) -> Iterator[Figure]:
    """Count for whole processes, which must first connect."""
    with mock.patch.dict(os.environ, AGENTBUS_DB_SCHEMA="commands"):
        root = repository(folder, "true")
        agentbus = partial(run, root, AGENTBUS)

        def drain(*names: str) -> int:
            for name in names:
                agentbus("add", name, "--no-review")
            work = ("work", "--drain", "--", "sh", "-c", 'echo done > "$AGENTBUS_TASK.txt"')
            round_trips = _round_trips(proxy, partial(agentbus, *work))
            assert all((root / f"{name}.txt").exists() for name in names)
            return round_trips

        one, three = drain("a"), drain("b", "c", "d")
        agentbus("add", "held", "--no-worktree")
        agentbus("next", "--as", "worker")
        for words in (("send", "Hello"), ("heartbeat",)):
            round_trips = _round_trips(proxy, partial(agentbus, *words, "--as", "worker"))
            yield _count(f"the command `{words[0]}`, with connecting", round_trips)
        yield _count("`work --drain`, one task from its worktree to its merge", one)
        yield _count("each further task of that `work`", (three - one) / 2)


def _workers(folder: Path, server: postgres.Postgres, proxy: Proxy) -> Iterator[Figure]:
    one, many = (
        [
            run_agentbus(folder / f"workers-{workers}", server, proxy, workers),
            *(run_procrastinate(server, proxy, workers, tuned=each) for each in (True, False)),
        ]
        for workers in (1, WORKERS)
    )
    for theirs in (*one[1:], *many[1:]):
        assert not (theirs.errors or theirs.not_once), theirs
    for work, runs, target in (("1 worker", one, None), (f"{WORKERS} workers", many, 20)):
        round_trips = [each.round_trips_per_task for each in runs]
        yield _beside(f"{work}: round trips for a task", round_trips, "")
        rates = [each.per_second for each in runs]
        yield _beside(f"{work}: tasks at {ROUND_TRIP_MS} ms", rates, "/s", target)
    gains = [a.per_second / b.per_second for a, b in zip(many, one, strict=True)]
    yield _beside(f"{WORKERS} workers against 1", gains, "x", 12)
    yield from _faults(one[0], many[0])


def _faults(*runs: Run) -> Iterator[Figure]:
    errors = [error for each in runs for error in each.errors]
    kinds = "; ".join(sorted(set(errors))) or "none"
    yield Figure("Errors of those workers", kinds, "", len(errors), "", at_most=0)
    not_once = sum(each.not_once for each in runs)
    yield Figure("Their tasks not done exactly once", str(not_once), "", not_once, "", at_most=0)


def _beside(work: str, values: list[float], unit: str, at_least: float | None = None) -> Figure:
    ours, tuned, default = (f"{each:.1f}{unit}" for each in values)
    reference = f"procrastinate {tuned}, with its default pool {default}"
    return Figure(work, ours, reference, values[0], unit, at_least=at_least)


def _count(work: str, round_trips: float, at_most: int | None = None) -> Figure:
    return Figure(
        f"Round trips: {work}", f"{round(round_trips, 2):g}", "", round_trips, "", at_most
    )


def _round_trips(proxy: Proxy, work: Callable[[], object], calls: int = 1) -> int:
    before = proxy.round_trips()
    for _ in range(calls):
        work()
    return proxy.round_trips() - before


def _in_a_loop(proxy: Proxy, work: Callable[[], object], calls: int = CALLS) -> float:
    """Return the mean number of round trips for a call, after the first few."""
    _round_trips(proxy, work, _WARM_UP)
    return _round_trips(proxy, work, calls) / calls


def _after_a_pause(proxy: Proxy, work: Callable[[], object]) -> float:
    """Return the mean number of round trips for a call that follows some idle seconds."""
    counts = []
    for _ in range(PAUSES):
        time.sleep(PAUSE_SECONDS)
        counts.append(_round_trips(proxy, work))
    return mean(counts)
