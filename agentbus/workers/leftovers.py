"""Note the state of a worktree before a command runs, and commit what the command leaves there."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import ConflictError, some_of
from agentbus.record import Record
from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.tasks.git import worktrees
from agentbus.tasks.task import BranchTask


class StartingPoint(Record):
    """A starting point describes the worktree as the command finds it."""

    conflicts: Mapping[str, int | None] = {}
    """Each conflicted file has the time of its last write, or None if it does not exist."""
    tree: str | None = None
    """This git tree has the files, committed or not. It is recorded only for a client."""
    untouched_tree: str | None = None
    """This git tree has the files before any client ran, with those that `spawn.setup` made."""


def starting_point(
    session: Session, git: Git, task: BranchTask, conflicts: list[str], *, for_client: bool
) -> StartingPoint:
    """Return the state of the task's worktree, with which its state after the run is compared."""
    written = _write_times(git, conflicts)
    if not for_client:
        return StartingPoint(conflicts=written)
    tree = git.tree_with_edits("HEAD") if git.uncommitted() else git.run("rev-parse", "HEAD^{tree}")
    kept = Path(session.workspace.attempts_of(task.name), "untouched-tree")
    if not kept.exists() and git.contains(worktrees.target_tip(session, git, task), "HEAD"):
        write_atomically(str(kept), [tree.encode()], scratch=session.workspace.run, sync=False)
    untouched = kept.read_text() if kept.exists() else None
    return StartingPoint(conflicts=written, tree=tree, untouched_tree=untouched)


def commit(git: Git, task: BranchTask, start: StartingPoint) -> None:
    """Commit all uncommitted files. During a rebase, only add them, so that `done` can go on."""
    with suppress(FileNotFoundError):  # A git that was killed with the command leaves its lock.
        os.unlink(git.internal_path("index.lock"))
    rebasing = git.rebasing() == task.branch
    if not (rebasing or git.current_branch() == task.branch) or not git.uncommitted():
        return
    # A binary or deleted file has no markers, so adding it untouched would drop one side unseen.
    now = _write_times(git, git.conflicted())
    if untouched := [name for name, at in now.items() if start.conflicts.get(name, at) == at]:
        raise ConflictError(f"the conflicts in {some_of(untouched)} were not resolved")
    git.run("add", "--all")
    if not rebasing and not git.attempt("diff", "--cached", "--quiet").ok:
        summary = task.description.strip().partition("\n")[0][:60]
        subject = f"{task.name}: {summary}" if summary else f"Work on {task.name}"
        as_worker = {"AGENTBUS_AGENT": task.inbox}  # The hook that guards reservations reads this.
        git.run("commit", "--quiet", "-m", subject, env=git.identity | as_worker)


def _write_times(git: Git, files: list[str]) -> dict[str, int | None]:
    paths = {name: os.path.join(git.path, name) for name in files}
    return {n: os.lstat(p).st_mtime_ns if os.path.lexists(p) else None for n, p in paths.items()}
