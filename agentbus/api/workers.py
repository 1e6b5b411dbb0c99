"""Run workers on the queued tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from agentbus.api.handle import optional
from agentbus.api.leases import Leases
from agentbus.clock import Duration, positive_seconds, seconds

if TYPE_CHECKING:
    from agentbus.tasks.lifecycle.pause import Requested
    from agentbus.tasks.queue.client_holds import ClientHold
    from agentbus.tasks.task import Task, TaskDefaults
    from agentbus.workers.job import Budget, Job, OnTask
    from agentbus.workers.steps import Step


class Workers(Leases):
    """These are the methods of `Bus` for the queue and its workers."""

    def next(
        self,
        wait: Duration | None = 0,
        *,
        lease: Duration | None = None,
        **defaults: Unpack[TaskDefaults],
    ) -> Task | None:
        """Take and start the best ready task, or return None if none is ready within `wait`.

        `wait=None` waits for ever.
        """
        from agentbus.tasks.lifecycle.merge import request_watcher
        from agentbus.tasks.queue.take import next_task

        length = optional(positive_seconds, lease)
        watch = request_watcher(self.session)
        task = next_task(self.session, optional(seconds, wait), length, _checked(defaults), watch)
        self._reschedule_heartbeats()
        return task

    def run(
        self,
        task: str | None,
        command: Sequence[str] | None = None,
        *,
        client: str | None = None,
        lease: Duration = 60,
        timeout: Duration | None = None,
        idle_timeout: Duration | None = None,
        on_task: OnTask | None = None,
        **options: Unpack[TaskDefaults],
    ) -> Task | None:
        """Supervise a command or a client on one task, until it is handed in or has failed.

        With no task named, take the best ready one. `on_task` is called after each attempt.
        """
        from agentbus.tasks import task_rows
        from agentbus.workers.work import run

        session = self.session
        worktree = task_rows.load(session, task).worktree if task or session.caller.task else None
        job = self._job(command, client, lease, timeout, idle_timeout, options, on_task, worktree)
        return run(session, task, job)

    def work(
        self,
        command: Sequence[str] | None = None,
        *,
        client: str | None = None,
        reviewer: str | None = None,
        concurrency: int = 1,
        drain: bool = False,
        lease: Duration = 60,
        timeout: Duration | None = None,
        idle_timeout: Duration | None = None,
        max_tokens: int | None = None,
        max_cost: float | None = None,
        on_task: OnTask | None = None,
        **defaults: Unpack[TaskDefaults],
    ) -> None:
        """Supervise a command or a client on one queued task after another.

        `reviewer` names a client that reviews the work, as `review` does. `on_task` is called with
        the task after each attempt.
        """
        from agentbus.workers.job import Budget, for_reviews

        budget = Budget(max_tokens, max_cost)
        shared = (lease, timeout, idle_timeout, defaults, on_task, None, budget)
        jobs = [self._job(command, client, *shared)]
        if reviewer is not None:
            jobs.append(for_reviews(self._job(None, reviewer, *shared)))
        self._work(jobs, concurrency, drain)

    def review(
        self,
        command: Sequence[str] | None = None,
        *,
        client: str | None = None,
        concurrency: int = 1,
        drain: bool = False,
        lease: Duration = 60,
        timeout: Duration | None = None,
        idle_timeout: Duration | None = None,
        max_tokens: int | None = None,
        max_cost: float | None = None,
        on_task: OnTask | None = None,
    ) -> None:
        """Supervise a command or a client that reviews one task after another.

        The tasks that it approves are merged. `on_task` is called with the task after each round.
        """
        from agentbus.workers.job import Budget, for_reviews

        budget = Budget(max_tokens, max_cost)
        job = self._job(command, client, lease, timeout, idle_timeout, {}, on_task, None, budget)
        self._work([for_reviews(job)], concurrency, drain)

    def logs(self, task: str | None = None, *, follow: bool = False) -> Iterator[str]:
        """Return the lines that the task's command has printed on this host.

        For a coding client, they are a readable summary of what the agent said and ran.
        """
        from agentbus.workers import logs

        lines = logs.lines(self.session, task, follow=follow, raw=False)
        return (line.decode(errors="replace").rstrip("\r\n") for line in lines)

    def raw_logs(self, task: str | None = None, *, follow: bool = False) -> Iterator[bytes]:
        """Return the bytes that the task's client has printed on this host, line by line."""
        from agentbus.workers import logs

        return logs.lines(self.session, task, follow=follow, raw=True)

    def client_holds(self) -> list[ClientHold]:
        """Return the holds on clients, whose workers wait for a limit or for a person."""
        from agentbus.tasks.queue import client_holds

        return client_holds.listed(self.session)

    def progress(
        self, fraction: float, text: str | None = None, *, task: str | None = None
    ) -> Task:
        """Report how far the caller's task has come, from 0 to 1."""
        from agentbus.tasks.lifecycle import progress

        return progress.progress(self.session, task, fraction, text)

    def blocked(self, reason: str, *, task: str | None = None) -> Task:
        """Tell the task's owner what the caller is waiting for."""
        from agentbus.tasks.lifecycle import progress

        with self._notifying():
            return progress.blocked(self.session, task, reason)

    def pause(
        self, target: str | None = None, *, agent: str | None = None, all: bool = False
    ) -> Requested:
        """Ask for a task, an agent or everything to be paused."""
        return self._request("paused", target, agent, all)

    def resume(
        self, target: str | None = None, *, agent: str | None = None, all: bool = False
    ) -> Requested:
        """End a pause. With `all`, end every pause and every hold on a client."""
        return self._request("running", target, agent, all)

    def kill(
        self, target: str | None = None, *, agent: str | None = None, all: bool = False
    ) -> Requested:
        """Stop running commands.

        A task is failed. The supervisors of an agent, or of `all`, hand their tasks back and exit.
        """
        return self._request("killed", target, agent, all)

    def paused(self) -> list[str]:
        """Return the tasks and agents that are paused, where `--all` stands for everything."""
        from agentbus.tasks import controls

        return controls.paused(self.session.store)

    def step(self, key: str, fn: Callable[[], object], *, task: str | None = None) -> Any:
        """Return the task's stored result for `key`, and call `fn` to make it the first time.

        The result is stored as JSON, so a tuple comes back as a list.
        """
        from agentbus.workers import steps

        return steps.of_function(self.session, task, key, fn).value

    def step_command(self, key: str, command: Sequence[str], *, task: str | None = None) -> Step:
        """Return the task's stored output for `key`, and run the command the first time."""
        from agentbus.workers import steps

        return steps.of_command(self.session, task, key, command)

    def _job(
        self,
        command: Sequence[str] | None,
        client: str | None,
        lease: Duration,
        timeout: Duration | None,
        idle_timeout: Duration | None,
        defaults: TaskDefaults,
        on_task: OnTask | None,
        worktree: str | None,
        budget: Budget | None = None,
    ) -> Job:
        """Check the arguments of `run` or `work`, and return them as a job."""
        from agentbus.workers import job

        session, budget = self.session, budget or job.Budget()
        if client is not None and idle_timeout is None:
            idle_timeout = job.CLIENT_IDLE_SECONDS
        argv, known = job.choose(session, command, client, worktree)
        chosen = job.Job(
            command=argv,
            client=known,
            lease=positive_seconds(lease),
            timeout=optional(positive_seconds, timeout),
            idle_timeout=optional(positive_seconds, idle_timeout),
            task_defaults=_checked(defaults),
            on_task=on_task,
            budget=budget,
        )
        budget.require_measurable(known)
        job.require_working(session, known)
        return chosen

    def _work(self, jobs: Sequence[Job], concurrency: int, drain: bool) -> None:
        from agentbus.upkeep import retention
        from agentbus.workers.work import work

        with retention.in_background(self.session):
            work(self.session, jobs, concurrency, drain)

    def _request(self, desired: str, target: str | None, agent: str | None, all: bool) -> Requested:
        from agentbus.tasks.lifecycle.pause import request

        return request(self.session, desired, target, agent, all)


def _checked(defaults: TaskDefaults) -> TaskDefaults:
    from agentbus.tasks.task import DEFAULTS, checked_options

    return checked_options(defaults, DEFAULTS)
