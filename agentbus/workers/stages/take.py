"""How a supervisor comes by a task that it did not take from the queue."""

from __future__ import annotations

from math import inf

from agentbus.bus import clock_jumps, leases
from agentbus.bus.session import Session
from agentbus.errors import RefusedError
from agentbus.record import replace
from agentbus.tasks import fencing, supervisor_rows, task_rows, transitions
from agentbus.tasks.lifecycle import start
from agentbus.tasks.queue import requeue
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers.job import Job
from agentbus.workers.supervisor import Supervisor

_MERGE_AGAIN_MS = 600_000  # each try runs the check


def named(post: Supervisor, job: Job, name: str) -> Task:
    """Start it, or go on where its worker, or a supervisor that is gone, left off."""
    session = post.session
    with session.store.transaction():
        task = task_rows.load(session, name)
        transitions.require_state(task, "run", TaskState.QUEUED, *WITH_WORKER)
        if task.state == TaskState.QUEUED:
            task = start.start_queued(session, task, job.lease)
        else:
            task = _resumed(session, task, job.lease)
            task = replace(task, attempts=task.attempts + 1)
        task = replace(task, max_attempts=job.max_attempts or task.max_attempts, reason=None)
        transitions.save(session, task)
        attach(post, task)
    return task


def attach(post: Supervisor, task: Task) -> None:
    supervisor_rows.detach(post.session, task.name, "another supervisor took over")
    post.record(task_id=task.name)


def _resumed(session: Session, task: Task, seconds: float) -> Task:
    earlier = supervisor_rows.of_task(session.store, task.name)
    if earlier is None:
        fencing.require_worker(session, task, None)
    else:
        lease = leases.current(session.store, task.name)
        if lease and not lease.expired and not supervisor_rows.is_dead(session, earlier):
            raise RefusedError(
                f"{task.name} is already run by process {earlier.pid} on {earlier.host}",
                f"Follow it with `agentbus logs {task.name} -f`, or stop it with `kill`.",
                code="claim_held",
                holder=earlier.agent_id,
            )
        return fencing.begin(session, start.reassign(session, task), seconds)
    task = start.start_own(session, task, None, seconds)
    leases.renew(session, task.name, task.token, seconds)
    return task


def unmerged(post: Supervisor, job: Job) -> Task | None:
    """A task that needs no review, whose worker went away during its merge or was refused."""
    session, now = post.session, post.session.clock.awake_ms()

    def due(task: Task) -> bool:
        free = leases.current(session.store, task.name) is None
        return free and now - post.merge_refused_at.get(task.name, -inf) >= _MERGE_AGAIN_MS

    def abandoned() -> list[Task]:
        tasks = requeue.lapsed(session, f"state = '{TaskState.APPROVED}' AND needs_review = 0")
        return [task for task in tasks if fencing.holds_lease(session, task) or due(task)]

    if not abandoned():
        return None
    with session.store.transaction():
        clock_jumps.notice(session)
        for task in abandoned():
            if requeue.had_time_to_renew(session, task.name):
                lease = leases.take(session.store, task.name, session.agent, job.lease)
                session.caller.held[task.name] = lease.token
                transitions.refresh_worker_file(session, task.worker)
                task = replace(task, worker=session.agent, token=lease.token)
                transitions.save(session, task)
                attach(post, task)
                return task
    return None
