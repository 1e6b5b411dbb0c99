"""Build the JSON that needs the token, since it holds source and prompts. All of it has a limit."""

from __future__ import annotations

from typing import Any

from agentbus.api import Bus
from agentbus.errors import NotFoundError, RefusedError
from agentbus.record import as_dict
from agentbus.tasks import task_rows
from agentbus.tasks.views import graph, report_text
from agentbus.tasks.views.needs import Need
from agentbus.workers import logs

_NEEDS = 100
_MERGED = 200  # The report runs git for each merged task.
_REASON = 2000
_DESCRIPTION = 20_000
_FILES = 300
_LINES = 5000
_BYTES = 500_000


def plan(bus: Bus) -> dict[str, Any]:
    """Return the nodes and the links of the graph."""
    found, cut = graph.graph(bus.session), []
    if found.tasks_left_out:
        cut.append(f"{found.tasks_left_out:,} more tasks are left out.")
    if not found.has_all_links:
        cut.append(f"Only {len(found.links):,} of the arrows are drawn.")
    return {
        "nodes": [as_dict(each) for each in found.nodes],
        "links": [as_dict(each) for each in found.links],
        "cut": " ".join([*cut, "`agentbus status --json` has it all."]) if cut else None,
    }


def report(bus: Bus) -> dict[str, Any]:
    """Return the report in the terminal's words. Very many merges shorten its period."""
    since = graph.shorter_period(bus.session, _MERGED)
    found, cut = bus.report(since), []
    needs, merged = found.needs, found.merged
    if len(needs) > _NEEDS:
        cut.append(f"{len(needs) - _NEEDS:,} more needs are left out.")
    if since:
        cut.append(f"More than {_MERGED} tasks were merged, so the period is shorter than a day.")
    return {
        "period": report_text.period(found),
        "needs_title": report_text.needs_title(found),
        "needs": [_need(each) for each in needs[:_NEEDS]],
        "merged_title": report_text.merged_title(found),
        "columns": report_text.MERGED_COLUMNS,
        "merged": [report_text.merged_cells(each) for each in merged],
        "totals": report_text.totals(found),
        "cut": " ".join([*cut, "`agentbus report --markdown` has it all."]) if cut else None,
    }


def task(bus: Bus, name: str) -> dict[str, Any]:
    """Return a task's state and description."""
    found = task_rows.load(bus.session, name)
    cut = f"The description is cut. `agentbus show {name}` prints all of it."
    return {
        "task": name,
        "state": found.state,
        "description": found.description[:_DESCRIPTION],
        "cut": cut if len(found.description) > _DESCRIPTION else None,
    }


def diff(bus: Bus, name: str) -> dict[str, Any]:
    """Return the beginning of a task's diff, or a note that says why it has none."""
    try:
        found = bus.diff(name)
    except (RefusedError, NotFoundError) as error:
        if error.code not in ("no_branch", "commit_missing"):
            raise
        return {"note": f"{error.message}. {error.hint}"}
    if not found.patch:
        return {"note": f"{name} has changed no file."}
    lines = _lines(found.patch[:_BYTES])
    is_cut = len(found.patch) > _BYTES or len(lines) > _LINES or len(found.files) > _FILES
    cut = f"This is not the whole diff. `agentbus diff {name}` prints all of it."
    return {
        "size": found.size,
        "base": found.base,
        "head": found.head,
        "files": [as_dict(each) for each in found.files[:_FILES]],
        "lines": lines[:_LINES],
        "cut": cut if is_cut else None,
    }


def log(bus: Bus, name: str) -> dict[str, Any]:
    """Return the end of a task's readable log, or a note that says why it has none."""
    data, has_more = logs.end(bus.session, name, _BYTES)
    if not data:
        return {"note": f"No command has run for {name} on this host, so it has no log."}
    lines = _lines(data)
    cut = f"This is only the end of the log. `agentbus logs {name}` prints all of it."
    return {
        "lines": [logs.without_colours(line.rstrip("\r")) for line in lines[-_LINES:]],
        "cut": cut if has_more or len(lines) > _LINES else None,
    }


def _need(need: Need) -> dict[str, Any]:
    return {
        "kind": need.kind,
        "task": need.task,
        "headline": report_text.headline(need),
        "reason": need.reason[:_REASON] + "…" * (len(need.reason) > _REASON),
        "command": need.command,
        "then": need.then,
    }


def _lines(data: bytes) -> list[str]:
    """Split at line feeds alone, so that no other character can pose as the start of a line."""
    return data.decode(errors="backslashreplace").removesuffix("\n").split("\n")
