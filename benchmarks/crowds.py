"""Measure how soon a waiting process wakes, what waiting costs, and 32 writers at once."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from agentbus import Bus, BusyError
from benchmarks import peers
from benchmarks.peers import PAYLOAD
from benchmarks.report import Figure

WAKES = 200
WRITERS = 32
WRITES = 16_000
_context = multiprocessing.get_context("fork")  # Fork only while no database is open.


def measure(folder: Path) -> list[Figure]:
    return [*_waking(folder), *_writing(folder)]


@contextmanager
def _running(target: Callable[..., None], *each: tuple[Any, ...]) -> Iterator[list[BaseProcess]]:
    """Run `target` in one process for each tuple of arguments, and kill them after the block."""
    children: list[BaseProcess] = [_context.Process(target=target, args=args) for args in each]
    try:
        for child in children:
            child.start()
        yield children
    finally:
        for child in children:
            child.kill()
            child.join()


def _wait(folder: Path, agent: str, results: Any) -> None:
    with Bus.open(folder, agent) as bus:
        results.put(0)
        while True:
            for message in bus.poll(wait=3600):
                results.put(time.perf_counter())
                bus.ack(message.seq)


def _watch(folder: Path, results: Any) -> None:
    import simplebroker

    queue = peers.simplebroker(folder)
    results.put(0)
    simplebroker.QueueWatcher(queue, lambda *_: results.put(time.perf_counter())).run_forever()


def _delay_ms(send: Callable[[], object], results: Any) -> float:
    """Return the median milliseconds from a call of `send` until the waiter has the message."""
    delays = []
    for _ in range(WAKES):
        time.sleep(0.02)
        started = time.perf_counter()
        send()
        delays.append(results.get() - started)
    return float(median(delays)) * 1000


def _waking(folder: Path) -> Iterator[Figure]:
    results = _context.SimpleQueue()
    with _running(_watch, (folder / "broker", results)):
        results.get()
        broker = peers.simplebroker(folder / "broker")
        reference = f"SimpleBroker {_delay_ms(lambda: broker.write(peers.TEXT), results):.1f} ms"
        broker.close()
    for others in (0, 100):
        place = folder / f"wake-{others}"
        Bus.init(place).close()
        names = ["b", *(f"other-{n}" for n in range(others))]
        with _running(_wait, *((place, name, results) for name in names)) as waiters:
            for _ in names:
                results.get()
            with Bus.open(place) as bus:
                ms = _delay_ms(lambda: bus.send("note", PAYLOAD, to="b"), results)
            work = f"From `send` to a waiter, with {others} others waiting"
            yield Figure(work, f"{ms:.2f} ms", reference, ms, " ms", at_most=1)
            if not others:
                yield _idle(psutil.Process(waiters[0].pid))


def _idle(waiter: psutil.Process, seconds: int = 10) -> Figure:
    before = sum(waiter.cpu_times()[:2])
    time.sleep(seconds)
    percent = (sum(waiter.cpu_times()[:2]) - before) / seconds * 100
    return Figure("An idle waiter's CPU", f"{percent:.1f}%", "", percent, "%", at_most=0.5)


def _write(folder: Path, count: int, gate: Any, results: Any) -> None:
    worst, errors = 0.0, 0
    with Bus.open(folder, "b") as bus:
        gate.wait()
        for _ in range(count):
            started = time.perf_counter()
            try:
                bus.send("note", PAYLOAD, to="b")
            except BusyError:
                errors += 1
            worst = max(worst, time.perf_counter() - started)
        results.put((worst, errors))
        gate.wait()


def _write_at_once(folder: Path, writers: int) -> tuple[float, float, int]:
    """Return the messages a second, the longest send in seconds, and the number of lock errors."""
    Bus.init(folder).close()
    gate, results = _context.Barrier(writers + 1), _context.SimpleQueue()
    with _running(_write, *[(folder, WRITES // writers, gate, results)] * writers):
        gate.wait()
        started = time.perf_counter()
        waits, errors = zip(*(results.get() for _ in range(writers)), strict=True)
        return WRITES / (time.perf_counter() - started), max(waits), sum(errors)


def _writing(folder: Path) -> list[Figure]:
    rounds = [[_write_at_once(folder / f"{n}-{r}", n) for n in (1, WRITERS)] for r in range(3)]
    one, many = (median(each[side][0] for each in rounds) for side in (0, 1))
    worst, errors = max(each[1][1] for each in rounds), sum(each[1][2] for each in rounds)
    work = f"{WRITERS} writer processes"
    return [
        Figure(
            f"{work}: rate", f"{many:,.0f}/s", f"one writer {one:,.0f}/s", many / one, at_least=0.7
        ),
        Figure(f"{work}: worst wait", f"{worst:.2f} s", "", worst, " s", at_most=1),
        Figure(f"{work}: lock errors", str(errors), "", errors, "", at_most=0),
    ]
