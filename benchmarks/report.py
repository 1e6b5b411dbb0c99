"""Define a measured figure with its target, and format figures as a table."""

from __future__ import annotations

import os
import platform
import sqlite3
import time
from collections.abc import Callable
from typing import NamedTuple

from tabulate import tabulate


class Figure(NamedTuple):
    """A figure is one measurement. `value` is compared with `at_most` or `at_least`."""

    work: str
    ours: str
    reference: str
    value: float
    unit: str = "x"
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        too_low = self.at_least is not None and self.value < self.at_least
        return not (too_high or too_low)

    @property
    def target(self) -> str:
        if self.at_most is not None:
            return f"at most {self.at_most:g}{self.unit}"
        return "" if self.at_least is None else f"at least {self.at_least:g}{self.unit}"


def seconds_for(work: Callable[[], object]) -> float:
    """Call `work`, and return how many seconds it took."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def table(figures: list[Figure]) -> str:
    """Return the figures as a Markdown table, followed by a description of the machine."""
    rows = [
        (
            *(each.work, each.ours, each.reference, f"{each.value:.2f}{each.unit}", each.target),
            ("met" if each.met else "MISSED") if each.target else "",
        )
        for each in figures
    ]
    headers = ("Work", "agentbus", "Reference", "Result", "Target", "")
    machine = (
        f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, "
        f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}"
    )
    return f"{tabulate(rows, headers, tablefmt='github', disable_numparse=True)}\n\n{machine}"
