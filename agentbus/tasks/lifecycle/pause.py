"""Carry out `pause`, `resume` and `kill`. Each stores a request, on which supervisors then act."""

from __future__ import annotations

from functools import partial
from typing import Any

from agentbus import validate
from agentbus.bus import roster, sending
from agentbus.bus.session import Session, transactional
from agentbus.errors import InputError, NotFoundError, RefusedError, some_of, suggestion
from agentbus.record import PublicRecord, as_dict, replace
from agentbus.tasks import controls, readiness, states, supervisor_rows, task_rows, transitions
from agentbus.tasks.controls import AGENT, ALL, KILLED, PAUSED, RUNNING, SUPERVISOR, TASK, Control
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY

_VERBS = {PAUSED: "pause", RUNNING: "resume", KILLED: "kill"}


class Requested(PublicRecord):
    """This describes a request that was stored by `pause`, `resume` or `kill`."""

    scope: str
    """This is `task`, `agent` or `all`."""
    name: str | None
    requested: str
    supervisors: int
    """So many supervisors are there to carry the request out."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


@transactional
def request(
    session: Session, desired: str, target: str | None, agent: str | None, everything: bool
) -> Requested:
    """Ask for a task, an agent or everything to be running, paused or killed."""
    store = session.store
    scope, name = _resolve(session, target, agent, everything)
    column = {TASK: "task_id", AGENT: "agent_id"}.get(scope)
    find = partial(supervisor_rows.select, store, *((f"{column} = ?", (name,)) if column else ()))
    listed = find() if column else store.peek(find)  # Among all of them, one is always changing.
    owners = [each for each in listed if not supervisor_rows.is_gone(session, each)]
    control = Control(scope=scope, name=name, desired=desired, requested_by=session.agent)
    if desired == RUNNING:
        _resume(session, scope, name)
    elif scope == TASK:
        _request_for_task(session, control, supervised=bool(owners))
    elif desired == PAUSED:
        controls.put(store, control)
    else:
        # The kill names these supervisors, so that a later one with the same name is spared.
        for owner in owners:
            controls.put(store, replace(control, scope=SUPERVISOR, name=owner.id))
        if not owners:
            session.warn("no `run` or `work` is there to be killed.")
    done = Requested(scope=scope, name=name or None, requested=desired, supervisors=len(owners))
    thread = name if scope == TASK else None
    sending.publish(session, [sending.notice(session, "control", done.to_dict(), LOG_ONLY, thread)])
    readiness.wake_workers(store)
    return done


def _resolve(
    session: Session, target: str | None, agent: str | None, everything: bool
) -> tuple[str, str]:
    """Return the scope and the name that the arguments mean. A task's name outranks an agent's."""
    if [target is not None, agent is not None, everything].count(True) != 1:
        raise InputError("name one target", "Give a task, an agent, or --all.")
    if everything:
        return ALL, ""
    name = validate.agent(target if agent is None else agent)
    if agent is None and task_rows.find(session, name):
        return TASK, name
    if roster.exists(session.store, name):
        return AGENT, name
    active = roster.active(session.store)
    slots = sorted(each for each in active if each.startswith(f"{name}-"))
    closest = f"There are {some_of(slots)}. " if slots else suggestion(name, active)
    raise NotFoundError(
        f"there is no {'agent' if agent else 'task or agent'} {name}",
        f"{closest}`agentbus status` and `agentbus agents` list them.",
    )


def _request_for_task(session: Session, control: Control, *, supervised: bool) -> None:
    """Store a pause or a kill of one task. With no supervisor, a kill fails it at once."""
    store, verb, task = (
        session.store,
        _VERBS[control.desired],
        task_rows.load(session, control.name),
    )
    reason = f"killed by {session.agent}"
    if control.desired == KILLED and (task.state, task.reason) == (TaskState.FAILED, reason):
        return
    transitions.require_state(task, verb, TaskState.QUEUED, *states.WITH_WORKER)
    if control.desired == PAUSED and controls.kill_of(store, task.name):
        raise RefusedError(f"{task.name} is being killed", "`retry` it once it has FAILED.")
    if control.desired == KILLED and not supervised:
        if task.worker:
            session.warn(f"no supervisor runs {task.name}, so no process was stopped.")
            transitions.send(session, task, "task_failed", task.inbox, {"reason": reason})
        requeue.give_up(session, task, reason)
        return
    controls.put(store, control)
    readiness.update(store, "task_id = ?", (task.name,))
    if task.worker and not supervised:
        session.warn(f"no supervisor runs {task.name}, so its worker is only asked to pause.")
        asked = {"text": f"{session.agent} has asked for {task.name} to be paused."}
        transitions.send(session, task, "control", task.inbox, asked)


def _resume(session: Session, scope: str, name: str) -> None:
    """Remove the pauses in the given scope, and warn if a wider pause still applies."""
    store = session.store
    if scope == ALL:
        client_holds.end_all(session)
    for each in controls.pauses(store):
        if scope == ALL or (each.scope, each.name) == (scope, name):
            controls.clear(store, each.scope, each.name)
            if each.scope == TASK:
                readiness.update(store, "task_id = ?", (each.name,))
    worker = task_rows.load(session, name).worker if scope == TASK else None
    if wider := controls.in_force(store, None, worker):
        session.warn(f"{name} stays paused until `agentbus resume {wider.name or '--all'}`.")
