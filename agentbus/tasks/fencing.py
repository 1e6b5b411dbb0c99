"""Check that the caller is a task's current worker, and keep that worker's lease.

Each new lease has a higher fencing token, so the commands of an earlier worker are refused. Call
these functions in the transaction that writes. None of them runs git.
"""

from __future__ import annotations

from agentbus.bus import heartbeats, leases
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Session
from agentbus.errors import LeaseLostError, RefusedError
from agentbus.record import replace
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task


def require_current_worktree(session: Session, task: Task) -> None:
    """Refuse a caller that stands in a worktree which the task has left behind."""
    if task.name in session.caller.superseded:
        raise LeaseLostError(
            f"this worktree is stale: {task.name} went to {task.worker or 'the queue'}",
            f"Stop working here. The work so far went to {task.worktree or task.branch}.",
            code="stale_token",
            key=task.name,
        )


def require_current_token(session: Session, task: Task, token: int | None) -> None:
    """Refuse a caller whose token is not that of the task's present lease."""
    require_current_worktree(session, task)
    caller = session.caller
    # What this process remembers of an earlier attempt does not bar it from the next one.
    presented = (caller.token_for if task.token else caller.token_given)(task.name, token)
    if presented is not None and presented != task.token:
        raise leases.stale_token_error(
            task.name, presented, leases.current(session.store, task.name)
        )


def require_worker(session: Session, task: Task, token: int | None) -> None:
    """Refuse a caller that is not the task's worker, or whose token is stale."""
    require_current_token(session, task, token)
    if task.worker is None:
        raise transitions.illegal_transition(task, "a worker's command")
    if session.agent != task.worker:
        raise RefusedError(
            f"{task.name} belongs to {task.worker}, not to {session.agent}",
            f"Its worker runs this in its worktree, or with --as {task.worker}. "
            "Another agent can `start --take-over` once the lease has expired.",
            code="not_your_task",
        )


def begin(session: Session, task: Task, seconds: float) -> Task:
    """Take the lease of an ASSIGNED task, and move the task to WORKING."""
    lease = leases.claim(session, task.name, seconds)
    task = transitions.move(session, replace(task, token=lease.token), TaskState.WORKING, "start")
    claimed = {"worker": task.worker, "token": task.token}
    transitions.send(session, task, "task_claim", task.reviewer, claimed)
    heartbeats.write(session.store, session.agent, Report(status="working", task=task.name))
    return task


def holds_lease(session: Session, task: Task) -> bool:
    """Return whether the lease on the task's name still has the task's token.

    It does not once the lease was released by hand, or its key was taken with `claim`.
    """
    return task.token is not None and leases.token_of(session.store, task.name) == task.token


def keep_lease(session: Session, task: Task, token: int | None, seconds: float) -> Task:
    """Renew the worker's lease, or take it again if it has gone and its key is free."""
    lease = leases.current(session.store, task.name)
    if lease and lease.token == task.token:
        leases.renew(session, task.name, task.token)
        session.caller.hold(task.name, lease.token)
        return task
    if (given := session.caller.token_given(task.name, token)) is not None:
        raise leases.stale_token_error(task.name, given, lease)
    task = replace(task, token=leases.claim(session, task.name, seconds).token)
    transitions.save(session, task)
    return task


def current_task(session: Session, name: str | None) -> Task:
    """Return the named task, or that of the caller's worktree, or the caller's only task."""
    if name is None and session.caller.task is None:
        mine = task_rows.open_tasks(session, session.agent)
        if len(working := [task for task in mine if task.state in WITH_WORKER]) == 1:
            return working[0]
    return task_rows.load(session, name)
