"""Measure what a coding agent waits for: a hook with nothing to show, and a send over MCP."""

from __future__ import annotations

import asyncio
import json
import time
from pathlib import Path
from statistics import median

from mcp import Client, StdioServerParameters

from agentbus import Bus
from benchmarks.report import Figure
from benchmarks.startup import AGENTBUS, ROUNDS, bare_script, timed, worker_at_work

SENDS = 500


def measure(folder: Path) -> list[Figure]:
    bare, worktree = bare_script(folder), worker_at_work(folder)
    with Bus.open(Path(worktree).parent.parent, "worker-job") as bus:
        bus.ack(bus.export())
    event = json.dumps({"session_id": "s", "cwd": worktree, "hook_event_name": "PostToolUse"})
    pairs = [
        (timed([AGENTBUS, "hook"], worktree, event.encode()), timed(bare, worktree))
        for _ in range(ROUNDS)
    ]
    hook, script = (median(each) for each in zip(*pairs, strict=True))
    send = asyncio.run(_send(worktree))
    return [
        Figure(
            "An idle hook", f"{hook:.0f} ms", f"script {script:.0f} ms", hook / script, at_most=1
        ),
        Figure("A send through `agentbus mcp`", f"{send:.1f} ms", "", send, " ms", at_most=5),
    ]


async def _send(worktree: str) -> float:
    """Return the median milliseconds of a `send` through the MCP server."""
    times = []
    async with Client(
        StdioServerParameters(command=AGENTBUS, args=["mcp"], cwd=worktree)
    ) as client:
        for _ in range(SENDS):
            started = time.perf_counter()
            result = await client.call_tool("send", {"text": "x" * 188, "to": "orchestrator"})
            times.append((time.perf_counter() - started) * 1000)
            assert not result.is_error
    return median(times)
