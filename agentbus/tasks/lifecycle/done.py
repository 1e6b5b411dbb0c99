"""Carry out `done`, which rebases a task's work and asks for its review."""

from __future__ import annotations

from contextlib import nullcontext

from agentbus.bus import heartbeats, leases
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Session
from agentbus.errors import ConflictError, RefusedError, some_of
from agentbus.record import replace
from agentbus.settings import MERGE_CHECK, TASK_LEASE
from agentbus.system.git import Git
from agentbus.tasks import fencing, supervisor_rows, task_rows, transitions
from agentbus.tasks.git import remote, worktrees
from agentbus.tasks.lifecycle import merge
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import BranchTask, Task

_HANDED_IN = (TaskState.IN_REVIEW, TaskState.APPROVED)
_STARTED = (TaskState.WORKING, TaskState.CONFLICTED, *_HANDED_IN)


def done(session: Session, name: str | None, *, token: int | None, rebase: bool) -> Task:
    """Hand the task in, or leave that to its supervisor.

    The supervisor does it for a coding client, whose work is judged when the client exits. It also
    does it for any command whose sandbox keeps it from writing to `.git`.
    """
    task = task_rows.load(session, name)
    supervisor = supervisor_rows.running(session, task.name)
    if not (supervisor and task.worktree and task.state in WITH_WORKER) or not (
        supervisor.client or Git(task.worktree).read_only_part()
    ):
        return hand_in(session, task.name, token=token, rebase=rebase)
    fencing.require_worker(session, task, token)
    session.warn(
        f"{task.name} is not handed in yet. Its supervisor commits the work and hands it in "
        "as soon as you have ended without an error. Do not run `done` again."
    )
    return task


def hand_in(session: Session, name: str, *, token: int | None, rebase: bool) -> Task:
    """Rebase the work and ask for its review. Merge it too, if the task needs no review."""
    seconds = session.settings.get(TASK_LEASE)
    with session.store.transaction():
        task = task_rows.load(session, name)
        fencing.require_worker(session, task, token)
        if task.state == TaskState.ASSIGNED:
            task = fencing.begin(session, task, seconds)
        elif task.needs_review or task.state != TaskState.COMPLETED:
            transitions.require_state(task, "done", *_STARTED)
            task = fencing.keep_lease(session, task, token, seconds)
    if task.state != TaskState.COMPLETED:
        worktrees.ensure_worktree(session, task)
        with worktrees.in_use(session, task.worktree) if task.worktree else nullcontext():
            task = _rebase_and_record(session, task, rebase)
    return task if task.needs_review else merge_unreviewed(session, task)


def merge_unreviewed(session: Session, task: Task) -> Task:
    """Merge a task that needs no review, with the check that config.toml names."""
    # This is the worker's process, whose environment must not replace the owner's check.
    return merge.merge(session, task.name, session.settings.in_file(MERGE_CHECK) or None)


def _rebase_and_record(session: Session, task: Task, rebase: bool) -> Task:
    """Get the branch ready for review, and then record either its commit or its conflicts."""
    commit, conflicts, git = None, list[str](), None
    if isinstance(task, BranchTask) and (git := worktrees.checkout(task)):
        commit, conflicts = _prepare_branch(session, git, task, rebase)
    with transitions.task_lock(session, task.name), session.store.transaction():
        # The task may have been taken over or cancelled while git ran.
        token, task = task.token, task_rows.load(session, task.name)
        fencing.require_worker(session, task, token)
        transitions.require_state(task, "done", *_STARTED)
        leases.require_held(session, task.name, token)
        if conflicts:
            task = _mark_conflicted(session, task, conflicts)
        elif task.state not in _HANDED_IN or task.commit != commit:
            task = _ask_for_review(session, replace(_without_resolved_notes(task), commit=commit))
        if task.state == TaskState.IN_REVIEW and not task.needs_review:
            task = transitions.move(session, task, TaskState.APPROVED, "done")
    if git and conflicts:
        then = "`git add` them (a rebase is in progress)" if git.rebasing() else "commit them"
        raise ConflictError(
            f"{task.name} conflicts with {task.target} in {some_of(conflicts)}",
            f"Resolve the <<<<<<< markers in {task.worktree}, {then}, and run `done` again.",
            files=conflicts,
            task=task.to_dict(),
        )
    return task


def _prepare_branch(
    session: Session, git: Git, task: BranchTask, rebase: bool
) -> tuple[str | None, list[str]]:
    """Rebase the branch and push it to any remote. Return its commit, and the conflicted files."""
    origin, branch = remote.of(session, git), task.branch
    if git.read_only_part() and (origin or not _is_ready_as_it_is(session, git, task, rebase)):
        git.require_writable(f"handing in {task.name}")
    if origin and (theirs := origin.tip(branch)) and git.contains(branch, theirs):
        origin.mark_seen(branch, theirs)  # After the rebase, nothing would show that we have it.
    conflicts = _bring_up_to_date(session, git, task, rebase)
    if not conflicts and rebase and task.state == TaskState.CONFLICTED:
        conflicts = _with_markers(git, f"{worktrees.target_tip(session, git, task)}...HEAD")
    commit = git.commit_of("HEAD")
    if origin and commit and not conflicts:
        fencing.require_worker(session, task_rows.reload(session, task), task.token)
        origin.publish(branch, commit)
    return commit, conflicts


def _is_ready_as_it_is(session: Session, git: Git, task: BranchTask, rebase: bool) -> bool:
    """Return whether the branch can be handed in without any write to `.git`."""
    if git.rebasing() or git.uncommitted():
        return False
    return not rebase or git.contains("HEAD", worktrees.target_tip(session, git, task))


def _without_resolved_notes(task: Task) -> Task:
    """Return the task without the notes that handing in has dealt with.

    A worker that hands in while it is blocked still owes what it was asked for.
    """
    task = replace(task, failure=None)
    return task if task.just_blocked else replace(task, feedback=None, blocked=None)


def _bring_up_to_date(session: Session, git: Git, task: BranchTask, rebase: bool) -> list[str]:
    """Rebase the branch on its target, and return the files that conflict."""
    if _is_mid_rebase(git, task) and (conflicts := _resume_rebase(git)):
        return conflicts
    if git.current_branch() != task.branch:
        raise RefusedError(
            f"{git.path} is not on the branch {task.branch}",
            f"Run `git switch {task.branch}` there, and bring the work onto it.",
            code="wrong_branch",
        )
    if files := git.uncommitted():
        raise RefusedError(
            f"{task.name} has uncommitted work: {some_of(files)}",
            f"Commit, ignore or remove it in {git.path}, then run `agentbus done` again.",
            code="uncommitted",
            files=files,
        )
    if task.state in _HANDED_IN and git.commit_of("HEAD") == task.commit:
        return []  # This is a repeat, and a rebase would change the commit under review.
    target = worktrees.target_tip(session, git, task)
    if rebase and not git.contains("HEAD", target) and (conflicts := _rebase(git, target)):
        return conflicts
    if git.contains(target, "HEAD"):
        session.warn(f"{task.branch} has no commits that {task.target} lacks.")
    return []


def reopen_conflicts(session: Session, git: Git, task: BranchTask) -> list[str]:
    """Rebase a task that has come back for more work, and return the conflicted files.

    The next attempt then finds the conflict markers in its files, and can resolve them.
    """
    if _is_mid_rebase(git, task):
        return git.conflicted() or _with_markers(git, "--cached")
    target = worktrees.target_tip(session, git, task)
    if git.current_branch() != task.branch or git.uncommitted() or git.contains("HEAD", target):
        return []
    return _rebase(git, target)


def _is_mid_rebase(git: Git, task: BranchTask) -> bool:
    """Return whether a rebase of the branch is in progress.

    A rebase that was killed in its last step is cleared away, since git would refuse to continue
    it.
    """
    if git.rebasing() != task.branch:
        return False
    if git.current_branch() == task.branch and not git.uncommitted():
        git.run("rebase", "--quit")
        return False
    return True


def _resume_rebase(git: Git) -> list[str]:
    """Continue a rebase whose conflicts are resolved, and return the files that conflict."""
    return git.conflicted() or _with_markers(git, "--cached") or _rebase(git, "--continue")


def _with_markers(git: Git, compared: str) -> list[str]:
    """Return the files to which the given diff adds or changes a conflict marker."""
    return git.paths("diff", compared, "--name-only", "-z", "--diff-filter=AM", "-G^<{7} ")


def _rebase(git: Git, argument: str) -> list[str]:
    """Run `git rebase`, and return the files that conflict. The rebase then stays in progress."""
    # With updateRefs on, git would move other branches that point into this one.
    result = git.attempt("-c", "rebase.updateRefs=false", "rebase", argument, env=git.identity)
    conflicts = [] if result.ok else git.conflicted()
    if not result.ok and not conflicts:
        raise git.failure("rebase", result)
    return conflicts


def _mark_conflicted(session: Session, task: Task, files: list[str]) -> Task:
    """Move the task to CONFLICTED, and tell its worker."""
    reason = f"conflicts with {task.target} in {some_of(files)}"
    heartbeats.write(session.store, session.agent, Report(status="working", task=task.name))
    if task.state == TaskState.CONFLICTED:
        task = replace(task, reason=reason)
        transitions.save(session, task)
        return task
    if task.state == TaskState.IN_REVIEW:
        task = transitions.move(session, task, TaskState.WORKING, "done")
    return transitions.move(
        session, task, TaskState.CONFLICTED, "done", reason=reason, tell=task.inbox
    )


def _ask_for_review(session: Session, task: Task) -> Task:
    """Move the task to IN_REVIEW, and tell its reviewer."""
    if task.state == TaskState.IN_REVIEW:
        task = replace(task, updated_at_ms=session.store.now())
        transitions.save(session, task)
    else:
        task = transitions.move(session, task, TaskState.IN_REVIEW, "done")
    finished = {"branch": task.branch, "commit": task.commit}
    transitions.send(session, task, "task_done", task.reviewer, finished)
    if task.needs_review:
        transitions.request_review(session, task)
    heartbeats.leave_task(session.store, task.name)
    heartbeats.write(session.store, session.agent, Report())
    return task
