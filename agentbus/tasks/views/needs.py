"""List what waits for a person, each with its reason and the command to run next.

`report` prints these needs, and the `notify` command is told of each one once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from agentbus.bus import leases, log
from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.record import PublicRecord, replace
from agentbus.store.base import placeholders
from agentbus.tasks import controls, review_rounds, supervisor_rows, task_rows
from agentbus.tasks.merging import checks, entries
from agentbus.tasks.merging.entries import Cause, Entry
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import LOG_ONLY, PERSON_NOTE, Task
from agentbus.tasks.views import merge_queue

KINDS = (
    *("account", "target_red", "failed", "blocked", "review", "merge_refused", "pull_request"),
    *("unattended", "cancelled", "merge", "paused", "queued"),
)
"""Needs are listed in this order."""

_WAITING = (
    "SELECT after_id, link.task_id FROM bus_dependencies AS link "
    "JOIN bus_tasks USING (task_id) WHERE state = 'QUEUED'"
)
_TOLD_RED = (
    "SELECT MAX(ts_ms) FROM messages JOIN bus_tasks ON task_id = correlation_id "
    "WHERE type = 'target_red' AND target = ?"
)
_READY = "SELECT COUNT(*), MAX(updated_at_ms) FROM bus_tasks WHERE state = 'QUEUED' AND held = 0"


class Need(PublicRecord):
    """A need is one thing that will not go on until a person acts."""

    kind: str
    """This is one of `KINDS`."""
    subject: str
    """This names a task, or else a client, a branch or an agent."""
    reason: str
    command: str
    """This is the command to run next."""
    since_ms: int
    then: str | None = None
    """This command usually follows."""
    task: str | None = None
    holds_up: int = 0
    """This many other tasks wait for it."""

    def to_dict(self) -> dict[str, Any]:
        names = ("kind", "subject", "task", "reason", "command", "then", "holds_up")
        return {name: getattr(self, name) for name in names} | {"since": iso(self.since_ms)}


def arisen(session: Session, approved: Sequence[Entry], *, reviewed: bool) -> list[Need]:
    """Return the needs that have arisen from the work, which a person may not know of.

    With `reviewed`, supervised reviewers are at work, so a task in review needs no person yet. Use
    a snapshot.
    """
    held = merge_queue.held_for_red_target(session, approved)
    return _in_order(session, list(_arisen(session, approved, held, reviewed=reviewed)))


def listed(session: Session, client: str, *, is_merging: bool) -> list[Need]:
    """Return all needs, also those that a person's own commands have left. Use a snapshot.

    `client` is the one to suggest for `work`.
    """
    reviewers = supervisor_rows.present(session, reviews=True)
    approved = entries.approved(session)
    held = merge_queue.held_for_red_target(session, approved)
    found = [
        *_arisen(session, approved, held, reviewed=bool(reviewers)),
        *_unmerged(session, approved, held, is_merging=is_merging),
        *_of_queue(session, client),
    ]
    return _in_order(session, found)


def is_merging(session: Session) -> bool:
    """Return whether a process is merging. Call this outside a snapshot, since it tries a lock."""
    return bool(session.store.row("SELECT 1 FROM bus_tasks WHERE state = 'APPROVED'")) and (
        checks.is_merging(session)
    )


def _arisen(
    session: Session, approved: Sequence[Entry], held: set[str], *, reviewed: bool
) -> Iterator[Need]:
    yield from _accounts(session)
    yield from _deferred(session, approved, held)
    states = (TaskState.FAILED, TaskState.IN_REVIEW, *WITH_WORKER)
    for task in task_rows.select(session, f"state IN ({placeholders(states)})", states):
        if task.state == TaskState.FAILED:
            reason = task.reason or "it has failed"
            yield _of_task("failed", task, reason, "logs {}", "retry {}")
        elif task.just_blocked or (task.blocked and task.state == TaskState.IN_REVIEW):
            yield _blocked(session, task)
        elif task.state == TaskState.IN_REVIEW:
            if task.awaits_person or not reviewed:
                yield _in_review(session, task)
        elif _is_unattended(session, task):
            reason = f"it is {task.state}, and nobody works on it" + _because(task.reason)
            yield _of_task("unattended", task, reason, "recover")


def _of_task(kind: str, task: Task, reason: str, command: str, then: str | None = None) -> Need:
    """Return a task's need. In the commands, `{}` stands for its name."""
    return Need(
        kind=kind,
        subject=task.name,
        task=task.name,
        reason=reason,
        command=f"agentbus {command}".replace("{}", task.name),
        then=then and f"agentbus {then}".replace("{}", task.name),
        since_ms=task.updated_at_ms,
    )


def _because(reason: str | None) -> str:
    return f": {reason}" if reason else ""


def _blocked(session: Session, task: Task) -> Need:
    """Return the need of a blocked task. It stays the same need when the task is handed in."""
    answer = 'request-changes {} -m "ANSWER"'
    if task.state != TaskState.IN_REVIEW:
        answer = f'send "ANSWER" --to {task.worker}'
    return _since(session, "task_blocked", _of_task("blocked", task, task.blocked or "", answer))


def _in_review(session: Session, task: Task) -> Need:
    reason = (task.reason or "").removeprefix(PERSON_NOTE) or "no reviewer is running"
    if task.awaits_person and review_rounds.of(session, task).failure:
        commands = "logs {}", "retry {}"
    else:
        commands = "diff {}" if task.branch else "logs {}", "approve {} && agentbus merge {}"
    need = _of_task("review", task, reason, *commands)
    return _since(session, review_rounds.LEFT, need) if task.awaits_person else need


def _is_unattended(session: Session, task: Task) -> bool:
    """Return whether a spawned task has lost its worker. No other worker takes such a task."""
    if task.from_queue or not task.token:
        return False
    lease = leases.current(session.store, task.name)
    return lease is None or lease.expired


def _accounts(session: Session) -> Iterator[Need]:
    for hold in client_holds.listed(session):
        if hold.needs_person:
            yield Need(
                kind="account",
                subject=hold.client,
                reason=f"{hold.message.rstrip('.')}. {hold.remedy}",
                command="agentbus resume --all",
                since_ms=_first_told(session, hold.client),
            )


def _first_told(session: Session, client: str) -> int:
    """Return when the owner was told of the client's account, which is once for each hold."""
    told = "SELECT MAX(ts_ms) FROM messages WHERE correlation_id = ? AND to_agent || '' <> ?"
    return int(session.store.value(told, (client_holds.key_of(client), LOG_ONLY)) or 0)


def _deferred(session: Session, approved: Sequence[Entry], held: set[str]) -> Iterator[Need]:
    """Yield the needs of deferred merges. The tasks in `held` wait for a red target."""
    red = defaultdict[str, list[Task]](list)
    for entry in approved:
        if entry.name in held:
            red[str(entry.task.target)].append(entry.task)
        elif entry.deferral and entry.is_deferred(Cause.REFUSED):
            yield _of_task("merge_refused", entry.task, entry.deferral.text, "merge {}")
        elif entry.deferral and entry.is_deferred(Cause.PULL_REQUEST):
            yield _of_task("pull_request", entry.task, f"it {entry.deferral.text}", "show {}")
    for target, tasks in red.items():
        yield Need(
            kind="target_red",
            subject=target,
            reason=f"make it pass first, with a commit or a task. {tasks[-1].reason}",
            command="agentbus merge --all",
            since_ms=session.store.value(_TOLD_RED, (target,)) or tasks[0].updated_at_ms,
            holds_up=len(tasks),
        )


def _unmerged(
    session: Session, approved: Sequence[Entry], held: set[str], *, is_merging: bool
) -> Iterator[Need]:
    """Yield the approved tasks that nothing keeps from being merged, and that nobody merges."""
    for entry in merge_queue.left_to_nobody(session, approved):
        is_released = entry.is_deferred(Cause.TARGET_RED) and entry.name not in held
        review = leases.current(session.store, review_rounds.lease_key(entry.name))
        is_under_way = (is_merging and entry.queued) or (review and not review.expired)
        if (is_released or not entry.deferral) and not is_under_way:
            yield _of_task("merge", entry.task, "it is approved, and not merged", "merge {}")


def _of_queue(session: Session, client: str) -> Iterator[Need]:
    """Yield what keeps queued tasks from being taken, apart from the tasks that they wait for."""
    store = session.store
    awaited = f"state = 'CANCELLED' AND task_id IN (SELECT after_id FROM ({_WAITING}) AS waiting)"
    for task in task_rows.select(session, awaited):
        yield _of_task("cancelled", task, "it was cancelled" + _because(task.reason), "retry {}")
    for pause in controls.pauses(store):
        yield Need(
            kind="paused",
            subject=pause.name or "everything",
            task=pause.name if pause.scope == controls.TASK else None,
            reason=f"{pause.requested_by} has paused it",
            command=f"agentbus resume {pause.name or '--all'}",
            since_ms=store.now(),
        )
    if supervisor_rows.present(session, reviews=False):
        return
    ready, since_ms = store.row(_READY) or (0, 0)
    lost = requeue.without_lease(session)
    if count := ready + len(lost):
        yield Need(
            kind="queued",
            subject="the queue",
            reason=f"{count:,} task{' is' if count == 1 else 's are'} ready, and no worker runs",
            command=f"agentbus work --drain {client}",
            since_ms=max([since_ms or 0, *(task.updated_at_ms for task in lost)]),
        )


def _in_order(session: Session, found: list[Need]) -> list[Need]:
    """Count the queued tasks that wait for each need, and put the most pressing need first."""
    waiting = defaultdict[str, list[str]](list)
    for earlier, later in session.store.query(_WAITING) if found else ():
        waiting[earlier].append(later)

    def counted(need: Need) -> Need:
        reached, front = set[str](), [need.task] if need.task else []
        while front:
            fresh = set(waiting.get(front.pop(), ())) - reached
            reached |= fresh
            front += fresh
        return replace(need, holds_up=len(reached)) if need.task else need

    return sorted(
        map(counted, found), key=lambda n: (KINDS.index(n.kind), -n.holds_up, -n.since_ms)
    )


def _since(session: Session, type: str, need: Need) -> Need:
    """Return a task's need with the time of the task's last message of this type."""
    found = log.latest(session.store, log.Filter(correlation_id=need.task, type=type), 1)
    return replace(need, since_ms=found[0].ts_ms) if found else need
