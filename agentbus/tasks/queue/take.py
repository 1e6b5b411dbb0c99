"""Taking from the queue."""

from __future__ import annotations

from collections.abc import Callable

from agentbus import validate
from agentbus.bus import clock_jumps, roster
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, LeaseLostError, UnavailableError
from agentbus.record import replace
from agentbus.settings import TASK_LEASE
from agentbus.tasks import controls, fencing, readiness, task_rows, transitions
from agentbus.tasks.git import same_project, worktrees
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

_READY = (
    "state = 'QUEUED' AND held = 0 AND (not_before_ms <= ? OR updated_at_ms > ?) AND NOT EXISTS "
    "(SELECT 1 FROM task_claims WHERE task_id = bus_tasks.task_id AND lease_until_ms > ?)"
)
_BEST = "priority DESC, number LIMIT 1"

_UNPAUSED = "task_id NOT IN (SELECT name FROM bus_controls WHERE scope = 'task' AND desired = ?)"
_LEASED = "EXISTS (SELECT 1 FROM task_claims WHERE task_id = bus_tasks.task_id AND {})"
_AWAITED = (
    "EXISTS (SELECT 1 FROM bus_dependencies AS link JOIN bus_tasks AS other USING (task_id) "
    "WHERE link.after_id = bus_tasks.task_id AND other.state = 'QUEUED')"
)
_UNDER_WAY = " UNION ALL ".join(
    f"SELECT 1 FROM bus_tasks WHERE {each}"
    for each in (
        "state = 'QUEUED' AND held = 0",
        f"state IN ('WORKING', 'CONFLICTED') AND from_queue = 1 AND {_UNPAUSED}",
        f"state = 'APPROVED' AND from_queue = 1 AND needs_review = 0 AND {_LEASED.format('TRUE')}",
        "state IN ('WORKING', 'APPROVED') AND from_queue = 0 AND needs_review = 0 "
        f"AND {_LEASED.format('lease_until_ms > ?')} AND {_AWAITED}",
    )
)


def next_task(
    session: Session, wait: float | None, lease: float | None, max_attempts: int | None
) -> Task | None:
    seconds = lease or session.settings.get(TASK_LEASE)
    validate.worker(session.agent)
    same_project.require_same_project(session)
    roster.register(session)
    task = take(session, seconds, max_attempts)
    if task is None and wait != 0:
        task = session.store.wait(
            readiness.ADDRESS, lambda: take(session, seconds, max_attempts), wait
        )
    if task:
        provide_or_give_back(session, task)
    return task


def take(
    session: Session,
    seconds: float,
    max_attempts: int | None,
    then: Callable[[Task], None] | None = None,
    client: str | None = None,
) -> Task | None:
    """Start the best ready task, unless `client` is held. With none to start, it only reads.

    `then` joins the transaction.
    """
    store = session.store
    requeue.reclaim(session)
    task = _best(session, "")
    if task is None or controls.in_force(store, None, session.agent):
        return None
    if client and client_holds.in_the_way(session, client):
        return None
    worktrees.require_can_make_worktree(session, task)
    with store.transaction():
        task = _best(session, store.skip_locked)
        if task is None or controls.in_force(store, None, session.agent):
            return None
        if client and not client_holds.admit(session, client, seconds):
            return None
        task = begin(session, task, seconds, max_attempts)
        if then:
            then(task)
    return task


def _best(session: Session, locking: str) -> Task | None:
    found = task_rows.select(session, _READY, [session.store.now()] * 3, f"{_BEST} {locking}")
    return found[0] if found else None


def begin(session: Session, task: Task, seconds: float, max_attempts: int | None = None) -> Task:
    """Take a QUEUED task, within the open transaction."""
    clock_jumps.notice(session)
    task = replace(
        worktrees.assign(session, task, validate.worker(session.agent)),
        attempts=task.attempts + 1,
        max_attempts=task.max_attempts or max_attempts,
    )
    session.caller.superseded.pop(task.name, None)
    return fencing.begin(
        session, transitions.move(session, task, TaskState.ASSIGNED, "start"), seconds
    )


def provide_or_give_back(session: Session, task: Task) -> None:
    """A caller who gets an error does not know that it holds a task."""
    try:
        worktrees.ensure_worktree(session, task)
    except (LeaseLostError, UnavailableError):
        raise
    except AgentBusError as error:
        with session.store.transaction():
            current = task_rows.load(session, task.name)
            if (current.token, current.state) == (task.token, task.state):
                requeue.attempt_failed(session, current, error.message)
        raise


def is_drained(session: Session) -> bool:
    """No task is running, or can become ready, without a person."""
    store = session.store
    return not store.row(f"{_UNDER_WAY} LIMIT 1", (controls.PAUSED, store.now()))
