"""Carry out `work`, `review` and `run`: start the supervisors, which make attempt after attempt.

Each supervisor has a thread of its own, and `work` has one more that merges. The caller's thread
removes leftovers, and passes on Ctrl-C.
"""

from __future__ import annotations

import os
import re
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress

from agentbus import upgrade, validate
from agentbus.bus.session import Caller, Session
from agentbus.errors import AgentBusError, InputError
from agentbus.system.process_tree import GRACE_SECONDS
from agentbus.tasks import fencing, readiness, task_rows
from agentbus.tasks.git import same_project
from agentbus.tasks.lifecycle import reviewing
from agentbus.tasks.queue import client_holds
from agentbus.tasks.queue.client_holds import ClientHold
from agentbus.tasks.queue.take import is_drained
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers.attempt import attempt_next_task
from agentbus.workers.background_merges import BackgroundMerges
from agentbus.workers.crew import Crew
from agentbus.workers.job import Job
from agentbus.workers.notify import Notifier
from agentbus.workers.review import review_next_task
from agentbus.workers.stages import take
from agentbus.workers.supervisor import Supervisor, registered
from agentbus.workers.sweeping import Sweeper
from agentbus.workspace import host_name

MAX_CONCURRENCY = 256
# A thread that needs longer to stop is inside `spawn.setup` or a merge check. That command
# dies with this process, and another worker goes on with the task.
_STOP_SECONDS = GRACE_SECONDS + 3


def work(owner: Session, jobs: Sequence[Job], concurrency: int, drain: bool) -> None:
    """Run each job on one task after another, in `concurrency` supervisors at once.

    There may be one job for workers and one for reviewers. They share their budget.
    """
    if validate.count(concurrency, "concurrency", least=1) > MAX_CONCURRENCY:
        raise InputError("the concurrency is too high", f"Use up to {MAX_CONCURRENCY}.")
    by_agent = {agent: job for job in jobs for agent in _names(owner, job, concurrency)}
    workers = [agent for agent, job in by_agent.items() if not job.reviews]
    crew = Crew(workers, [agent for agent in by_agent if agent not in workers], drain=drain)
    merges, budget, holds = BackgroundMerges(jobs[0], crew), jobs[0].budget, list[ClientHold]()

    def supervise(supervisor: Supervisor) -> None:
        queue, session = take.Queue(supervisor, merges, crew), supervisor.session
        next_task = review_next_task if supervisor.job.reviews else attempt_next_task
        while next_task(supervisor, queue):
            pass
        crew.leave(session.agent, killed=queue.was_killed)
        with suppress(AgentBusError):  # The other threads also look every few seconds.
            readiness.wake_workers(session.store)
        if queue.stopped_by:  # The other job may have another client, and goes on.
            holds.append(queue.stopped_by)

    _prepare(owner, jobs)
    with Notifier(owner, crew.has_reviewers) as notifier:
        sweeper = Sweeper(owner)
        _in_threads(owner, by_agent, supervise, merges, sweeper.sweep_if_due)
        sweeper.finish()
        if limit := budget.reached:
            why = f"this run has used {budget.spent.text}, so {limit} ends it"
            owner.warn(f"{why}.")
            if any(_has_tasks_left(owner, job) for job in jobs):
                notifier.stopped_because = why
    if holds:
        raise holds[0].error()


def _has_tasks_left(owner: Session, job: Job) -> bool:
    return not (reviewing.is_drained(owner) if job.reviews else is_drained(owner))


def _names(owner: Session, job: Job, count: int) -> list[str]:
    """Return the names of a job's supervisors. A reviewer never has a worker's name."""
    base = _new_name("reviewer" if job.reviews else "worker")
    if owner.caller.named:
        base = f"{owner.agent}-reviewer" if job.reviews else owner.agent
    return [f"{base}-{n + 1}" for n in range(count)] if count > 1 else [base]


def run(owner: Session, name: str | None, job: Job) -> Task | None:
    """Run the job on one task, through all of its attempts, and return that task.

    With no task named, take the best ready one, and return None if none is ready.
    """
    named = task_rows.load(owner, name) if name or owner.caller.task else None
    if named:
        fencing.require_current_worktree(owner, named)
    assigned = named.worker if named else None
    agent = owner.agent if owner.caller.named else assigned or _new_name("worker")
    latest: Task | None = None

    def supervise(supervisor: Supervisor) -> None:
        nonlocal latest
        source = take.OneTask(supervisor, named.name if named else None)
        while task := attempt_next_task(supervisor, source):
            latest = task
        latest = source.lost or latest
        unfinished = latest and latest.state in (TaskState.QUEUED, *WITH_WORKER)
        if unfinished and (
            hold := supervisor.retry_through_outage(source.hold_that_needs_a_person)
        ):
            raise hold.error()

    _prepare(owner, [job])
    with Notifier(owner):
        _in_threads(owner, {agent: job}, supervise)
    return latest


def _new_name(role: str) -> str:
    host = re.sub("[^A-Za-z0-9]+", "-", host_name().partition(".")[0])[:12].strip("-")
    return f"{role}-{host}-{os.urandom(3).hex()}"


def _prepare(owner: Session, jobs: Sequence[Job]) -> None:
    """Refuse to start if no supervisor could work, while somebody is still watching."""
    upgrade.preload()
    owner.settings.check()
    same_project.require_same_project(owner)
    for client in {job.client.name for job in jobs if job.client}:
        client_holds.probe_account_now(owner, client)


def _in_threads(
    owner: Session,
    jobs: Mapping[str, Job],
    supervise: Callable[[Supervisor], None],
    merges: BackgroundMerges | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """Call `supervise` on a new thread for each agent, serve `merges` on another, and wait for all.

    This thread calls `meanwhile` about once a second. An error in one thread stops the others, and
    is raised here.
    """
    stop, failures = threading.Event(), list[BaseException]()

    def as_supervisor(session: Session) -> None:
        with registered(session, jobs[session.agent], stop) as supervisor:
            supervise(supervisor)

    def serve(caller: Caller, body: Callable[[Session], None], ended: threading.Event) -> None:
        try:
            with closing(owner.for_another_thread(caller)) as session:
                body(session)
        except BaseException as error:
            failures.append(error)
            stop.set()
        finally:
            ended.set()

    # We wait on events, because an interrupted Thread.join can leave the thread marked as ended.
    threads = [(Caller(validate.worker(each)), as_supervisor, threading.Event()) for each in jobs]
    if merges:
        merging = Caller(next(iter(jobs)))
        merging.supervises = True
        threads.append((merging, lambda session: merges.serve(session, stop), threading.Event()))
    ends = [ended for *_, ended in threads]
    try:
        for each in threads:
            threading.Thread(target=serve, args=each, name="agentbus-work", daemon=True).start()
        for ended in ends:
            while not ended.wait(1):  # A signal that another thread catches does not wake this one.
                meanwhile()
    except BaseException:
        stop.set()
        with suppress(AgentBusError), owner.store.reconnecting(0):
            readiness.wake_workers(owner.store)
        deadline = time.monotonic() + _STOP_SECONDS
        for ended in ends:
            ended.wait(deadline - time.monotonic())
        raise
    if failures:
        raise failures[0]
