"""Carry out `spawn`, which creates a task and assigns it to a worker at once."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from agentbus import validate
from agentbus.bus import roster, sending
from agentbus.bus.session import Session, transactional
from agentbus.errors import (
    InputError,
    NotFoundError,
    RefusedError,
)
from agentbus.record import replace
from agentbus.settings import BRANCH_PREFIX
from agentbus.system.git import Git
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.git import branch_names, locations, preparing, remote, same_project, worktrees
from agentbus.tasks.git.placement import Placement, callers_checkout, checked_target
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task, with_branch
from agentbus.workspace import is_checkout


def spawn(
    session: Session,
    name: str,
    description: str,
    worker: str | None,
    placement: Placement,
    *,
    worktree: bool,
    review: bool,
) -> Task:
    """Create a task with its branch and worktree, and assign it.

    The worktree is made before the row is stored, so a worker that hears of the task finds it
    ready.
    """
    now, name = session.store.now(), validate.task(name)
    worker = validate.worker(f"worker-{name}" if worker is None else worker)
    task = Task(
        name=name,
        state=TaskState.ASSIGNED,
        description=validate.text(description, "description"),
        owner=session.agent,
        worker=worker,
        needs_review=review,
        last_command="spawn",
        created_at_ms=now,
        updated_at_ms=now,
    )
    git = worktrees.find_repository(session) if worktree else None
    if git is None and placement != Placement():
        raise InputError(
            "--from, --into and --branch need a worktree",
            "Leave them out, or spawn inside a git repository and without --no-worktree.",
        )
    if git:
        git.require_writable("`spawn`")
        same_project.require_same_project(session, record=True)
    branch = (placement.branch or session.settings.get(BRANCH_PREFIX) + name) if git else None
    roster.register(session)
    with transitions.task_lock(session, name):
        if existing := task_rows.find(session, name):
            return _repeat(existing, replace(task, branch=branch), placement)
        if not (git and branch):
            _create(session, task, worker)
            return task
        target = checked_target(git, placement.target)
        branch = placement.branch or _branch_of_killed_spawn(session, name) or branch
        _require_usable(session, git, name, branch, target, placement)
        path = locations.choose(session, git, name)
        task = with_branch(replace(task, worktree=path), branch, target)
        with _new_worktree(session, git, task, path, placement):
            _create(session, task, worker)
    return task


def _branch_of_killed_spawn(session: Session, name: str) -> str | None:
    """Return the branch of the worktree that a killed `spawn` has left, whatever its prefix."""
    path = session.workspace.worktree(name)
    branch = Git(path).current_branch() if is_checkout(path) else None
    return branch if branch_names.could_be_default(branch, name) else None


def _require_usable(
    session: Session, git: Git, name: str, branch: str, target: str, placement: Placement
) -> None:
    """Refuse a branch that git cannot create, or that is probably a person's own."""
    if placement.branch and not validate.is_branch_name(branch):
        raise InputError(f"{branch!r} is not a branch name", "Use one like fix/login.")
    if placement.branch == target:
        raise InputError(f"{target} cannot be merged into itself", "Change --branch or --into.")
    # Without a prefix, nothing tells the branch of a killed `spawn` from one such as `release`.
    ours = branch != name or _has_worktree(git, session.workspace.worktree(name), branch)
    names = branch_names.BranchNames(session, git)
    names.note_open_tasks()
    names.take(name, branch, target, may_exist=bool(placement.branch) or ours)


@transactional
def _create(session: Session, task: Task, worker: str) -> None:
    """Store the task, and send its assignment to its worker."""
    task_rows.insert(session, [task])
    if task.worktree:
        worktrees.record(session, task, task.worktree, ready=True)
    roster.register_worker(session.store, worker)
    sending.publish(session, [transitions.state_change(session, task, None)])
    transitions.refresh_worker_file(session, task.worker)
    send_assignment(session, task)


def _repeat(existing: Task, wanted: Task, placement: Placement) -> Task:
    """Return the existing task if this `spawn` repeats the one that made it. Otherwise refuse."""
    same = ("state", "description", "worker", "needs_review")
    same_branch = existing.branch == wanted.branch
    if wanted.branch and not placement.branch:  # The prefix may have changed since.
        same_branch = branch_names.could_be_default(existing.branch, existing.name)
    if (
        same_branch
        and placement.target in (None, existing.target)
        and all(getattr(existing, field) == getattr(wanted, field) for field in same)
    ):
        return existing
    raise task_rows.name_taken(existing)


@contextmanager
def _new_worktree(
    session: Session, git: Git, task: BranchTask, path: str, placement: Placement
) -> Iterator[None]:
    """Make the branch and the worktree, or adopt those that a killed `spawn` has left.

    If this or the block fails before the task is stored, remove whatever was made here.
    """
    branch = task.branch
    start = callers_checkout(git).commit_of(
        placement.start or worktrees.target_tip(session, git, task)
    )
    if start is None:
        locations.release(session.workspace, path)
        raise NotFoundError(
            f"there is no commit {placement.start}", "Give --from a branch, a tag or a commit id."
        )
    made_branch = made_worktree = False
    try:
        with worktrees.registry_lock(session):
            tip = git.tip(branch)
            if tip is None:
                git.run("branch", "--no-track", branch, start)
                made_branch = True
            elif not placement.branch and not _has_worktree(git, path, branch):
                _adopt_empty_branch(git, branch, tip, start)
            with locations.making(session, path):
                made_worktree = worktrees.check_out(git, path, branch)
        preparing.prepare(worktrees.committer_of(session, task, Git(path)))
        if origin := remote.of(session, git):  # The worker may be on another host.
            origin.publish(branch, git.tip(branch) or start)
        yield
    except BaseException:
        # Ctrl-C may come after the commit. Without the lock, another `spawn` may be using these.
        if task_rows.find(session, task.name) is None and not session.lost_lock():
            with worktrees.registry_lock(session):
                if made_worktree:
                    worktrees.discard(git, path)
                if made_branch:
                    git.attempt("update-ref", "-d", f"refs/heads/{branch}", start)
            locations.release(session.workspace, path)
        raise


def _has_worktree(git: Git, path: str, branch: str) -> bool:
    wanted = (os.path.realpath(path), branch)
    return any((checkout.path, checkout.branch) == wanted for checkout in git.checkouts())


def _adopt_empty_branch(git: Git, branch: str, tip: str, start: str) -> None:
    """Move an existing branch to `start`, unless it has commits of its own."""
    if not git.contains(start, tip):
        raise RefusedError(
            f"the branch {branch} already exists, with commits of its own",
            f"Pass --branch {branch} to build on it, or choose another name.",
            code="branch_in_use",
        )
    # If git refuses, the branch is checked out elsewhere, and `check_out` will say so.
    git.attempt("branch", "--force", "--no-track", branch, start)


def send_assignment(session: Session, task: Task) -> None:
    """Send `task_assign` to the task's worker."""
    # The path is relative, because messages end up in the committed history.
    worktree = task.worktree and os.path.relpath(
        task.worktree, os.path.dirname(session.workspace.folder)
    )
    payload = {
        "description": task.description,
        "branch": task.branch,
        "target": task.target,
        "worktree": worktree,
    }
    transitions.send(session, task, "task_assign", task.inbox, payload)
