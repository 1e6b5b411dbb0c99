"""Change a task, so that its row, its messages and its worker's file always agree.

Call these functions in an open transaction, except for `task_lock` and `for_each`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial

from agentbus.bus import heartbeats, leases, log, sending
from agentbus.bus.session import Session
from agentbus.errors import (
    AgentBusError,
    CheckFailedError,
    ConflictError,
    GitError,
    NotFoundError,
    RefusedError,
)
from agentbus.record import replace
from agentbus.system import jsonio
from agentbus.system.files import write_atomically
from agentbus.tasks import controls, readiness, states, task_rows
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY, AnyTask, Task

_LOCK_SECONDS = 120
_REQUIRED = "review_required"


def task_lock(session: Session, name: str) -> AbstractContextManager[object]:
    """Return a lock that keeps other commands from changing the task.

    A transaction is not enough for a command that runs git first, and records the result after.
    """
    return session.lock(f"task {name}", _LOCK_SECONDS, f"another command on {name}")


def require_state(task: Task, verb: str, *allowed: TaskState) -> None:
    """Refuse the command `verb` unless the task is in one of the allowed states."""
    if task.state not in allowed:
        raise illegal_transition(task, f"`{verb}`")


def move(
    session: Session,
    task: AnyTask,
    state: TaskState,
    command: str,
    *,
    reason: str | None = None,
    tell: str = LOG_ONLY,
) -> AnyTask:
    """Save the task in a new state, announce that to `tell`, and return the task as it is then.

    Every change of state comes through here, so each is checked against the state table.
    """
    if state not in states.TRANSITIONS[task.state]:
        raise illegal_transition(task, f"`{command}`")
    session.require_locks()
    now = session.store.now()
    moved = replace(
        task, state=state, last_command=command, reason=reason, note=None, updated_at_ms=now
    )
    save(session, moved)
    sending.publish(session, [state_change(session, moved, task.state, tell)])
    follow_up(session, moved)
    return moved


def for_each(
    session: Session, tasks: Sequence[Task], command: Callable[[str], Task]
) -> Iterator[tuple[Task, AgentBusError | None]]:
    """Apply a command to each of the tasks, and yield the results.

    A task for which the command fails comes with its error, and does not hold up the others.
    """
    for task in tasks:
        try:
            yield command(task.name), None
        except (CheckFailedError, ConflictError, GitError, NotFoundError, RefusedError) as error:
            yield task_rows.reload(session, task), error


def follow_up(session: Session, task: Task) -> None:
    """Apply what the task's new state means for its worker and for other tasks."""
    if task.state in states.ENDED:
        release_worker(session, task, task.worker)
        controls.clear(session.store, controls.TASK, task.name)
    readiness.after_move(session.store, task)
    if task.state == TaskState.COMPLETED and task.branch:
        # Its branch is about to go, so tasks stacked on it follow it to its target.
        for each in task_rows.select(
            session, "target = ? AND state <> ?", (task.branch, task.state)
        ):
            save(session, replace(each, target=task.target))


def state_change(
    session: Session, task: Task, earlier: TaskState | None, to: str = LOG_ONLY
) -> sending.Draft:
    """Return the message that announces the task's move from the state `earlier`."""
    change = {"from": earlier and earlier.value, "to": task.state.value} | (
        {"reason": task.reason} if task.reason else {}
    )
    return sending.notice(session, "state_change", change, _inbox(session, task, to), task.name)


def send(session: Session, task: Task, type: str, to: str, payload: Mapping[str, object]) -> None:
    """Send a message about the task, in the task's thread."""
    sending.publish(
        session, [sending.notice(session, type, payload, _inbox(session, task, to), task.name)]
    )


def _inbox(session: Session, task: Task, to: str) -> str:
    """Return the address for a message to `to`, which is no inbox for a supervised client.

    The supervisor acts on such messages itself, and its agent may be at another task by now.
    """
    if to != task.worker or to == task.reviewer:
        return to
    supervised = "SELECT 1 FROM bus_supervisors WHERE agent_id = ? AND client IS NOT NULL"
    return LOG_ONLY if session.store.row(supervised, (to,)) else to


def request_review(session: Session, task: Task, reason: str | None = None) -> None:
    """Ask the task's reviewer to review the commit that was handed in."""
    payload = {"branch": task.branch, "commit": task.commit, "target": task.target}
    because = {"reason": reason} if reason else {}
    send(session, task, "review_request", task.reviewer, payload | because)
    readiness.wake_workers(session.store)  # Supervised reviewers wait there too.


def require_review(session: Session, task: AnyTask, reason: str) -> AnyTask:
    """Make a task need a person's review, and log the reason unless that was just logged."""
    if not task.needs_review:
        task = replace(task, needs_review=True)
        save(session, task)
    last = log.latest(session.store, log.Filter(correlation_id=task.name), 1)
    if [(each.type, each.text) for each in last] != [(_REQUIRED, reason)]:
        send(session, task, _REQUIRED, LOG_ONLY, {"text": reason})
    return task


def save(session: Session, task: Task) -> None:
    """Write the task's row, and refresh its worker's file after the commit."""
    task_rows.update(session, task)
    refresh_worker_file(session, task.worker)


def release_worker(session: Session, task: Task, worker: str | None) -> None:
    """End the lease and the reservations of a task that has ended or changed hands."""
    leases.discard(session.store, task.name)
    reserved = "SELECT lease_key FROM bus_reservations WHERE task_id = ?"
    for (key,) in session.store.query_rare(reserved, (task.name,)):
        leases.end_reservation(session.store, key)
    heartbeats.leave_task(session.store, task.name)
    session.forget_lease(task.name)
    if worker:
        task_rows.retire_if_idle(session, worker)
    refresh_worker_file(session, worker)


def refresh_worker_file(session: Session, worker: str | None) -> None:
    """Rewrite `workers/WORKER.json` once the open transaction has committed."""
    if worker:
        write = partial(_write_worker_file, session, worker)
        session.store.after_commit(write, f"file {worker}", partial(_worker_file, session, worker))


def _write_worker_file(session: Session, worker: str) -> None:
    path = os.path.join(session.workspace.workers, f"{worker}.json")
    written = None
    try:
        # Read again after writing, because a process with older data may be the last to write.
        while (content := _worker_file(session, worker)) != written:
            write_atomically(path, [content], scratch=session.workspace.run, sync=False)
            written = content
    except (OSError, AgentBusError) as error:
        session.warn(f"{path} was not refreshed ({error}). The change itself is stored.")


def _worker_file(session: Session, worker: str) -> bytes:
    """Return the JSON that describes the worker's latest task, and names its open ones."""
    tasks = task_rows.open_or_latest(session, worker)
    still_open = [task for task in tasks if task.state in states.OPEN]
    latest = max(reversed(still_open or tasks), key=lambda task: task.updated_at_ms, default=None)
    fields = latest.to_dict() if latest else {"task": None, "state": None}
    return jsonio.dump_line(
        {"worker": worker, **fields, "open_tasks": [task.name for task in still_open]}
    )


def illegal_transition(task: Task, what: str) -> RefusedError:
    """Return the error for a command that does not apply in the task's state."""
    return RefusedError(
        f"{task.name} is {task.state}, where {what} does not apply",
        states.NEXT_STEP[task.state].format(task=task.name),
        code="illegal_transition",
        state=task.state.value,
    )
