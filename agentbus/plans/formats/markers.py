"""Read what a Markdown task says of itself: its number, id, priority and dependencies."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from itertools import islice

from agentbus.plans.formats.outline import Outline
from agentbus.plans.formats.written_order import LABEL, Clause, Written
from agentbus.plans.items import Item, priority_of

TASKS = ("task", "step", "iteration", "t", "[]")
PHASES = ("phase", "user story", "story", "milestone", "stage")
AFTER = re.compile(
    r"(?i)\((?P<verb>after|depends on|blocked by)\b:?(?P<names>(?:[^()]|\([^()]*+\)){1,2000}+)\)"
)

_MOST_CLAUSES = 20
_HEADING_BOX = re.compile(r"\[[ xX]\]\s+")
_LABEL = re.compile(rf"(?i)[^\w\[]*+(?:\[P\] *)?{LABEL}(?P<end>[*_]* ?[:.)\u2013\u2014-]?[*_]*)")
_DONE = re.compile(
    r"(?i)^\[x\]|\u2705|^~~.*~~$|[(\[](?:done|completed?)[)\]]"
    r"|[-\u2013\u2014] (?-i:DONE|COMPLETED?)$"
)
_DONE_LINE = re.compile(r"(?i)\s*+[-*_ ]*+status[*_]*+:[*_ ]*+(?:done|completed?)[*_. ]*+")
_AFTER_LINE = re.compile(
    r"(?i)\s*+(?:[-*+] +)?[*_]*+(?:depends[ -]on|blocked by)[*_]*+:[*_]*+(?P<names>.*)"
)
_BULLET = re.compile(r"\s*[-*+] +(.*)")
_PARALLEL = re.compile(r"(?<!\S)\[[Pp]\](?!\S)")
_ID = re.compile(r"(?i)\(id: *([A-Za-z0-9][\w.-]{0,39})\)", re.A)
_PRIORITY = re.compile(r"(?i)\(priority:? *(P\d|[a-z]+)\)")


def kind(heading: str) -> str | None:
    """Return the word with which a heading numbers itself, such as "task", or "[]" for a box."""
    if _HEADING_BOX.match(heading):
        return "[]"
    hit = _LABEL.match(heading)
    return hit and (hit["kind"] or "t").lower()


def says_done(heading: str, own_lines: Iterable[str]) -> bool:
    """Return whether a heading is marked as finished, there or by a "Status: done" under it."""
    return bool(_DONE.search(heading)) or any(map(_DONE_LINE.fullmatch, own_lines))


def read(
    head: str, start: int, outline: Outline, below: Iterable[int], not_own: Collection[int] = ()
) -> Written:
    """Split a task into its text and its markers.

    `head` is its first line, at `start`. A "Depends on:" in the lines `not_own` is only text.
    """
    title, label = head, ""
    if start not in outline.marks:
        title = _DONE.sub(lambda hit: hit[0][2:-2] * hit[0].startswith("~~"), title)
        title = title.removeprefix("[ ]").strip()
    parallel = bool(_PARALLEL.search(title))
    # In a checkbox, "Step 2 is slow" is a title, and "Step 2: Cache it" has a label.
    hit = _LABEL.match(title)
    if hit and (hit["end"].strip() or not hit["kind"] or start not in outline.marks):
        label, title = f"{hit['kind'] or ''} {hit['number']}".strip().lower(), title[hit.end() :]
        title = title.removesuffix("**") if title.count("**") % 2 else title
    id_, priority = _ID.search(title), _PRIORITY.search(title)
    value = priority_of(priority[1]) if priority else None
    if value is not None:
        title = _PRIORITY.sub("", title)
    elif odd := re.search(r"(?i)\(priority:[^()]{0,40}\)", title):
        advice = "Write P0 to P4, critical, high, medium or low."
        outline.warnings.append(f"line {start + 1}: {odd[0]} is only text. {advice}")
    title = " ".join(_PARALLEL.sub("", _ID.sub("", title)).split())
    clauses = [_in_parentheses(start, hit) for hit in islice(AFTER.finditer(title), _MOST_CLAUSES)]
    body, listing = [], False
    for n in below:
        line = outline.lines[n]
        is_own = not (n in outline.code or n in not_own or n in outline.marks)
        if is_own and (hit := _AFTER_LINE.fullmatch(line)):
            listing = not hit["names"].strip()
            clauses.append(Clause(line=n + 1, names=hit["names"], strict=True))
        elif is_own and listing and (hit := _BULLET.fullmatch(line)):
            clauses.append(Clause(line=n + 1, names=hit[1], strict=True))
        else:
            if n == start + 1 and is_own and start in outline.marks and not _BULLET.match(line):
                clauses += [_in_parentheses(n, hit) for hit in AFTER.finditer(line)]
            listing = False
            body.append(n)
    item = Item(
        key=str(start),
        line=start + 1,
        title=title or label.capitalize(),
        body=outline.text(body),
        id=id_[1].lower() if id_ else "",
        label=label,
        priority=value,
    )
    return Written(item=item, parallel=parallel, clauses=clauses)


def _in_parentheses(line: int, hit: re.Match[str]) -> Clause:
    # "(after lunch)" is ordinary prose, but "(depends on lunch)" means a task.
    strict = hit["verb"].lower() != "after"
    return Clause(line=line + 1, names=hit["names"], strict=strict, written=hit[0])
