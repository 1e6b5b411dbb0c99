"""Carry out `progress` and `blocked`, by which a worker reports on its task."""

from __future__ import annotations

from agentbus import validate
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Session, transactional
from agentbus.errors import InputError
from agentbus.record import replace
from agentbus.tasks import fencing, heartbeat, task_rows, transitions
from agentbus.tasks.states import WITH_WORKER
from agentbus.tasks.task import BLOCKED_NOTE, LOG_ONLY, Task


@transactional
def progress(session: Session, name: str | None, fraction: float, text: str | None) -> Task:
    """Record how far the task has come. This also ends an earlier `blocked`."""
    task = _report(
        session,
        name,
        "progress",
        Report(status="working", task=None, progress=fraction),
        text,
        None,
    )
    payload = {"progress": fraction, "text": text}
    transitions.send(session, task, "task_progress", LOG_ONLY, payload)
    return task


@transactional
def blocked(session: Session, name: str | None, why: str) -> Task:
    """Record what the worker waits for, and tell the task's reviewer."""
    if not validate.text(why, "reason").strip():
        raise InputError("the reason is empty", "Say what the task waits for.")
    task = _report(session, name, "blocked", Report(status="blocked"), BLOCKED_NOTE + why, why)
    transitions.send(session, task, "task_blocked", task.reviewer, {"text": why})
    return task


@transactional
def require_review(session: Session, name: str) -> None:
    """Make the task need a review, even if it was created without one."""
    transitions.save(session, replace(task_rows.load(session, name), needs_review=True))


def _report(
    session: Session, name: str | None, verb: str, report: Report, note: str | None, why: str | None
) -> Task:
    """Write the worker's heartbeat, and store its note on the task."""
    task = fencing.current_task(session, name)
    fencing.require_worker(session, task, None)
    transitions.require_state(task, verb, *WITH_WORKER)
    heartbeat.write(session, replace(report, task=task.name).checked())
    note = note and validate.text(note, "text")
    task = replace(task_rows.load(session, task.name), note=note, blocked=why)
    transitions.save(session, task)
    return task
