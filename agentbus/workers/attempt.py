"""One run of the command on one task, up to the handing in of its work."""

from __future__ import annotations

import signal
import time
from contextlib import suppress
from functools import partial

from agentbus.bus import sending
from agentbus.errors import (
    AgentBusError,
    ConflictError,
    LeaseLostError,
    RefusedError,
    UnavailableError,
)
from agentbus.journal import recording
from agentbus.journal.turns import Submission, TurnOrigin, TurnState
from agentbus.system import process_tree
from agentbus.system.process_tree import ProcessTree
from agentbus.tasks import controls, fencing, task_rows
from agentbus.tasks.git import worktrees
from agentbus.tasks.lifecycle import done
from agentbus.tasks.queue import client_holds
from agentbus.tasks.states import ENDED, TaskState
from agentbus.tasks.task import Task
from agentbus.usage import Usage
from agentbus.workers import launch, logs, prompts
from agentbus.workers.client_run import ClientRun
from agentbus.workers.job import Job
from agentbus.workers.launch import Briefing
from agentbus.workers.outcomes import FAILED, FINISHED, KILLED, LOST, STOPPED, Outcome
from agentbus.workers.output import Output
from agentbus.workers.stages import hand_in
from agentbus.workers.supervisor import Supervisor

TICK_SECONDS = 0.25
# Text output does not show that the model has answered. A client at its limit gives up sooner.
_SILENT_PROBE_SECONDS = 240


class Attempt:
    def __init__(self, post: Supervisor, job: Job, task: Task) -> None:
        self.turn = sending.new_id()
        self.command_passed = False
        self._post = post
        self._session = post.session
        self._job = job
        self._task = task
        self._start = hand_in.Start(conflicts={})
        self._client_run = ClientRun(post.session, job.client, task) if job.client else None

    @property
    def used(self) -> Usage:
        return self._client_run.used if self._client_run else Usage()

    @property
    def model_answered(self) -> bool:
        return self._client_run is not None and self._client_run.reader.answered

    def run(self) -> Outcome:
        retry_through_outage = self._post.retry_through_outage
        try:
            if ending := retry_through_outage(self._wait_for_client):
                return ending
            briefing = retry_through_outage(self._prepare)
            if ending := retry_through_outage(self._sit_out_pause) or self._supervise(briefing):
                return ending
            self.command_passed = True
            retry_through_outage(self._end_hold)
            reader = self._client_run.reader if self._client_run else None
            return retry_through_outage(
                partial(hand_in.hand_in, self._session, self._task, self._start, reader)
            )
        except (AgentBusError, OSError) as error:
            return self._after(error)

    def share_work(self) -> None:
        """After an attempt that did not finish, since the next may be on another host."""
        session, task = self._session, self._task
        try:
            if fencing.holds_lease(session, task):
                worktrees.share_work_so_far(session, task)
        except AgentBusError as error:
            session.warn(f"the work so far on {task.name} stays on this host: {error.message}.")

    def land(self) -> Outcome:
        """Only finish the merge, which an earlier supervisor did not live to do."""
        try:
            self._post.retry_through_outage(
                partial(done.merge_unreviewed, self._session, self._task)
            )
        except (AgentBusError, OSError) as error:
            return self._after(error)
        return Outcome(kind=FINISHED)

    def _order(self) -> Outcome | None:
        """Why it must end now, if it must."""
        if self._post.stop.is_set():
            return Outcome(kind=STOPPED, reason="its supervisor was stopped")
        session = self._session
        # The lease first: the commit that completes the task also ends it.
        ours = fencing.holds_lease(session, self._task)
        task = task_rows.load(session, self._task.name)
        if task.state == TaskState.COMPLETED and task.token == self._task.token:
            return None  # by the command itself, which may have more to do
        if not ours:
            return Outcome(
                kind=LOST, reason=f"it is {task.state}" if task.state in ENDED else "lease lost"
            )
        control = self._post.control(task.name)
        if control is None or control.desired != controls.KILLED:
            return None
        if control.scope == controls.TASK:
            return Outcome(kind=KILLED, reason=f"killed by {control.requested_by}")
        return Outcome(kind=STOPPED, reason=f"its supervisor was killed by {control.requested_by}")

    def _after(self, error: AgentBusError | OSError) -> Outcome:
        if isinstance(error, LeaseLostError):
            return Outcome(kind=LOST, reason="lease lost")
        if self._post.stop.is_set():  # Ctrl-C reaches git too
            return Outcome(kind=STOPPED, reason="its supervisor was stopped")
        if isinstance(error, OSError):
            return Outcome(kind=FAILED, reason=str(error))
        if output := error.details.get("output"):
            logs.remark(self._session, self._task.name, f"{error.message}:\n{output}")
        if isinstance(error, ConflictError) or error.details.get("task"):
            return Outcome(kind=FAILED, reason=error.message, at_once=True)
        return Outcome(
            kind=FAILED, reason=prompts.NOT_HANDED_IN * self.command_passed + error.message
        )

    def _wait_for_client(self) -> Outcome | None:
        """`run` keeps its task while its client is held. `work` takes none until then."""
        session, client, told = self._session, self._job.client_name, False
        while client:
            hold = client_holds.in_the_way(session, client)
            if hold is None and client_holds.admit(session, client, self._job.lease):
                break
            if ending := self._order():
                return ending
            if hold and hold.needs_person:
                return Outcome(kind=STOPPED, reason=f"{client} is {hold.state}")
            if hold and not told:
                session.warn(f"{self._task.name} waits: {hold.text}")
                told = True
            self._post.stop.wait(TICK_SECONDS)
        return None

    def _prepare(self) -> Briefing:
        """Return what the command is told, once the worktree is ready and the turn is stored."""
        session, task, client = self._session, self._task, self._job.client
        worktrees.ensure_worktree(session, task)
        conflicts: list[str] = []
        if task.worktree and (task.attempts > 1 or task.commit):
            conflicts = done.reopen_conflicts(session, task)
        if task.worktree:
            self._start = hand_in.start_of(session, task, conflicts, by_client=bool(client))
        description = prompts.description(task, conflicts)
        prompt = prompts.framed(task, conflicts) if client and client.from_table else description
        submission = Submission(
            prompt=prompt,
            agent=session.agent,
            origin=TurnOrigin.SUPERVISED,
            workspace=task.worktree,
            task=task.name,
        )
        recording.submit(session, submission, self.turn)
        with session.store.transaction():
            self._post.record(turn_id=self.turn)
            recording.mark(session, self.turn, TurnState.WORKER_STARTED)
        return Briefing(turn=self.turn, description=description, prompt=prompt)

    def _sit_out_pause(self) -> Outcome | None:
        while not (ending := self._order()) and self._post.control(self._task.name):
            if self._post.reach(controls.PAUSED):
                self._session.warn(f"{self._task.name} is paused, and waits for `agentbus resume`.")
            self._post.stop.wait(TICK_SECONDS)
        return ending

    def _supervise(self, briefing: Briefing) -> Outcome | None:
        """Run the command. Return None if it passed."""
        if self._client_run:
            return self._client_run.run(partial(self._execute, briefing))
        with Output(self._session, self._task.name) as output:
            outcome = self._execute(briefing, output, None)
        if isinstance(outcome, Outcome):
            return outcome
        failure = process_tree.describe(outcome)
        return Outcome(kind=FAILED, reason=f"the command {failure}") if failure else None

    def _execute(
        self, briefing: Briefing, output: Output, conversation: str | None
    ) -> Outcome | int:
        """Return the command's exit status, or why we have stopped it."""
        session = self._session
        with launch.started(session, self._job, self._task, briefing, output, conversation) as tree:
            # The end of the turn makes up for an outage. A refusal means that whoever took the
            # task over has ended the turn, and the watch then finds the lease lost.
            with suppress(UnavailableError, RefusedError):
                recording.mark(session, self.turn, TurnState.ASSISTANT_STARTED)
            return self._watch(tree, output)

    def _watch(self, tree: ProcessTree, output: Output) -> Outcome | int:
        job, paused, life = self._job, False, output.look()
        used = last_life = 0.0  # Neither counts the time of a pause.
        heard = before = time.monotonic()
        while (status := tree.wait(TICK_SECONDS)) is None:
            now = time.monotonic()
            used, before = used + (0 if paused else now - before), now
            if life != (life := output.look()):
                last_life = used
            if job.timeout is not None and used > job.timeout:
                return Outcome(
                    kind=FAILED, reason=f"the command ran past its limit of {job.timeout:g}s"
                )
            if job.idle_timeout is not None and used - last_life > job.idle_timeout:
                who = job.client_name or "the command"
                return Outcome(
                    kind=FAILED, reason=f"{who} printed nothing for {job.idle_timeout:g}s"
                )
            try:
                if ending := self._order():
                    return ending
                heard = now
                if paused != (self._post.control(self._task.name) is not None):
                    paused = not paused
                    tree.signal(signal.SIGSTOP if paused else signal.SIGCONT)
                self._post.reach(controls.PAUSED if paused else controls.RUNNING)
                if self._client_run:
                    self._follow_client(self._client_run, used)
            except UnavailableError:
                if now - heard > job.lease:  # by now, others may have taken it
                    return Outcome(kind=STOPPED, reason="its supervisor was cut off from the bus")
        return status

    def _follow_client(self, run: ClientRun, seconds: float) -> None:
        run.remember_conversation()
        if run.reader.answered or (not run.reader.events and seconds > _SILENT_PROBE_SECONDS):
            self._end_hold()

    def _end_hold(self) -> None:
        """The client works, so if this attempt was a probe, the other workers may go on."""
        if client := self._job.client_name:
            client_holds.end_probe(self._session, client, passed=True)
