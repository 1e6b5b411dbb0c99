"""Measure taking a task from a long queue, and how soon an idle worker starts a new task."""

from __future__ import annotations

import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from agentbus import Bus
from benchmarks.report import Figure, seconds_for
from benchmarks.startup import AGENTBUS

TAKES = 300
STARTS = 40


def measure(folder: Path) -> list[Figure]:
    return [_next(folder), _idle_start(folder)]


def _next(folder: Path) -> Figure:
    with ExitStack() as stack:
        buses = [stack.enter_context(_queue(folder, size)) for size in (1000, 100_000)]
        times: list[list[float]] = [[], []]
        for _ in range(TAKES):
            for bus, taken in zip(buses, times, strict=True):
                taken.append(seconds_for(bus.next) * 1000)
                bus.done(bus.agents()[0].task)
    short, long = map(median, times)
    work = "`next` at 100,000 queued tasks"
    return Figure(work, f"{long:.2f} ms", f"at 1,000: {short:.2f} ms", long / short, at_most=1.5)


def _queue(folder: Path, size: int) -> Bus:
    """Create a queue in which half the tasks outrank the ready ones but cannot start.

    Those tasks wait for a dependency, or for another task with their key.
    """
    bus = Bus.init(folder / str(size), "worker")
    bus.add("gate", key="serial", worktree=False)
    bus.pause("gate")
    kinds: list[dict[str, object]] = [
        {"after": "gate", "priority": 9},
        {"key": "serial", "priority": 9},
        {"priority": 1},
        {"priority": 0},
    ]
    bus.add_many(
        ({"task": f"t{n}", **kinds[n % 4]} for n in range(size)), worktree=False, review=False
    )
    return bus


def _idle_start(folder: Path) -> Figure:
    """Measure the time from a call of `add` until the worker's command writes to a pipe."""
    delays = []
    with Bus.init(folder / "idle") as bus:
        pipe = folder / "pipe"
        subprocess.run(["mkfifo", pipe], check=True)
        work = [AGENTBUS, "--dir", bus.folder, "work", "--", "sh", "-c", f"echo > {pipe}"]
        with subprocess.Popen(work, cwd=folder, stdout=subprocess.PIPE) as worker:
            assert worker.stdout
            for n in range(STARTS + 1):
                time.sleep(0.1)
                started = time.perf_counter()
                bus.add(f"t{n}", worktree=False, review=False)
                pipe.read_bytes()
                delays.append((time.perf_counter() - started) * 1000)
                worker.stdout.readline()
            worker.terminate()
    delay = median(delays[1:])
    work_done = "From `add` to an idle worker's command"
    return Figure(work_done, f"{delay:.0f} ms", "", delay, " ms", at_most=50)
