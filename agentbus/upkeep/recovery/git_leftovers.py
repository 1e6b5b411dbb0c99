"""Find where git and the tasks disagree after a crash."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial

from agentbus.bus import leases
from agentbus.bus.session import Session
from agentbus.errors import BusyError, GitError
from agentbus.system.git import Git
from agentbus.tasks import states, supervisor_rows, task_rows
from agentbus.tasks.git import branch_names, cleanup, review_checkouts, scratch, worktrees
from agentbus.tasks.lifecycle import merge
from agentbus.tasks.merging import entries
from agentbus.tasks.merging.entries import Cause, Entry
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.tasks.views import merge_queue, merge_queue_text
from agentbus.upkeep.recovery.findings import Finding, repairable


def find(session: Session) -> Iterator[Finding]:
    """Yield findings for unfinished spawns and merges, and for stray or missing worktrees."""
    git = worktrees.find_repository(session)
    if _is_free(session, "merge"):
        yield from _unfinished_merges(session, git)
        for path in scratch.left_over(session, git) if git else ():
            name, problem = os.path.basename(path), f"a merge left {path}"
            yield repairable(
                "unfinished_merge", name, problem, "Remove it.", partial(_sweep, session)
            )
    if git:
        sweep = partial(review_checkouts.sweep, session, git)
        for path in review_checkouts.left_over(session, git):
            name, problem = os.path.basename(path), f"a review left {path}"
            yield repairable("stray_worktree", name, problem, "Remove it.", sweep)
    known: dict[str, str] = dict(session.store.query("SELECT name, task_id FROM bus_worktrees"))
    present = session.workspace.worktree_names()
    for name in present:
        if git and not name.startswith((".", scratch.OLD_PREFIX, review_checkouts.PREFIX)):
            yield from _worktree(session, git, name, known.get(name))
    for name, task_name, branch in session.store.query(
        "SELECT name, task_id, branch FROM bus_worktrees JOIN bus_tasks USING (task_id) "
        "WHERE ready = 1 AND name = worktree AND state NOT IN (?, ?, ?)",
        states.ENDED,
    ):
        path = session.workspace.worktree(name)
        elsewhere = session.store.shared and not (git and _is_registered(git, path))
        if name not in present and not elsewhere:
            remedy = "Its commits are on its branch. The next `start`, `run` or `done` remakes it."
            if not (git and git.tip(branch)):
                remedy = f"Its branch is gone too. Bring {branch} back, or `cancel` the task."
            yield Finding(
                kind="missing_worktree",
                subject=task_name,
                problem=f"{path} is gone",
                remedy=remedy,
            )


def _unfinished_merges(session: Session, git: Git | None) -> Iterator[Finding]:
    """Yield the findings for the approved tasks that will not be merged unless somebody acts."""
    approved = [e for e in entries.approved(session) if not e.is_deferred(Cause.PULL_REQUEST)]
    held = merge_queue.held_for_red_target(session, approved)
    abandoned = {entry.name for entry in merge_queue.left_to_nobody(session, approved)}
    for entry in approved:
        task = entry.task
        if entry.name in held:
            yield Finding(
                kind="unfinished_merge",
                subject=task.name,
                problem=f"it is held, since {task.reason}",
                remedy=merge_queue_text.red_target_remedy(task.target),
            )
        elif entry.name in abandoned or entry.is_deferred(Cause.REFUSED):
            yield from _unfinished_merge(session, git, entry)


def _unfinished_merge(session: Session, git: Git | None, entry: Entry) -> Iterator[Finding]:
    """Yield a finding for an approved task that is in its target already, or needs no review."""
    task = entry.task
    kind, lease = "unfinished_merge", leases.current(session.store, task.name)
    # After a squash or a rebase, the target has a commit that was built from the task's own.
    if (
        git
        and task.branch
        and task.commit
        and any(git.contains(f"refs/heads/{task.target}", c) for c in (task.commit, *entry.built))
    ):
        problem = f"{task.target} has its commit, but it is still APPROVED"
        record = partial(merge.merge, session, task.name, None)
        if git.tip(task.branch) in (None, task.commit):
            yield repairable(kind, task.name, problem, "Record the merge.", record)
            return
    if not task.needs_review and (lease is None or lease.expired or entry.queued):
        problem = "it needs no review, and was not merged" + (
            f": {task.reason}" if task.reason else ""
        )
        yield Finding(
            kind=kind,
            subject=task.name,
            problem=problem,
            remedy=f"Run `agentbus merge {task.name}`.",
        )


def _worktree(session: Session, git: Git, name: str, task_name: str | None) -> Iterator[Finding]:
    """Yield a finding if a folder under worktrees/ is a leftover that no task is using."""
    path = session.workspace.worktree(name)
    task = task_rows.find(session, task_name) if task_name else None
    if task is None and _is_free(session, f"task {name}") and not task_rows.find(session, name):
        if any(
            each.path == os.path.realpath(path) and branch_names.could_be_default(each.branch, name)
            for each in git.checkouts()
        ):
            remedy = f"Run the same `spawn {name}` again, or `git worktree remove {path}`."
            yield Finding(
                kind="unfinished_spawn",
                subject=name,
                problem=f"{path} has a branch, but no task",
                remedy=remedy,
            )
        else:
            remedy = "Keep what you need from it, then remove it."
            yield Finding(
                kind="stray_worktree",
                subject=name,
                problem=f"{path} belongs to no task",
                remedy=remedy,
            )
    elif isinstance(task, BranchTask) and task.state == TaskState.COMPLETED:
        if not _is_free(session, "merge") or supervisor_rows.running(session, task.name):
            return
        kind, problem = "stray_worktree", f"{path} is left over from {task.name}, which is merged"
        if unmerged := cleanup.unmerged_work(
            session, git, cleanup.Merged(session, git, task), name
        ):
            yield Finding(
                kind=kind,
                subject=name,
                problem=problem,
                remedy=f"It is kept, since {unmerged}. {cleanup.how_to_remove(path)}",
            )
        else:
            yield repairable(
                kind, name, problem, "Remove it.", partial(_remove, session, task, path)
            )


def _remove(session: Session, task: Task, path: str) -> None:
    """Finish the clean-up after a merge, and raise an error if that leaves the worktree."""
    merge.merge(session, task.name, None)
    if os.path.exists(path):
        raise GitError(f"{path} is still there", "See why with `git worktree remove`.")


def _is_registered(git: Git, path: str) -> bool:
    return any(each.path == os.path.realpath(path) for each in git.checkouts())


def _sweep(session: Session) -> None:
    """Remove the temporary checkouts that interrupted merges have left."""
    with session.lock("merge", 0, "a merge"), worktrees.registry_lock(session):
        if git := worktrees.find_repository(session):
            scratch.sweep(session, git)


def _is_free(session: Session, lock: str) -> bool:
    """Return whether no process holds a lock. Work that is still going on is not a leftover."""
    try:
        with session.store.lock(lock, 0.1, "another process"):
            return True
    except BusyError:
        return False
