"""Tell resolved conflicts from unresolved ones, and find conflict markers."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping

from agentbus.system.git import ABSENT, GITLINK, Difference, Git
from agentbus.tasks.git import changes
from agentbus.tasks.git.changes import Change

WriteTimes = Mapping[str, int | None]
"""Each conflicted file has the time of its last write, or None if it does not exist."""

FOR_A_SAMPLE = (
    "If a file is meant to have such lines, give it `conflict-marker-size=32` in .gitattributes."
)
_USUAL_SIZE = 7
_BINARY_SNIFF_BYTES = 8000  # git looks at this much of a file, too.


def unresolved(git: Git, found: Iterable[Change], earlier: WriteTimes | None = None) -> list[str]:
    """Return the conflicted paths that neither git nor anybody else has resolved.

    A resolved file need not be staged. `earlier` lets a file that was saved again count as
    resolved, even if its content has not changed.
    """
    conflicted = [each for each in found if each.sides]
    now = write_times(git, [each.path for each in conflicted])
    saved = {path for path, at in now.items() if (earlier or {}).get(path, at) != at}
    return [each.path for each in conflicted if not _is_resolved(git, each, each.path in saved)]


def write_times(git: Git, files: Iterable[str]) -> WriteTimes:
    """Return when each of the files was last written."""
    paths = {name: os.path.join(git.path, name) for name in files}
    return {n: os.lstat(p).st_mtime_ns if os.path.lexists(p) else None for n, p in paths.items()}


def with_new_markers(git: Git, *compared: str) -> list[Difference]:
    """Return the files to which `git diff COMPARED` adds conflict markers."""
    pattern = ("--pickaxe-regex", "-S^([<|>]{3,})( |$)")  # It only narrows the search.
    found = []
    for each in git.differences("--find-renames", *pattern, *compared):
        if each.new_mode.startswith("100"):
            size = _marker_size(git, each.path)
            old = _blob(git, each.old) if each.old_mode.startswith("100") else b""
            if _count_markers(_blob(git, each.new), size) > _count_markers(old, size):
                found.append(each)
    return found


def from_merges(marked: Iterable[Difference]) -> list[str]:
    """Return the paths of those marked files that are not new. A new one is likely a sample."""
    return [each.path for each in marked if each.old_mode != ABSENT]


def staged_markers(git: Git, target: str | None) -> list[str]:
    """Return the files in which the next commit would add a conflict that `target` lacks too."""
    found = set(from_merges(with_new_markers(git, "--cached")))
    if found and target:
        found &= {each.path for each in with_new_markers(git, "--cached", target)}
    return sorted(found)


def _is_resolved(git: Git, change: Change, saved: bool) -> bool:
    path = os.path.join(git.path, change.path)
    kept = [blob for mode, blob in change.sides if mode != ABSENT]
    if change.mode == ABSENT:  # git leaves a file behind if either side has one.
        return True
    if change.mode == GITLINK:
        at = os.path.exists(f"{path}/.git") and Git(path).commit_of("HEAD")
        return bool(at) and all(Git(path).contains("HEAD", commit) for commit in kept)
    if os.path.islink(path):
        return saved or os.fsencode(os.readlink(path)) not in [_blob(git, each) for each in kept]
    with open(path, "rb") as file:
        content = file.read()
    size = _marker_size(git, change.path)
    sides = [_blob(git, blob) for mode, blob in change.sides if mode.startswith("100")]
    if _count_markers(content, size) > max((_count_markers(s, size) for s in sides), default=0):
        return False
    if _count_dividers(content, size) > sum(_count_dividers(side, size) for side in sides):
        return False
    if saved or (len(sides) == len(change.sides) and _gets_markers(git, change.path, sides)):
        return True
    # git writes no markers into a binary or deleted file. It leaves one side there instead.
    both_sides = len(kept) == len(change.sides)
    as_added = git.run("hash-object", "--", change.path)
    left_by_git = kept[:1] if both_sides else kept
    return not {as_added, changes.blob_id(path, as_added)}.intersection(left_by_git)


def _gets_markers(git: Git, path: str, sides: list[bytes]) -> bool:
    """Return whether git merges this file as text, and so marks its conflicts."""
    is_text = not any(b"\0" in side[:_BINARY_SNIFF_BYTES] for side in sides)
    return is_text and _attribute(git, path, "merge") in ("unspecified", "set", "text")


def _count_markers(content: bytes, size: int) -> int:
    """Count the markers that have a label. A line of `=` may underline a heading."""
    if b"\0" in content[:_BINARY_SNIFF_BYTES]:
        return 0
    return len(re.findall(rb"(?m)^(?:<{%d}|\|{%d}|>{%d}) " % (size, size, size), content))


def _count_dividers(content: bytes, size: int) -> int:
    return len(re.findall(rb"(?m)^={%d}\r?$" % size, content))


def _marker_size(git: Git, path: str) -> int:
    given = _attribute(git, path, "conflict-marker-size")
    return int(given) if re.fullmatch("[1-9][0-9]{0,3}", given) else _USUAL_SIZE


def _attribute(git: Git, path: str, name: str) -> str:
    return git.paths("check-attr", "-z", name, "--", path)[-1]


def _blob(git: Git, blob: str) -> bytes:
    return git.checked("cat-file", "blob", blob).data
