"""Run one round of review on one task. This is the whole path of `review`, from top to bottom."""

from __future__ import annotations

from contextlib import ExitStack

from agentbus.bus import heartbeats, leases
from agentbus.bus.heartbeats import Report
from agentbus.clients import answers
from agentbus.clients.reports import excerpt
from agentbus.errors import AgentBusError, RefusedError
from agentbus.record import replace
from agentbus.tasks import controls, identity, review_rounds, task_rows
from agentbus.tasks.git import review_checkouts
from agentbus.tasks.lifecycle import review, reviewing
from agentbus.tasks.queue import client_holds
from agentbus.tasks.review_rounds import Round, Rounds
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.tasks.views import diffs
from agentbus.workers import review_prompts
from agentbus.workers.launch import Instructions
from agentbus.workers.outcomes import AttemptEnded, Ended, Outcome, failed, stopped
from agentbus.workers.stages import finish, judge, prepare, run
from agentbus.workers.stages.context import Attempt
from agentbus.workers.stages.take import Source
from agentbus.workers.supervisor import Supervisor

_NO_VERDICT = "the reviewer gave no verdict"


class Review(Attempt):
    """A review is an attempt to reach a verdict. It runs its command as any attempt does."""

    def __init__(self, supervisor: Supervisor, task: Task, rounds: Rounds, own: Round) -> None:
        super().__init__(supervisor, task, keeps_task=False)
        self.rounds, self.round = rounds, own
        self.turn = identity.REVIEW_TURN + str(own.token)
        self.key = review_rounds.lease_key(task.name)

    def holds_lease(self) -> bool:
        lease = leases.current(self.session.store, self.key)
        return lease is not None and lease.token == self.round.token

    def mark_started(self) -> None:
        """Do nothing, since a review is no turn of the journal."""

    def reason_to_stop(self) -> Outcome | None:
        if self.supervisor.stop.is_set():
            return stopped("its supervisor was stopped")
        # The task is read first, because a verdict moves it, and shows in the rounds from then on.
        task = task_rows.reload(self.session, self.task)
        running = review_rounds.of(self.session, task).running
        if running is None or not self.holds_lease():
            return Outcome(ended=Ended.LOST, reason="lease lost")
        if running.approved is None and (running.outdated or task.state != TaskState.IN_REVIEW):
            return stopped("the task has changed during its review")
        control = self.supervisor.control()
        if control and control.desired == controls.KILLED:
            return stopped(f"its supervisor was killed by {control.requested_by}")
        return None


def review_next_task(supervisor: Supervisor, source: Source) -> Task | None:
    """Take a task that is in review, run the reviewer on it, and store how that has ended.

    Return the task as the round has left it, or None if the source has no task left.
    """
    retry = supervisor.retry_through_outage
    if (task := retry(source.take)) is None:
        return None
    if (attempt := retry(_begin, supervisor, task)) is None:
        return task
    with ExitStack() as checkouts:
        try:
            instructions = retry(_prepare, attempt, checkouts)
            retry(prepare.wait_while_paused, attempt)
            outcome = run.run_command(attempt, instructions).failure
            outcome = outcome or retry(_take_answer, attempt)
        except AttemptEnded as early:
            outcome = early.outcome
        except (AgentBusError, OSError) as error:
            outcome = judge.outcome_of_error(attempt, error)
        return _finish(attempt, outcome)


def _begin(supervisor: Supervisor, task: Task) -> Review | None:
    """Return the review of a task that was just taken, or None if its lease is lost already."""
    session, key = supervisor.session, review_rounds.lease_key(task.name)
    rounds = review_rounds.of(session, task)
    if rounds.running is None or rounds.running.token != session.caller.held.get(key):
        session.caller.hold(key, None)
        if client := supervisor.job.client_name:
            client_holds.end_probe(session, client, passed=False)
        return None
    session.store.transact(
        lambda: heartbeats.write(
            session.store, session.agent, Report(status="working", task=task.name)
        )
    )
    attempt = Review(supervisor, task, rounds, rounds.running)
    attempt.log(f"review {attempt.round.number}, by {session.agent}")
    return attempt


def _prepare(attempt: Review, checkouts: ExitStack) -> Instructions:
    """Check out the commit that was handed in, and return what the reviewer is told."""
    session, task, diff, path = attempt.session, attempt.task, None, None
    checkouts.close()  # An outage may have cut an earlier call short.
    if isinstance(task, BranchTask) and task.commit:
        diff = diffs.of_task(session, task, patch=True)
        made = review_checkouts.checkout(session, task, task.commit, attempt.supervisor.id)
        path = checkouts.enter_context(made)
    attempt.task = task = replace(task, worktree=path)
    return review_prompts.instructions(session.agent, attempt.turn, task, attempt.rounds, diff)


def _take_answer(attempt: Review) -> Outcome:
    """Give the verdict that a client has answered with. Return the outcome if it has given none."""
    session, name, token = attempt.session, attempt.task.name, attempt.round.token
    if attempt.client_run is None:
        return failed(f"{_NO_VERDICT}. It must run `agentbus approve` or `request-changes`")
    reader = attempt.client_run.reader
    answer = answers.verdict_of(reader)
    if answer is None:
        return failed(
            f"{_NO_VERDICT}, and said: {excerpt(reader.last_message, end=True) or 'nothing'}"
        )
    attempt.remark = answer.comments
    try:
        if answer.approves:
            review.approve(session, name, None, token)
        else:
            review.request_changes(session, name, answer.comments, token)
    except RefusedError as error:  # The round does not count if the task has changed meanwhile.
        return failed(error.message)
    return stopped("")


def _finish(attempt: Review, outcome: Outcome) -> Task:
    """Store how the round has ended, tell the caller, and return the task."""
    job = attempt.job
    if attempt.client_run:
        job.budget.add(attempt.client_run.used)
    task, result = attempt.supervisor.retry_through_outage(_store, attempt, outcome)
    decided = result in (review_rounds.APPROVED, review_rounds.REJECTED)
    said = result.replace("_", " ") if decided else outcome.text
    attempt.log(f"review {attempt.round.number}: {said}")
    if job.on_task and result != review_rounds.STOPPED and not attempt.is_handed_over:
        job.on_task(task)
    if outcome.problem and job.client:
        finish.report_problem(attempt, job.client.name, outcome.problem)
    return task


def _store(attempt: Review, outcome: Outcome) -> tuple[Task, str]:
    """End the round, and update the client's hold, in one transaction."""
    session, name = attempt.session, attempt.task.name

    def end_round() -> tuple[Task, str]:
        if client := attempt.client_run:
            finish.update_client(attempt, client, outcome.problem, attempt.round.number)
        result = review_rounds.STOPPED
        if attempt.holds_lease():
            counts = outcome.ended == Ended.FAILED
            result = reviewing.end(session, name, outcome.text, counts=counts, text=attempt.remark)
        session.forget_lease(attempt.key)
        heartbeats.write(session.store, session.agent, Report(status="idle"))
        task = task_rows.load(session, name)
        if (result, task.state) == (review_rounds.APPROVED, TaskState.APPROVED):
            attempt.hand_over(task)
        return task, result

    return session.store.transact(end_round)
