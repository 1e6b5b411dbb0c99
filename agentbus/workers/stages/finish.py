"""What the end of an attempt means for its task, its turn and its client. One transaction."""

from __future__ import annotations

from agentbus.bus import heartbeats, leases
from agentbus.bus.session import Session
from agentbus.clients.reports import ProblemKind
from agentbus.journal import recording, turns
from agentbus.journal.turns import TurnState
from agentbus.record import replace
from agentbus.tasks import attempt_usage, controls, fencing, readiness, task_rows, transitions
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers.attempt import Attempt
from agentbus.workers.outcomes import FAILED, FINISHED, KILLED, LOST, Outcome
from agentbus.workers.prompts import NOT_HANDED_IN
from agentbus.workers.supervisor import Supervisor


def settle(post: Supervisor, attempt: Attempt, taken: Task, ending: Outcome, *, stay: bool) -> Task:
    """With `stay`, a task that has attempts left keeps its lease."""
    session = post.session
    with session.store.transaction():
        _end_turn(session, attempt, ending)
        if post.client:
            _report_on_client(session, post.client, attempt, taken, ending)
        task = task_rows.load(session, taken.name)
        if fencing.holds_lease(session, taken):
            task = _apply(session, task, ending, stay=stay)
        elif (task.token, task.state) == (
            taken.token,
            TaskState.COMPLETED,
        ) and ending.kind == FINISHED:
            task = _noted(session, task, ending.reason)
        post.record(turn_id=None)
        if not fencing.holds_lease(session, taken):
            post.record(task_id=None)
            session.caller.held.pop(task.name, None)
    return task


def _end_turn(session: Session, attempt: Attempt, ending: Outcome) -> None:
    turn = turns.find(session.store, attempt.turn)
    if turn is None or turn.ended:
        return
    if attempt.command_passed:
        recording.mark(session, turn.id, TurnState.ASSISTANT_STARTED)
        recording.mark(session, turn.id, TurnState.COMPLETED)
    else:
        recording.mark(session, turn.id, TurnState.INTERRUPTED, ending.reason)


def _report_on_client(
    session: Session, client: str, attempt: Attempt, task: Task, ending: Outcome
) -> None:
    if attempt.used.tokens or attempt.used.cost_usd:
        attempt_usage.record(session, task, client, attempt.used)
    if (trouble := ending.trouble) and trouble.kind != ProblemKind.UNUSABLE:
        client_holds.impose(session, client, trouble, task.reviewer)
    client_holds.end_probe(session, client, passed=attempt.model_answered)


def _apply(session: Session, task: Task, ending: Outcome, *, stay: bool) -> Task:
    if task.state not in WITH_WORKER:  # handed in, so that the next move is somebody else's
        if controls.kill_of(session.store, task.name):  # nothing is left to stop
            controls.clear(session.store, controls.TASK, task.name)
        reason = (ending.reason or "").removeprefix(NOT_HANDED_IN)
        return _release(session, _noted(session, task, reason))
    if ending.kind == FINISHED:  # and sent back already
        task = _release(session, task)
        return requeue.sent_back(session, task, task.feedback or "")
    if ending.kind == KILLED:
        return requeue.give_up(session, task, ending.reason or "")
    if ending.kind in (FAILED, LOST):
        cause = ending.reason or ""
        return requeue.attempt_failed(session, task, cause, stay=stay, at_once=ending.at_once)
    task = replace(task, attempts=max(0, task.attempts - 1))
    if stay and ending.trouble and ending.trouble.kind == ProblemKind.LIMIT:
        return _noted(session, task, ending.reason)
    reason = f"handed back: {ending.reason}"
    if task.from_queue:
        return requeue.requeue(session, task, reason, fresh=False)
    return _release(session, _noted(session, task, reason))


def _noted(session: Session, task: Task, reason: str | None) -> Task:
    if reason:
        task = replace(task, reason=reason)
        transitions.save(session, task)
    return task


def _release(session: Session, task: Task) -> Task:
    leases.discard(session.store, task.name)
    heartbeats.leave_task(session.store, task.name)
    readiness.wake_workers(session.store)
    return task
