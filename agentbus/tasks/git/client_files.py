"""Copy the clients' uncommitted hook files from the main checkout into worktrees.

A worktree holds only committed files, so a client there would otherwise run without its hooks. A
.gitignore beside the copies lists them, which hides them from git and marks them as ours.
"""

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
    """Make a worktree's copies match the main checkout, and return the files it could not copy.

    The worktree gets those files only through a commit and a rebase.
    """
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
    """Write a copy, list it in the .gitignore beside it, and return whether that was possible.

    It is not possible if that .gitignore is the user's own, or the folder is a symbolic link.
    """
    ignore = path.with_name(".gitignore")
    listed = ignore.read_text() if ignore.exists() else f"{_MARK}/.gitignore\n"
    if not listed.startswith(_MARK) or any(each.is_symlink() for each in path.parents[:2]):
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    ignore.write_text(f"{listed}/{path.name}\n")
    path.write_bytes(data)
    return True


def _remove_copies(worktree: str) -> None:
    """Delete the earlier copies in a worktree, except those that git has come to track."""
    for folder in sorted({os.path.dirname(name) for name in _FILES}, reverse=True):
        listed = _bytes(Path(worktree, folder, ".gitignore")).decode(errors="replace")
        if listed.startswith(_MARK):
            tracked = Git(worktree).paths("ls-files", "-z", "--", folder)
            for name in {f"{folder}{line}" for line in listed.splitlines()[1:]}.difference(tracked):
                Path(worktree, name).unlink(missing_ok=True)
            with suppress(OSError):
                Path(worktree, folder).rmdir()


def _bytes(path: Path) -> bytes:
    """Return a file's content, or nothing if there is no such file."""
    return path.read_bytes() if path.is_file() else b""
