"""Getting the clients' hooks into worktrees before they are committed, unseen by git."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from agentbus.clients import hooks
from agentbus.system.git import Git

# Only files in a client's own folder are copied, because a .gitignore there can hide them.
_FILES = [name for names in hooks.FILES.values() for name in names if os.path.dirname(name)]
_MARK = "# agentbus: copies from the main checkout\n"


def mirror(project: str, worktree: str) -> list[str]:
    """Make the copies match the main checkout. Return the files that only a commit can bring."""
    _remove_copies(worktree)
    missed = []
    for name in _FILES:
        source = _bytes(Path(project, name))
        if b"agentbus" not in source or b"agentbus" in _bytes(Path(worktree, name)):
            continue
        places = (name, hooks.LOCAL_ALTERNATIVES.get(name))
        free = [each for each in places if each and not os.path.lexists(f"{worktree}/{each}")]
        if not (free and _copy(source, Path(worktree, free[0]))):
            missed.append(name)
    return missed


def _copy(data: bytes, path: Path) -> bool:
    ignore = path.with_name(".gitignore")
    listed = ignore.read_text() if ignore.exists() else f"{_MARK}/.gitignore\n"
    if not listed.startswith(_MARK) or any(each.is_symlink() for each in path.parents[:2]):
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    ignore.write_text(f"{listed}/{path.name}\n")
    path.write_bytes(data)
    return True


def _remove_copies(worktree: str) -> None:
    for folder in sorted({os.path.dirname(name) for name in _FILES}, reverse=True):
        listed = _bytes(Path(worktree, folder, ".gitignore")).decode(errors="replace")
        if listed.startswith(_MARK):
            tracked = Git(worktree).paths("ls-files", "-z", "--", folder)  # a rebase may bring it
            for name in {f"{folder}{line}" for line in listed.splitlines()[1:]}.difference(tracked):
                Path(worktree, name).unlink(missing_ok=True)
            with suppress(OSError):
                Path(worktree, folder).rmdir()


def _bytes(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""
