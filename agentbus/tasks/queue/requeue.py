"""Put tasks back in the queue. Call each function in an open transaction, except for `reclaim`."""

from __future__ import annotations

from agentbus.bus import clock_jumps, leases
from agentbus.bus.session import Session
from agentbus.clock import exponential_backoff
from agentbus.record import replace
from agentbus.settings import TASK_BACKOFF, TASK_MAX_ATTEMPTS
from agentbus.store.base import Params
from agentbus.tasks import controls, fencing, readiness, supervisor_rows, task_rows, transitions
from agentbus.tasks.git import worktrees
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY, Task

_LONGEST_BACKOFF_SECONDS = 3600
_HEARTBEATS_OF_GRACE = 2

# A lease that ends further off than its length dates from before the clock stepped back.
_HAS_LEASE = (
    "EXISTS (SELECT 1 FROM task_claims JOIN bus_tokens USING (task_id) "
    "WHERE task_id = bus_tasks.task_id AND bus_tokens.token = bus_tasks.token "
    f"AND lease_until_ms > ? AND lease_until_ms - lease_ms < ? + {clock_jumps.SLACK_MS})"
)


def requeue(
    session: Session, task: Task, reason: str | None, *, new_worktree: bool, tell: str = LOG_ONLY
) -> Task:
    """Take a task from its worker, and put it back in the queue.

    Pass `new_worktree` if that worker may still be running. The next worker then gets another one.
    """
    earlier = task.worker
    if kill := controls.kill_of(session.store, task.name):  # Its supervisor never saw the kill.
        return give_up(session, task, f"killed by {kill.requested_by}")
    if task.state == TaskState.CONFLICTED:
        task = transitions.move(session, task, TaskState.WORKING, "requeue")
    if new_worktree:
        task = worktrees.supersede(session, task)
    task = replace(task, worker=None, token=None)
    task = transitions.move(session, task, TaskState.QUEUED, "requeue", reason=reason, tell=tell)
    transitions.release_worker(session, task, earlier)
    return task


def limit_of(session: Session, task: Task) -> int:
    """Return how many attempts the task may have."""
    return task.max_attempts or session.settings.get(TASK_MAX_ATTEMPTS)


def attempt_failed(
    session: Session,
    task: Task,
    cause: str,
    *,
    new_worktree: bool = False,
    keep: bool = False,
    at_once: bool = False,
) -> Task:
    """Count a failed attempt, and fail the task if that was its last.

    Otherwise the task returns to the queue, or with `keep` stays with its worker. Its next attempt
    waits for a backoff, unless `at_once` is set.
    """
    limit, task = limit_of(session, task), replace(task, failure=cause)
    reason = f"attempt {task.attempts} of {limit}: {cause}"
    reason += f"; blocked: {task.blocked}" if task.blocked else ""
    if task.attempts >= limit:
        return give_up(session, task, reason)
    pause = exponential_backoff(
        session.settings.get(TASK_BACKOFF), task.attempts, _LONGEST_BACKOFF_SECONDS
    )
    task = replace(task, not_before_ms=0 if at_once else session.store.now() + round(pause * 1000))
    if not keep:
        return requeue(session, task, reason, new_worktree=new_worktree)
    task = replace(task, reason=reason, note=None)
    transitions.save(session, task)
    return task


def give_up(session: Session, task: Task, reason: str) -> Task:
    """Move the task to FAILED, and tell its reviewer why."""
    task = transitions.move(session, task, TaskState.FAILED, "fail", reason=reason)
    transitions.send(session, task, "task_failed", task.reviewer, {"reason": reason})
    return task


def sent_back(session: Session, task: Task, feedback: str, failure: str | None = None) -> Task:
    """Store the feedback on a task that a review or a merge has sent back.

    A task from the queue returns there, unless its worker still holds its lease and can go on. If
    such a task needs no review, a `failure` counts as a failed attempt.
    """
    # A review opens a new round. Without one, the attempts keep a failing check from looping.
    task = replace(task, feedback=feedback, attempts=0 if task.needs_review else task.attempts)
    transitions.save(session, task)
    if not task.from_queue:
        return task
    lease = leases.current(session.store, task.name)
    attended = lease is not None and not lease.expired
    if attended and not readiness.key_is_busy(session.store, task):
        return task
    supervisor_rows.detach(session, task.name, "its task was sent back")
    if failure and not task.needs_review:
        return attempt_failed(session, task, failure, new_worktree=lease is not None, at_once=True)
    return requeue(session, task, task.reason, new_worktree=lease is not None)


def without_lease(
    session: Session, which: str = "state IN ('WORKING', 'CONFLICTED')", params: Params = ()
) -> list[Task]:
    """Return the tasks from the queue that meet `which`, and have no valid lease."""
    now = session.store.now()
    condition = f"{which} AND from_queue = 1 AND NOT {_HAS_LEASE}"
    return task_rows.select(session, condition, (*params, now, now))


def had_time_to_renew(session: Session, key: str) -> bool:
    """Return whether a lease's holder has had time to renew it since the last clock jump.

    After a machine has slept, every lease looks expired although its holder may be alive.
    """
    lease = leases.current(session.store, key)
    grace = _HEARTBEATS_OF_GRACE * leases.renewal_interval(lease.lease_ms / 1000) if lease else 0
    return clock_jumps.seconds_since_jump(session) >= grace


def reclaim(session: Session) -> None:
    """Take back each task from the queue whose lease has expired or was released."""
    if not without_lease(session):
        return

    def take_back_all() -> None:
        clock_jumps.notice(session)
        for task in without_lease(session):
            if had_time_to_renew(session, task.name):
                take_back(session, task, f"{task.worker} lost its lease")

    session.store.transact(take_back_all)


def take_back(session: Session, task: Task, cause: str) -> Task:
    """Take a task from a worker that is gone. It costs an attempt, unless it was released."""
    supervisor_rows.detach(session, task.name, cause)
    supervisor_rows.sweep(session)
    if not fencing.holds_lease(session, task):
        task = replace(task, attempts=max(0, task.attempts - 1))
        return requeue(session, task, f"{task.worker} released it", new_worktree=True)
    return attempt_failed(session, task, cause, new_worktree=True)
