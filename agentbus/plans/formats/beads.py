"""Read the issues of beads, and release them as `bd ready` would."""

from __future__ import annotations

from collections import defaultdict
from datetime import datetime

from agentbus.plans.formats.entries import Entry, by_id
from agentbus.plans.items import Item, LineError, Plan, cut, group, paragraphs, priority_of

_FINISHED = ("closed", "tombstone", "pinned")
_NOT_WORK = ("merge-request", "gate", "molecule", "message", "agent", "role", "rig")
_ORDERING = ("blocks", "parent-child", "waits-for", "conditional-blocks")
_PARENT_CHARACTERS = 2000

Links = dict[str, list[str]]


def read(entries: list[Entry], now_ms: int) -> Plan:
    """Return the issues, oldest first among those of one priority, as `bd ready` lists them."""
    issues = by_id((each for each in entries if each.text("_type") in ("", "issue")), "id")
    warnings: list[str] = []
    links = {key: _links(issue, issues, warnings) for key, issue in issues.items()}
    children: Links = defaultdict(list)
    for key in issues:
        for parent in links[key]["parent-child"]:
            children[parent].append(key)
    items = []
    for key in sorted(issues, key=lambda key: _time(issues[key], "created_at")):
        issue, own = issues[key], links[key]
        after = own["blocks"] + own["conditional-blocks"]
        after += [f"children of {each}" for each in own["waits-for"] if each in children]
        after += [f"start of {each}" for each in own["parent-child"]]
        skip, finished = _reason_to_skip(issue, now_ms), _status(issue) in _FINISHED
        if finished:
            after = []
        elif unsettled := [x for x in own["conditional-blocks"] if _is_unfinished(issues[x])]:
            skip = skip or f"is only to run if {unsettled[0]} fails"
        if key in children:
            # A child does not wait for its parent, but it does wait for what holds the parent back.
            deferred = not finished and _is_deferred(issue, now_ms)
            start = Item(
                key=f"start of {key}",
                line=issue.line,
                title=key,
                after=after,
                skip="is deferred" if deferred else None,
                finished=not deferred,
                hidden=True,
            )
            items += [start, group(f"children of {key}", issue.line, key, children[key])]
            if issue.text("issue_type") == "epic" and not (finished or deferred):
                skip, finished, after = (
                    "is an epic, whose children do its work",
                    True,
                    children[key],
                )
        items.append(
            Item(
                key=key,
                id=key,
                line=issue.line,
                title=issue.required("title"),
                body=issue.sections(
                    description="",
                    design="Design",
                    acceptance_criteria="Acceptance criteria",
                    notes="Notes",
                ),
                context=paragraphs(*(_as_context(issues[x]) for x in own["parent-child"][:1])),
                priority=_priority(issue),
                after=after,
                skip=skip,
                finished=finished,
            )
        )
    items.sort(key=lambda item: -(item.priority or 0))
    return Plan(format="beads", items=items, warnings=warnings)


def _links(issue: Entry, issues: dict[str, Entry], warnings: list[str]) -> Links:
    """Return the ids that the issue points at, for each type of link that affects the order."""
    links: Links = {kind: [] for kind in _ORDERING}
    for link in issue.entries("dependencies"):
        kind = link.text("type", "dependency_type") or "blocks"
        other = link.text("depends_on_id", "id")
        if kind in links and other in issues:
            links[kind].append(other)
        elif kind in links and _is_unfinished(issue):
            warnings.append(
                f"line {issue.line}: {issue.text('id')} depends on {other}, which is not in the "
                "file. As in beads, that holds nothing back."
            )
    return links


def _status(issue: Entry) -> str:
    return issue.text("status").lower() or "open"


def _is_unfinished(issue: Entry) -> bool:
    return _status(issue) not in _FINISHED


def _is_deferred(issue: Entry, now_ms: int) -> bool:
    return _status(issue) == "deferred" or _time(issue, "defer_until") * 1000 > now_ms


def _reason_to_skip(issue: Entry, now_ms: int) -> str | None:
    if _status(issue) != "open":
        return f"is {_status(issue).replace('_', ' ')}"
    if _is_deferred(issue, now_ms):
        return f"is deferred until {issue.text('defer_until')}"
    if (kind := issue.text("issue_type")) in _NOT_WORK:
        return f"is of the type {kind}"
    marks = {"pinned": "is pinned", "ephemeral": "is ephemeral", "is_template": "is a template"}
    return next((marks[name] for name in marks if issue.text(name).lower() in ("true", "1")), None)


def _as_context(parent: Entry) -> str:
    text = paragraphs(f"This is part of: {parent.text('title')}", parent.text("description"))
    return cut(text, _PARENT_CHARACTERS)


def _priority(issue: Entry) -> int | None:
    word = issue.text("priority")
    if word and priority_of(word) is None:
        raise LineError(issue.line, f"{word!r} is not a priority", "Give a number from 0 to 4.")
    return priority_of(word)


def _time(issue: Entry, name: str) -> float:
    """Return a field in epoch seconds, or 0 if it is missing."""
    text = issue.text(name)
    try:
        return datetime.fromisoformat(text).timestamp() if text else 0
    except (ValueError, OverflowError):
        raise LineError(
            issue.line, f"{name} is not a time", "Write it like 2026-01-31T18:00:00Z."
        ) from None
