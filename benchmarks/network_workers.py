"""Let worker processes take and finish empty tasks through a proxy, with us or procrastinate."""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import procrastinate
import psycopg
from psycopg_pool import AsyncConnectionPool

from agentbus import AgentBusError, Bus
from scripts.delay_proxy import Proxy
from scripts.postgres import Postgres

SECONDS = 12
QUEUED = 10_000  # 24 workers cannot finish these in time, even at two round trips for each.
_TIMEOUT_SECONDS = 120
WaitForStart = Callable[[], object]


class Run(NamedTuple):
    """This is what all the workers of one measurement did."""

    per_second: float
    round_trips_per_task: float
    errors: list[str]
    not_once: int
    """This many tasks were taken, and were not done exactly once."""


class _Report(NamedTuple):
    taken: list[str]
    errors: list[str]
    ended_at: float


def run_agentbus(folder: Path, server: Postgres, proxy: Proxy, workers: int) -> Run:
    """Measure workers that call `next` and `done`, on a new bus in this state folder."""
    schema = f"workers_{workers}"
    with mock.patch.dict(os.environ, AGENTBUS_DB_URI=server.uri, AGENTBUS_DB_SCHEMA=schema):
        with Bus.init(folder) as bus:
            bus.add_many(({"task": f"t{n}"} for n in range(QUEUED)), worktree=False, review=False)
        touched = (
            f"SELECT task_id, state = 'COMPLETED' AND attempts = 1 FROM {schema}.bus_tasks "
            "WHERE attempts > 0"
        )
        return _run(server, proxy, partial(_agentbus_worker, folder, proxy.uri), workers, touched)


def _agentbus_worker(folder: Path, uri: str, wait_for_start: WaitForStart) -> _Report:
    os.environ["AGENTBUS_DB_URI"] = uri
    taken, errors = [], []
    with Bus.open(folder, f"worker-{os.getpid()}", on_warning=lambda _: None) as bus:
        wait_for_start()
        deadline, task = time.monotonic() + SECONDS, None
        while time.monotonic() < deadline:
            try:
                if not task:  # Otherwise `done` has failed, and is tried again.
                    if not (task := bus.next()):
                        errors.append("`next` found no task in a full queue")
                        continue
                    taken.append(task.name)
                bus.done(task.name)
                task = None
            except AgentBusError as error:
                errors.append(error.message)
        return _Report(taken, errors, time.monotonic())


def run_procrastinate(server: Postgres, proxy: Proxy, workers: int, *, tuned: bool) -> Run:
    """Measure one process for each worker, since one worker fetches its jobs one at a time.

    The default pool checks each connection, and sends BEGIN and COMMIT on their own. With `tuned`,
    the pool does neither, so each statement takes one round trip.
    """
    schema = f"procrastinate_{workers}_{'tuned' if tuned else 'default'}"
    options = {"options": f"-c search_path={schema}"}
    with psycopg.connect(server.uri) as connection:
        connection.execute(f"CREATE SCHEMA {schema}")
    connector = procrastinate.SyncPsycopgConnector(conninfo=server.uri, kwargs=options)
    with procrastinate.App(connector=connector).open() as app:
        app.schema_manager.apply_schema()
        app.configure_task("note").batch_defer(*({"number": n} for n in range(QUEUED)))
    touched = (
        f"SELECT args->>'number', status = 'succeeded' AND attempts = 1 "
        f"FROM {schema}.procrastinate_jobs WHERE status <> 'todo'"
    )

    def worker(wait_for_start: WaitForStart) -> _Report:
        return asyncio.run(_procrastinate_worker(proxy.uri, options, tuned, wait_for_start))

    return _run(server, proxy, worker, workers, touched)


async def _procrastinate_worker(
    uri: str, options: dict[str, str], tuned: bool, wait_for_start: WaitForStart
) -> _Report:
    taken, errors = [], []

    async def note(number: int) -> None:
        taken.append(str(number))

    factory = _tuned_pool if tuned else AsyncConnectionPool
    connector = procrastinate.PsycopgConnector(pool_factory=factory, conninfo=uri, kwargs=options)
    app = procrastinate.App(connector=connector)
    app.task(name="note")(note)
    async with app.open_async():
        wait_for_start()
        with suppress(TimeoutError):  # A cancelled worker first finishes its job.
            await asyncio.wait_for(app.run_worker_async(install_signal_handlers=False), SECONDS)
            errors.append("the worker stopped early")
        return _Report(taken, errors, time.monotonic())


def _tuned_pool(*, check: object, **settings: Any) -> AsyncConnectionPool:
    return AsyncConnectionPool(configure=lambda each: each.set_autocommit(True), **settings)


def _run(
    server: Postgres,
    proxy: Proxy,
    worker: Callable[[WaitForStart], _Report],
    workers: int,
    touched: str,
) -> Run:
    """Time the workers from when all have connected until the last has ended.

    The query `touched` lists each task that was started, and whether its first attempt finished it.
    """
    with psycopg.connect(server.uri, autocommit=True) as connection:
        connection.execute("ANALYZE; CHECKPOINT")  # Neither should come during a measurement.
    context = multiprocessing.get_context("fork")
    gate, queue = context.Barrier(workers + 1, timeout=_TIMEOUT_SECONDS), context.Queue()

    def report() -> None:
        queue.put(worker(lambda: (gate.wait(), gate.wait())))

    children = [context.Process(target=report, daemon=True) for _ in range(workers)]
    for child in children:
        child.start()
    gate.wait()
    before, started = proxy.round_trips(), time.monotonic()
    gate.wait()
    reports: list[_Report] = [queue.get(timeout=_TIMEOUT_SECONDS) for _ in children]
    round_trips = proxy.round_trips() - before
    for child in children:
        child.join()
    with psycopg.connect(server.uri) as connection:
        finished: dict[str, bool] = dict(connection.execute(touched).fetchall())
    taken = Counter(name for each in reports for name in each.taken)
    once = sum(taken[name] == 1 and finished[name] for name in finished)
    return Run(
        per_second=once / (max(each.ended_at for each in reports) - started),
        round_trips_per_task=round_trips / max(once, 1),
        errors=[error for each in reports for error in each.errors],
        not_once=len(taken.keys() | finished.keys()) - once,
    )
