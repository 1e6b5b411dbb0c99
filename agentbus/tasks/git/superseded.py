"""Save the work of a merged task that its later attempts have replaced, so that it can be removed.

A worker that was killed or frozen can leave work that never reached the task's next worktree, above
all if that was on another host. Nobody will go on with it, and a ref is cheaper than a worktree.
"""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.system.git import Git
from agentbus.tasks.git import carrying, changes, remote
from agentbus.tasks.task import BranchTask

REFS = "refs/agentbus/superseded"


def worktree_names(session: Session, task: BranchTask) -> set[str]:
    """Return the names of a queued task's worktrees that have been taken from their workers.

    A person may still be using those of a spawned task.
    """
    taken = "SELECT name FROM bus_worktrees WHERE task_id = ? AND stale_token IS NOT NULL"
    rows = session.store.query(taken, (task.name,)) if task.from_queue else []
    return {name for (name,) in rows}


def staged_only(worktree: Git) -> str | None:
    """Return a commit of the index, if that has a version of a file that is nowhere else."""
    if not any(each.staged in "AMT" and each.unstaged != "." for each in changes.find(worktree)):
        return None
    with carrying.copy_of_index(worktree) as env:
        tree = worktree.attempt("write-tree", env=env)  # This fails during a conflict.
    commit = ("commit-tree", tree.out, "-p", "HEAD", "-m", "chore: keep what was only staged")
    return worktree.run(*commit, env=worktree.identity) if tree.ok else None


def save(session: Session, git: Git, task: BranchTask, commit: str) -> None:
    """Keep a commit under a ref, unless the task's next worker has had it, or a ref has it."""
    origin, refs = remote.of(session, git), f"{REFS}/{task.name}"
    if origin and origin.has_shared(task.branch, commit):
        return
    if not git.run("for-each-ref", "--count=1", "--contains", commit, refs):
        git.run("update-ref", ref := f"{refs}/{commit[:12]}", commit)
        session.warn(
            f"an earlier worker of {task.name} left work that was not used. It is in {ref}."
        )
