"""Committing what a command has left in its worktree."""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus.errors import ConflictError, some_of
from agentbus.system.git import Git
from agentbus.tasks.task import Task

Stamps = dict[str, int | None]


def stamps(worktree: str, files: list[str]) -> Stamps:
    """When each was last written, or None if it is not there."""
    paths = {name: os.path.join(worktree, name) for name in files}
    return {n: os.lstat(p).st_mtime_ns if os.path.lexists(p) else None for n, p in paths.items()}


def commit(git: Git, task: Task, conflicts_before: Stamps) -> None:
    with suppress(FileNotFoundError):  # of a git that was killed with the command's tree
        os.unlink(git.internal_path("index.lock"))
    rebasing = git.rebasing() == task.branch
    if not (rebasing or git.current_branch() == task.branch) or not git.uncommitted():
        return
    # A binary or deleted file has no markers, so adding it untouched would drop one side unseen.
    now = stamps(git.path, git.conflicted())
    if untouched := [name for name, at in now.items() if conflicts_before.get(name, at) == at]:
        raise ConflictError(f"the conflicts in {some_of(untouched)} were not resolved")
    git.run("add", "--all")
    if not rebasing and not git.attempt("diff", "--cached", "--quiet").ok:
        summary = task.description.strip().partition("\n")[0][:60]
        subject = f"{task.name}: {summary}" if summary else f"Work on {task.name}"
        as_worker = {"AGENTBUS_AGENT": task.inbox}  # for the guard of reservations
        git.run("commit", "--quiet", "-m", subject, env=git.identity | as_worker)
