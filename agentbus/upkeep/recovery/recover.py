"""Collect what crashes have left behind, for `recover`, and check tasks and leases for it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from agentbus.bus import clock_jumps, heartbeats, leases
from agentbus.bus.leases import Lease
from agentbus.bus.session import Session, transactional
from agentbus.tasks import fencing, supervisor_rows, task_rows
from agentbus.tasks.queue import requeue
from agentbus.tasks.states import WITH_WORKER
from agentbus.tasks.task import Task
from agentbus.tasks.views import status
from agentbus.upkeep.recovery import findings, git_leftovers, open_turns
from agentbus.upkeep.recovery.findings import Finding, repairable


def recover(session: Session, *, repair: bool) -> list[Finding]:
    """Return the findings. Change nothing, unless `repair` asks for the safe repairs."""
    if repair:
        session.store.transact(lambda: clock_jumps.notice(session))
    found = [
        *open_turns.find(session),
        *_orphans(session),
        *_expired_claims(session),
        *git_leftovers.find(session),
    ]
    return list(findings.repair_all(found)) if repair else found


def _orphans(session: Session) -> Iterator[Finding]:
    """Yield a finding for each task whose worker is gone or silent."""
    rows = (row for state in WITH_WORKER for row in status.status(session, state, stale=False))
    for row in rows:
        task, name = row.task, row.task.name
        if cause := _abandonment(session, task):
            remedy = (
                "Queue it again." if task.from_queue else "Free its lease, so it can be resumed."
            )
            yield repairable("orphaned_task", name, cause, remedy, partial(_free, session, name))
        elif row.stale:
            yield Finding(
                kind="orphaned_task",
                subject=name,
                problem=f"it is {task.state}, and {task.worker} "
                + ("has left" if row.unattended else "is silent"),
                remedy="The next worker takes it back once its lease has expired."
                if task.from_queue
                else f"Resume it with `agentbus run {name}` and a client or a command, "
                f"or with `start {name} --take-over`.",
            )


def _abandonment(session: Session, task: Task) -> str | None:
    """Return why a task counts as abandoned, or None if it does not.

    Silence alone is not enough for a spawned task, because its worker may still finish it.
    """
    if task.state not in WITH_WORKER:
        return None
    supervisor = supervisor_rows.of_task(session.store, task.name)
    if supervisor and supervisor_rows.is_gone(session, supervisor):
        return f"its supervisor, {task.worker}, is gone"
    if supervisor is None and task.from_queue:
        expired = requeue.without_lease(session, "task_id = ? AND token IS NOT NULL", (task.name,))
        if expired and requeue.had_time_to_renew(session, task.name):
            return f"{task.worker} lost its lease"
    return None


@transactional
def _free(session: Session, name: str) -> None:
    """Requeue an abandoned task if it came from the queue, and otherwise release its lease."""
    task = task_rows.load(session, name)
    if not (cause := _abandonment(session, task)):
        return
    if task.from_queue:
        requeue.take_back(session, task, cause)
        return
    supervisor_rows.detach(session, name, cause)
    supervisor_rows.sweep(session)
    if fencing.holds_lease(session, task):
        leases.discard(session.store, name)


def _expired_claims(session: Session) -> Iterator[Finding]:
    """Yield a finding for each expired lease that is not a task's or agentbus's own."""
    for lease in leases.listed(session.store):
        if not lease.expired or lease.key.startswith("@") or task_rows.find(session, lease.key):
            continue
        problem = f"the lease of {lease.holder} has expired"
        if _holder_is_gone(session, lease):
            release = partial(_release, session, lease)
            yield repairable("expired_claim", lease.key, problem, "Release it.", release)
        else:
            remedy = f"{lease.holder} may still renew it. Anyone else can `claim` it."
            yield Finding(kind="expired_claim", subject=lease.key, problem=problem, remedy=remedy)


def _holder_is_gone(session: Session, lease: Lease) -> bool:
    heartbeat = heartbeats.last(session.store, lease.holder)
    silent = heartbeat is None or heartbeats.is_stale(heartbeat.age_s)
    return silent and requeue.had_time_to_renew(session, lease.key)


@transactional
def _release(session: Session, seen: Lease) -> None:
    """Release a lease, unless it was renewed or taken after it was `seen`."""
    lease = leases.with_token(session.store, seen.token)
    if lease and lease.expired:
        leases.discard(session.store, lease.key)
