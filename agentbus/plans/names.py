"""Give the new tasks of a plan readable names that no other task has."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from collections import Counter

from agentbus.plans.items import Item, Plan

_PLAIN_FILE_NAMES = ("", "plan", "tasks", "todo", "readme")
_PREFIX_CHARACTERS = 20
_TITLE_CHARACTERS = 36


class Names:
    """This class hands out names. If one is taken, a number is appended to it."""

    def __init__(self, plan: Plan, path: str | None, taken: set[str]) -> None:
        self._format = plan.format
        self._prefix = _prefix(plan, path or "")
        # Some file systems ignore the case of a branch's name.
        self._taken = {name.lower() for name in taken}
        self._tries = Counter[str]()

    def first_choice(self, item: Item) -> str:
        """Return the item's name if no other task has it."""
        title = _slug(item.title, _TITLE_CHARACTERS)
        if self._format in ("beads", "github"):
            parts = [_slug(item.id, 32), title]
        elif self._format == "task-master":
            parts = [self._prefix, _slug(item.label, 12), title]
        else:
            parts = [self._prefix, _slug(item.id, 40) or title or _digest(item.title)]
        return "-".join(filter(None, parts)) or _digest(item.id)

    def take(self, item: Item) -> str:
        """Return a free name for the item."""
        name = first = self.first_choice(item)
        while name in self._taken:
            self._tries[first] += 1
            name = f"{first}-{self._tries[first] + 1}"
        self._taken.add(name)
        return name


def _prefix(plan: Plan, path: str) -> str:
    """Return the word with which the names of a plan's tasks start."""
    if plan.format == "task-master":
        return "tm" if plan.title == "master" else _slug(f"tm {plan.title}", _PREFIX_CHARACTERS)
    folder, file = os.path.split(path)
    stem = re.sub(r"^\d{4}-?\d\d-?\d\d\b", "", os.path.splitext(file)[0])
    choices = (
        os.path.basename(folder) if plan.format == "spec-kit" else "",
        "" if stem.lower() in _PLAIN_FILE_NAMES else stem,
        re.sub(r"(?i)^(?:plan|tasks|todo):", "", plan.title),
    )
    return next(filter(None, (_slug(each, _PREFIX_CHARACTERS) for each in choices)), "plan")


def _slug(text: str, longest: int) -> str:
    """Return a text's first words in lower-case ASCII, with dashes between them."""
    text = re.sub(r"\]\([^()]*\)", " ", text[:300])  # A link's address says little.
    letters = (x for x in unicodedata.normalize("NFKD", text) if not unicodedata.combining(x))
    slug = "-".join(re.findall("[a-z0-9]+", "".join(letters).casefold()))
    if len(slug) <= longest:
        return slug
    return slug[: longest + 1].rpartition("-")[0] or slug[:longest]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
