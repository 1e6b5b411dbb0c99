"""Recognise the format of a plan by its content, and read it."""

from __future__ import annotations

import re
from contextlib import suppress

from agentbus.errors import InputError
from agentbus.plans.formats import beads, entries, github, task_master
from agentbus.plans.items import MAX_BYTES, Plan

# A checkbox or a link also starts with a bracket.
_JSON = re.compile(r'\s*(?:\{|\[\s*[{"]|\[\s*\]\s*\Z)')
_FORMATS = (
    "Give Markdown with `- [ ]` checkboxes or `## Task 1:` headings, a file of spec-kit, beads or "
    "task-master, or the output of `gh issue list --json number,title,body,labels,state,url`."
)


def read(text: str, source: str, path: str | None, now_ms: int) -> Plan:
    """Return the plan that a text holds. Errors call it `source`, and `path` is its file."""
    if len(text) > MAX_BYTES:
        raise InputError(
            f"{source} is larger than {MAX_BYTES >> 20} MiB", "Split it.", code="too_large"
        )
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub("\x1b\\[[0-9;]*m", "", text)  # Colours come along when output is saved.
    if not _JSON.match(text):
        from agentbus.plans.formats import markdown  # Its parser is slow to load.

        plan = markdown.read(text)
        if plan.items:
            return plan
        text = entries.unwrapped(text)
        if not _JSON.match(text):
            raise InputError(f"{source} has no tasks", " ".join([*plan.warnings, _FORMATS]))
    found = entries.read(text, source)
    if not found:
        return Plan(format="github", items=[])  # gh prints `[]` if no issue matches.
    fields = {name for each in found for name in each.fields}
    if "task" in fields:
        raise InputError(
            f"{source} is a batch of tasks, and not a plan", "Give it to --batch.", code="is_batch"
        )
    if "number" in fields:
        return github.read(found)
    if len(found) == 1 and task_master.tags(found[0]):
        return task_master.read(found[0], path)
    if "id" in fields and fields & {"status", "issue_type", "priority", "_type"}:
        return beads.read(found, now_ms)
    raise InputError(f"{source} is JSON of an unknown kind", _FORMATS)


def is_plan(text: str) -> bool:
    """Return whether a text can be read as a plan."""
    with suppress(InputError):
        return bool(read(text, "", None, 0).items)
    return False
