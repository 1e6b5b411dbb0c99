"""Compare one process's messages a second with other queues', with the live export on."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from unittest import mock

from agentbus import Bus
from agentbus.bus.sending import new_ids
from agentbus.settings import LIVE_EXPORT
from benchmarks import peers
from benchmarks.peers import PAYLOAD, TEXT
from benchmarks.report import Figure, seconds_for

ROUNDS = 9
COUNT = 2000
Work = Callable[[], object]


def measure(folder: Path) -> list[Figure]:
    return [*_sending(folder), *_round_trips(folder), _synced(folder), _batches(folder)]


def _rates(count: int, **contenders: Work) -> dict[str, float]:
    """Return each contender's operations a second. They take turns, so noise affects them all."""
    rounds = [{name: seconds_for(work) for name, work in contenders.items()} for _ in range(ROUNDS)]
    return {name: count / median(each[name] for each in rounds) for name in contenders}


def _against(work: str, rates: dict[str, float], peer: str, least: float | None) -> Figure:
    ours, theirs = rates["agentbus"], rates[peer]
    return Figure(work, f"{ours:,.0f}/s", f"{peer} {theirs:,.0f}/s", ours / theirs, at_least=least)


def _times(step: Work, count: int = COUNT) -> Work:
    """Return a function that calls `step` `count` times."""

    def repeat() -> None:
        for _ in range(count):
            step()

    return repeat


def _sending(folder: Path) -> list[Figure]:
    bare, broker = peers.bare(folder / "bare"), peers.simplebroker(folder / "broker")
    lite = peers.litequeue(folder / "lite")
    with mock.patch.dict(os.environ, {LIVE_EXPORT.variables[0]: "false"}):
        quiet = Bus.init(folder / "quiet", "b")
    with quiet, Bus.init(folder / "send", "b") as bus:
        rates = _rates(
            COUNT,
            agentbus=_times(lambda: bus.send("note", PAYLOAD, to="b")),
            unexported=_times(lambda: quiet.send("note", PAYLOAD, to="b")),
            bare=_times(lambda: bare.execute(peers.INSERT, peers.bare_row())),
            SimpleBroker=_times(lambda: broker.write(TEXT)),
            litequeue=_times(lambda: lite.put(TEXT)),
        )
    targets = {"bare": 0.7, "SimpleBroker": 2, "litequeue": None}
    unexported = rates | {"agentbus": rates["unexported"]}
    return [
        *(_against("`Bus.send`, a commit each", rates, *each) for each in targets.items()),
        _against("`Bus.send` with the live export off", unexported, "bare", None),
    ]


def _through(bus: Bus, count: int, *, ack_each: bool) -> None:
    """Send `count` messages to the bus's own agent, and then poll and ack them."""
    for _ in range(count):
        bus.send("note", PAYLOAD, to=bus.agent)
    while found := bus.poll(100):
        for message in found if ack_each else found[-1:]:
            bus.ack(message.seq)


def _round_trips(folder: Path) -> list[Figure]:
    broker, lite = peers.simplebroker(folder / "broker2"), peers.litequeue(folder / "lite2")

    def by_broker() -> None:
        _times(lambda: broker.write(TEXT))()
        _times(broker.read)()

    def by_litequeue() -> None:
        _times(lambda: lite.put(TEXT))()
        _times(lambda: lite.done(lite.pop().message_id))()

    with Bus.init(folder / "trip", "b") as bus:
        rates = _rates(
            COUNT,
            agentbus=lambda: _through(bus, COUNT, ack_each=True),
            SimpleBroker=by_broker,
            litequeue=by_litequeue,
        )
    work = "Send singly, poll by 100, ack each"
    return [_against(work, rates, peer, 2) for peer in ("SimpleBroker", "litequeue")]


def _synced(folder: Path) -> Figure:
    count, huey = COUNT // 4, peers.huey(folder / "huey")

    def by_huey() -> None:
        _times(lambda: huey.enqueue(TEXT.encode()), count)()
        _times(huey.dequeue, count)()

    with (
        mock.patch.dict(os.environ, AGENTBUS_DURABILITY="full"),
        Bus.init(folder / "full", "b") as bus,
    ):
        rates = _rates(count, agentbus=lambda: _through(bus, count, ack_each=False), huey=by_huey)
    return _against("The same with every commit synced, acking by batch", rates, "huey", 1)


def _batches(folder: Path) -> Figure:
    bare, batch = peers.bare(folder / "bare2"), [{"to": "b", "payload": PAYLOAD}] * 1000

    def by_executemany() -> None:
        now = time.time_ns() // 1_000_000
        bare.execute("BEGIN IMMEDIATE")
        bare.executemany(peers.INSERT, [(id, now, TEXT) for id in new_ids(len(batch))])
        bare.execute("COMMIT")

    with Bus.init(folder / "many", "b") as bus:
        ours = _times(lambda: bus.send_many(batch), 10)
        rates = _rates(10_000, agentbus=ours, executemany=_times(by_executemany, 10))
    return _against("`send_many`, 1,000 a call", rates, "executemany", 0.6)
