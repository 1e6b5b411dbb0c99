"""`run` and `work`. Each supervisor is a thread; the caller's only waits, and passes on a stop."""

from __future__ import annotations

import os
import re
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from agentbus import validate
from agentbus.bus.session import Caller, Session
from agentbus.clients.reports import ProblemKind
from agentbus.errors import AgentBusError, InputError
from agentbus.record import replace
from agentbus.system.process_tree import GRACE_SECONDS
from agentbus.tasks import controls, fencing, readiness, task_rows, transitions
from agentbus.tasks.git import cleanup, same_project
from agentbus.tasks.queue import client_holds, take
from agentbus.tasks.queue.client_holds import ClientHold
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers import logs
from agentbus.workers import supervisor as posts
from agentbus.workers.attempt import Attempt
from agentbus.workers.job import Job, cannot_work
from agentbus.workers.outcomes import FINISHED, LOST
from agentbus.workers.stages import finish
from agentbus.workers.stages import take as adopting
from agentbus.workers.supervisor import Supervisor
from agentbus.workspace import host_name

MAX_CONCURRENCY = 256
# Past this, a supervisor is in a set-up or a merge check. Those die with us, and others go on.
_STOP_SECONDS = GRACE_SECONDS + 3

OnTask = Callable[[Task], object]
"""Told of a task after each attempt, on its supervisor's thread."""


def run(owner: Session, name: str | None, job: Job, on_task: OnTask | None) -> Task | None:
    """One task, through all its attempts. With none named, the best ready one, if there is one."""
    task = task_rows.load(owner, name) if name or owner.caller.task else None
    if task:
        fencing.require_current_worktree(owner, task)
    assigned = task.worker if task else None
    agent = owner.agent if owner.caller.named else assigned or _new_name()
    results: list[Task] = []

    def supervise(post: Supervisor) -> None:
        first = (
            partial(adopting.named, post, job, task.name)
            if task
            else partial(_take, post, job, None)
        )
        current = post.retry_through_outage(first)
        while current:
            results.append(_attempt(post, job, current, on_task, stay=True))
            current = _next_attempt(post, current, results)
        unfinished = results and results[-1].state in (TaskState.QUEUED, *WITH_WORKER)
        if unfinished and (hold := post.retry_through_outage(partial(_hold_for_a_person, post))):
            raise hold.error()

    _in_threads(owner, [agent], job, supervise)
    return results[-1] if results else None


def work(owner: Session, job: Job, concurrency: int, drain: bool, on_task: OnTask | None) -> None:
    if validate.count(concurrency, "concurrency", least=1) > MAX_CONCURRENCY:
        raise InputError("the concurrency is too high", f"Use up to {MAX_CONCURRENCY}.")
    base = owner.agent if owner.caller.named else _new_name()
    agents = [f"{base}-{n + 1}" for n in range(concurrency)] if concurrency > 1 else [base]

    def supervise(post: Supervisor) -> None:
        store, look = post.session.store, partial(_look, post, job, drain)
        while isinstance(
            found := post.retry_through_outage(lambda: store.wait(readiness.ADDRESS, look, None)),
            Task,
        ):
            _attempt(post, job, found, on_task, stay=False)
        if isinstance(found, ClientHold):
            raise found.error()

    _in_threads(owner, agents, job, supervise)
    if limit := job.budget.reached:
        owner.warn(f"this run has used {job.budget.spent.text}, so {limit} ends it.")


def _new_name() -> str:
    host = re.sub("[^A-Za-z0-9]+", "-", host_name().partition(".")[0])[:12].strip("-")
    return f"worker-{host}-{os.urandom(3).hex()}"


def _look(post: Supervisor, job: Job, drain: bool) -> Task | ClientHold | bool:
    """A task; or True when it is time to go; or the hold that a drain cannot wait out."""
    control = post.control()
    if post.stop.is_set() or job.budget.reached or (control and control.desired == controls.KILLED):
        return True
    if post.reach(controls.PAUSED if control else controls.RUNNING) and control:
        post.session.warn(f"{post.session.agent} is paused until `agentbus resume`.")
    task = None if control else adopting.unmerged(post, job) or _take(post, job, post.client)
    return task or (drain and (take.is_drained(post.session) or _hold_for_a_person(post) or False))


def _take(post: Supervisor, job: Job, unless_held: str | None) -> Task | None:
    attach = partial(adopting.attach, post)
    return take.take(post.session, job.lease, job.max_attempts, attach, unless_held)


def _hold_for_a_person(post: Supervisor) -> ClientHold | None:
    hold = client_holds.in_the_way(post.session, post.client) if post.client else None
    return hold if hold and hold.needs_person else None


def _attempt(post: Supervisor, job: Job, task: Task, on_task: OnTask | None, *, stay: bool) -> Task:
    session, attempt = post.session, Attempt(post, job, task)
    only_merge = task.state == TaskState.APPROVED
    doing = "finishing the merge" if only_merge else f"attempt {task.attempts}"
    logs.remark(session, task.name, f"{doing}, by {session.agent}")
    ending = attempt.land() if only_merge else attempt.run()
    logs.remark(session, task.name, ending.reason or "handed in")
    job.budget.add(attempt.used)
    if ending.kind != FINISHED:
        attempt.share_work()
    settled = post.retry_through_outage(
        partial(finish.settle, post, attempt, task, ending, stay=stay)
    )
    if settled.state == TaskState.APPROVED:
        post.merge_refused_at[task.name] = session.clock.awake_ms()
    elif settled.state == TaskState.COMPLETED:
        settled = _clean_up(post, settled)
    if ending.kind == LOST and settled.token != task.token:
        session.warn(f"{session.agent} has lost {task.name}, and has stopped working on it.")
    elif on_task:
        on_task(settled)
    if ending.trouble and post.client:
        if ending.trouble.kind == ProblemKind.UNUSABLE:
            raise cannot_work(post.client, ending.trouble)
        hold = post.retry_through_outage(partial(client_holds.in_the_way, session, post.client))
        if hold and not stay:  # `run` says so when it begins to wait.
            session.warn(hold.text)
    return settled


def _clean_up(post: Supervisor, merged: Task) -> Task:
    """A merge leaves the worktree to us, since the command may still have been running in it."""
    session = post.session
    try:
        return cleanup.clean_up(session, merged)
    except AgentBusError as error:
        session.warn(f"{merged.name} is merged, but {error.message}. Run `merge` again to finish.")
        return merged


def _next_attempt(post: Supervisor, taken: Task, results: list[Task]) -> Task | None:
    """After the backoff, if the task is still ours."""
    session = post.session
    if not post.retry_through_outage(partial(fencing.holds_lease, session, taken)):
        return None
    post.stop.wait(readiness.backoff_left(results[-1], session.store.now()))

    def begin() -> Task | None:
        with session.store.transaction():
            task = task_rows.load(session, taken.name)
            if fencing.holds_lease(session, taken):
                task = replace(task, attempts=task.attempts + 1)
                transitions.save(session, task)
                if task.state == TaskState.CONFLICTED:
                    return transitions.move(session, task, TaskState.WORKING, "start")
                return task
            post.record(task_id=None, turn_id=None)
        results.append(task)
        return None

    return post.retry_through_outage(begin)


def _in_threads(
    owner: Session, agents: list[str], job: Job, supervise: Callable[[Supervisor], None]
) -> None:
    stop, failures = threading.Event(), list[BaseException]()

    def halt(session: Session) -> None:
        stop.set()
        with suppress(AgentBusError), session.store.reconnecting(0):
            session.store.notify([readiness.ADDRESS])

    def serve(agent: str, over: threading.Event) -> None:
        try:
            with (
                closing(owner.for_another_thread(Caller(agent))) as session,
                posts.taken(session, stop, job.lease, job.client_name) as post,
            ):
                supervise(post)
        except BaseException as error:
            failures.append(error)
            stop.set()
        finally:
            over.set()

    owner.settings.check()
    same_project.require_same_project(owner)
    if job.client:
        client_holds.probe_account_now(owner, job.client.name)
    # Events, because an interrupted Thread.join can leave the thread marked as ended.
    ends = {validate.worker(agent): threading.Event() for agent in agents}
    try:
        for each in ends.items():
            threading.Thread(target=serve, args=each, name="agentbus-work", daemon=True).start()
        for over in ends.values():
            while not over.wait(1):  # a signal that another thread caught does not wake this one
                pass
    except BaseException:
        halt(owner)
        deadline = time.monotonic() + _STOP_SECONDS
        for over in ends.values():
            over.wait(deadline - time.monotonic())
        raise
    if failures:
        raise failures[0]
