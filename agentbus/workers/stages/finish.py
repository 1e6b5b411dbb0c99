"""After the last stage: store what an attempt's outcome means for its task, turn and client."""

from __future__ import annotations

from agentbus.bus import heartbeats, leases
from agentbus.bus.session import Session
from agentbus.clients.reports import ClientProblem, ProblemKind
from agentbus.errors import AgentBusError
from agentbus.journal import recording, turns
from agentbus.journal.turns import TurnState
from agentbus.record import replace
from agentbus.tasks import attempt_usage, controls, readiness, task_rows, transitions
from agentbus.tasks.git import worktrees
from agentbus.tasks.merging import aftermath, entries
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers.client_run import ClientRun
from agentbus.workers.job import cannot_work
from agentbus.workers.outcomes import Ended, Outcome
from agentbus.workers.stages.context import Attempt


def finish(attempt: Attempt, outcome: Outcome) -> Task:
    """Store the outcome, clean up after a merge, tell the caller, and return the task."""
    session, supervisor, job = attempt.session, attempt.supervisor, attempt.job
    attempt.log(outcome.text or "handed in")
    if attempt.client_run:
        job.budget.add(attempt.client_run.used)
    if outcome.ended != Ended.HANDED_IN:
        _share_work(attempt)
    task = supervisor.retry_through_outage(_store, attempt, outcome)
    if task.state == TaskState.COMPLETED:
        # The merge has left the worktree in place, since the command may have been running in it.
        task = aftermath.clean_up(session, task)
    if outcome.ended == Ended.LOST and task.token != attempt.task.token:
        session.warn(f"{session.agent} has lost {task.name}, and has stopped working on it.")
    elif job.on_task and not attempt.is_handed_over:
        job.on_task(task)
    if outcome.problem and job.client:
        report_problem(attempt, job.client.name, outcome.problem)
    return task


def _share_work(attempt: Attempt) -> None:
    """Push the unfinished work to `git.remote`, since the next attempt may be on another host."""
    session, task = attempt.session, attempt.task
    try:
        if attempt.holds_lease():
            worktrees.share_work_so_far(session, task)
    except AgentBusError as error:
        session.warn(f"the work so far on {task.name} stays on this host: {error.message}.")


def _store(attempt: Attempt, outcome: Outcome) -> Task:
    """Update the turn, the client's hold, the task and the supervisor's row in one transaction."""
    session, taken = attempt.session, attempt.task

    def store() -> Task:
        _end_turn(attempt, outcome)
        if attempt.client_run:
            update_client(attempt, attempt.client_run, outcome.problem)
        task = task_rows.reload(session, taken)
        completed_here = (task.token, task.state) == (taken.token, TaskState.COMPLETED)
        if attempt.holds_lease():
            task = _update_task(session, task, outcome, keep=attempt.keeps_task)
            if outcome.merges_later and task.state == TaskState.APPROVED:
                entries.request(session, task, entries.overrides_of(None), outcome.reason)
                attempt.hand_over(task)
        elif completed_here and outcome.ended == Ended.HANDED_IN:
            task = _with_reason(session, task, outcome.reason)
        attempt.supervisor.record(turn_id=None)
        if not attempt.holds_lease():
            attempt.supervisor.record(task_id=None)
            session.forget_lease(task.name)
        return task

    return session.store.transact(store)


def _end_turn(attempt: Attempt, outcome: Outcome) -> None:
    session = attempt.session
    turn = turns.find(session.store, attempt.turn)
    if turn is None or turn.ended:
        return
    if attempt.command_passed:
        recording.mark(session, turn.id, TurnState.ASSISTANT_STARTED)
        recording.mark(session, turn.id, TurnState.COMPLETED)
    else:
        recording.mark(session, turn.id, TurnState.INTERRUPTED, outcome.text or None)


def update_client(
    attempt: Attempt, client: ClientRun, problem: ClientProblem | None, review: int | None = None
) -> None:
    """Record what the client has used, and start or end a hold on it."""
    session, task = attempt.session, attempt.task
    if client.used.tokens or client.used.cost_usd:
        attempt_usage.record(session, task, client.name, client.used, review)
    if problem and problem.kind != ProblemKind.UNUSABLE:
        client_holds.impose(session, client.name, problem, task.reviewer)
    client_holds.end_probe(session, client.name, passed=client.reader.answered)


def _update_task(session: Session, task: Task, outcome: Outcome, *, keep: bool) -> Task:
    """Move a task whose lease we hold. With `keep`, we hold on to one that has attempts left."""
    if task.state not in WITH_WORKER:  # It is handed in, so the next step is somebody else's.
        if controls.kill_of(session.store, task.name):  # No command is left to stop.
            controls.clear(session.store, controls.TASK, task.name)
        return _release(session, _with_reason(session, task, outcome.reason))
    if outcome.ended == Ended.HANDED_IN:  # A reviewer has sent it back already.
        return requeue.sent_back(session, _release(session, task), task.feedback or "")
    if outcome.ended == Ended.KILLED:
        return requeue.give_up(session, task, outcome.text)
    if outcome.ended in (Ended.FAILED, Ended.LOST):
        at_once = outcome.retry_at_once
        return requeue.attempt_failed(session, task, outcome.text, keep=keep, at_once=at_once)
    task = replace(task, attempts=max(0, task.attempts - 1))  # A stopped attempt does not count.
    if keep and outcome.problem and outcome.problem.kind == ProblemKind.LIMIT:
        return _with_reason(session, task, outcome.text)
    reason = f"handed back: {outcome.text}"
    if task.from_queue:
        return requeue.requeue(session, task, reason, new_worktree=False)
    return _release(session, _with_reason(session, task, reason))


def _with_reason(session: Session, task: Task, reason: str) -> Task:
    if reason and not (task.awaits_request or task.awaits_person):
        task = replace(task, reason=reason)
        transitions.save(session, task)
    return task


def _release(session: Session, task: Task) -> Task:
    leases.discard(session.store, task.name)
    heartbeats.leave_task(session.store, task.name)
    readiness.wake_workers(session.store)
    return task


def report_problem(attempt: Attempt, client: str, problem: ClientProblem) -> None:
    """End the supervisor if its client cannot work at all, or else warn of the client's hold."""
    if problem.kind == ProblemKind.UNUSABLE:
        raise cannot_work(client, problem)
    session = attempt.session
    hold = attempt.supervisor.retry_through_outage(client_holds.blocking, session, client)
    if hold and not attempt.keeps_task:  # `run` warns later, when it begins to wait.
        session.warn(hold.text)
