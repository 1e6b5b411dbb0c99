"""Provide the temporary checkout in which a merge is built and checked.

It is outside every checkout of the project. Tools such as Node look for what they need in the
folders above theirs, and would otherwise find the main checkout's.
"""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from glob import escape, glob
from hashlib import sha256
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import GitError
from agentbus.system.git import Git
from agentbus.tasks.git.worktrees import add, discard, registry_lock
from agentbus.workspace import checkout_of

OLD_PREFIX = "@merge-"
"""Format 7 kept these checkouts among the worktrees. No task can have a name like this."""


@contextmanager
def checkout(session: Session, git: Git, commit: str) -> Iterator[Git]:
    """Yield a complete checkout of `commit`, and remove it afterwards.

    The caller holds the merge lock, because this also removes the checkouts of killed merges.
    """
    with registry_lock(session):
        sweep(session, git)
        folder = _new_folder(session, git)
    # The name is new each time, since a killed merge's check may still run in the last checkout.
    path = os.path.join(folder, f"merge-{os.urandom(4).hex()}")
    try:
        with registry_lock(session):
            add(git, path, commit, whole=True)
        yield Git(path)
    finally:
        shutil.rmtree(path, ignore_errors=True)  # This is slow, and workers wait for the lock.
        with registry_lock(session):
            discard(git, path)
        shutil.rmtree(folder, ignore_errors=True)


def left_over(session: Session, git: Git) -> list[str]:
    """Return the paths of this bus's temporary checkouts."""
    old = os.path.join(os.path.realpath(session.workspace.worktrees), OLD_PREFIX)
    return [
        each.path
        for each in git.checkouts()
        if each.path.startswith(old) or Path(each.path).parent.name.startswith(_prefix(session))
    ]


def sweep(session: Session, git: Git) -> None:
    """Remove every temporary checkout. The caller holds the merge and registry locks."""
    session.require_locks()  # Otherwise one of the checkouts may be the next merger's.
    for path in left_over(session, git):
        discard(git, path)
        if Path(path).parent.name.startswith(_prefix(session)):
            shutil.rmtree(Path(path).parent, ignore_errors=True)
    # A merge may also have been killed just before git knew of its checkout, or just after.
    for folder in folders(session):
        shutil.rmtree(folder, ignore_errors=True)


def folders(session: Session) -> list[str]:
    """Return this bus's folders for temporary checkouts, whether or not git knows of those."""
    patterns = (f"{escape(str(place))}/{_prefix(session)}*" for place in _places())
    return [each for pattern in patterns for each in glob(pattern)]


def _prefix(session: Session) -> str:
    """Return how this bus's folders begin. Another bus may be merging in the same repository."""
    return f"agentbus-{sha256(os.fsencode(session.workspace.folder)).hexdigest()[:8]}-"


def _places() -> list[Path]:
    named = (os.environ.get("TMPDIR"), tempfile.gettempdir(), "/tmp", "/var/tmp")
    return list(dict.fromkeys(Path(os.path.realpath(each)) for each in named if each))


def _new_folder(session: Session, git: Git) -> str:
    """Make a private folder in the first temporary folder that is not inside a project."""
    for place in _places():
        above = [place, *place.parents]
        if Path(git.path) in above or checkout_of(str(place)):
            continue
        if not any((each / "node_modules").is_dir() for each in above):
            try:
                return tempfile.mkdtemp(prefix=_prefix(session), dir=place)
            except OSError:
                continue
    raise GitError(
        "there is no temporary folder to build the merge in",
        "Set TMPDIR to a writable folder that has no repository and no node_modules above it.",
    )
