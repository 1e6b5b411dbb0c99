"""Measure import, export, prune and search at a million messages, each as a whole process."""

from __future__ import annotations

import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median

from agentbus import Bus
from benchmarks.report import Figure, seconds_for
from benchmarks.startup import AGENTBUS

_METER = """
import os, sys, time
started = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - started, usage.ru_maxrss)
sys.exit(status != 0)
"""
_FILL = """
WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < ?1)
INSERT INTO messages (id, ts_ms, from_agent, to_agent, type, payload)
SELECT printf('%012x-0000-7000-8000-%06x', n, abs(random()) % 16777216), 1700000000000 + n,
       'agent-' || (n % 10), CASE WHEN n % 10 THEN 'agent-' || (n % 7) END, 'note',
       json_object('text', printf('the build of module%d has %.165c', n % 5000, 'x'))
FROM numbers
"""


def filled(folder: Path, count: int) -> Path:
    """Create a bus of 200-byte messages for seven agents, a tenth of them broadcasts."""
    with Bus.init(folder) as bus:
        with closing(sqlite3.connect(folder / "bus.db")) as database, database:
            database.execute(_FILL, (count,))
        bus.export()
    return folder


def cost(folder: Path, *arguments: str) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak resident memory in megabytes."""
    # A small process starts the command, because our own child would inherit our peak memory.
    argv = [sys.executable, "-S", "-c", _METER, AGENTBUS, "--dir", str(folder), *arguments]
    seconds, peak = map(float, subprocess.run(argv, check=True, capture_output=True).stdout.split())
    return seconds, peak / (1 << 20 if sys.platform == "darwin" else 1 << 10)


def measure(folder: Path) -> list[Figure]:
    # A small round runs before and after the large one, because the machine's speed drifts.
    first, _ = _round(folder / "first", 100_000)
    large, searches = _round(folder / "large", 1_000_000)
    last, _ = _round(folder / "last", 100_000)
    figures = []
    for name, (seconds, megabytes) in large.items():
        work, before = f"`{name}` of 1,000,000", (first[name][0] + last[name][0]) / 2
        figures += [
            Figure(f"{work}: memory", f"{megabytes:.0f} MB", "", megabytes, " MB", at_most=150),
            Figure(
                f"{work}: time a message",
                f"{seconds:.1f} s",
                f"100,000: {before:.1f} s",
                seconds / before / 10,
                at_most=1.3,
            ),
        ]
    return figures + searches


def _round(folder: Path, count: int) -> tuple[dict[str, tuple[float, float]], list[Figure]]:
    """Return the cost of each command on a bus of `count` messages, and the figures for search."""
    source, copy = filled(folder / "bus", count), str(folder / "copy.jsonl")
    Bus.init(folder / "fresh").close()
    costs = {"export --to": cost(source, "export", "--to", copy, "--inline")}
    costs["import"] = cost(folder / "fresh", "import", copy)
    cost(source, "search", "index")
    searches = []
    with Bus.open(source) as bus:
        for kind, word in (("in 200", "module7"), ("in every", "build")):
            ms = median(seconds_for(partial(bus.search, word)) for _ in range(9)) * 1000
            whole = median(cost(source, "search", word)[0] for _ in range(9)) * 1000
            work = f"`Bus.search` at 1,000,000, a word {kind}"
            searches.append(
                Figure(work, f"{ms:.0f} ms", f"command {whole:.0f} ms", ms, " ms", at_most=100)
            )
    for number in range(7):
        cost(source, "ack", str(count), "--as", f"agent-{number}")
    return costs | {"prune": cost(source, "prune")}, searches
