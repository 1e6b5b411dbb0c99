"""Hold what the stages of one attempt share."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

from agentbus.bus import sending
from agentbus.errors import RefusedError, UnavailableError
from agentbus.journal import recording
from agentbus.journal.turns import TurnState
from agentbus.tasks import controls, fencing, task_rows
from agentbus.tasks.git.staging import Suspects
from agentbus.tasks.merging.outcomes import awaiting
from agentbus.tasks.states import ENDED, TaskState
from agentbus.tasks.task import Task
from agentbus.workers import logs
from agentbus.workers.client_run import ClientRun
from agentbus.workers.outcomes import Ended, Outcome, stopped
from agentbus.workers.starting_point import StartingPoint
from agentbus.workers.supervisor import Supervisor

TICK_SECONDS = 0.25
"""A supervisor looks this often whether it must pause or stop."""


class Attempt:
    """An attempt is one run of the supervisor's command on one task."""

    def __init__(self, supervisor: Supervisor, task: Task, *, keeps_task: bool) -> None:
        self.supervisor = supervisor
        self.session = supervisor.session
        self.job = job = supervisor.job
        self.task = task
        """This is the task as it was taken, with the token that this attempt acts under."""
        self.keeps_task = keeps_task
        """After a failure, the task stays with this supervisor and is not queued again."""
        self.turn = sending.new_id()
        """The journal records the attempt as the turn with this id."""
        self.client_run = ClientRun(self.session, job.client, task) if job.client else None
        self.start = StartingPoint()
        self.command_passed = False
        self.judged: Task | None = None
        """This is the task as it was when its work was found fit to hand in."""
        self.suspects = Suspects()
        """These are among what the command has left uncommitted."""
        self.remark = ""
        """The task shows this as its reason, if its work is handed in."""
        self.is_handed_over = False
        """The task is in the merge queue, and its outcome is reported when it is known."""

    @classmethod
    def begin(cls, supervisor: Supervisor, task: Task, *, keeps_task: bool) -> Attempt:
        """Start an attempt at a task that was just taken, and say so in the task's log."""
        attempt = cls(supervisor, task, keeps_task=keeps_task)
        attempt.log(f"attempt {task.attempts}, by {supervisor.session.agent}")
        return attempt

    def log(self, text: str) -> None:
        """Add a line of our own to the task's log."""
        logs.remark(self.session, self.task.name, text)

    def mark_started(self) -> None:
        """Record in the journal that the command is running."""
        # After an outage, the end of the turn adds this event. A refusal means that another worker
        # has taken the task over and ended the turn, which `reason_to_stop` then finds.
        with suppress(UnavailableError, RefusedError):
            recording.mark(self.session, self.turn, TurnState.ASSISTANT_STARTED)

    def hand_over(self, task: Task) -> None:
        """Leave it to the thread that merges to report on a task that is in the merge queue."""
        self.supervisor.hand_over(awaiting(self.session, task))
        self.session.store.after_commit(partial(setattr, self, "is_handed_over", True))

    def holds_lease(self) -> bool:
        """Return whether the task's lease still has this attempt's token."""
        return fencing.holds_lease(self.session, self.task)

    def is_paused(self) -> bool:
        """Return whether a `pause` or a `kill` applies to the task or to its supervisor."""
        return self.supervisor.control(self.task.name) is not None

    def reason_to_stop(self) -> Outcome | None:
        """Return why the attempt must end now, or None if it may go on."""
        if self.supervisor.stop.is_set():
            return stopped("its supervisor was stopped")
        # The lease is read first, because the commit that completes the task also ends the lease.
        ours = self.holds_lease()
        task = task_rows.load(self.session, self.task.name)
        if task.state == TaskState.COMPLETED and task.token == self.task.token:
            return None  # The command has completed the task itself, and may have more to do.
        if not ours:
            reason = f"it is {task.state}" if task.state in ENDED else "lease lost"
            return Outcome(ended=Ended.LOST, reason=reason)
        control = self.supervisor.control(task.name)
        if control is None or control.desired != controls.KILLED:
            return None
        if control.scope == controls.TASK:
            return Outcome(ended=Ended.KILLED, reason=f"killed by {control.requested_by}")
        return stopped(f"its supervisor was killed by {control.requested_by}")
