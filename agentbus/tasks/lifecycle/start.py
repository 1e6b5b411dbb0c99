"""Carry out `start`, by which a worker takes a task's lease, or takes the task over."""

from __future__ import annotations

from agentbus import validate
from agentbus.bus import heartbeats, leases, roster
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Session
from agentbus.clock import brief
from agentbus.errors import RefusedError
from agentbus.settings import TASK_LEASE
from agentbus.tasks import fencing, readiness, supervisor_rows, task_rows, transitions
from agentbus.tasks.git import worktrees
from agentbus.tasks.queue import requeue, take
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import LOG_ONLY, Task


def start(
    session: Session, name: str | None, *, take_over: bool, token: int | None, lease: float | None
) -> Task:
    """Start the task as the caller, make its worktree if need be, and return the task."""
    seconds = lease or session.settings.get(TASK_LEASE)
    roster.register(session)

    def start_it() -> Task:
        task = task_rows.load(session, name)
        if task.state == TaskState.QUEUED:
            fencing.require_current_token(session, task, token)
            task = start_queued(session, task, seconds)
        elif take_over and _must_reassign(session, task):
            task = fencing.begin(session, reassign(session, task), seconds)
        else:
            fencing.require_worker(session, task, token)
            task = start_own(session, task, token, seconds)
            if lease:
                leases.renew(session, task.name, task.token, lease)
        return task

    task = session.store.transact(start_it)
    worktrees.ensure_worktree(session, task)
    return task


def start_queued(session: Session, task: Task, seconds: float) -> Task:
    """Take a task from the queue by its name, unless it waits for another task."""
    readiness.require_ready(session.store, task)
    worktrees.require_can_make_worktree(session, task)
    return take.begin(session, task, seconds)


def start_own(session: Session, task: Task, token: int | None, seconds: float) -> Task:
    """Start a task that is assigned to the caller, or renew the lease of one already started."""
    transitions.require_state(task, "start", *WITH_WORKER)
    if task.state == TaskState.ASSIGNED:
        return fencing.begin(session, task, seconds)
    task = fencing.keep_lease(session, task, token, seconds)
    heartbeats.write(session.store, session.agent, Report(status="working", task=task.name))
    return (
        transitions.move(session, task, TaskState.WORKING, "start")
        if task.state == TaskState.CONFLICTED
        else task
    )


def _must_reassign(session: Session, task: Task) -> bool:
    """Return whether a take-over has anything to do, and refuse it while the lease is valid."""
    transitions.require_state(task, "start --take-over", *WITH_WORKER)
    lease = leases.current(session.store, task.name)
    if lease is None or lease.expired:
        return (task.state, task.worker) != (TaskState.ASSIGNED, session.agent)
    if lease.holder == task.worker == session.agent:
        return False
    raise RefusedError(
        f"{lease.holder} holds {task.name} for another {brief(lease.remaining_s)}",
        f"Wait for the lease to expire, or `cancel` it and `retry {task.name} --to NAME`.",
        code="claim_held",
        holder=lease.holder,
    )


def reassign(session: Session, task: Task) -> Task:
    """Assign the task to the caller, with a new worktree."""
    worker = validate.worker(session.agent)
    worktrees.require_can_make_worktree(session, task)
    reason = f"taken over by {worker}"
    tell = LOG_ONLY if task.worker == worker else task.inbox
    supervisor_rows.detach(session, task.name, reason)
    task = requeue.requeue(session, task, reason, new_worktree=True, tell=tell)
    roster.reinstate(session.store, worker)
    session.caller.take_back(task.name)
    return transitions.move(
        session, worktrees.assign(session, task, worker), TaskState.ASSIGNED, "start"
    )
