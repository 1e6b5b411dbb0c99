"""Merge tasks one on top of another in a temporary checkout, to find the files after each."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress

from agentbus.record import Record
from agentbus.system.git import WITHOUT_HOOKS, Git
from agentbus.tasks.git import changes, rewritten
from agentbus.tasks.git.rewritten import Beneath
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
    rewritten: Sequence[str] = ()
    """The task builds on these commits, which the target has under other ids."""


def merge(
    main: Git, git: Git, head: str, commit: str, beneath: Beneath, message: str, *, trial: bool
) -> list[str]:
    """Merge a commit into HEAD, which is at `head`. After a conflict, undo it and return the files.

    A trial skips the hooks and the signing.
    """
    if beneath.parents:
        git.run("update-ref", "--no-deref", "HEAD", rewritten.stand_in(git, head, beneath.parents))
    command = (*WITHOUT_HOOKS, *_MERGE, "--no-gpg-sign") if trial else _MERGE
    result = git.attempt(*command, "-m", message, commit, env=git.identity)
    if result.ok:
        return []
    found = changes.find(git)
    if not (files := changes.names(each for each in found if each.sides)):
        raise main.failure("merge", result)
    reset(git, head, found)
    return files


def reset(git: Git, commit: str, found: Sequence[changes.Change] = ()) -> None:
    """Put HEAD, the index and the files at a commit. `found` is what a conflict has left."""
    git.run(*WITHOUT_HOOKS, "reset", "--quiet", "--hard", "--no-recurse-submodules", commit, "--")
    # git before 2.34 leaves one side of some conflicts in an untracked file such as `name~HEAD`.
    for each in found:
        if each.untracked and "~" in os.path.basename(each.path):
            with suppress(OSError):
                os.unlink(os.path.join(git.path, each.path))
