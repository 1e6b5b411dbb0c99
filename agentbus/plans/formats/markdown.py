"""Read a Markdown checklist, a plan with task headings, or the tasks.md of spec-kit."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from agentbus.plans.formats import markers
from agentbus.plans.formats.outline import Block, Outline
from agentbus.plans.formats.written_order import LABEL, Written, ordered
from agentbus.plans.items import Item, Plan, cut, paragraphs, require_few_enough
from agentbus.record import replace

_PLAN_CHARACTERS = 3000
_SECTION_CHARACTERS = 1000
_TICKS = ("x", "\u2713", "\u2714")
_SPEC_KIT_ID = r"\bT[0-9]{3,}[a-z]?\b"


def read(text: str) -> Plan:
    """Return an item for each phase of spec-kit, or else each task heading, or else each box."""
    if not re.search(rf"(?im)^ *#+ \W*(?:{LABEL}|[ xP]\])", text):  # Parsing would be slow.
        require_few_enough(len(re.findall(r"(?m)^[-*+] \[.\]", text)))
    outline = Outline(text)
    phases = _phases(outline)
    headings = phases or _task_headings(outline)
    in_headings = _lines_of(headings)
    boxes = [box for box in outline.boxes if box.start not in in_headings]
    require_few_enough(len(headings) + len(boxes))
    tasks = headings or boxes
    # Apart from its notes, what follows spec-kit's phases is about their order, and helps no task.
    context = _Context(outline, tasks, _lines_of([*headings, *boxes]), closing=not phases)
    written = [
        _from_heading(outline, block, bool(phases)) if headings else _from_checkbox(outline, block)
        for block in tasks
    ]
    items = ordered([context.around(each) for each in written], outline.warnings)
    for box in boxes if headings else ():
        stray = Item(key=str(box.start), line=box.start + 1, title=box.text)
        items.append(replace(stray, skip="is under no task's heading"))
    starts = [each.start for each in tasks]
    for each in outline.headings:
        is_phase = markers.kind(each.text) in markers.PHASES
        if is_phase and each.start not in in_headings and not _within(starts, each):
            empty = Item(key=str(each.start), line=each.start + 1, title=each.text)
            items.append(replace(empty, skip="has no checkbox or task under it"))
    return Plan(
        format="spec-kit" if phases else "markdown",
        items=sorted(items, key=lambda item: item.line),
        title=context.title,
        warnings=outline.warnings,
    )


def _phases(outline: Outline) -> list[Block]:
    """Return the sections that hold spec-kit's tasks, or nothing if this is another format."""
    numbered = [box.start for box in outline.boxes if re.match(rf"\W*{_SPEC_KIT_ID}", box.text)]
    holding = [each for each in outline.headings if _within(numbered, each)]
    named = [each for each in holding if markers.kind(each.text) in markers.PHASES]
    if not named:
        return []
    level = min(each.level for each in named)
    starts, boxes = {each.start for each in holding}, [box.start for box in outline.boxes]
    return [
        each
        for each in outline.headings
        if each.level == level
        and (each.start in starts or (markers.kind(each.text) and _within(boxes, each)))
    ]


def _task_headings(outline: Outline) -> list[Block]:
    """Return the outermost headings that name a task. A phase counts if it has no checkboxes."""
    for kinds in (markers.TASKS, () if outline.boxes else markers.PHASES):
        found: list[Block] = []
        for each in outline.headings:
            if markers.kind(each.text) in kinds and (not found or found[-1].end <= each.start):
                found.append(each)
        if found:
            return found
    return []


def _from_checkbox(outline: Outline, box: Block) -> Written:
    below = range(box.start + 1, box.end)
    written = markers.read(box.text, box.start, outline, below)
    skip = None
    if box.mark:
        skip = "is ticked" if box.mark in _TICKS else f"is marked [{box.mark}]"
        if box.mark in _TICKS and any(outline.marks.get(n) == "" for n in below):
            skip += ", though a checkbox under it is not"
    elif not (written.item.title or written.item.body):
        skip = "is empty"
    elif re.fullmatch("~~[^~]+~~", written.item.title):
        skip = "is struck out"
    finished = bool(skip) and box.mark in (*_TICKS, "-", "")
    label = written.item.label or box.number
    return replace(written, item=replace(written.item, label=label, skip=skip, finished=finished))


def _from_heading(outline: Outline, heading: Block, is_phase: bool) -> Written:
    below = range(heading.body_start, heading.end)
    first, last = (bisect_left(outline.boxes, n, key=_start) for n in (below.start, below.stop))
    boxes = outline.boxes[first:last]
    ticked = [box for box in boxes if box.mark in (*_TICKS, "-")]
    left_out, in_boxes = _lines_of(ticked if is_phase else ()), _lines_of(boxes)
    lines = [n for n in below if n not in left_out]
    written = markers.read(heading.text, heading.start, outline, lines, in_boxes)
    own = (outline.lines[n] for n in below[:6] if n not in in_boxes and n not in outline.code)
    if markers.says_done(heading.text, own) or (boxes and len(ticked) == len(boxes)):
        written = replace(written, item=replace(written.item, skip="is ticked", finished=True))
    if not is_phase:
        return written
    ids = [hit[1] for box in boxes if (hit := re.match(rf"\W*({_SPEC_KIT_ID})", box.text))]
    also_after = [
        (box.start + 1, name)
        for box in boxes
        if box.start not in left_out
        for hit in markers.AFTER.finditer(box.text)
        for name in re.findall(_SPEC_KIT_ID, hit["names"])
    ]
    return replace(written, parts=ids, also_after=also_after)


class _Context:
    """This holds the text outside the tasks: what is about the plan, and about each section."""

    def __init__(
        self, outline: Outline, tasks: list[Block], taken: set[int], *, closing: bool
    ) -> None:
        starts = [each.start for each in tasks]
        headings = [each for each in outline.headings if each.start not in taken]
        first = starts[0] if starts else 0
        top = headings[0] if headings and headings[0].start < first else None
        if top and (top.level > 1 or sum(each.level == 1 for each in headings) > 1):
            top = top if top.end > starts[-1] else None
        self.title = top.text if top else ""
        self._sections: list[tuple[int, str, str]] = [(0, "", "")]
        general: list[int] = []
        above: list[tuple[Block, str]] = []
        bounds = [*(each.start for each in headings), len(outline.lines)]
        for heading, start, end in zip([None, *headings], [0, *bounds], bounds, strict=False):
            prose = [n for n in range(start, end) if n not in taken]
            above = [each for each in above if each[0].end > start]
            if heading and heading is not top and _within(starts, heading):
                above.append((heading, cut(outline.text(prose), _SECTION_CHARACTERS)))
            elif heading is None or heading is top or outline.text(prose[1:]):
                wanted = closing or (heading and re.match(r"(?i)\W*notes\b", heading.text))
                general += [n for n in prose if wanted or n < first]
            section = above[-1][0].text if above else ""
            self._sections.append((start, section, paragraphs(*(text for _, text in above))))
        self._general = cut(outline.text(general), _PLAN_CHARACTERS)

    def around(self, written: Written) -> Written:
        """Return the item with its section and its context."""
        index = bisect_right(self._sections, written.item.line - 1, key=lambda each: each[0])
        _, section, text = self._sections[index - 1]
        context = paragraphs(self._general, text)
        return replace(written, item=replace(written.item, section=section, context=context))


def _start(block: Block) -> int:
    return block.start


def _within(lines: list[int], block: Block) -> bool:
    """Return whether one of these ascending lines is in the block."""
    return bisect_left(lines, block.start) < bisect_left(lines, block.end)


def _lines_of(blocks: Iterable[Block]) -> set[int]:
    return {n for each in blocks for n in range(each.start, each.end)}
