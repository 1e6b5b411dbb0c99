"""Compare the relay and its replay with direct calls to the practice hub."""

from __future__ import annotations

import time
import tracemalloc
from pathlib import Path
from statistics import median

import httpx

from agentbus import Outbox
from agentbus.bus.sending import new_id
from agentbus.relay.local_servers import LocalServers
from benchmarks.report import Figure, seconds_for

ROUNDS = 500
BACKLOG = 10_000
EVENT = {"summary": "x" * 150, "event_type": "note", "author": "bench"}


def post(http: httpx.Client, url: str, expected: int) -> float:
    """Post one event, check the status of the answer, and return the milliseconds it took."""
    started = time.perf_counter()
    answer = http.post(f"{url}/progress/", json=EVENT, headers={"Idempotency-Key": new_id()})
    assert answer.status_code == expected, answer.text
    return (time.perf_counter() - started) * 1000


def queue(outbox: Outbox, count: int) -> None:
    """Put `count` writes in the outbox."""
    for _ in range(count):
        outbox.enqueue("POST", "/progress/", EVENT)


def peak_of_replay(outbox: Outbox, url: str, count: int) -> float:
    """Queue `count` writes, and return the peak megabytes allocated while replaying them."""
    queue(outbox, count)
    tracemalloc.start()
    assert outbox.replay(url).sent == count
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(folder: Path) -> list[Figure]:
    with LocalServers(folder) as servers, httpx.Client(trust_env=False) as http:
        hub, relay = servers.hub, servers.relay
        hub.start()
        relay.start()
        pairs = [(post(http, hub.url, 201), post(http, relay.url, 201)) for _ in range(ROUNDS)]
        direct, relayed = map(median, zip(*pairs, strict=True))
        hub.kill()
        receipt = median(post(http, relay.url, 202) for _ in range(ROUNDS))
        relay.kill()
        hub.start()
        with Outbox.init(folder / "backlog") as outbox:
            queue(outbox, BACKLOG)

            def half_the_loop() -> float:
                return sum(post(http, hub.url, 201) for _ in range(BACKLOG // 2)) / 1000

            plain = half_the_loop()
            drain = seconds_for(lambda: outbox.replay(hub.url))
            plain += half_the_loop()
            assert outbox.status().acked == BACKLOG
            small, large = (peak_of_replay(outbox, hub.url, n) for n in (BACKLOG // 4, BACKLOG))
    return [
        Figure("Offline receipt, median", "", "", receipt, " ms", at_most=10),
        Figure(
            "Online write through the relay",
            f"{relayed:.2f} ms",
            f"direct {direct:.2f} ms",
            relayed / direct,
            at_most=3,
        ),
        Figure(
            f"Replay of {BACKLOG:,} appends",
            f"{BACKLOG / drain:,.0f}/s",
            f"httpx loop {BACKLOG / plain:,.0f}/s",
            plain / drain,
            at_least=0.5,
        ),
        Figure(
            "Its peak of allocated memory",
            f"{large:.1f} MB",
            f"a quarter of them {small:.1f} MB",
            large / small,
            at_most=1.3,
        ),
    ]
