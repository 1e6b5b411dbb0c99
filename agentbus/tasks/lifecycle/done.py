"""Carry out `done`, which brings a task's work up to date and asks for its review."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import nullcontext, suppress
from functools import partial

from agentbus.bus import heartbeats, leases
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Session
from agentbus.errors import ConflictError, GitError, RefusedError, some_of
from agentbus.record import replace
from agentbus.settings import TASK_LEASE
from agentbus.system.git import Git, readable
from agentbus.tasks import fencing, supervisor_rows, task_rows, transitions
from agentbus.tasks.git import (
    changes,
    conflicts,
    inspection,
    remote,
    staging,
    updating,
    worktrees,
)
from agentbus.tasks.git.commits import Committer
from agentbus.tasks.git.inspection import Verdict
from agentbus.tasks.git.staging import Suspects
from agentbus.tasks.lifecycle import merge
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import BranchTask, Task

_HANDED_IN = (TaskState.IN_REVIEW, TaskState.APPROVED)
_STARTED = (TaskState.WORKING, TaskState.CONFLICTED, *_HANDED_IN)


def done(session: Session, name: str | None, *, token: int | None, rebase: bool) -> Task:
    """Hand the task in and merge it if it needs no review, or leave that to its supervisor.

    The supervisor does it for a coding client, whose work is judged when the client exits. It also
    does it for any command whose sandbox keeps it from writing to `.git`.
    """
    task = task_rows.load(session, name)
    supervisor = task.worktree and supervisor_rows.running(session, task.name)
    if not (supervisor and task.worktree and task.state in WITH_WORKER) or not (
        supervisor.client or Git(task.worktree).read_only_part()
    ):
        task = hand_in(session, task.name, token=token, rebase=rebase)
        return task if task.needs_review else merge.merge(session, task.name, None)
    fencing.require_worker(session, task, token)
    session.warn(
        f"{task.name} is not handed in yet. Its supervisor commits the work and hands it in "
        "as soon as you have ended without an error. Do not run `done` again."
    )
    return task


def hand_in(
    session: Session,
    name: str,
    *,
    token: int | None,
    rebase: bool,
    suspects: Suspects | None = None,
) -> Task:
    """Rebase the work and ask for its review, or approve it if the task needs no review.

    `suspects` is what a supervisor found among the uncommitted files. Some of those stay behind.
    """
    seconds, store = session.settings.get(TASK_LEASE), session.store
    suspects = suspects or Suspects()

    def check_and_renew() -> Task:
        task = _load(session, name)
        fencing.require_worker(session, task, token)
        if task.state == TaskState.ASSIGNED:
            task = fencing.begin(session, task, seconds)
        elif task.needs_review or task.state != TaskState.COMPLETED:
            transitions.require_state(task, "done", *_STARTED)
            task = fencing.keep_lease(session, task, token, seconds)
        if task.branch or task.state == TaskState.COMPLETED:
            return task
        return _record(session, task, None, None, "; ".join(suspects.reasons) or None)

    task = store.transact(check_and_renew)
    if task.branch and task.state != TaskState.COMPLETED:
        worktrees.ensure_worktree(session, task)
        with worktrees.in_use(session, task.worktree) if task.worktree else nullcontext():
            task = _rebase_and_record(session, task, rebase, suspects)
    return task


def _load(session: Session, name: str) -> Task:
    """Return the task, and fetch in the same round trip what else handing it in will read."""
    store, load = session.store, partial(task_rows.load, session, name)
    last_heartbeat = partial(heartbeats.last, store, session.agent)
    with store.prefetched(load, partial(leases.current, store, name), last_heartbeat):
        return load()


def _record(
    session: Session, task: Task, commit: str | None, base: str | None, reason: str | None
) -> Task:
    """Store that the commit is handed in, and approve it if the task needs no review."""
    if task.state not in _HANDED_IN or task.commit != commit:
        task = replace(_without_resolved_notes(task), commit=commit)
        if reason:
            session.warn(f"{task.name} needs a review: {reason}.")
            task = transitions.require_review(session, task, reason)
        task = _ask_for_review(session, task, base, reason)
    if task.state == TaskState.IN_REVIEW and not task.needs_review:
        task = transitions.move(session, task, TaskState.APPROVED, "done")
    return task


def _rebase_and_record(session: Session, task: Task, rebase: bool, suspects: Suspects) -> Task:
    """Get the branch ready for review, and then record either its commit or its conflicts."""
    commit, base, verdict, git = None, None, Verdict(), None
    if isinstance(task, BranchTask) and (git := worktrees.checkout(task)):
        commit, base, verdict = _prepare_branch(session, git, task, rebase, suspects.left_out)
    files = [readable(each) for each in verdict.conflicts]
    reason = "; ".join([*suspects.reasons, *verdict.reasons]) or None
    name, token = task.name, task.token

    def record() -> Task:
        # The task may have been taken over or cancelled while git ran.
        task = _load(session, name)
        fencing.require_worker(session, task, token)
        transitions.require_state(task, "done", *_STARTED)
        leases.require_held(session, name, token)
        if files:
            return _mark_conflicted(session, task, files)
        return _record(session, task, commit, base, reason)

    with transitions.task_lock(session, name):
        task = session.store.transact(record)
    if git and files:
        doing = "rebase" if git.rebasing() else "merge" if git.has("MERGE_HEAD") else None
        then = f"`git add` them (a {doing} is in progress)" if doing else "commit them"
        raise ConflictError(
            f"{task.name} conflicts with {task.target} in {some_of(files)}",
            f"Resolve the <<<<<<< markers in {task.worktree}, {then}, and run `done` again."
            + ("" if doing else f" {conflicts.FOR_A_SAMPLE}"),
            files=files,
            task=task.to_dict(),
        )
    return task


def _prepare_branch(
    session: Session, git: Git, task: BranchTask, rebase: bool, left_out: Collection[str]
) -> tuple[str | None, str | None, Verdict]:
    """Update and inspect the branch, and push it to any remote.

    Return its commit, the commit at which it leaves the target, and the verdict.
    """
    origin, branch = remote.of(session, git), task.branch
    if git.read_only_part() and (origin or not _is_ready_as_it_is(session, git, task, rebase)):
        git.require_writable(f"handing in {task.name}")
    if origin and (theirs := origin.tip(branch)) and git.contains(branch, theirs):
        origin.mark_seen(branch, theirs)  # After the rebase, nothing would show that we have it.
    committer = worktrees.committer_of(session, task, git)
    verdict = _bring_up_to_date(committer, rebase, left_out)
    commit = git.commit_of("HEAD")
    if origin and commit and not verdict.conflicts:
        fencing.require_worker(session, task_rows.reload(session, task), task.token)
        origin.publish(branch, commit)
    return commit, git.attempt("merge-base", "HEAD", committer.target).out or None, verdict


def _is_ready_as_it_is(session: Session, git: Git, task: BranchTask, rebase: bool) -> bool:
    """Return whether the branch can be handed in without any write to `.git`."""
    if git.rebasing() or git.has("MERGE_HEAD") or staging.uncommitted(git):
        return False
    return not rebase or git.contains("HEAD", worktrees.target_tip(session, git, task))


def _without_resolved_notes(task: Task) -> Task:
    """Return the task without the notes that handing in has dealt with.

    A worker that hands in while it is blocked still owes what it was asked for.
    """
    task = replace(task, failure=None)
    return task if task.just_blocked else replace(task, feedback=None, blocked=None)


def _bring_up_to_date(committer: Committer, rebase: bool, left_out: Collection[str]) -> Verdict:
    """Bring the branch up to date with its target, and return the verdict on the result."""
    git, task, target = committer.git, committer.task, committer.target
    if updating.in_progress(committer) and (files := updating.resume(committer)):
        return Verdict(conflicts=files)
    if git.current_branch() != task.branch:
        raise RefusedError(
            f"{git.path} is not on the branch {task.branch}",
            f"Run `git switch {task.branch}` there, and bring the work onto it.",
            code="wrong_branch",
        )
    updating.require_nothing_else_in_progress(git)
    if files := changes.names(committer.uncommitted(left_out)):
        raise RefusedError(
            f"{task.name} has uncommitted work: {some_of(files)}",
            f"Commit, ignore or remove it in {git.path}, then run `agentbus done` again.",
            code="uncommitted",
            files=files,
        )
    if task.state in _HANDED_IN and git.commit_of("HEAD") == task.commit:
        return Verdict()  # This is a repeat, and a rebase would change the commit under review.
    if rebase and (files := updating.update(committer)):
        return Verdict(conflicts=files)
    if git.contains(target, "HEAD"):
        committer.session.warn(f"{task.branch} has no commits that {task.target} lacks.")
    return inspection.inspect(committer, markers_are_conflicts=rebase)


def reopen_conflicts(committer: Committer) -> list[str]:
    """Update a task that has come back for more work, and return the conflicted files.

    The next attempt then finds the conflict markers in its files, and can resolve them.
    """
    git, task, target = committer.git, committer.task, committer.target
    stopped, found = updating.in_progress(committer), committer.uncommitted()
    if files := conflicts.unresolved(git, found) or conflicts.staged_markers(git, target):
        return files
    if stopped or git.current_branch() != task.branch or any(not e.untracked for e in found):
        return []
    # If this fails, as on a file that is in the way, `done` reports it after the attempt.
    with suppress(GitError):
        if files := updating.update(committer):
            return files
    return inspection.committed_conflicts(git, target)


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


def _ask_for_review(session: Session, task: Task, base: str | None, reason: str | None) -> Task:
    """Move the task to IN_REVIEW, and tell its reviewer what to look at, if there is a `reason`."""
    if task.state == TaskState.IN_REVIEW:
        task = replace(task, reason=reason, last_command="done", updated_at_ms=session.store.now())
        transitions.save(session, task)
    else:
        task = transitions.move(session, task, TaskState.IN_REVIEW, "done", reason=reason)
    finished = {"branch": task.branch, "commit": task.commit, "base": base}
    transitions.send(session, task, "task_done", task.reviewer, finished)
    if task.needs_review:
        transitions.request_review(session, task, reason)
    heartbeats.write(session.store, session.agent, Report())
    heartbeats.leave_task(session.store, task.name)
    return task
