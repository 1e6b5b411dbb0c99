"""Commit the history after a merge, and keep that commit from splitting a shared target."""

from __future__ import annotations

import os

from agentbus.bus.session import Session
from agentbus.history import segments
from agentbus.settings import HISTORY_ON_MERGE
from agentbus.system.git import ABSENT, Git
from agentbus.tasks.git import remote
from agentbus.tasks.task import BranchTask, Task
from agentbus.workspace import checkout_of


def record(session: Session, task: Task) -> None:
    """Write a snapshot of the log, and commit it if the main checkout is on the target."""
    checkout = checkout_of(session.workspace.folder)
    on_target = checkout is not None and task.target in (None, Git(checkout).current_branch())
    why = None if on_target else f"{checkout} is not on {task.target}"
    if (
        checkout
        and isinstance(task, BranchTask)
        and remote.takes_requests(session, Git(checkout), task)
    ):
        why = f"{task.target} takes only pull requests"
    taken = segments.snapshot(session, commit=why is None)
    if taken.files and checkout and why:
        session.warn(f"the history is written but not committed, since {why}.")
    if taken.commit and checkout and task.target:
        _push(session, Git(checkout), task.target, taken.commit)


def _push(session: Session, git: Git, target: str, commit: str) -> None:
    """Push a commit of the history if it is all that the remote's target lacks."""
    if (origin := remote.of(session, git)) and origin.tip(target) == git.commit_of(f"{commit}^"):
        origin.advance(target, commit)


def withdraw(session: Session, target: str, ours: str, theirs: str) -> bool:
    """Undo our commits that the remote's target lacks, if they only add this bus's segments.

    Return whether they did. Nothing is lost, since this merge's snapshot writes those files again.
    """
    checkout = checkout_of(session.workspace.folder)
    if not session.settings.get(HISTORY_ON_MERGE):
        return False
    if checkout is None or (git := Git(checkout)).current_branch() != target:
        return False
    if not (base := git.attempt("merge-base", ours, theirs).out):
        return False
    recorded = {os.path.relpath(path, checkout) for path in segments.recorded_paths(session)}
    for commit in git.run("rev-list", f"{base}..{ours}").split():
        changed = git.differences("--no-renames", f"{commit}^", commit)
        if not (changed and all(e.old_mode == ABSENT and e.path in recorded for e in changed)):
            return False
    git.attempt("update-index", "-q", "--refresh")
    git.run("read-tree", "-m", "-u", ours, base)
    git.run(
        "update-ref", "-m", "agentbus: withdraw the history", f"refs/heads/{target}", base, ours
    )
    session.warn(f"{ours[:12]}, a commit of the history, was not pushed. It will be made again.")
    return True
