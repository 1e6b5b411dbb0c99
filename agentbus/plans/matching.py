"""Match the items of a plan with the tasks that an earlier version of it has made."""

from __future__ import annotations

import hashlib
import re
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence

from agentbus.plans.items import Item
from agentbus.record import Record
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

# A reworded item is compared with this many unmatched tasks on either side of its place.
_NEIGHBOURS = 15


class Added(Record):
    """This is what identified an item when it became a task."""

    task: str
    id: str
    label: str
    title: str
    section: str
    body: str
    """This is a digest of the text under the title, or "" if there is none."""


def as_added(item: Item, task: str) -> Added:
    """Return what is to be remembered of an item."""
    body = _words(re.sub(r"\[[xX]\]", "", item.body))
    return Added(
        task=task,
        id=item.id,
        label=item.label,
        title=_words(item.title),
        section=_words(item.section)[:100],
        body=body and hashlib.sha256(body.encode(errors="replace")).hexdigest()[:12],
    )


# These are tried in turn. Items that agree in a rule are paired in the order of the plan.
_RULES: tuple[Callable[[Added], object], ...] = (
    lambda each: each.id,
    lambda each: (each.title, each.section, each.body),
    lambda each: each.body and (each.title, each.body),
    lambda each: (each.title, each.section),
    lambda each: each.title,
    lambda each: each.label and each.body and (each.label, each.body),
)


def match(
    items: Sequence[Item], added: Sequence[Added], tasks: Mapping[str, Task], *, by_id_only: bool
) -> dict[str, str]:
    """Return the name of the task of each item that has one, by the item's key."""
    new = {item.key: as_added(item, "") for item in items if item.id or not item.hidden}
    old = {each.task: each for each in added}
    skipped = {item.key for item in items if item.skip}
    matches: dict[str, str] = {}

    def pair(key: str, name: str) -> None:
        ids = (new[key].id, old[name].id)
        if ids[0] == ids[1] or not all(ids):
            matches[key] = name
            del new[key], old[name]

    for rule in _RULES[: 1 if by_id_only else None]:
        waiting = defaultdict[object, deque[str]](deque)
        for each in old.values():
            waiting[rule(each)].append(each.task)
        wanted = defaultdict[object, list[str]](list)
        for key, each in new.items():
            wanted[rule(each)].append(key)
        for value, keys in wanted.items():
            names = waiting[value] if value else deque()
            if 0 < len(names) < len(keys):
                # Of twins, a ticked one only has a task if there is one to spare or one is done.
                done = sum(tasks[name].state != TaskState.QUEUED for name in names)
                ticked = [key for key in keys if key in skipped]
                spare = set(ticked[max(done, len(names) - len(keys) + len(ticked)) :])
                keys = [key for key in keys if key not in spare]
            for key, name in zip(keys, names, strict=False):
                pair(key, name)
    if not by_id_only:
        places = {each.task: place for place, each in enumerate(added)}
        likely = _rewordings(items, new, old, matches, places, tasks)
        for _, key, name in sorted(likely, key=lambda each: -each[0]):
            if key in new and name in old:
                pair(key, name)
    return matches


def _rewordings(
    items: Sequence[Item],
    new: Mapping[str, Added],
    old: Mapping[str, Added],
    matches: Mapping[str, str],
    places: Mapping[str, int],
    tasks: Mapping[str, Task],
) -> Iterator[tuple[float, str, str]]:
    """Yield the pairs of an item and a task that may be the same, each with a score."""
    names = list(old)
    # `edit` may have given a task the new wording since it was added.
    titles = {
        name: [_Title(x) for x in {old[name].title, _words(tasks[name].description.split("\n")[0])}]
        for name in names
    }
    place = 0
    for item in items:
        if item.key in matches:
            place = places[matches[item.key]] + 1
        elif item.key in new:
            own = new[item.key]
            title, middle = _Title(own.title), bisect_left(names, place, key=places.__getitem__)
            for name in names[max(0, middle - _NEIGHBOURS) : middle + _NEIGHBOURS]:
                strict = tasks[name].state == TaskState.COMPLETED
                score = max(title.likeness(each, strict=strict) for each in titles[name])
                if not strict and own.label and own.label == old[name].label:
                    score += 0.2
                # An item that brings an id of its own is new, unless its title is the same.
                if score >= (1 if own.id else 0.5):
                    yield score, item.key, name
            place += 1


class _Title:
    """A title is compared by its words, and by its runs of three characters."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.words = set(text.split())
        self.numbers = set(re.findall(r"\d+", text))
        self.runs = {f" {text} "[n : n + 3] for n in range(len(text))}

    def likeness(self, other: _Title, *, strict: bool) -> float:
        """Return from 0 to 1 how alike two titles are. With `strict`, most get 0.

        New work often resembles finished work, as "Add logout" does "Add login". So a finished task
        only matches if words were added or removed, or if their spelling was corrected.
        """
        if self.numbers and other.numbers and self.numbers != other.numbers:
            return 0
        score = 2 * len(self.runs & other.runs) / (len(self.runs) + len(other.runs) or 1)
        nested = self.words <= other.words or other.words <= self.words
        if not strict or nested or score >= 0.9:
            return score
        return score if score >= 0.5 and self._is_retyped(other) else 0

    def _is_retyped(self, other: _Title) -> bool:
        """Return whether the titles differ only by a slip of the keys or a plural in each word."""
        ours, theirs = self.text.split(), other.text.split()
        return len(ours) == len(theirs) and all(
            sorted(one) == sorted(two) or _lacks_one_letter(*sorted((one, two), key=len))
            for one, two in zip(ours, theirs, strict=True)
        )


def _lacks_one_letter(short: str, long: str) -> bool:
    return len(short) > 2 and any(long[:n] + long[n + 1 :] == short for n in range(len(long)))


def _words(text: str) -> str:
    """Return a text without its case, emphasis and spacing."""
    return " ".join(re.sub(r"[*`~]", "", text).casefold().split()).rstrip(".")
