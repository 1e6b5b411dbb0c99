"""Stage 1: take a task and its lease. `work` and `run` differ only in their source of tasks."""

from __future__ import annotations

import random
import time
from abc import ABC, abstractmethod
from functools import partial

from agentbus.bus import leases
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, RefusedError
from agentbus.record import replace
from agentbus.settings import MERGE_CHECK
from agentbus.store.base import Row
from agentbus.tasks import controls, fencing, readiness, supervisor_rows, task_rows, transitions
from agentbus.tasks.git import worktrees
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.lifecycle import reviewing, start
from agentbus.tasks.merging import verdicts
from agentbus.tasks.queue import client_holds, take
from agentbus.tasks.queue.client_holds import ClientHold
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.workers.background_merges import BackgroundMerges
from agentbus.workers.crew import Crew
from agentbus.workers.supervisor import Supervisor

_LONGEST_USUAL_REST_SECONDS = 1.0


class Source(ABC):
    """A source gives a supervisor the task for each of its attempts."""

    keeps_task: bool
    """After a failed attempt, the supervisor keeps the task instead of queueing it again."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._session = supervisor.session
        self._job = supervisor.job

    @abstractmethod
    def take(self) -> Task | None:
        """Return a task whose lease the supervisor now holds, or None if its work is over."""

    def hold_that_needs_a_person(self) -> ClientHold | None:
        """Return the hold on the job's client, if only a person can end it."""
        client = self._job.client_name
        return client_holds.needs_person(self._session, client) if client else None

    def _take_best(self, unless_held: str | None) -> Task | None:
        """Take the best ready task, unless there is a hold on the client `unless_held`."""
        session, job = self._session, self._job

        def take_and_attach() -> Task | None:
            if task := take.take_best(session, job.lease, job.task_defaults, unless_held):
                self._attach(task)
            return task

        is_ready = take.has_ready_task(session, unless_held)
        return session.store.transact(take_and_attach) if is_ready else None

    def _attach(self, task: Task) -> None:
        """Record, in the open transaction, that this supervisor and no other runs the task."""
        supervisor_rows.detach(self._session, task.name, "another supervisor took over")
        self._supervisor.record(task_id=task.name)


class Queue(Source):
    """`work` and `review` take one task after another, and wait while none is ready."""

    keeps_task = False

    def __init__(self, supervisor: Supervisor, merges: BackgroundMerges, crew: Crew) -> None:
        super().__init__(supervisor)
        self._merges = merges
        supervisor.hand_over = merges.hand_over
        self._crew = crew
        self.stopped_by: ClientHold | None = None
        """A drain has ended early because of this hold."""
        self.was_killed = False
        self._looked_at: Task | None = None
        self._waits = False
        self._rests_until = 0.0
        self._passed_over: set[Row] = set()

    def take(self) -> Task | None:
        found = self._session.store.wait(readiness.ADDRESS, self._look_in_turn, None)
        if not isinstance(found, Task):
            return None
        self._supervisor.retry_through_outage(self._merges.report_decided, self._session)
        return found

    def _look_in_turn(self) -> Task | bool:
        """Look, and rest after a look in vain. Each change of any task wakes all idle supervisors.

        The rests keep those of one process from using more time than a single one would.
        """
        self._supervisor.stop.wait(max(0.0, self._rests_until - time.monotonic()))
        began = time.monotonic()
        if not (found := self._look()):
            ended = time.monotonic()
            usual = min((ended - began) * (len(self._crew.agents) - 1), _LONGEST_USUAL_REST_SECONDS)
            self._rests_until = ended + random.uniform(0, 2 * usual)
        return found

    def _look(self) -> Task | bool:
        """Return a task, or True if the supervisor should exit, or False if it should wait."""
        supervisor, control = self._supervisor, self._supervisor.control()
        killed = control is not None and control.desired == controls.KILLED
        self.was_killed = killed
        if killed or supervisor.stop.is_set() or self._job.budget.reached:
            return True
        if supervisor.report_state(controls.PAUSED if control else controls.RUNNING) and control:
            self._session.warn(f"{self._session.agent} is paused until `agentbus resume`.")
        if self._awaits_merge():
            return False
        if not control and (task := self._take_next()):
            return task
        if not self._crew.drain:
            return False
        session, merges, crew = self._session, self._merges, self._crew
        # Tasks pass between workers, reviewers and merges, so separate looks could miss one.
        if session.store.read_in_snapshot(
            lambda: crew.is_drained(session) and merges.is_drained(session)
        ):
            return True
        if merges.has_unreported:
            return False
        self.stopped_by = self.hold_that_needs_a_person()
        return self.stopped_by is not None

    def _take_next(self) -> Task | None:
        job = self._job
        if job.reviews:
            return reviewing.take(self._session, job.lease, job.client_name, self._passed_over)
        if (task := self._take_best(job.client_name)) is None:
            reviewing.reclaim(self._session)  # A dead reviewer's approval may hold up the queue.
        return task

    def _awaits_merge(self) -> bool:
        """Return whether the worker should wait for its last task's merge, and start from that.

        A merge without a check takes only a moment. And after a conflict, the tasks evidently
        overlap, so going on would cost each of them one attempt after another.
        """
        session = self._session
        task = self._merges.latest_unreported(session.agent)
        if task and task != self._looked_at:
            self._waits = not _has_check(session, task) or verdicts.has_conflicted(session, task)
            self._looked_at = task
        return task is not None and self._waits


def _has_check(session: Session, task: Task) -> bool:
    if not isinstance(task, BranchTask):
        return False
    try:
        git = worktrees.repository(session, task)
        tip = git.tip(task.target) or worktrees.target_tip(session, git, task)
        return bool(TargetSettings(session, git, task, tip).get(MERGE_CHECK))
    except AgentBusError:
        return False  # The merge meets the same error at once, and reports it.


class OneTask(Source):
    """`run` takes one task, and takes it again for each further attempt."""

    keeps_task = True

    def __init__(self, supervisor: Supervisor, name: str | None) -> None:
        """Prepare to take the task `name`, or the best ready task if that is None."""
        super().__init__(supervisor)
        self._name = name
        self._taken: Task | None = None
        self.lost: Task | None = None
        """This is the task as it was found, if it changed hands between two attempts."""

    def take(self) -> Task | None:
        if self._taken:
            task = self._take_again(self._taken)
        else:
            task = self._take_named(self._name) if self._name else self._take_best(None)
        self._taken = task
        return task

    def _take_named(self, name: str) -> Task:
        """Start the task, or go on where its worker or a dead supervisor has left off."""
        session, job = self._session, self._job

        def take_it() -> Task:
            task = task_rows.load(session, name)
            transitions.require_state(task, "run", TaskState.QUEUED, *WITH_WORKER)
            if task.state == TaskState.QUEUED:
                task = start.start_queued(session, task, job.lease)
            else:
                task = _resume(session, task, job.lease)
                task = replace(task, attempts=task.attempts + 1)
            # The options of `run TASK` outrank the task's own.
            task = replace(task, reason=None, **job.task_defaults)
            transitions.save(session, task)
            self._attach(task)
            return task

        return session.store.transact(take_it)

    def _take_again(self, taken: Task) -> Task | None:
        """Wait for the task's backoff, and begin its next attempt if we still hold its lease."""
        session = self._session
        if not fencing.holds_lease(session, taken):
            return None
        backoff = readiness.backoff_left(task_rows.reload(session, taken), session.store.now())
        self._supervisor.stop.wait(backoff)

        def begin_attempt() -> Task | None:
            task = task_rows.reload(session, taken)
            if not fencing.holds_lease(session, taken):
                self._supervisor.record(task_id=None, turn_id=None)
                session.store.after_commit(partial(setattr, self, "lost", task))
                return None
            task = replace(task, attempts=task.attempts + 1)
            transitions.save(session, task)
            if task.state == TaskState.CONFLICTED:
                return transitions.move(session, task, TaskState.WORKING, "start")
            return task

        return session.store.transact(begin_attempt)


def _resume(session: Session, task: Task, seconds: float) -> Task:
    """Take the lease of a task that has a worker, unless a living supervisor runs that task."""
    earlier = supervisor_rows.of_task(session.store, task.name)
    if earlier is None:
        fencing.require_worker(session, task, None)
        task = start.start_own(session, task, None, seconds)
        leases.renew(session, task.name, task.token, seconds)
        return task
    lease = leases.current(session.store, task.name)
    if lease and not lease.expired and not supervisor_rows.is_dead(session, earlier):
        raise RefusedError(
            f"{task.name} is already run by process {earlier.pid} on {earlier.host}",
            f"Follow it with `agentbus logs {task.name} -f`, or stop it with `kill`.",
            code="claim_held",
            holder=earlier.agent_id,
        )
    return fencing.begin(session, start.reassign(session, task), seconds)
