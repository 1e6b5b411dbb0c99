"""Run a whole night on each engine, and exit 1 if it breaks a rule."""

import argparse
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from scripts import delay_proxy, postgres
from tests.night import harness, project
from tests.night.sabotage import SABOTAGE
from tests.support import isolate_environment

ENGINES = {"sqlite": "SQLite", "postgres": "PostgreSQL"}
_CONNECTIONS_PER_WORKER = 8  # A worker has a reviewer, and a killed process's may linger.
_SHOWN_VIOLATIONS = 10


def main():
    full = harness.Size()
    parser = argparse.ArgumentParser(prog="python -m tests.night", description=__doc__)
    parser.add_argument("--engine", choices=ENGINES, help="run on this engine only")
    parser.add_argument("--seed", type=int, default=1, help="1 merges, 2 squashes, 3 rebases")
    parser.add_argument("--tasks", type=_at_least(5), default=full.tasks)
    parser.add_argument("--workers", type=_at_least(2), default=full.workers)
    parser.add_argument("--delay", type=float, default=20, help="the far host's round trip in ms")
    parser.add_argument("--sabotage", choices=SABOTAGE, action="append", default=[])
    parser.add_argument("--keep", action="store_true", help="keep the files of a good night too")
    options = parser.parse_args()
    isolate_environment()
    engines = [options.engine] if options.engine else ENGINES
    return max([_run(engine, options) for engine in engines])


def _at_least(least):
    def number(text):
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"it must be at least {least}")
        return int(text)

    return number


def _run(engine, options):
    size, started = harness.Size(options.tasks, options.workers), time.monotonic()
    folder, shown = Path(tempfile.mkdtemp(prefix="agentbus-night-")).resolve(), set()
    print(f"{ENGINES[engine]}, seed {options.seed} ({project.strategy_of(options.seed)}), {folder}")

    def show(merged):
        if (tenth := merged * 10 // size.tasks) not in shown:
            shown.add(tenth)
            seconds = time.monotonic() - started
            print(f"  {seconds:4.0f} s: {merged} of {size.tasks} tasks are on main", flush=True)

    with ExitStack() as stack:
        given = {"sabotage": options.sabotage, "on_progress": show}
        if engine == "postgres":
            connections = str(100 + _CONNECTIONS_PER_WORKER * size.workers)
            server = stack.enter_context(postgres.running(max_connections=connections))
            proxy = stack.enter_context(delay_proxy.running(server, options.delay))
            given |= {"server": server, "uris": [server.uri, proxy.uri]}
        outcome = harness.run(folder, options.seed, size, **given)
    print(f"  {time.monotonic() - started:4.0f} s: judged")
    print(f"  faults: {dict(sorted(outcome.faults.items()))}\n  work: {outcome.work}")
    for rule, found in outcome.violations.items():
        print(f"  {rule}: {len(found)}", *found[:_SHOWN_VIOLATIONS], sep="\n    ")
    print(f"  violations: {sum(map(len, outcome.violations.values())) or 'none'}", flush=True)
    if outcome.violations or options.keep:
        print(f"  The repositories and each process's output are kept in {folder}.")
    else:
        shutil.rmtree(folder)
    return int(bool(outcome.violations))


if __name__ == "__main__":
    sys.exit(main())
