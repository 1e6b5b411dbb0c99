"""Read and change the merge queue, which has no table of its own.

An approved task's place in the queue follows from the messages in its thread since its approval.
Any change of the task's state therefore takes it out of the queue.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from enum import StrEnum
from functools import partial
from hashlib import sha256
from typing import Any

from agentbus import settings
from agentbus.bus import message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.record import Record, replace
from agentbus.tasks import readiness, task_rows, transitions
from agentbus.tasks.queue import requeue
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY, Task

_QUEUED, _DEFERRED, _BUILT = "merge_queued", "merge_deferred", "merge_built"
# `|| ''` keeps the planner on the index of threads.
_SINCE_APPROVAL = (
    f"SELECT {message.COLUMNS} FROM messages AS own WHERE correlation_id IN "
    f"(SELECT task_id FROM bus_tasks WHERE {{}}) AND to_agent || '' = '{LOG_ONLY}' "
    f"AND type || '' IN ('{_QUEUED}', '{_DEFERRED}', '{_BUILT}') AND seq > COALESCE((SELECT "
    "MAX(seq) FROM messages WHERE correlation_id = own.correlation_id "
    "AND type || '' = 'state_change'), 0) ORDER BY seq"
)
_OVERRIDABLE = (
    *(settings.MERGE_CHECK, settings.MERGE_TIMEOUT, settings.MERGE_RETRIES),
    *(settings.MERGE_STRATEGY, settings.MERGE_OPEN_REQUEST, settings.SPAWN_SETUP),
    *(settings.COMMIT_MESSAGE, settings.GIT_REMOTE),
)


Approval = tuple[str, str | None, int]
"""This tells one approval of a task from all others."""


def approval_of(task: Task) -> Approval:
    return task.name, task.commit, task.updated_at_ms


class Cause(StrEnum):
    """A task's merge is deferred for one of these causes."""

    REFUSED = "refused"
    """The merge has failed for a reason that the task's worker cannot put right."""
    TARGET_RED = "target_red"
    """The target fails the check by itself."""
    PULL_REQUEST = "pull_request"
    """The task's pull request is open."""


class Deferral(Record):
    """A deferral says why a task has had its turn, and is still APPROVED."""

    cause: Cause
    text: str
    base: str | None = None
    """The target was at this commit."""
    check_seq: int | None = None
    """The message with this seq has the output of the task's failed check."""
    seq: int = 0


class Entry(Record):
    """An entry is an approved task, with what the merge queue knows of it."""

    task: Task
    attended: bool = False
    """The task's worker still has a valid lease on it. This is known only if `merges_itself`."""
    requester: str | None = None
    """This agent has asked for the merge."""
    overrides: str = ""
    """This is the requester's value of `overrides_of`."""
    remark: str | None = None
    """The task shows this as its reason once it is merged."""
    unattended: bool = False
    """A supervised reviewer has asked for the merge, so nobody is there to ask again."""
    deferral: Deferral | None = None
    built: tuple[str, ...] = ()
    """A merge was about to put each of these commits on the target, and may have done so."""

    @property
    def name(self) -> str:
        return self.task.name

    @property
    def approval(self) -> Approval:
        return approval_of(self.task)

    @property
    def merges_itself(self) -> bool:
        """Return whether any `work` merges the task, even if nobody has asked for that."""
        return self.task.from_queue and not self.task.needs_review

    @property
    def outlasts_refusal(self) -> bool:
        """Return whether the task stays in the queue if its merge is refused."""
        return self.merges_itself or self.unattended

    @property
    def queued(self) -> bool:
        """Return whether the task is in the queue, and does not wait for somebody's `merge`."""
        if self.requester is None:
            return self.merges_itself and not self.attended
        return self.outlasts_refusal or not self.is_deferred(Cause.REFUSED)

    def is_deferred(self, cause: Cause) -> bool:
        return self.deferral is not None and self.deferral.cause == cause


def overrides_of(given_check: str | None) -> str:
    """Return a digest of the merge settings that this process overrides, or "" if it has none.

    A process merges the tasks of another only if their digests are equal. So nobody's `--check` or
    environment changes how somebody else's task is merged.
    """
    values = [given_check, *(os.environ.get(each.variable) or None for each in _OVERRIDABLE)]
    return sha256(ascii(values).encode()).hexdigest()[:16] if any(values) else ""


def approved(session: Session, name: str | None = None) -> list[Entry]:
    """Return an entry for each approved task, oldest first, or only for the task `name`."""
    which, params = "state = 'APPROVED'", [] if name is None else [name]
    which += " AND task_id = ?" * len(params)
    read_tasks = partial(task_rows.select, session, which, params)
    read_unleased = partial(requeue.without_lease, session, f"{which} AND needs_review = 0", params)
    read_messages = partial(session.store.query, _SINCE_APPROVAL.format(which), params)
    with session.store.prefetched(read_tasks, read_unleased, read_messages):
        if not (tasks := read_tasks()):
            return []
        free, rows = {task.name for task in read_unleased()}, read_messages()
    found = {task.name: Entry(task=task, attended=task.name not in free) for task in tasks}
    for row in rows:
        each = message.load(session.store, row)
        entry = found.get(each.correlation_id or "")
        if entry and isinstance(each.payload, dict):
            found[entry.name] = _after(entry, each, each.payload)
    return list(found.values())


def _after(entry: Entry, each: Message, payload: Mapping[str, Any]) -> Entry:
    """Return the entry as it is after one of the queue's messages."""
    if each.type == _BUILT:
        return replace(entry, built=(*entry.built, payload["merge_commit"]))
    entry = replace(entry, requester=each.sender, overrides=payload.get("overrides", ""))
    if each.type == _QUEUED:
        deferral = None if entry.is_deferred(Cause.REFUSED) else entry.deferral
        unattended = payload.get("unattended", entry.unattended)
        remark = payload.get("remark", entry.remark)
        return replace(entry, deferral=deferral, remark=remark, unattended=unattended)
    deferral = Deferral(
        cause=Cause(payload["cause"]),
        text=payload["text"],
        base=payload.get("base"),
        check_seq=payload.get("check_seq"),
        seq=each.seq,
    )
    return replace(entry, deferral=deferral)


def request(
    session: Session, task: Task, overrides: str, remark: str = "", *, unattended: bool = False
) -> None:
    """Put an approved task in the queue, in the open transaction."""
    how = {"overrides": overrides, "remark": remark, "unattended": unattended}
    _log(session, task, _QUEUED, commit=task.commit, **how)


def defer(session: Session, entry: Entry, deferral: Deferral) -> None:
    """Record why the task stays APPROVED, in the open transaction."""
    if not is_current(session, entry):
        return
    session.require_locks()
    task = task_rows.reload(session, entry.task)
    # A `merge` that is refused leaves a task as it was, unless that task is to be tried again.
    if deferral.cause != Cause.REFUSED or entry.outlasts_refusal or entry.deferral:
        transitions.save(session, task := replace(task, reason=deferral.text))
    _log(
        as_requester(session, entry),
        task,
        _DEFERRED,
        cause=deferral.cause.value,
        text=deferral.text,
        base=deferral.base,
        check_seq=deferral.check_seq,
        overrides=entry.overrides,
    )


def record_build(session: Session, entry: Entry, base: str, merge_commit: str) -> None:
    """Record, in the open transaction, that the task's work will follow `base` on the target.

    After a squash or a rebase, git alone could not tell whether a killed merge has got that far,
    nor which commits are the task's.
    """
    task = entry.task
    _log(session, task, _BUILT, commit=task.commit, base=base, merge_commit=merge_commit)


def with_builds(session: Session, batch: Sequence[Entry]) -> list[Entry]:
    """Return the entries with all builds that are recorded by now.

    A process that has lost the merge lock, or an earlier try of ours, may have added one.
    """
    built = {entry.name: entry.built for entry in approved(session)}
    return [replace(entry, built=built.get(entry.name, ())) for entry in batch]


def is_current(session: Session, entry: Entry) -> bool:
    """Return whether the task still has the approval with which the entry was read."""
    task = task_rows.reload(session, entry.task)
    return task.state == TaskState.APPROVED and approval_of(task) == entry.approval


def as_requester(session: Session, entry: Entry) -> Session:
    """Return a session that acts as the agent that wants the task merged.

    The messages about a merge are then the same, whichever process has carried it out.
    """
    return session.on_behalf_of(entry.requester or entry.task.worker or session.agent)


def _log(session: Session, task: Task, type: str, **fields: object) -> None:
    payload = {name: value for name, value in fields.items() if value}
    transitions.send(session, task, type, LOG_ONLY, payload)
    readiness.wake_workers(session.store)
