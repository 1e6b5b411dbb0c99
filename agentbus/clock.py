"""Provide the clock that tests can replace, and parse and format times and durations."""

from __future__ import annotations

import time
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache

from agentbus.errors import InputError

Duration = float | str
"""A duration is a number of seconds, or text such as `30s`."""

Progress = Callable[[int, int], object]
"""A long job calls this function with the amount that is done and the total amount."""

_UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_MAX_SECONDS = 100 * 365 * 86400
_LAST_TIMESTAMP_MS = 253_402_300_799_999  # This is the end of the year 9999.


class Clock:
    """A Clock tells the time and sleeps. Subclass it to control time in a test."""

    def now_ms(self) -> int:
        """Return the wall-clock time in epoch milliseconds."""
        return time.time_ns() // 1_000_000

    @property
    def is_real(self) -> bool:
        """Return whether `now_ms` is the system's time, and has not been overridden.

        On PostgreSQL, the server's clock is used instead of a real one, since all hosts share it.
        """
        return type(self).now_ms is Clock.now_ms

    def awake_ms(self) -> int:
        """Return a time in milliseconds that never jumps, and stops while the machine sleeps."""
        return time.monotonic_ns() // 1_000_000

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


@lru_cache(maxsize=1)
def iso(ms: int) -> str:
    """Format epoch milliseconds as ISO 8601 in UTC, clamped to the years 1970 to 9999."""
    if not 0 <= ms <= _LAST_TIMESTAMP_MS:
        ms = 0 if ms < 0 else _LAST_TIMESTAMP_MS
    return f"{_iso_second(ms // 1000)}.{ms % 1000:03d}Z"


@lru_cache(maxsize=1)
def _iso_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def seconds(duration: Duration) -> float:
    """Return a duration in seconds. Raise InputError if it is not a valid duration."""
    value = _parse_duration(duration) if isinstance(duration, str) else duration
    if not isinstance(value, int | float) or not 0 <= value <= _MAX_SECONDS:
        raise InputError(
            f"{duration!r} is not a duration",
            "Write it like 500ms, 30s, 5m, 2h or 7d, up to 100 years. A bare number is seconds.",
        )
    return float(value)


def positive_seconds(duration: Duration) -> float:
    """Return a duration in seconds. Raise InputError unless it is at least a millisecond."""
    value = seconds(duration)
    if value < 0.001:
        raise InputError(f"the duration {duration!r} is too short", "Give 1ms or more.")
    return value


def _parse_duration(text: str) -> float | None:
    text = text.strip()
    number = text.rstrip("smhd")
    unit = _UNIT_SECONDS.get(text[len(number) :] or "s")
    if unit is None or not (number.isascii() and number.replace(".", "", 1).isdigit()):
        return None
    return float(number) * unit


def moment_ms(since: Duration, now_ms: int) -> int:
    """Return the time that `since` names, in epoch milliseconds.

    A duration means that long ago. An ISO 8601 time is local time, unless it has a zone.
    """
    if not isinstance(since, str) or _parse_duration(since) is not None:
        return now_ms - round(seconds(since) * 1000)
    try:
        return round(datetime.fromisoformat(since).timestamp() * 1000)
    except (ValueError, OverflowError):
        raise InputError(
            f"{since!r} is neither a duration nor a time",
            "Write it like 10m, or 2026-01-10T14:00:00Z.",
        ) from None


def exponential_backoff(first: float, attempts: int, longest: float) -> float:
    """Return the seconds to wait after `attempts` failed attempts.

    The wait starts at `first`, and doubles up to `longest`. If `first` is the greater of the two,
    every wait is `first`.
    """
    return min(first * 2.0 ** min(attempts - 1, 30), max(first, longest))


def brief(elapsed: float) -> str:
    """Format seconds for people, rounded down to the largest unit that fits, such as "3h"."""
    unit = next((unit for unit in "dhm" if elapsed >= _UNIT_SECONDS[unit]), "s")
    return f"{max(0, int(elapsed // _UNIT_SECONDS[unit]))}{unit}"
