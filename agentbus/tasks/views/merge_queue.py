"""Report what the merge queue is checking, and what each of its other tasks waits for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from agentbus.bus.session import Session
from agentbus.record import PublicRecord, as_dict
from agentbus.system.git import Git
from agentbus.tasks import supervisor_rows
from agentbus.tasks.git import worktrees
from agentbus.tasks.merging import checks
from agentbus.tasks.merging.entries import Cause, Entry
from agentbus.tasks.readiness import Wait
from agentbus.tasks.task import REQUEST_NOTE

CHECKING, WAITING = "checking", "waiting"


class MergeCheck(PublicRecord):
    """This merge check is running now."""

    target: str
    tasks: Sequence[str]
    """These tasks are its batch. There are none while the target is checked by itself."""
    agent: str
    seconds: float


class QueuedMerge(PublicRecord):
    """This describes one task in the merge queue."""

    task: str
    target: str | None
    state: str
    """This is `checking`, `waiting`, `target_red`, `pull_request` or `refused`."""
    seconds: float
    """The task's check has run for this long. In any other state, it is the time since approval."""
    position: int | None = None
    """This counts from 1 among the tasks that are `waiting` for the same target."""
    batch: Sequence[str] = ()
    """These tasks, this one included, are being checked together."""
    reason: str | None = None
    """This says how the target has failed, or why the merge was refused."""
    url: str | None = None
    """This is the URL of the open pull request, if it is known."""

    @property
    def wait(self) -> Wait:
        """Return what the task waits for, in the form of `TaskStatus.waits_for`."""
        texts = {
            CHECKING: "its merge check, which is running",
            WAITING: f"its turn in the merge queue (position {self.position})",
            Cause.TARGET_RED: f"{self.target} to pass the check",
            Cause.PULL_REQUEST: "its pull request" + (f": {self.url}" if self.url else ""),
            Cause.REFUSED: f"another try of its merge: {self.reason}",
        }
        return Wait(kind="merge", text=texts[self.state])

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self) | {"batch": list(self.batch)}


class MergeQueue(PublicRecord):
    """This is the merge queue. An approved task is not in it until somebody wants it merged."""

    check: MergeCheck | None = None
    tasks: Sequence[QueuedMerge] = ()
    """These are in the order of the queue, which is the oldest task first."""
    stalled: bool = False
    """A task is `waiting`, but no process is merging and no running `work` would merge it."""

    def in_state(self, state: str) -> list[QueuedMerge]:
        """Return the tasks that are in one state of the queue."""
        return [each for each in self.tasks if each.state == state]


def describe(session: Session, approved: Sequence[Entry]) -> MergeQueue:
    """Return the queue, given `entries.approved`.

    Call this outside a snapshot, since it may try the merge lock and run git.
    """
    if not approved:
        return MergeQueue()
    now, check = session.store.now(), _running_check(session)
    held = held_for_red_target(session, approved)
    positions: Counter[str | None] = Counter()
    tasks, waiting = [], []
    for entry in approved:
        target, deferral = entry.task.target, entry.deferral
        seconds = max(0, now - entry.task.updated_at_ms) / 1000
        fields: dict[str, Any] = {"task": entry.name, "target": target, "seconds": seconds}
        if check and entry.name in check.tasks:
            fields |= {"state": CHECKING, "seconds": check.seconds, "batch": check.tasks}
        elif not (entry.queued or entry.merges_itself):
            continue
        elif deferral and deferral.cause == Cause.PULL_REQUEST:
            url = deferral.text.removeprefix(REQUEST_NOTE).removeprefix(": ")
            fields |= {"state": deferral.cause.value, "url": url or None}
        elif deferral and (deferral.cause == Cause.REFUSED or entry.name in held):
            fields |= {"state": deferral.cause.value, "reason": deferral.text}
        else:
            positions[target] += 1
            fields |= {"state": WAITING, "position": positions[target]}
            waiting.append(entry)
        tasks.append(QueuedMerge(**fields))
    stalled = (
        not check and bool(left_to_nobody(session, waiting)) and not checks.is_merging(session)
    )
    return MergeQueue(check=check, tasks=tasks, stalled=stalled)


def _running_check(session: Session) -> MergeCheck | None:
    if (running := checks.running(session)) is None:
        return None
    return MergeCheck(
        target=running.target,
        tasks=tuple(running.tasks),
        agent=running.agent,
        seconds=max(0, session.store.now() - running.started_at_ms) / 1000,
    )


def held_for_red_target(session: Session, approved: Sequence[Entry]) -> set[str]:
    """Return the names of the tasks whose target has failed the check, and has not moved since.

    Only this clone is consulted, so that a report never waits for a remote.
    """
    failed_at = {
        entry.name: (entry.task.target, entry.deferral.base)
        for entry in approved
        if entry.deferral and entry.deferral.cause == Cause.TARGET_RED
    }
    git = worktrees.find_repository(session) if failed_at else None
    moved = {
        (target, base)
        for target, base in set(failed_at.values())
        if git and target and base and _has_moved_on(git, target, base)
    }
    return {name for name, place in failed_at.items() if place not in moved}


def _has_moved_on(git: Git, target: str, base: str) -> bool:
    """Return whether the target has newer commits. It may instead lag behind the remote's."""
    tip = git.tip(target)
    return tip is not None and tip != base and git.contains(tip, base)


def left_to_nobody(session: Session, approved: Sequence[Entry]) -> list[Entry]:
    """Return the entries that no running `work` would merge."""
    supervisors = supervisor_rows.select(session.store) if approved else []
    if all(supervisor_rows.is_gone(session, each) for each in supervisors):
        return list(approved)
    return [e for e in approved if not (e.merges_itself or (e.queued and not e.overrides))]
