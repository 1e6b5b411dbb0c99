"""Carry out `retry`, which reopens a failed or cancelled task, with its work so far."""

from __future__ import annotations

from collections.abc import Iterator

from agentbus import validate
from agentbus.bus import roster
from agentbus.bus.session import Session, transactional
from agentbus.errors import (
    AgentBusError,
)
from agentbus.record import replace
from agentbus.tasks import fencing, readiness, review_rounds, task_rows, transitions
from agentbus.tasks.git import worktrees
from agentbus.tasks.lifecycle import reviewing
from agentbus.tasks.lifecycle.spawn import send_assignment
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task


def retry(session: Session, name: str | None, worker: str | None) -> Task:
    """Assign the task to `worker`. With no worker named, it goes back to where it came from.

    That is the queue for a task made by `add`, and its earlier worker for one made by `spawn`. A
    task that has used up its rounds of review goes back to the supervised reviewers.
    """
    task, back_to_work = _retry(session, name, worker)
    if back_to_work:
        worktrees.ensure_worktree(session, task)
    return task


@transactional
def _retry(session: Session, name: str | None, worker: str | None) -> tuple[Task, bool]:
    """Return the task, and whether it has gone back to work and not to the reviewers."""
    task = task_rows.load(session, name)
    fencing.require_current_worktree(session, task)
    if worker is None and reviewing.can_retry(session, task):
        return reviewing.retry(session, task), False
    if (worker, task.state, task.last_command) == (None, TaskState.IN_REVIEW, "retry"):
        return task, False
    if worker is not None:
        validate.worker(worker)
    elif not task.from_queue:
        worker = task.worker
    state = TaskState.QUEUED if worker is None else TaskState.ASSIGNED
    if (task.state, task.last_command, task.worker) != (state, "retry", worker):
        task = _start_over(session, task, worker)
    return task, True


def retry_all(session: Session) -> Iterator[tuple[Task, AgentBusError | None]]:
    """Retry each task that has FAILED, or whose reviewer has. Yield it with any error."""
    ended = task_rows.select(session, "state IN (?, ?)", (TaskState.FAILED, TaskState.IN_REVIEW))
    failed = [
        task
        for task in ended
        if task.state == TaskState.FAILED
        or (reviewing.can_retry(session, task) and review_rounds.of(session, task).failure)
    ]
    return transitions.for_each(session, failed, lambda name: retry(session, name, None))


def _start_over(session: Session, task: Task, worker: str | None) -> Task:
    transitions.require_state(task, "retry", TaskState.FAILED, TaskState.CANCELLED)
    transitions.refresh_worker_file(session, task.worker)
    if task.from_queue or worker != task.worker:
        task = worktrees.supersede(session, task)
    task = replace(task, worker=None, token=None, commit=None, attempts=0, not_before_ms=0)
    if worker is None:
        return transitions.move(session, task, TaskState.QUEUED, "retry")
    readiness.require_ready(session.store, task)
    if task.worktree is None:
        worktrees.require_can_make_worktree(session, task)
    roster.register_worker(session.store, worker)
    task = transitions.move(
        session, worktrees.assign(session, task, worker), TaskState.ASSIGNED, "retry"
    )
    send_assignment(session, task)
    return task
