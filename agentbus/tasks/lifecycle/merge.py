"""Carry out `merge`: build the merge in a scratch checkout, check it there, then move the target.

The target moves last, so a crash or a failed check leaves it as it was.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from agentbus.bus.session import Session
from agentbus.errors import (
    AgentBusError,
    BusyError,
    CheckFailedError,
    ConflictError,
    InputError,
    NotFoundError,
    RefusedError,
    some_of,
)
from agentbus.history import segments
from agentbus.record import replace
from agentbus.settings import HISTORY_ON_MERGE, MERGE_CHECK
from agentbus.system.git import Git, readable
from agentbus.tasks import fencing, supervisor_rows, task_rows, transitions
from agentbus.tasks.git import cleanup, inspection, remote, scratch, worktrees
from agentbus.tasks.git.advancing import advance
from agentbus.tasks.git.building import Builder
from agentbus.tasks.git.target_settings import refuse_mistyped_check
from agentbus.tasks.queue import requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.workspace import checkout_of

_BUILDS = 5  # If the target moves during the check, the merge is built and checked again.
_QUEUE_SECONDS = 6 * 3600


def merge(session: Session, name: str | None, check: str | None) -> Task:
    """Merge an approved task, and clean up. For a task that is merged, only finish the clean-up."""
    _require_valid_settings(session, check)
    task = task_rows.load(session, name)
    fencing.require_current_worktree(session, task)
    with _one_at_a_time(session):
        task = task_rows.reload(session, task)
        transitions.require_state(task, "merge", TaskState.APPROVED, TaskState.COMPLETED)
        if task.state == TaskState.APPROVED and isinstance(task, BranchTask):
            task = _merge_branch(session, task, check)
        elif task.state == TaskState.APPROVED:
            with _still_approved(session, task):
                wanted = check or session.settings.get(MERGE_CHECK)
                task = _complete(session, task, None, wanted and "no branch, so no check ran")
        with warning_on_failure(session, task):
            task = _clean_up(session, task)
            if session.settings.get(HISTORY_ON_MERGE):
                _record_history(session, task)
    return task


@contextmanager
def warning_on_failure(session: Session, merged: Task) -> Iterator[None]:
    """Turn an error in the clean-up after a merge into a warning, since the merge has happened."""
    try:
        yield
    except AgentBusError as error:
        session.warn(f"{merged.name} is merged, but {error.message}. Run `merge` again to finish.")


def _clean_up(session: Session, task: Task) -> Task:
    if task.branch:
        git = worktrees.repository(session, task)
        git.require_writable("removing its worktree")
        with worktrees.registry_lock(session):
            scratch.sweep(session, git)
    # Its command may still be running in the worktree, so its supervisor removes that later.
    return task if supervisor_rows.running(session, task.name) else cleanup.clean_up(session, task)


def merge_all(session: Session, check: str | None) -> Iterator[tuple[Task, AgentBusError | None]]:
    """Merge each approved task, oldest first, and yield it with its error if it has one."""
    _require_valid_settings(session, check)
    yield from transitions.for_each(
        session, TaskState.APPROVED, lambda name: merge(session, name, check)
    )


def _require_valid_settings(session: Session, check: str | None) -> None:
    """Refuse an empty --check or a mistyped setting, so that a slip never merges unchecked work."""
    session.settings.check()  # A bad setting must fail now, not after the target has moved.
    if check is not None and not check.strip():
        raise InputError("the check is empty", "Give a command; `true` merges without a check.")
    if not (check or session.settings.get(MERGE_CHECK)):
        refuse_mistyped_check(session.settings.values(), session.workspace.config)


@contextmanager
def _one_at_a_time(session: Session) -> Iterator[None]:
    """Hold the merge lock, and warn if that means a wait."""
    with ExitStack() as stack:
        try:
            stack.enter_context(session.store.lock("merge", 2, "another merge"))
        except BusyError:
            session.warn("waiting for another merge to finish.")
            stack.enter_context(session.store.lock("merge", _QUEUE_SECONDS, "another merge"))
        yield


@contextmanager
def _still_approved(session: Session, approved: Task) -> Iterator[None]:
    """Hold the task's lock, and refuse to go on if its approval has changed.

    The lock keeps `cancel`, `request-changes` and `done` waiting until the block ends.
    """
    with transitions.task_lock(session, approved.name):
        task = task_rows.load(session, approved.name)
        transitions.require_state(task, "merge", TaskState.APPROVED)
        if task.commit != approved.commit:
            raise RefusedError(
                f"another commit of {task.name} was approved during the merge",
                "Run the merge again.",
            )
        yield


def _merge_branch(session: Session, task: BranchTask, given: str | None) -> Task:
    """Merge the task's branch into its target, with the `given` check or else the target's."""
    git = worktrees.repository(session, task)
    git.require_writable(f"merging {task.name}")
    for _ in range(_BUILDS):
        with _still_approved(session, task):
            commit = _approved_commit(session, git, task)
            base = _base(session, git, task)
            if git.contains(base, commit):  # A killed merge or a person has merged it already.
                if remote.of(session, git) and not _publish(session, git, task, base):
                    continue
                how = f"{task.target} had its work already, so no check ran"
                return _complete(session, task, _merge_of(git, commit, base), how)
        builder = Builder(session, git, task, base)
        check = given or builder.settings.check()
        build = builder.build([task], check, lambda _: None)
        if failed := build.failed_check:
            raise _sent_back(
                session, task, f"the check (`{check}`) {failed.failure}", failed.output
            )
        if not (merged := build.commits.get(task.name)):
            with _still_approved(session, task):
                raise _conflicted(session, task, list(build.conflicts[task.name]))
        with _still_approved(session, task):
            _approved_commit(session, git, task)
            shared = remote.of(session, git)
            if (
                _publish(session, git, task, merged)
                if shared
                else advance(session, git, [task], base, merged)
            ):
                checked = f"the check (`{check}`) passed" if check else "merged without a check"
                return _complete(session, task, merged, checked)
    raise RefusedError(
        f"{task.target} moved during each of {_BUILDS} tries to merge {task.name}",
        "Run the merge again when the branch is quiet.",
        code="target_moved",
    )


def _base(session: Session, git: Git, task: BranchTask) -> str:
    """Return the target's commit to merge into. Refuse a target that diverges from the remote's."""
    base, ours = worktrees.target_tip(session, git, task), git.tip(task.target)
    if ours and ours != base and not git.contains(base, ours):
        raise RefusedError(
            f"{task.target} has diverged from the remote's",
            "Bring them together with `git pull --rebase`, and merge again.",
            code="target_diverged",
        )
    return base


def _publish(session: Session, git: Git, task: BranchTask, merged: str) -> bool:
    """Push the merge to the remote, and return False if the remote's target has moved.

    With a remote, its target is the one that counts. Ours follows if it can.
    """
    target, origin = task.target, remote.of(session, git)
    if not (origin and origin.advance(target, merged)):
        return False
    try:
        ours = git.tip(target)
        if ours and ours != merged and git.contains(merged, ours):
            advance(session, git, [task], ours, merged)
    except AgentBusError as error:
        session.warn(f"{task.name} is pushed, but this clone needs a `git pull`: {error.message}.")
    return True


def _approved_commit(session: Session, git: Git, task: BranchTask) -> str:
    """Return the approved commit. If the branch has moved on, send it back to review."""
    tip = ours = git.tip(task.branch)
    if origin := remote.of(session, git):
        theirs = origin.tip(task.branch)
        # Ours may be left from before another host took over.
        if theirs and not (tip and git.contains(tip, theirs)):
            tip = theirs
    if task.commit is None or (task.commit != ours and git.commit_of(task.commit) is None):
        raise NotFoundError(
            f"the approved commit of {task.name} is not in this clone",
            "Merge on the host where it was made, or set git.remote and run `done` there again.",
        )
    if tip in (None, task.commit):
        return task.commit
    if marked := inspection.committed_conflicts(git, worktrees.target_tip(session, git, task), tip):
        raise _conflicted(session, task, [readable(each) for each in marked])
    with session.store.transaction():
        task = replace(task_rows.reload(session, task), commit=tip)
        task = transitions.move(session, task, TaskState.IN_REVIEW, "merge", reason="new commits")
        transitions.request_review(session, task)
    raise RefusedError(
        f"{task.branch} has moved since its approval, and that commit was not reviewed",
        f"It is IN_REVIEW again: review it, then `agentbus approve {task.name}`.",
        code="not_reviewed",
        task=task.to_dict(),
    )


def _merge_of(git: Git, commit: str, target: str) -> str | None:
    """Return the merge commit that brought `commit` into `target`, if there is one."""
    for line in git.run("rev-list", "--merges", "--parents", f"{commit}..{target}").splitlines():
        made, _, *merged = line.split()
        if commit in merged:
            return made
    return None


def _conflicted(session: Session, task: Task, files: list[str]) -> ConflictError:
    """Move the task to CONFLICTED, tell its worker, and return the error. Hold the task's lock."""
    reason = f"conflicts with {task.target} in {some_of(files)}"
    with session.store.transaction():
        task = transitions.move(
            session,
            task_rows.reload(session, task),
            TaskState.CONFLICTED,
            "merge",
            reason=reason,
        )
        advice = f"{reason}. Run `agentbus done` to start the rebase, and resolve it."
        blocked = {"text": advice, "files": files, "target": task.target}
        transitions.send(session, task, "task_blocked", task.inbox, blocked)
        task = requeue.sent_back(session, task, f"The merge failed: it {reason}.")
    return ConflictError(
        f"{task.name} {reason}",
        _remedy(task, "is told to run `agentbus done` and resolve it"),
        files=files,
        task=task.to_dict(),
    )


def _sent_back(session: Session, task: Task, reason: str, output: str) -> CheckFailedError:
    """Send back a task whose check has failed, and return the error to raise."""
    with _still_approved(session, task), session.store.transaction():
        task = transitions.move(
            session, task_rows.reload(session, task), TaskState.WORKING, "merge", reason=reason
        )
        verdict = {"approved": False, "commit": task.commit, "text": reason, "output": output}
        transitions.send(session, task, "review_result", task.inbox, verdict)
        feedback = f"The merge failed: {reason}.\n{output}".replace("\0", "")
        task = requeue.sent_back(session, task, feedback)
    return CheckFailedError(
        f"{task.name} was not merged: {reason}",
        _remedy(task, "has the output, and runs `done` after a fix"),
        output=output,
        task=task.to_dict(),
    )


def _remedy(task: Task, what_its_worker_does: str) -> str:
    rest = f"{task.worker} {what_its_worker_does}" if task.worker else "The task is queued again"
    return f"{task.target} is unchanged. {rest}."


def _complete(session: Session, task: Task, merge_commit: str | None, how: str) -> Task:
    """Move the task to COMPLETED. `how` says whether a check has run."""
    with session.store.transaction():
        task = replace(task_rows.reload(session, task), merge_commit=merge_commit)
        other_party = task.other_party(session.agent)
        return transitions.move(
            session, task, TaskState.COMPLETED, "merge", reason=how or None, tell=other_party
        )


def _record_history(session: Session, task: Task) -> None:
    """Write a snapshot of the log, and commit it if the main checkout is on the target."""
    checkout = checkout_of(session.workspace.folder)
    on_target = checkout is not None and task.target in (None, Git(checkout).current_branch())
    if segments.snapshot(session, commit=on_target).files and checkout and not on_target:
        session.warn(
            f"the history is written but not committed, since {checkout} is not on {task.target}."
        )
