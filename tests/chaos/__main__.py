"""The long run: `python -m tests.chaos [KILLS [SEED]]`, half of the kills on each engine."""

import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from agentbus import Clock
from scripts import postgres
from tests.chaos import harness
from tests.support import Site, isolate_environment

kills, seed = (*map(int, sys.argv[1:]), *(2000, 1)[len(sys.argv) - 1 :])
isolate_environment()
violations = 0
for engine in ("SQLite", "PostgreSQL"):
    with ExitStack() as stack:
        started, server = time.monotonic(), None
        if engine == "PostgreSQL":
            server = stack.enter_context(postgres.running())
            os.environ |= {"AGENTBUS_DB_URI": server.uri, "AGENTBUS_DB_SCHEMA": "chaos"}
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        site = stack.enter_context(Site(Path(scratch, "project").resolve(), Clock()))
        outcome = harness.run(site.init_repository(), seed, kills // 2, server=server)
        confirmed = {kind: len(each) for kind, each in outcome.told.items() if each}
        print(f"{engine}, seed {seed}, {time.monotonic() - started:.0f} s")
        print(f"  faults: {dict(outcome.faults)}\n  confirmed: {confirmed}")
        hits = {" ".join(aim): count for aim, count in sorted(outcome.hits.items())}
        print(f"  merges hit: {hits}")
        print(f"  tasks: {site.open().fleet().tasks}")
        print(f"  violations: {outcome.violations or 'none'}", flush=True)
        violations += len(outcome.violations)
sys.exit(1 if violations else 0)
