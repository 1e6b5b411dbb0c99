"""Merge tasks one on top of another in a temporary checkout, to find the files after each."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress

from agentbus.record import Record
from agentbus.system.git import WITHOUT_HOOKS, Git
from agentbus.tasks.git import changes
from agentbus.tasks.task import BranchTask

# A conflict goes back to the worker, in whose worktree git may then reuse an earlier resolution.
NO_RERERE = ("-c", "rerere.enabled=false")
_MERGE = (*NO_RERERE, "merge", "--no-ff", "--no-edit")


class Layer(Record):
    """A layer is one task in a stack of merges."""

    task: BranchTask
    commit: str
    """This is the task's approved commit."""
    before: str
    """The task was merged into this commit."""
    after: str
    """This is the merge commit. It equals `before` if that had the task's commit already."""


def merge(main: Git, git: Git, commit: str, message: str, *, trial: bool) -> list[str]:
    """Merge a commit into HEAD, and return the conflicted files, if any, with the merge undone.

    A trial skips the hooks and the signing.
    """
    command = (*WITHOUT_HOOKS, *_MERGE, "--no-gpg-sign") if trial else _MERGE
    result = git.attempt(*command, "-m", message, commit, env=git.identity)
    if result.ok:
        return []
    found = changes.find(git)
    if not (files := changes.names(each for each in found if each.sides)):
        raise main.failure("merge", result)
    _undo(git, "HEAD", found)
    return files


def reset(git: Git, commit: str) -> None:
    """Put HEAD, the index and the files at a commit, also after a conflict."""
    _undo(git, commit, changes.find(git))


def _undo(git: Git, commit: str, found: Sequence[changes.Change]) -> None:
    git.run(*WITHOUT_HOOKS, "reset", "--quiet", "--hard", "--no-recurse-submodules", commit, "--")
    # git before 2.34 leaves one side of some conflicts in an untracked file such as `name~HEAD`.
    for each in found:
        if each.untracked and "~" in os.path.basename(each.path):
            with suppress(OSError):
                os.unlink(os.path.join(git.path, each.path))
