"""Tell whether one version of a file has all the changes that another made to a common base.

This works on blobs with `git merge-file`. So it gives the same answer with every version of git,
and a merge driver such as `ours` cannot make a missing change look present.
"""

from __future__ import annotations

import io
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from agentbus.system.git import Git

_MARKER_SIZE = 47
_CONFLICT = re.compile(
    rb"^<{%d} .*?\n(.*?)^\|{%d} .*?\n(.*?)^={%d}\r?\n(.*?)^>{%d} " % ((_MARKER_SIZE,) * 4),
    re.DOTALL | re.MULTILINE,
)


def read_blobs(git: Git, ids: Iterable[str]) -> dict[str, bytes]:
    """Return the content of each blob. The id of a missing file gives no bytes."""
    wanted, found = list(dict.fromkeys(ids)), {}
    asked = "".join(f"{each}\n" for each in wanted).encode()
    output = io.BytesIO(git.checked("cat-file", "--batch", stdin=asked).data)
    for each in wanted:
        size = output.readline().split()[-1]
        found[each] = output.read(int(size) + 1)[:-1] if size.isdigit() else b""
    return found


def has_changes(git: Git, base: bytes, changed: bytes, present: bytes, earlier: bytes) -> bool:
    """Return whether `present` has every change from `base` to `changed`.

    `earlier` is the version that `present` has replaced.
    """
    if not _has_lines(base, changed, present):
        return False
    # A file with many equal lines can be aligned in several ways, so repeat the forge's own merge.
    if earlier != base and _merge(git, earlier, base, changed) == (0, present):
        return True
    conflicts, merged = _merge(git, present, base, changed, "--diff3")
    if conflicts == 0:
        return merged == present
    hunks = _CONFLICT.findall(merged)
    return (
        bool(hunks)
        and all(_only_adds_to(*(side.splitlines() for side in hunk)) for hunk in hunks)
        and _merge(git, present, base, changed, "--ours") == (0, present)
    )


def _has_lines(base: bytes, changed: bytes, present: bytes) -> bool:
    """Rule out most versions without a process, by looking for single lines in any order."""
    old, new, now = (set(each.splitlines()) for each in (base, changed, present))
    removed = old - new
    return new - old <= now if new - old else not (removed and removed <= now)


def _only_adds_to(present: list[bytes], base: list[bytes], changed: list[bytes]) -> bool:
    """Return whether a conflict arises only because `present` has further changes close by."""
    if not (added := _without(changed, base)):
        return False  # A line that was removed cannot be told from one that was rewritten.
    ours = iter(_without(present, base))
    removed, gone = Counter(base) - Counter(changed), Counter(base) - Counter(present)
    return any(map(bytes.strip, added)) and all(line in ours for line in added) and removed <= gone


def _without(lines: list[bytes], others: list[bytes]) -> list[bytes]:
    """Return the lines in their order, less one occurrence for each of `others`."""
    left, kept = Counter(others), []
    for line in lines:
        left[line] -= 1
        if left[line] < 0:
            kept.append(line)
    return kept


def _merge(git: Git, ours: bytes, base: bytes, theirs: bytes, *options: str) -> tuple[int, bytes]:
    """Return the exit status of `git merge-file`, which is 0 without conflicts, and the result."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [os.path.join(folder, name) for name in ("ours", "base", "theirs")]
        for path, content in zip(paths, (ours, base, theirs), strict=True):
            Path(path).write_bytes(content)
        result = git.attempt("merge-file", "-p", f"--marker-size={_MARKER_SIZE}", *options, *paths)
    return result.status, result.data
