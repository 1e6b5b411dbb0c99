"""Compare whole commands on a bus of a million messages with those on one of ten thousand."""

from __future__ import annotations

from pathlib import Path
from statistics import median

from agentbus import Bus
from benchmarks.history import cost, filled
from benchmarks.report import Figure

ROUNDS = 15
COMMANDS = (("send", "x", "--to", "agent-1"), ("poll", "--as", "agent-1"), ("status",), ("agents",))


def measure(folder: Path) -> list[Figure]:
    """Time the commands with nothing acked, which is the worst case for the unacked counts."""
    buses = [filled(folder / str(count), count) for count in (10_000, 1_000_000)]
    for place in buses:
        for number in range(7):
            with Bus.open(place, f"agent-{number}") as bus:
                bus.heartbeat()
    figures = []
    for command in COMMANDS:
        rounds = [[cost(place, *command) for place in buses] for _ in range(ROUNDS)]
        for part, (what, scale, unit) in enumerate((("time", 1000, "ms"), ("memory", 1, "MB"))):
            small, large = (median(each[side][part] for each in rounds) * scale for side in (0, 1))
            figures.append(
                Figure(
                    f"`agentbus {command[0]}` at 1,000,000 messages: {what}",
                    f"{large:.0f} {unit}",
                    f"at 10,000: {small:.0f} {unit}",
                    large / small,
                    at_most=1.3,
                )
            )
    return figures
