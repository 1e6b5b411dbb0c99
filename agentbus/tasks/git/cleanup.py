"""Remove checkouts that are no longer needed: a merge's scratch checkout, and merged worktrees."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from agentbus.bus.session import Session
from agentbus.errors import some_of
from agentbus.record import replace
from agentbus.system.git import Git
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.git import remote
from agentbus.tasks.git.worktrees import discard, registry_lock, repository, target_tip
from agentbus.tasks.task import BranchTask, Task

SCRATCH_PREFIX = "@merge-"  # No task can have a name like this.


@contextmanager
def scratch(session: Session, git: Git, commit: str) -> Iterator[Git]:
    """Yield a temporary checkout of `commit`, and remove it afterwards.

    The caller holds the merge lock, because this also removes the checkouts of killed merges.
    """
    folder = session.workspace.worktrees
    # The name is new each time, since a killed merge's check may still run in the last checkout.
    path = os.path.join(folder, SCRATCH_PREFIX + os.urandom(4).hex())
    try:
        with registry_lock(session):
            sweep_scratch(session, git)
            git.run("worktree", "add", "--quiet", "--detach", path, commit)
        yield Git(path)
    finally:
        with registry_lock(session):
            discard(git, path)


def sweep_scratch(session: Session, git: Git) -> None:
    """Remove every scratch checkout. The caller holds the merge and registry locks."""
    prefix = os.path.join(os.path.realpath(session.workspace.worktrees), SCRATCH_PREFIX)
    for checkout in git.checkouts():
        if checkout.path.startswith(prefix):
            discard(git, checkout.path)


def clean_up(session: Session, task: Task) -> Task:
    """Remove a merged task's worktrees and its branch, except those that hold unmerged work."""
    shutil.rmtree(session.workspace.attempts_of(task.name), ignore_errors=True)
    if not isinstance(task, BranchTask):
        return task
    git = repository(session, task)
    target = target_tip(session, git, task)
    with registry_lock(session):
        for (name,) in session.store.query(
            "SELECT name FROM bus_worktrees WHERE task_id = ?", (task.name,)
        ):
            path = session.workspace.worktree(name)
            if unmerged := unmerged_work(session, git, target, name) or _remove(git, path):
                session.warn(f"{path} is kept: {unmerged}. `git worktree remove` it when done.")
        _delete_branch_if_merged(session, git, task.branch, target)
    if origin := remote.of(session, git):
        origin.delete_if_merged(task.branch, target)
    if task.worktree is None or os.path.exists(task.worktree):
        return task
    with session.store.transaction():
        task = replace(task_rows.load(session, task.name), worktree=None)
        transitions.save(session, task)
    return task


def unmerged_work(session: Session, git: Git, target: str, name: str) -> str | None:
    """Return what would be lost if the worktree `name` were removed, or None if nothing."""
    worktree = Git(session.workspace.worktree(name))
    if not os.path.exists(os.path.join(worktree.path, ".git")):
        return None
    if files := worktree.uncommitted():
        return f"it has uncommitted files ({some_of(files)})"
    head = worktree.commit_of("HEAD")
    carried = session.store.value(
        "SELECT carried_commit FROM bus_worktrees WHERE name = ?", (name,)
    )
    if head is None or (head != carried and not git.contains(target, head)):
        return "it has commits that are not merged"
    return None


def _remove(git: Git, path: str) -> str | None:
    """Remove a worktree, and return git's reason if git refuses."""
    removed = git.attempt("worktree", "remove", path)
    return removed.error_text if os.path.exists(path) else None


def _delete_branch_if_merged(session: Session, git: Git, branch: str, target: str) -> None:
    tip = git.tip(branch)
    if tip is None or any(checkout.branch == branch for checkout in git.checkouts()):
        return
    if git.contains(target, tip):
        git.run("update-ref", "-d", f"refs/heads/{branch}", tip)
    else:
        session.warn(f"the branch {branch} is kept: it has commits that are not merged.")
