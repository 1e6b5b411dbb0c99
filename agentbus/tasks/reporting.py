"""`progress` and `blocked`: what a worker says of its task."""

from __future__ import annotations

from agentbus import validate
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Session
from agentbus.errors import InputError
from agentbus.tasks import holding, presence, records, transitions
from agentbus.tasks.records import ADDRESS, BLOCKED_NOTE, Task
from agentbus.tasks.states import WORKERS_TURN


def progress(session: Session, name: str | None, fraction: float, text: str | None) -> Task:
    with session.store.transaction():
        task = _report(session, name, "progress", Report("working", None, fraction), text, None)
        payload = {"progress": fraction, "text": text}
        transitions.send(session, task, "task_progress", ADDRESS, payload)
    return task


def blocked(session: Session, name: str | None, why: str) -> Task:
    if not validate.text(why, "reason").strip():
        raise InputError("the reason is empty", "Say what the task waits for.")
    with session.store.transaction():
        task = _report(session, name, "blocked", Report("blocked"), BLOCKED_NOTE + why, why)
        transitions.send(session, task, "task_blocked", task.reviewer, {"text": why})
    return task


def require_review(session: Session, name: str) -> None:
    with session.store.transaction():
        transitions.save(session, records.load(session, name)._replace(needs_review=True))


def _report(
    session: Session, name: str | None, verb: str, report: Report, note: str | None, why: str | None
) -> Task:
    task = holding.at_hand(session, name)
    holding.require_worker(session, task, None)
    transitions.require_state(task, verb, *WORKERS_TURN)
    presence.beat(session, report._replace(task=task.name).checked())
    note = note and validate.text(note, "text")
    task = records.load(session, task.name)._replace(note=note, blocked=why)
    transitions.save(session, task)
    return task
