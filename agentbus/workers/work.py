"""Carry out `work` and `run`: start the supervisors, and have each make attempt after attempt.

Each supervisor has a thread of its own, and `work` has one more that merges. The caller's thread
only waits, and passes on Ctrl-C.
"""

from __future__ import annotations

import os
import re
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from agentbus import upgrade, validate
from agentbus.bus.session import Caller, Session
from agentbus.errors import AgentBusError, InputError
from agentbus.system.process_tree import GRACE_SECONDS
from agentbus.tasks import fencing, readiness, task_rows
from agentbus.tasks.git import same_project
from agentbus.tasks.queue import client_holds
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers.attempt import attempt_next_task
from agentbus.workers.background_merges import BackgroundMerges
from agentbus.workers.job import Job
from agentbus.workers.stages import take
from agentbus.workers.supervisor import Supervisor, registered
from agentbus.workspace import host_name

MAX_CONCURRENCY = 256
# A thread that needs longer to stop is inside `spawn.setup` or a merge check. That command
# dies with this process, and another worker goes on with the task.
_STOP_SECONDS = GRACE_SECONDS + 3


def work(owner: Session, job: Job, concurrency: int, drain: bool) -> None:
    """Run the job on one queued task after another, in `concurrency` supervisors at once."""
    if validate.count(concurrency, "concurrency", least=1) > MAX_CONCURRENCY:
        raise InputError("the concurrency is too high", f"Use up to {MAX_CONCURRENCY}.")
    base = owner.agent if owner.caller.named else _new_name()
    agents = [f"{base}-{n + 1}" for n in range(concurrency)] if concurrency > 1 else [base]

    merges = BackgroundMerges(job, agents, drain=drain)

    def supervise(supervisor: Supervisor) -> None:
        queue = take.Queue(supervisor, merges, drain=drain)
        while attempt_next_task(supervisor, queue):
            pass
        merges.supervisor_ended(supervisor.session, killed=queue.was_killed)
        if queue.stopped_by:
            raise queue.stopped_by.error()

    _in_threads(owner, agents, job, supervise, merges)
    if limit := job.budget.reached:
        owner.warn(f"this run has used {job.budget.spent.text}, so {limit} ends it.")


def run(owner: Session, name: str | None, job: Job) -> Task | None:
    """Run the job on one task, through all of its attempts, and return that task.

    With no task named, take the best ready one, and return None if none is ready.
    """
    named = task_rows.load(owner, name) if name or owner.caller.task else None
    if named:
        fencing.require_current_worktree(owner, named)
    assigned = named.worker if named else None
    agent = owner.agent if owner.caller.named else assigned or _new_name()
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

    _in_threads(owner, [agent], job, supervise)
    return latest


def _new_name() -> str:
    host = re.sub("[^A-Za-z0-9]+", "-", host_name().partition(".")[0])[:12].strip("-")
    return f"worker-{host}-{os.urandom(3).hex()}"


def _in_threads(
    owner: Session,
    agents: list[str],
    job: Job,
    supervise: Callable[[Supervisor], None],
    merges: BackgroundMerges | None = None,
) -> None:
    """Call `supervise` on a new thread for each agent, serve `merges` on another, and wait for all.

    An error in one thread stops the others, and is raised here.
    """
    stop, failures = threading.Event(), list[BaseException]()

    def as_supervisor(session: Session) -> None:
        with registered(session, job, stop) as supervisor:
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

    upgrade.preload()
    owner.settings.check()
    same_project.require_same_project(owner)
    if job.client:
        client_holds.probe_account_now(owner, job.client.name)
    # We wait on events, because an interrupted Thread.join can leave the thread marked as ended.
    threads = [(Caller(validate.worker(each)), as_supervisor, threading.Event()) for each in agents]
    if merges:
        merging = Caller(agents[0])
        merging.supervises = True
        threads.append((merging, lambda session: merges.serve(session, stop), threading.Event()))
    ends = [ended for *_, ended in threads]
    try:
        for each in threads:
            threading.Thread(target=serve, args=each, name="agentbus-work", daemon=True).start()
        for ended in ends:
            while not ended.wait(1):  # A signal that another thread catches does not wake this one.
                pass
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
