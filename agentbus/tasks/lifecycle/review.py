"""Carry out the verdicts on a task: `approve`, `request-changes`, `fail` and `cancel`."""

from __future__ import annotations

from collections.abc import Callable

from agentbus import validate
from agentbus.bus.session import ORCHESTRATOR, Session
from agentbus.errors import InputError, RefusedError
from agentbus.tasks import fencing, review_rounds, task_rows, transitions
from agentbus.tasks.git import remote, worktrees
from agentbus.tasks.queue import requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

_SHORTEST_COMMIT_ID = 4

_CHANGES = "The reviewer asks for changes:\n"


def _change(session: Session, name: str | None, change: Callable[[Task], Task]) -> Task:
    """Apply `change` to the task, under its lock and in a transaction, and return the result."""
    name = task_rows.load(session, name).name

    def load_and_change() -> Task:
        task = task_rows.load(session, name)
        fencing.require_current_worktree(session, task)
        return change(task)

    with transitions.task_lock(session, name):
        return session.store.transact(load_and_change)


def _round_of(session: Session, task: Task, token: int | None) -> dict[str, int]:
    """Return what a supervised reviewer's verdict says of its round, or refuse a stale one."""
    token = token or session.caller.review
    return {"round": review_rounds.require_current(session, task, token).number} if token else {}


def approve(
    session: Session, name: str | None, commit: str | None, review: int | None = None
) -> Task:
    """Approve the commit that was handed in. If `commit` is given, it must be that commit.

    A supervisor that gives its reviewer's verdict passes the token of that `review`.
    """

    def change(task: Task) -> Task:
        in_round = _round_of(session, task, review)
        transitions.require_state(task, "approve", TaskState.IN_REVIEW, TaskState.APPROVED)
        if session.agent == task.worker:
            raise RefusedError(
                f"{task.worker} cannot approve its own task",
                "Another agent approves it: run this outside the task's worktree, or with --as.",
                code="own_task",
            )
        if commit is not None and not (
            len(commit) >= _SHORTEST_COMMIT_ID and task.commit and task.commit.startswith(commit)
        ):
            raise RefusedError(
                f"the commit under review is {task.commit}, not {commit}",
                "Review that commit, then approve it by its id.",
                code="not_reviewed",
            )
        if task.state == TaskState.IN_REVIEW:
            task = transitions.move(session, task, TaskState.APPROVED, "approve")
            verdict = {"approved": True, "commit": task.commit, **in_round}
            transitions.send(session, task, "review_result", task.inbox, verdict)
        return task

    task = _change(session, name, change)
    git = worktrees.find_repository(session, task.worktree) if task.branch else None
    if git and task.branch and (tip := git.tip(task.branch)) and tip != task.commit:
        origin = remote.of(session, git)  # Our branch is outdated if another host has gone on.
        if not (origin and origin.has_shared(task.branch, tip)):
            session.warn(f"{task.branch} has moved since `done`. Its new commits are not approved.")
    return task


def request_changes(
    session: Session, name: str | None, text: str, review: int | None = None
) -> Task:
    """Send the task back to its worker, with `text` added to what it must put right."""
    _require_reason(text)

    def change(task: Task) -> Task:
        in_round = _round_of(session, task, review)
        if task.reason == text and task.last_command in ("request-changes", "requeue"):
            return task
        transitions.require_state(task, "request-changes", TaskState.IN_REVIEW, TaskState.APPROVED)
        task = transitions.move(session, task, TaskState.WORKING, "request-changes", reason=text)
        verdict = {"approved": False, "commit": task.commit, "text": text, **in_round}
        transitions.send(session, task, "review_result", task.inbox, verdict)
        still_owed = (task.feedback or "").removeprefix(_CHANGES) if owes_changes(task) else text
        asked = text if still_owed == text else f"{still_owed}\n\n{text}"
        return requeue.sent_back(session, task, _CHANGES + asked)

    return _change(session, name, change)


def owes_changes(task: Task) -> bool:
    """Return whether a reviewer has asked for changes that have not been handed in yet."""
    return (task.feedback or "").startswith(_CHANGES)


def fail(session: Session, name: str | None, reason: str, token: int | None) -> Task:
    """End the task as FAILED. Its worker, its owner and the orchestrator may do that."""
    _require_reason(reason)

    def change(task: Task) -> Task:
        if session.agent in (task.owner, ORCHESTRATOR):
            fencing.require_current_token(session, task, token)
        else:
            fencing.require_worker(session, task, token)
        if task.state == TaskState.FAILED:
            return task
        task = transitions.move(session, task, TaskState.FAILED, "fail", reason=reason)
        other_party = task.other_party(session.agent)
        transitions.send(session, task, "task_failed", other_party, {"reason": reason})
        return task

    return _change(session, name, change)


def cancel(session: Session, name: str | None, reason: str | None) -> Task:
    """End the task as CANCELLED, and tell its worker or its reviewer."""
    if reason is not None:
        _require_reason(reason)

    def change(task: Task) -> Task:
        if session.caller.given_for == task.name or session.agent == task.worker:
            fencing.require_current_token(session, task, None)
        if task.state == TaskState.CANCELLED:
            return task
        other_party = task.other_party(session.agent)
        return transitions.move(
            session, task, TaskState.CANCELLED, "cancel", reason=reason, tell=other_party
        )

    return _change(session, name, change)


def _require_reason(text: str) -> None:
    if not validate.text(text, "message").strip():
        raise InputError("the message is empty", "Say why with -m TEXT.")
