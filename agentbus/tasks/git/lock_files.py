"""Remove the lock files that a killed git has left, since they make every later git fail."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from agentbus.system.git import Git

# Editors and git itself keep these commands running for hours. They take no locks.
_RESIDENT = {"cat-file", "fsmonitor--daemon", "credential-cache--daemon", "check-attr"}


def remove_stale(git: Git, branch: str, *, only_branch: bool = False) -> None:
    """Remove the locks of a working tree and its branch, unless a git is running there.

    git closes a lock file while it runs a hook, so only its process shows that the lock is in use.
    """
    own, common = Path(git.own_folder), Path(git.common_folder)
    paths = [common / "refs" / "heads" / f"{branch}.lock", *([] if only_branch else _locks(own))]
    locks = {path: seen for path in paths if (seen := _identity(path))}
    if locks and not _git_runs_in(git.path):
        for path, seen in locks.items():
            if _identity(path) == seen:
                path.unlink(missing_ok=True)


def _locks(own: Path) -> Iterator[Path]:
    yield from own.glob("*HEAD.lock")
    yield from (own / "index.lock", own / "MERGE_RR.lock")
    for folder, subfolders, files in os.walk(own / "modules"):
        subfolders[:] = [each for each in subfolders if each != "objects"]
        yield from (Path(folder, name) for name in files if name.endswith(".lock"))


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_mtime_ns
    return None


def _git_runs_in(folder: str) -> bool:
    import psutil

    top = os.path.join(os.path.realpath(folder), "")
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.name() != "git" or _RESIDENT.intersection(process.cmdline()):
                continue
            if os.path.join(process.cwd(), "").startswith(top):
                return True
    return False
