"""Work out what each Markdown task waits for: the tasks above it, unless it names others."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

from agentbus.errors import suggestion
from agentbus.plans.items import Item, LineError, group
from agentbus.record import Record, replace

LABEL = (
    r"(?:(?P<kind>task|step|iteration|phase|user story|story|milestone|stage) +#?|(?=T\d))"
    r"(?P<number>T?\d++(?:\.\d++)*+[a-z]?)\b"
)

_NOTHING = ("", "nothing", "none", "n a", "no dependencies")
_RANGE = re.compile(r"((?:[a-z]+ )?#?t?\d+) ?(?:-|\u2013|to) ?(#?t?\d+)", re.I)
_NUMBERS = re.compile(rf"#?\d+(\.\d+)*|{_RANGE.pattern}", re.I)
_LONGEST_RANGE = 100
# Looking for a name that was probably meant is slow, so these bound it.
_MOST_GUESSES, _MOST_COMPARED = 50, 3000


class Clause(Record):
    """A clause is a place where a task may name the tasks that it waits for."""

    line: int
    names: str
    strict: bool
    """The names must be those of tasks. Otherwise, the clause may be ordinary prose."""
    written: str = ""


class Written(Record):
    """This is an item with all that its text says about the order."""

    item: Item
    parallel: bool
    clauses: Sequence[Clause]
    parts: Sequence[str] = ()
    """These are the ids of the checkboxes in a phase of spec-kit."""
    also_after: Sequence[tuple[int, str]] = ()
    """These are the ids that those checkboxes depend on, each with its line."""


def ordered(tasks: Sequence[Written], warnings: list[str]) -> list[Item]:
    """Return the items with their dependencies, and a hidden item for each group of them."""
    names, items = _Names(tasks), []
    # `ends` has the items so far that nothing waits for. To wait for them is to wait for all.
    ends: dict[str, None] = {}
    before_group: list[str] = []
    section = None  # This is the section of the group of [P] items that is being read.
    for task in tasks:
        item, named = names.dependencies(task, warnings)
        if task.parallel and section != item.section:
            before_group = [f"before {item.key}"]
            items.append(group(before_group[0], item.line, "", list(ends)))
            ends = dict.fromkeys(before_group)
        if named is None and not task.parallel:
            after, ends = list(ends), {}
        else:
            after = before_group if named is None else named
        for key in after:
            ends.pop(key, None)
        ends[item.key] = None
        section = item.section if task.parallel else None
        others = [names.find(name, line) for line, name in task.also_after]
        items.append(replace(item, after=[*after, *(x for x in others if x != item.key)]))
    return items


class _Names:
    """This class finds a task by its id, its number, its title, or the word before its colon."""

    def __init__(self, tasks: Sequence[Written]) -> None:
        self._guesses = 0
        self._keys = [task.item.key for task in tasks]
        self._places = {key: place for place, key in enumerate(self._keys)}
        self._known = defaultdict[str, dict[str, int]](dict)
        labelled, ids = any(task.item.label for task in tasks), dict[str, int]()
        for position, task in enumerate(tasks, 1):
            item = task.item
            if item.id and ids.setdefault(item.id, item.line) != item.line:
                problem = f"the id {item.id} is also on line {ids[item.id]}"
                raise LineError(item.line, problem, "Give each task an id of its own.")
            title = item.title
            for clause in task.clauses:
                title = title.replace(clause.written, "")
            number = item.label.rpartition(" ")[2] if labelled else str(position)
            for name in (item.label, number, title, title.partition(":")[0], *task.parts):
                self._known[_plain(name)][item.key] = item.line
        for item in (task.item for task in tasks if task.item.id):
            self._known[_plain(item.id)] = {item.key: item.line}
        self._known.pop("", None)

    def dependencies(self, task: Written, warnings: list[str]) -> tuple[Item, list[str] | None]:
        """Return the item without its clauses, and the tasks that they name if it has any."""
        item, named = task.item, None
        for clause in task.clauses:
            try:
                found = self._read(clause)
            except LineError:
                if not item.finished:
                    raise
                continue
            if found is not None:
                named = [*(named or ()), *found]
                title = " ".join(item.title.replace(clause.written, "").split())
                item = replace(item, title=title or item.title)
            elif not item.finished and self._guesses < _MOST_GUESSES:
                self._guesses += 1
                others = (name for name, keys in self._known.items() if item.key not in keys)
                if close := suggestion(_plain(clause.names), islice(others, _MOST_COMPARED)):
                    problem = f"{clause.written} names no task, so it is only text"
                    warnings.append(f"line {clause.line}: {problem}. {close}")
        return item, named

    def find(self, name: str, line: int) -> str:
        """Return the key of the one task that has this name."""
        found = self._candidates(name)
        if len(found) == 1:
            return next(iter(found))
        if found:
            first, second, *_ = found.values()
            problem = f"{name!r} could be the task on line {first} or on line {second}"
            raise LineError(line, problem, "Write (id: NAME) in the one you mean, and use NAME.")
        raise LineError(
            line,
            f"the plan has no task {name!r}",
            f"{suggestion(_plain(name), islice(self._known, _MOST_COMPARED))}"
            "Name a task by its number, its title or its (id: NAME). "
            "If no task is meant, use other words.",
        )

    def _read(self, clause: Clause) -> list[str] | None:
        """Return the tasks that a clause names, or None if it is prose."""
        text = clause.names.strip()
        if not self._candidates(text):
            text = re.sub(r"\([^()]*\)", "", text).strip().removesuffix(".")
        if _plain(text) in _NOTHING:
            return []
        names = [text] if self._candidates(text) else self._split(text)
        if not (clause.strict or self._are_names(names)):
            return None
        keys = []
        for name in names:
            if not self._candidates(name) and (span := _RANGE.fullmatch(name)):
                first, last = (self._places[self.find(x, clause.line)] for x in span.groups())
                if 0 <= last - first < _LONGEST_RANGE:
                    keys += self._keys[first : last + 1]
                    continue
            # Words may follow a number, as in "Phase 2 complete".
            label = None if self._candidates(name) else re.match(f"(?i){LABEL}(?= |:)", name)
            keys.append(self.find(label[0] if label else name, clause.line))
        return keys

    def _are_names(self, names: list[str]) -> bool:
        """Return whether these words are meant as names of tasks, though some may be wrong."""
        if any(re.fullmatch(f"(?i){LABEL}", each) for each in names):
            return True
        others = [x for x in names if not (self._candidates(x) or _NUMBERS.fullmatch(x))]
        return len(others) < len(names) and not any(" " in each for each in others)

    def _split(self, text: str) -> list[str]:
        names = []
        for part in re.split("[,;]", text):
            names += [part] if self._candidates(part) else re.split(r"\band\b|[&+]", part)
        return [name.strip() for name in names if name.strip()]

    def _candidates(self, name: str) -> dict[str, int]:
        plain = _plain(name)
        number = re.sub(r"^(?:tasks?|steps?|items?|phases) (?=t?\d)", "", plain)
        return self._known.get(plain) or self._known.get(number) or {}


def _plain(name: str) -> str:
    """Return a name without its case, punctuation and emphasis."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))
