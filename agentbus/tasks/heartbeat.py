"""Write an agent's heartbeat, which also starts its assigned tasks and renews their leases."""

from __future__ import annotations

from functools import partial

from agentbus.bus import heartbeats, leases
from agentbus.bus.heartbeats import Beat, Report
from agentbus.bus.leases import Lease
from agentbus.bus.session import Session, transactional
from agentbus.record import replace
from agentbus.settings import TASK_LEASE
from agentbus.tasks import task_rows
from agentbus.tasks.states import ENDED, WITH_WORKER, TaskState
from agentbus.tasks.task import Task


@transactional
def write_first(session: Session, report: Report) -> Beat:
    """Write a process's first heartbeat, unless the process has a stale token.

    A worker whose task was taken over must not keep its successor's lease alive.
    """
    caller = session.caller

    def given_lease() -> Lease | None:
        token = caller.given_token
        return None if token is None else leases.with_token(session.store, token)

    def task_here() -> Task | None:
        return task_rows.find(session, caller.task) if caller.task else None

    with session.store.prefetched(given_lease, task_here, partial(write, session, report)):
        for name in caller.superseded:
            from agentbus.tasks.fencing import require_current_worktree

            require_current_worktree(session, task_rows.load(session, name))
        if caller.given_token is not None:
            lease = given_lease()
            if lease is None or caller.given_for not in (None, lease.key):
                key = caller.given_for or report.task or caller.task or "its lease"
                raise leases.stale_token_error(
                    key, caller.given_token, leases.current(session.store, key)
                )
            if lease.holder == caller.agent:
                caller.hold(lease.key, caller.held.get(lease.key, lease.token))
        if (here := task_here()) and here.state in ENDED:
            caller.hold(here.name, None)  # It ended before this process began.
        return write(session, report)


@transactional
def write(session: Session, report: Report) -> Beat:
    """Start the agent's assigned tasks, renew its started ones, and store its report."""
    store, caller = session.store, session.caller
    meant = report.task or caller.task
    with store.prefetched(
        partial(task_rows.open_tasks, session, caller.agent),
        partial(task_rows.leases_of_open_tasks, session, caller.agent),
        partial(heartbeats.last, store, caller.agent),
        *(partial(task_rows.find, session, key) for key in caller.held.copy()),
    ):
        tasks = task_rows.open_tasks(session, caller.agent)
        found = task_rows.leases_of_open_tasks(session, caller.agent) if tasks else {}
    if caller.supervised and caller.given_for:
        # A supervised command must not keep alive the other tasks that its worker has had.
        tasks = [t for t in tasks if t.name == caller.given_for or t.name in caller.held]
    for task in tasks:
        if task.state != TaskState.ASSIGNED:
            _renew(session, task, found.get(task.name))
        elif meant in (None, task.name) and caller.token_given(task.name) is None:
            _start(session, task, found.get(task.name))
    for key in caller.held.copy().keys() - {task.name for task in tasks}:
        ended = task_rows.find(session, key)
        if ended and ended.state == TaskState.COMPLETED and ended.token == caller.held.get(key):
            caller.hold(key, None)  # The task was merged, so its lease is not lost.
    leases.renew_reservations(store, caller.agent)
    current = [each.name for each in tasks if each.state in WITH_WORKER]
    current = [name for name in current if meant in (None, name)]
    if len(current) == 1 and report.status != "idle" and report != Report():
        report = replace(report, task=current[0])
    return heartbeats.write(store, caller.agent, report)


def _renew(session: Session, task: Task, lease: Lease | None) -> None:
    """Renew the task's lease if it is the caller's, or take it again if it was released."""
    caller = session.caller
    if lease is None and caller.token_given(task.name) is None:
        if caller.held.get(task.name, task.token) == task.token:  # It was released by hand.
            from agentbus.tasks.fencing import keep_lease

            keep_lease(session, task, None, session.settings.get(TASK_LEASE))
        return
    if lease is None or lease.token != task.token:
        return
    # The first token seen is kept, so a frozen process never adopts its successor's.
    if caller.held.get(task.name, lease.token) == lease.token:
        caller.hold(task.name, lease.token)
        leases.extend(session.store, leases.require_ours(session, task.name, lease, lease.token))


def _start(session: Session, task: Task, lease: Lease | None) -> None:
    """Start an assigned task, unless another agent has a lease on its name."""
    from agentbus.tasks.fencing import begin  # Only a task's first heartbeat needs it.

    if lease is None or lease.expired:
        begin(session, task, session.settings.get(TASK_LEASE))
    else:
        session.warn(f"{task.name} cannot start while {lease.holder} has claimed its name.")
