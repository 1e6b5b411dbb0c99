"""Gather what `status` and `show` report. Each report is read from one snapshot of the bus."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVarTuple

from agentbus.bus import dead_letters, heartbeats, inbox, inbox_counts, leases, log, roster
from agentbus.bus.heartbeats import Beat
from agentbus.bus.inbox_counts import Backlog
from agentbus.bus.leases import Lease
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.record import PublicRecord, as_dict, replace
from agentbus.store.base import Page, Params, T, matching, placeholders
from agentbus.tasks import attempt_usage, controls, readiness, states, supervisor_rows, task_rows
from agentbus.tasks.git import request_log
from agentbus.tasks.merging import entries
from agentbus.tasks.queue import client_holds
from agentbus.tasks.readiness import Wait
from agentbus.tasks.review_rounds import lease_key
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task
from agentbus.tasks.views import fleet, merge_queue
from agentbus.tasks.views.merge_queue import MergeQueue, QueuedMerge
from agentbus.usage import Usage, total

Args = TypeVarTuple("Args")

_ALL = Page()
_QUEUED_SHOWN = 25
_ENDED_SHOWN = 10


class TaskStatus(PublicRecord):
    """A status is a task, together with how its worker is doing and what the task waits for."""

    task: Task
    in_state_s: float
    beat: Beat | None = None
    """This is the worker's latest heartbeat. It is None once the task has ended."""
    lease: Lease | None = None
    mail: Backlog = inbox_counts.NONE
    """This counts the unacked messages in the worker's inbox."""
    after: Sequence[str] = ()
    waits_for: Sequence[Wait] = ()
    requested: str | None = None
    """This is `paused` or `killed`, if somebody has asked for that."""
    reached: str | None = None
    """The task's supervisor has last reported that it is `running`, or `paused`."""
    merge_queue: QueuedMerge | None = None
    """This is None unless the task is in the merge queue, or is being checked."""

    @property
    def unattended(self) -> bool:
        """Return whether the worker has started the task, and then given up its lease."""
        return self.task.state in states.WITH_WORKER and bool(self.task.token) and not self.lease

    @property
    def stale(self) -> bool:
        """Return whether the task waits for a worker that has gone silent, or never came."""
        silence = self.beat.age_s if self.beat else self.in_state_s
        expired = self.lease.expired if self.lease else self.unattended
        return self.task.state in states.WITH_WORKER and (heartbeats.is_stale(silence) or expired)

    @property
    def progress(self) -> float | None:
        """Return the progress from 0 to 1 that the worker has reported for this task."""
        return self.beat.progress if self.beat and self.beat.task == self.task.name else None

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.task.to_dict(),
            "liveness": self.beat.liveness if self.beat else None,
            "age_s": self.beat.age_s if self.beat else None,
            "progress": self.progress,
            "stale": self.stale,
            "in_state_s": self.in_state_s,
            "lease_until": iso(self.lease.lease_until_ms) if self.lease else None,
            "unacked": self.mail.unacked,
            "oldest_unacked_s": self.mail.oldest_age_s,
            "after": list(self.after),
            "waits_for": [as_dict(each) for each in self.waits_for],
            "requested": self.requested,
            "reached": self.reached,
            "merge_queue": self.merge_queue.to_dict() if self.merge_queue else None,
        }


class TaskDetail(PublicRecord):
    """This is what `show` reports: a task's status, and all messages about the task."""

    status: TaskStatus
    history: list[Message]

    @property
    def task(self) -> Task:
        return self.status.task

    @property
    def pull_request(self) -> str | None:
        """Return the URL of the task's pull request, if one was opened and its URL is known."""
        return request_log.among(self.history).url

    @property
    def usage_by_attempt(self) -> list[attempt_usage.AttemptUsage]:
        return attempt_usage.attempts_in(self.history)

    @property
    def usage(self) -> Usage:
        return total(each.usage for each in self.usage_by_attempt)

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.status.to_dict(),
            "pull_request": self.pull_request,
            "usage": self.usage.to_dict(),
            "usage_by_attempt": [each.to_dict() for each in self.usage_by_attempt],
            "history": [each.to_dict() for each in self.history],
        }


class Mailbox(PublicRecord):
    """This counts one agent's unacked messages and dead letters."""

    agent: str
    unacked: int
    oldest_unacked_s: float | None
    dead_letters: int
    known: bool
    """This is False if no agent of that name has ever used the bus."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


class Board(PublicRecord):
    """A board is the overview that `status` prints. Its size does not grow with the queue."""

    rows: list[TaskStatus]
    """These are all tasks under way, the front of the queue, and the few that ended last."""
    counts: dict[str, int]
    mailboxes: list[Mailbox]
    paused: list[str]


def status(
    session: Session,
    state: str | None,
    *,
    stale: bool = False,
    worker: str | None = None,
    key: str | None = None,
    page: Page = _ALL,
) -> list[TaskStatus]:
    """Return the status of each task that matches the filters, oldest first."""
    wanted = {"state": state and TaskState.parse(state), "worker": worker, "serial_key": key}
    condition, params = matching(wanted)
    if not stale:
        read = partial(_statuses, session, condition, params, f"number {page.sql}")
        return _placed(*_with_queue(session, read, lambda rows: rows))
    turn = states.WITH_WORKER
    condition += f" AND state IN ({placeholders(turn)})"
    rows = _in_snapshot(session, _statuses, condition, (*params, *turn))
    return [row for row in rows if row.stale][page.offset :][: page.limit or None]


def board(session: Session) -> Board:
    """Return the tasks that matter now, the count in each state, the inboxes and the pauses."""
    return board_with_queue(session)[0]


def board_with_queue(session: Session) -> tuple[Board, MergeQueue]:
    """Return the board and the merge queue, which agree since they come from one snapshot."""
    found, queue = _with_queue(session, partial(_board, session), lambda seen: seen.rows)
    return replace(found, rows=_placed(found.rows, queue)), queue


def show(session: Session, name: str | None) -> TaskDetail:
    """Return one task's status and its history."""
    detail, queue = _with_queue(
        session, partial(_detail, session, name), lambda seen: [seen.status]
    )
    return replace(detail, status=_placed([detail.status], queue)[0])


def mailboxes(session: Session) -> list[Mailbox]:
    """Return the agents that have unacked messages or dead letters, the longest wait first."""
    return _in_snapshot(session, _mailboxes)


def _in_snapshot(session: Session, read: Callable[[Session, *Args], T], *args: *Args) -> T:
    """Run `read` in one snapshot, so that its queries agree."""
    return inbox_counts.read_in_snapshot(session.store, lambda: read(session, *args))


def _with_queue(
    session: Session, read: Callable[[], T], rows_of: Callable[[T], Sequence[TaskStatus]]
) -> tuple[T, MergeQueue]:
    """Run `read` in one snapshot, and return its result with the merge queue of that snapshot.

    The queue is read only if one of the result's rows is an approved task.
    """

    def read_both() -> tuple[T, list[entries.Entry]]:
        found = read()
        is_needed = any(row.task.state == TaskState.APPROVED for row in rows_of(found))
        return found, entries.approved(session) if is_needed else []

    found, approved = inbox_counts.read_in_snapshot(session.store, read_both)
    return found, merge_queue.describe(session, approved)


def _placed(rows: Sequence[TaskStatus], queue: MergeQueue) -> list[TaskStatus]:
    """Return the rows, each with its place in the merge queue if it has one."""
    places = {each.task: each for each in queue.tasks}
    return [
        replace(row, merge_queue=place, waits_for=[*row.waits_for, place.wait])
        if (place := places.get(row.task.name))
        else row
        for row in rows
    ]


def _board(session: Session) -> Board:
    under_way = states.UNDER_WAY
    rows = _statuses(session, f"state IN ({placeholders(under_way)})", under_way)
    stuck = (
        "task_id IN (SELECT link.task_id FROM bus_tasks AS ended JOIN bus_dependencies AS link "
        "ON after_id = ended.task_id WHERE ended.state IN ('FAILED', 'CANCELLED')) "
        "AND state || '' = ?"
    )
    front = f"priority DESC, number LIMIT {_QUEUED_SHOWN}"
    queued = {
        task.name: task
        for condition in ("state = ? AND held = 0", stuck, "state = ? AND held = 1")
        for task in task_rows.select(session, condition, (TaskState.QUEUED,), front)
    }
    ended = [
        task
        for state in states.ENDED
        for task in task_rows.select(
            session, "state = ?", (state,), f"updated_at_ms DESC LIMIT {_ENDED_SHOWN}"
        )
    ]
    ended.sort(key=lambda task: task.updated_at_ms)
    rows += _statuses_of(session, [*queued.values(), *ended])
    store = session.store
    return Board(
        rows=rows,
        counts=fleet.task_counts(store),
        mailboxes=_mailboxes(session),
        paused=controls.paused(store),
    )


def _statuses(
    session: Session, condition: str, params: Params, order: str = "number"
) -> list[TaskStatus]:
    return _statuses_of(session, task_rows.select(session, condition, params, order))


def _statuses_of(session: Session, tasks: Sequence[Task]) -> list[TaskStatus]:
    """Return the tasks' statuses, with the holds on clients that they wait for."""
    holds = client_holds.listed(session)
    workers = supervisor_rows.present(session, reviews=False) if holds else []
    waits = {
        each.client: Wait(
            kind="client", text=f"{each.client} ({each.state})", until=iso(each.until_ms)
        )
        for each in holds
    }
    # A queued task waits for a client only if no worker of another kind could take it.
    served = any(each.client not in waits for each in workers)
    # `run` keeps its task while it waits, and has no turn open then.
    of_task = {w.task_id: waits[w.client] for w in workers if w.client in waits and not w.turn_id}
    rows = []
    for row in (_status_of(session, task) for task in tasks):
        if row.task.state == TaskState.QUEUED and not (served or row.waits_for):
            row = replace(row, waits_for=list(waits.values()))
        elif row.task.name in of_task:
            row = replace(row, waits_for=[of_task[row.task.name]])
        rows.append(row)
    return rows


def _detail(session: Session, name: str | None) -> TaskDetail:
    task = task_rows.load(session, name)
    history = log.read(session, log.Filter(correlation_id=task.name), 0)
    return TaskDetail(status=_statuses_of(session, [task])[0], history=list(history))


def _mailboxes(session: Session) -> list[Mailbox]:
    store = session.store
    dead = dead_letters.counts(session)
    active = roster.active(store)
    agents = (active | inbox.recipients(store)) - roster.retired(store) | dead.keys()
    found = [
        Mailbox(
            agent=agent,
            unacked=mail.unacked,
            oldest_unacked_s=mail.oldest_age_s,
            dead_letters=dead.get(agent, 0),
            known=agent in active or roster.exists(store, agent),
        )
        for agent, mail in inbox_counts.of_each(store, sorted(agents)).items()
        if mail.unacked or agent in dead
    ]
    return sorted(found, key=lambda box: -(box.oldest_unacked_s or 0))


def _status_of(session: Session, task: Task) -> TaskStatus:
    store = session.store
    in_state_s = max(0, store.now() - task.updated_at_ms) / 1000
    after = (
        [name for name, _ in readiness.dependencies(store, task.name)] if task.from_queue else []
    )
    row = TaskStatus(task=task, in_state_s=in_state_s, after=after)
    if task.state in states.ENDED:
        return row
    supervisor = supervisor_rows.of_task(store, task.name)
    control = controls.in_force(
        store, task.name, task.worker, supervisor.id if supervisor else None
    )
    requested = control.desired if control else None
    if task.worker is None:
        waits = readiness.waits_for(store, task)
        return replace(row, waits_for=waits, requested=requested, reached=requested)
    review = task.state == TaskState.IN_REVIEW and leases.current(store, lease_key(task.name))
    if review and not review.expired:
        row = replace(row, waits_for=[Wait(kind="review", text=f"the verdict of {review.holder}")])
    return replace(
        row,
        beat=heartbeats.last(store, task.worker),
        lease=leases.current(store, task.name),
        mail=inbox_counts.of(store, task.worker),
        requested=requested if task.state in states.WITH_WORKER else None,
        reached=supervisor.reached if supervisor else None,
    )
