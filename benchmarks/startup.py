"""Compare the most frequent commands, as whole processes, with a minimal Python script."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from unittest import mock

from agentbus import Bus
from benchmarks.report import Figure

ROUNDS = 60
AGENTBUS = str(Path(sys.executable).with_name("agentbus"))
PAYLOAD = json.dumps({"text": "x" * 188})  # This is 200 bytes long.

BARE_SCRIPT = """\
import os, sqlite3, sys, time
import orjson

db = sqlite3.connect(sys.argv[1], timeout=5)
db.execute("PRAGMA synchronous = NORMAL")
db.execute(
    "INSERT INTO messages (id, ts_ms, from_agent, to_agent, type, payload) "
    "VALUES (?, ?, 'a', 'b', 'note', ?)",
    (os.urandom(16).hex(), int(time.time() * 1000), orjson.dumps({"text": "x" * 188}).decode()),
)
db.commit()
db.close()
"""


def bare_script(folder: Path) -> list[str]:
    """Return a command that imports sqlite3 and orjson, and inserts one row into its own bus."""
    Bus.init(folder / "bare").close()
    (folder / "bare.py").write_text(BARE_SCRIPT)
    return [sys.executable, str(folder / "bare.py"), str(folder / "bare" / "bus.db")]


def timed(argv: list[str], cwd: str | Path, stdin: bytes = b"") -> float:
    """Run a command, and return how many milliseconds it took."""
    started = time.perf_counter()
    subprocess.run(argv, cwd=cwd, input=stdin, stdout=subprocess.DEVNULL, check=True)
    return (time.perf_counter() - started) * 1000


def worker_at_work(folder: Path) -> str:
    """Create a repository with settings and a started task, and return the task's worktree."""
    repository = folder / "repository"
    identity = ("-c", "user.name=bench", "-c", "user.email=bench@example.invalid")
    subprocess.run(["git", "init", "-q", "-b", "main", repository], check=True)
    subprocess.run(
        ["git", *identity, "commit", "-q", "--allow-empty", "-m", "Start"],
        cwd=repository,
        check=True,
    )
    with Bus.init(repository / ".worker-state") as bus:
        with open(Path(bus.folder, "config.toml"), "a") as config:
            config.write('merge.check = "make test"\n')
        worktree = bus.spawn("job", into="main").worktree or ""
    timed([AGENTBUS, "start"], worktree)
    return worktree


def measure(folder: Path) -> list[Figure]:
    bare, worktree = bare_script(folder), worker_at_work(folder)
    with Bus.open(Path(worktree).parent.parent) as bus:
        seq = bus.export()
    times: dict[str, list[float]] = defaultdict(list)
    # The script runs before every command, so that a busy moment on the machine slows both.
    for _ in range(ROUNDS):
        seq += 1
        for arguments in (
            ["send", "--to", "worker-job", "--payload", PAYLOAD],
            ["poll"],
            ["ack", str(seq)],
            ["heartbeat", "--progress", "0.5"],
            ["claim", "key"],
            ["renew", "key"],
            ["release", "key"],
        ):
            times[f"before {arguments[0]}"].append(timed(bare, worktree))
            times[arguments[0]].append(timed([AGENTBUS, *arguments], worktree))
    return [_against_broker(folder, worktree)] + [
        Figure(
            f"`agentbus {name}`, whole process",
            f"{(ours := median(times[name])):.0f} ms",
            f"script {(script := median(times[f'before {name}'])):.0f} ms",
            ours / script,
            at_most=1.3,
        )
        for name in times
        if not name.startswith("before")
    ]


def _against_broker(folder: Path, worktree: str) -> Figure:
    broker = [str(Path(AGENTBUS).with_name("broker")), "-d", str(folder), "write", "q", PAYLOAD]
    send = [AGENTBUS, "send", "--to", "worker-job", "--payload", PAYLOAD]
    with mock.patch.dict(os.environ, BROKER_SYNC_MODE="NORMAL"):
        pairs = [(timed(send, worktree), timed(broker, worktree)) for _ in range(ROUNDS)]
    ours, theirs = (median(each) for each in zip(*pairs, strict=True))
    work = "`agentbus send`, whole process: times faster"
    return Figure(
        work, f"{ours:.0f} ms", f"`broker write` {theirs:.0f} ms", theirs / ours, at_least=2.5
    )
