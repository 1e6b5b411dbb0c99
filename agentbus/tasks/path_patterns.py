"""Match patterns of paths, with `*` and `?` inside a name and `**` for any number of folders.

fnmatch and pathlib can match a path, but cannot tell whether two patterns overlap.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence

from agentbus import validate
from agentbus.errors import InputError


def from_root(pattern: str, root: str, here: str) -> str:
    """Return the pattern relative to the checkout's root. A folder stands for all it holds."""
    validate.label(pattern, "pattern")
    if "{" in pattern and "," in pattern:
        raise InputError(f"{pattern} has braces", "Give each alternative as a pattern of its own.")
    path = os.path.normpath(os.path.join(here, pattern))
    relative = os.path.relpath(path, root)
    if relative.split("/")[0] == "..":
        raise InputError(
            f"{pattern} is outside {root}", "Name files of the checkout that you are in."
        )
    if pattern.endswith("/") or os.path.isdir(path):
        return "**" if relative == "." else f"{relative}/**"
    return relative


def overlap(first: str, second: str) -> bool:
    """Return whether some path matches both patterns."""
    if first.startswith(f"{second}/") or second.startswith(f"{first}/"):
        return True  # The shorter one names a folder that did not exist when it was reserved.
    return _meet(first.split("/"), second.split("/"), "**", _names_overlap)


def covers(pattern: str, path: str) -> bool:
    """Return whether the pattern matches the path."""
    # A * or ? in a file's own name is not a wildcard.
    return overlap(pattern, path.replace("*", "\0").replace("?", "\0"))


def _names_overlap(first: str, second: str) -> bool:
    return first == second or _meet(first, second, "*", lambda a, b: a == b or "?" in (a, b))


def _meet(
    first: Sequence[str], second: Sequence[str], star: str, fit: Callable[[str, str], bool]
) -> bool:
    """Return whether some sequence matches both patterns.

    It visits each pair of positions once, so no pattern can make it slow.
    """
    todo, seen = [(0, 0)], set()
    while todo:
        i, j = place = todo.pop()
        if place in seen:
            continue
        seen.add(place)
        a, b = (first[i] if i < len(first) else None), (second[j] if j < len(second) else None)
        if a is None and b is None:
            return True
        if star in (a, b):  # The star ends here, or it matches the other pattern's next item.
            todo += [(i + 1, j)] * (a is not None) + [(i, j + 1)] * (b is not None)
        elif a is not None and b is not None and fit(a, b):
            todo.append((i + 1, j + 1))
    return False
