"""Put a report's figures into words, for the terminal, for Markdown and for the dashboard."""

from __future__ import annotations

import time

from agentbus.errors import counted, some_of
from agentbus.tasks.views import diffs
from agentbus.tasks.views.lost_time import LostTime
from agentbus.tasks.views.needs import Need
from agentbus.tasks.views.report import MergedTask, Report

MERGED_COLUMNS = ("Task", "Size", "Time", "Reviews", "Used")

_STATES = {
    "account": "cannot work",
    "target_red": "is red",
    "failed": "failed",
    "blocked": "is blocked",
    "review": "waits for review",
    "merge_refused": "could not be merged",
    "pull_request": "is approved",
    "unattended": "has no worker",
    "cancelled": "is cancelled",
    "merge": "waits for its merge",
    "paused": "is paused",
    "queued": "has stopped",
}
_CAUSES = {
    "limit": "was at its limit",
    "account": "had no login or credit",
    "target_red": "was red",
}


def period(report: Report) -> str:
    """Return the report's period in local time, such as "Jan 9 08:00 to Jan 10 08:00"."""
    moments = (time.localtime(max(0, ms) / 1000) for ms in (report.since_ms, report.until_ms))
    return " to ".join(time.strftime(f"%b {each.tm_mday} %H:%M", each) for each in moments)


def headline(need: Need) -> str:
    """Return what is the matter, such as "login failed, and holds up 2 tasks"."""
    held = f", and holds up {counted(need.holds_up, 'task')}" if need.holds_up else ""
    return f"{need.subject} {_STATES[need.kind]}{held}"


def needs_title(report: Report) -> str:
    """Return the line above the needs."""
    return f"Needs you: {len(report.needs):,}" if report.needs else "Nothing needs you."


def merged_title(report: Report) -> str:
    """Return the line above the merged tasks."""
    return f"Merged: {merged_summary(report)}" if report.merged else "Nothing was merged."


def merged_summary(report: Report) -> str:
    """Return the totals of the merged tasks, such as "12 tasks, +340 -21"."""
    insertions, deletions = report.size
    unknown = sum(each.files is None and each.target is not None for each in report.merged)
    without = f", without {unknown:,} whose commits are not in this clone" if unknown else ""
    gone = [each.task for each in report.merged if each.left_target]
    lost = f". The target no longer has the merge of {some_of(gone)}" if gone else ""
    return f"{counted(len(report.merged), 'task')}, +{insertions:,} -{deletions:,}{without}{lost}"


def merged_cells(merged: MergedTask) -> tuple[str, ...]:
    """Return a task's row under `MERGED_COLUMNS`."""
    size = "-"
    if merged.files is not None:
        size = diffs.size_text(merged.files, merged.insertions or 0, merged.deletions or 0)
    used = merged.usage.text if merged.usage.tokens or merged.usage.cost_usd else "-"
    return merged.task, size, duration(merged.seconds), str(merged.reviews or "-"), used


def totals(report: Report) -> list[str]:
    """Return a sentence each for the usage, the lost time and the open tasks, if there are any."""
    lines = []
    if clients := report.usage_by_client:
        parts = (
            f"{name} {used.text}" + (", cost unknown" if used.cost_usd is None else "")
            for name, used in clients.items()
        )
        lines.append(f"Used, merged or not: {'; '.join(parts)}")
    if report.lost:
        lines.append(f"Time lost: {'; '.join(map(_lost, report.lost))}")
    if report.open:
        lines.append(
            "Still open: " + ", ".join(f"{n:,} {state}" for state, n in report.open.items())
        )
    return lines


def duration(seconds: float) -> str:
    """Return a time in its two largest units, such as "1h 05m"."""
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours}h {minutes:02}m"
    return f"{minutes}m {rest:02}s" if minutes else f"{rest}s"


def _lost(lost: LostTime) -> str:
    times = f" ({lost.times:,} times)" if lost.times > 1 else ""
    cause = _CAUSES.get(lost.cause, "was on hold")
    return f"{lost.subject} {cause} for {duration(lost.seconds)}{times}"
