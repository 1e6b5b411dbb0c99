"""Take the best ready task from the queue. `next`, `work` and `run` all come through here."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from agentbus import validate
from agentbus.bus import clock_jumps, heartbeats, leases, roster
from agentbus.bus.session import Session, transactional
from agentbus.errors import AgentBusError, LeaseLostError, UnavailableError
from agentbus.record import replace
from agentbus.settings import TASK_LEASE
from agentbus.tasks import controls, fencing, readiness, task_rows, transitions
from agentbus.tasks.git import same_project, worktrees
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task, TaskDefaults, with_defaults

# A ready task waits for nothing, is past its backoff, and has no lease on its name. If the clock
# has stepped back to before the backoff began, the backoff is over too.
_READY = (
    "state = 'QUEUED' AND held = 0 AND (not_before_ms <= ? OR updated_at_ms > ?) AND NOT EXISTS "
    "(SELECT 1 FROM task_claims WHERE task_id = bus_tasks.task_id AND lease_until_ms > ?)"
)
_BEST = "priority DESC, number"

_LEASED = (
    "EXISTS (SELECT 1 FROM task_claims WHERE task_id = bus_tasks.task_id AND lease_until_ms > ?)"
)
_AWAITED = (
    "EXISTS (SELECT 1 FROM bus_dependencies AS link JOIN bus_tasks AS other USING (task_id) "
    "WHERE link.after_id = bus_tasks.task_id AND other.state = 'QUEUED')"
)
_STILL_TO_COME = " UNION ALL ".join(
    f"SELECT 1 FROM bus_tasks WHERE {each}"
    for each in (
        # A queued task is ready, or waits only for its backoff.
        "state = 'QUEUED' AND held = 0",
        # A task is running, and may return to the queue.
        f"state IN ('WORKING', 'CONFLICTED') AND from_queue = 1 AND {controls.UNPAUSED}",
        # A spawned task is on its way to be merged, and a queued task waits for it.
        "state IN ('WORKING', 'APPROVED') AND from_queue = 0 AND needs_review = 0 "
        f"AND {_LEASED} AND {_AWAITED}",
    )
)


def next_task(
    session: Session,
    wait: float | None,
    lease: float | None,
    defaults: TaskDefaults,
    before_look: Callable[[], None],
) -> Task | None:
    """Carry out `next`: wait for a ready task, start it, and make its worktree.

    `before_look` is called before each look at the queue, and may make a task ready.
    """
    seconds = lease or session.settings.get(TASK_LEASE)
    validate.worker(session.agent)

    def take() -> Task | None:
        with session.store.prefetched(before_look, partial(has_ready_task, session)):
            before_look()
            if not has_ready_task(session):
                return None
        return session.store.transact(partial(take_best, session, seconds, defaults))

    require_same_project = partial(same_project.require_same_project, session)
    with session.store.prefetched(require_same_project, take):
        require_same_project()
        roster.register(session)
        task = take()
    if task is None and wait != 0:
        task = session.store.wait(readiness.ADDRESS, take, wait)
    if task:
        _make_worktree_or_give_back(session, task)
    return task


def has_ready_task(session: Session, client: str | None = None) -> bool:
    """Return whether `take_best` is worth a try, so that an idle worker takes no write lock.

    This first queues again the tasks whose leases have expired.
    """
    paused = partial(controls.in_force, session.store, None, session.agent)
    best = partial(_ready, session, "TRUE")

    def held() -> object:
        return client and client_holds.blocking(session, client)

    with session.store.prefetched(partial(requeue.reclaim, session), best, paused, held):
        requeue.reclaim(session)
        if (task := best()) is None or paused() or held():
            return False
    worktrees.require_can_make_worktree(session, task)
    return True


def take_best(
    session: Session, seconds: float, defaults: TaskDefaults, client: str | None = None
) -> Task | None:
    """Start the best ready task, in the open transaction.

    Return None if no task is ready, if the caller is paused, or if there is a hold on `client`.
    """
    task = _pick(session, client)
    if task is None or controls.in_force(session.store, None, session.agent):
        return None
    if client and not client_holds.admit(session, client, seconds):
        return None
    return begin(session, with_defaults(task, defaults), seconds)


def begin(session: Session, task: Task, seconds: float) -> Task:
    """Assign a QUEUED task to the caller and start it, in the open transaction."""
    clock_jumps.notice(session)
    task = worktrees.assign(session, task, validate.worker(session.agent))
    task = replace(task, attempts=task.attempts + 1)
    session.caller.take_back(task.name)
    task = transitions.move(session, task, TaskState.ASSIGNED, "start")
    return fencing.begin(session, task, seconds)


def is_drained(session: Session) -> bool:
    """Return whether no task is running, and none can become ready without a merge or a person."""
    store = session.store
    return not store.row(f"{_STILL_TO_COME} LIMIT 1", (store.now(),))


def _ready(session: Session, condition: str, *params: object) -> Task | None:
    """Return the best ready task that meets an SQL condition."""
    all_params = [*params, *[session.store.now()] * 3]
    found = task_rows.select(session, f"{condition} AND {_READY}", all_params, f"{_BEST} LIMIT 1")
    return found[0] if found else None


def _pick(session: Session, client: str | None) -> Task | None:
    """Return the best ready task that nobody else is taking at this moment."""
    store, in_order = session.store, f"WHERE {_READY} ORDER BY {_BEST}"
    if not store.shared:
        return _ready(session, "TRUE")
    while name := store.pick("task_id", "bus_tasks", in_order, [store.now()] * 3):
        ready = partial(_ready, session, "task_id = ?", name)
        with store.prefetched(
            ready,
            partial(controls.in_force, store, None, session.agent),
            partial(clock_jumps.notice, session),
            partial(leases.current, store, name),
            partial(leases.current, store, client_holds.key_of(client or "")),
            partial(heartbeats.last, store, session.agent),
            store.draw_token,
        ):
            if task := ready():
                return task
    return None


def _make_worktree_or_give_back(session: Session, task: Task) -> None:
    """Make the worktree, or fail the attempt. After an error, a caller expects to have no task."""
    try:
        worktrees.ensure_worktree(session, task)
    except (LeaseLostError, UnavailableError):
        raise
    except AgentBusError as error:
        _give_back(session, task, error.message)
        raise


@transactional
def _give_back(session: Session, task: Task, cause: str) -> None:
    current = task_rows.reload(session, task)
    if (current.token, current.state) == (task.token, task.state):
        requeue.attempt_failed(session, current, cause)
