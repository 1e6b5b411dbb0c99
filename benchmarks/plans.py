"""Measure what a task of a large plan costs, against one of a small plan."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from agentbus import Bus
from benchmarks.report import Figure, seconds_for

SIZES = (1000, 10_000)
RUNS = 3


def measure(folder: Path) -> list[Figure]:
    return [
        *_figures(folder / "checklist", "a checklist", _checklist),
        *_figures(folder / "beads", "a beads file", _beads),
    ]


def _figures(folder: Path, what: str, write: Callable[[int], str]) -> list[Figure]:
    """Add each plan to a new bus and then again, by the command and by the library."""
    works = (f"`add --plan` of {what}", f"`Bus.add_plan` of {what}", "The same plan again")
    times: dict[tuple[str, int], list[float]] = {(w, size): [] for w in works for size in SIZES}
    for run in range(RUNS):
        for size in SIZES:
            text, other = write(size), folder / f"{run}-{size}-command"
            Bus.init(other).close()
            argv = [sys.executable, "-m", "agentbus", "--dir", str(other), "add", "--no-worktree"]
            argv += ["--plan", "-"]
            command = partial(
                subprocess.run, argv, input=text.encode(), capture_output=True, check=True
            )
            with Bus.init(folder / f"{run}-{size}") as bus:
                add = partial(bus.add_plan, text, worktree=False)
                calls: list[Callable[[], object]] = [command, add, add]
                for work, call in zip(works, calls, strict=True):
                    times[work, size].append(seconds_for(call) / size * 1000)
    figures = []
    for work in works:
        small, large = (median(times[work, size]) for size in SIZES)
        ours, reference = f"{large:.2f} ms", f"at 1,000: {small:.2f} ms"
        title = f"{work}, for each of 10,000 tasks"
        figures.append(Figure(title, ours, reference, large / small, at_most=1))
    return figures


def _checklist(size: int) -> str:
    """Return one long chain, followed by two large groups that each run side by side."""
    lines = ["# Port the modules", "Keep the public names."]
    for n in range(size):
        if n in (size // 2, size * 3 // 4):
            lines.append(f"## From module {n}")
        lines.append(f"- [ ] {'[P] ' * (n >= size // 2)}Port module {n}\n  Test it too.")
    return "\n".join(lines)


def _beads(size: int) -> str:
    """Return issues that each wait for two earlier ones."""
    issues = (
        {
            "id": f"port-{n}",
            "title": f"Port module {n}",
            "status": "open",
            "priority": n % 4,
            "dependencies": [
                {"depends_on_id": f"port-{other}", "type": "blocks"}
                for other in ((n - 1, n // 2) if n else ())
            ],
        }
        for n in range(size)
    )
    return "\n".join(map(json.dumps, issues))
