"""Run the named benchmarks, or all of them, and exit with status 1 if a target is missed."""

from __future__ import annotations

import compileall
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import agentbus
from agentbus import settings
from benchmarks.report import Figure, table

BENCHMARKS = (
    *("startup", "throughput", "crowds", "scale"),
    *("agents", "queue", "plans", "merges", "relay", "history", "postgres", "network"),
)

# pip does this on install, but not for a checkout, and PYTHONDONTWRITEBYTECODE may be set.
compileall.compile_dir(agentbus.__path__[0], quiet=1)
settings.forget_environment()
figures: list[Figure] = []
for benchmark in sys.argv[1:] or BENCHMARKS:
    print(f"measuring {benchmark}", file=sys.stderr)
    with tempfile.TemporaryDirectory(prefix="agentbus-bench-") as scratch:
        figures += import_module(f"benchmarks.{benchmark}").measure(Path(scratch))
print(table(figures))
sys.exit(0 if all(figure.met for figure in figures) else 1)
