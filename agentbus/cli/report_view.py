"""Format a report for one screen of a terminal, or whole as Markdown."""

from __future__ import annotations

import re
from collections import Counter

from agentbus.cli.output import inline
from agentbus.cli.render import shorten, table, tally
from agentbus.tasks.views import report_text
from agentbus.tasks.views.needs import Need
from agentbus.tasks.views.report import Report

_FRAME_LINES = 9
"""The titles, the blank lines and the notices of what is left out take this many lines."""
_FEWEST_MERGED = 3
_LONGEST_REASON = 2000


def screen(report: Report, width: int, height: int) -> str:
    """Return the report in at most `height` lines. The needs get their room first."""
    needs, merged, totals = report.needs, report.merged, report_text.totals(report)
    room = height - _FRAME_LINES - len(totals)
    shown = needs[: max(1, (room - min(len(merged), _FEWEST_MERGED)) // 2)]
    lines = [f"From {report_text.period(report)}", "", report_text.needs_title(report)]
    for need in shown:
        reason = " ".join(need.reason[:_LONGEST_REASON].split())
        headline = report_text.headline(need)
        lines.append(shorten(inline(f"  {headline}: {reason}"), max(width, len(headline) + 40)))
        lines.append(inline(f"    {need.command}" + (f"; then {need.then}" if need.then else "")))
    lines += _left_out(len(needs) - len(shown), tally(Counter(e.kind for e in needs[len(shown) :])))
    lines += ["", report_text.merged_title(report)]
    if rows := merged[: max(1, room - 2 * len(shown))]:
        headers = [each.upper() for each in report_text.MERGED_COLUMNS]
        listed = table(headers, map(report_text.merged_cells, rows))
        lines += [f"  {each}" for each in listed.split("\n")]
    lines += _left_out(len(merged) - len(rows), "later ones")
    return "\n".join([*lines, "", *map(inline, totals)])


def _left_out(count: int, what: str) -> list[str]:
    return [f"  and {count:,} more ({what}): see `agentbus report --markdown`"] if count else []


def markdown(report: Report) -> str:
    """Return the whole report. Users' text in it stays text."""
    blocks = [f"# agentbus report, {report_text.period(report)}", "## Needs you"]
    blocks.append("\n".join(map(_need_item, report.needs)) or "Nothing.")
    blocks += ["## Merged", _escaped(report_text.merged_summary(report))]
    if report.merged:
        headers = (*report_text.MERGED_COLUMNS, "Commit", "Description")
        rows = [
            (*report_text.merged_cells(e), (e.merge_commit or "-")[:12], _title(e.description))
            for e in report.merged
        ]
        cells = [headers, ["---"] * len(headers), *(map(_escaped, row) for row in rows)]
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in cells))
    if totals := report_text.totals(report):
        blocks += ["## Totals", "\n".join(f"- {_escaped(each)}" for each in totals)]
    return "\n\n".join(blocks)


def _need_item(need: Need) -> str:
    reason = _escaped(shorten(need.reason, _LONGEST_REASON))
    commands = ", then ".join(_code(each) for each in (need.command, need.then) if each)
    return f"- **{_escaped(report_text.headline(need))}**: {reason}\n\n  Run {commands}."


def _title(description: str) -> str:
    return shorten(description.strip().partition("\n")[0].lstrip("# "), 100)


def _code(command: str) -> str:
    ticks = "`" * (1 + max(map(len, re.findall("`+", command)), default=0))
    padding = " " * ("`" in command)
    return f"{ticks}{padding}{inline(command)}{padding}{ticks}"


def _escaped(text: str) -> str:
    """Return text on one line, with a backslash before all that Markdown or HTML would act on."""
    return re.sub(r"[\\`*_\[\]<>|&~]", r"\\\g<0>", inline(" ".join(text.split())))
