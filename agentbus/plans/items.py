"""Define a plan and its items, as every format is read into them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from agentbus.errors import InputError
from agentbus.record import Record

MAX_BYTES = 16 << 20
MAX_ITEMS = 20_000

_CONTEXT = "\n\nContext from the plan:\n\n"
_PRIORITIES = {"critical": 2, "urgent": 2, "high": 1, "medium": 0, "normal": 0, "low": -1}


class Item(Record):
    """An item is one entry of a plan. It becomes a task unless it has a reason to be skipped."""

    key: str
    """Other items of the same file refer to the item by this."""
    line: int
    title: str
    body: str = ""
    context: str = ""
    """This is what the item needs to know from the rest of the plan."""
    id: str = ""
    """This identifies the item for good, as the number of an issue does."""
    label: str = ""
    """This is a number such as "task 3", which may change when the plan is edited."""
    section: str = ""
    priority: int | None = None
    after: Sequence[str] = ()
    skip: str | None = None
    """This says why the item gets no task, as in "is deferred"."""
    finished: bool = False
    """The item has no work of its own left. To wait for it is to wait for its `after`."""
    hidden: bool = False
    """The item is not in the file. It stands for a group, or for something that the file names."""

    @property
    def text(self) -> str:
        """Return the item's part of a task's description."""
        return paragraphs(self.title, self.body) + (self.context and _CONTEXT + self.context)


class Plan(Record):
    """A plan is the content of one file. Its items are in the order in which to take them."""

    format: str
    items: Sequence[Item]
    title: str = ""
    warnings: Sequence[str] = ()


class LineError(InputError):
    """A line of a plan is wrong. Whoever knows the file's name puts that before the message."""

    def __init__(self, line: int, problem: str, hint: str, *, code: str | None = None) -> None:
        super().__init__(f"line {line}: {problem}", hint, code=code, line=line)


def gist(text: str) -> str:
    """Return an item's text without its context and its ticks, which change as work goes on."""
    return re.sub(r"\[[xX]\]", "[ ]", text.partition(_CONTEXT)[0])


def group(key: str, line: int, title: str, after: Sequence[str]) -> Item:
    """Return a hidden item that stands for several others."""
    return Item(key=key, line=line, title=title, after=after, finished=True, hidden=True)


def require_few_enough(count: int) -> None:
    """Refuse a plan that has too many items."""
    if count > MAX_ITEMS:
        raise InputError(
            f"the plan has more than {MAX_ITEMS:,} items",
            "Split it, or leave out the finished ones.",
            code="too_large",
        )


def priority_of(word: str) -> int | None:
    """Return the priority for a word such as "high" or "P1". The usual one, P2, gives 0."""
    word = word.strip().lower()
    if level := re.fullmatch(r"p?([0-9])(\.0*)?", word):
        return 2 - int(level[1])
    return _PRIORITIES.get(word)


def paragraphs(*texts: str) -> str:
    """Join the texts that are not blank, with an empty line between them."""
    return "\n\n".join(each.strip("\n").rstrip() for each in texts if each.strip())


def cut(text: str, longest: int) -> str:
    """Shorten a text that many tasks share, so that a plan is not copied into each of them."""
    if len(text) <= longest:
        return text
    start = text[:longest]
    return f"{start.rpartition(chr(10))[0].rstrip() or start}\n[The plan has more.]"
