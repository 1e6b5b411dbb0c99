"""Carry out `merge`: put tasks in the merge queue, and wait until each has its outcome.

There is no daemon. A command that waits takes turns at the queue itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from agentbus.bus.message import newest_seq
from agentbus.bus.session import Session, transactional
from agentbus.errors import AgentBusError, BusyError, some_of
from agentbus.record import replace
from agentbus.settings import HISTORY_ON_MERGE
from agentbus.store.base import still_running
from agentbus.tasks import fencing, task_rows, transitions
from agentbus.tasks.merging import aftermath, checks, entries, outcomes, verdicts
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.merging.merger import Merger, require_valid_settings
from agentbus.tasks.merging.outcomes import Awaited, Outcome
from agentbus.tasks.states import ENDED, TaskState
from agentbus.tasks.task import Task

_LOOK_SECONDS = 0.5
"""A command that waits for the merge lock looks this often whether its task has been merged."""
_LOOKS_BEFORE_WARNING = 4
_QUEUE_SECONDS = 6 * 3600
_ANY_APPROVED_BRANCH = (
    "SELECT 1 FROM bus_tasks WHERE state = 'APPROVED' AND branch IS NOT NULL LIMIT 1"
)


def merge(session: Session, name: str | None, check: str | None) -> Task:
    """Merge an approved task, and clean up. For a task that is merged, only finish the clean-up.

    A task that needs a pull request is returned as APPROVED once that request is open.
    """
    require_valid_settings(session, check)
    awaited = _begin(session, name, check)
    task = awaited.task
    if task.state == TaskState.COMPLETED:
        if task.branch or session.settings.get(HISTORY_ON_MERGE):
            # Whoever has the lock does the same at the end of their batch.
            with suppress(BusyError), checks.merge_lock(session, _LOOK_SECONDS):
                aftermath.finish_under_lock(session, task)
        return aftermath.clean_up(session, task)
    (outcome,) = _wait_for(session, [awaited], check)
    if outcome.error:
        raise outcome.error
    return outcome.task


@transactional
def _begin(session: Session, name: str | None, check: str | None) -> Awaited:
    """Start to wait for a task. One without a branch needs no turn, and is completed at once."""
    store, load = session.store, partial(task_rows.load, session, name)
    with store.prefetched(
        load,
        partial(entries.approved, session, name or session.caller.task or ""),
        partial(newest_seq, store),
    ):
        task = load()
    fencing.require_current_worktree(session, task)
    transitions.require_state(task, "merge", TaskState.APPROVED, TaskState.COMPLETED)
    for entry in () if task.branch else entries.approved(session, task.name):
        ours = replace(entry, requester=session.agent)
        task = verdicts.complete_without_branch(session, ours, check) or task
    return outcomes.awaiting(session, task)


def merge_all(session: Session, check: str | None) -> Iterator[tuple[Task, AgentBusError | None]]:
    """Merge the approved tasks, oldest first, and yield each with its error if it has one."""
    require_valid_settings(session, check)
    awaited = session.store.read_in_snapshot(
        lambda: [outcomes.awaiting(session, entry.task) for entry in entries.approved(session)]
    )
    for outcome in _wait_for(session, awaited, check):
        yield outcome.task, outcome.error


def _wait_for(session: Session, awaited: Sequence[Awaited], check: str | None) -> Iterator[Outcome]:
    """Take turns at the queue, and yield the outcome of each task as soon as it is final."""
    merger, waiting = Merger(session, check), {each.task.name: each for each in awaited}
    looks, is_requested, any_merged = 0, False, False

    def request() -> None:
        nonlocal is_requested
        if not is_requested:
            is_requested = True
            _request(session, merger, list(waiting))

    try:
        while waiting:
            # The tasks join the queue under the lock if that is free, so that no other process
            # takes them first. Our environment is the one in which the user expects the check.
            had_turn = merger.take_turn(
                lambda entry: entry.name in waiting,
                _LOOK_SECONDS if is_requested else 0,
                awaits=waiting.__contains__,
                on_lock=request,
            )
            request()
            looks = 0 if had_turn else looks + 1
            if looks == _LOOKS_BEFORE_WARNING:
                session.warn("waiting for another merge to finish.")
            for outcome in _final_outcomes(session, merger, waiting):
                del waiting[outcome.task.name]
                any_merged |= outcome.task.state == TaskState.COMPLETED
                if outcome.task.state in ENDED or outcome.task.worker is None:
                    session.caller.hold(outcome.task.name, None)
                yield outcomes.cleaned_up(session, outcome)
            if waiting and looks * _LOOK_SECONDS > _QUEUE_SECONDS:
                raise still_running("another merge")
    finally:
        if waiting and is_requested:
            _withdraw(session, list(waiting))
    if any_merged:
        _merge_held_tasks(session, merger)


def _final_outcomes(session: Session, merger: Merger, waiting: dict[str, Awaited]) -> list[Outcome]:
    """Return the outcomes that are final. A held task waits while another may mend its target."""
    approved = {entry.name: entry for entry in entries.approved(session)}
    found = [merger.outcome(each, approved.get(name)) for name, each in waiting.items()]
    return [
        each
        for each in filter(None, found)
        if all(found) or not (each.error and each.error.code == Cause.TARGET_RED)
    ]


@transactional
def _request(session: Session, merger: Merger, names: list[str]) -> None:
    """Put the tasks in the queue, so that another process can take them into its batch."""
    for entry in _approved_among(session, names):
        is_ours = (entry.requester, entry.overrides) == (session.agent, merger.overrides)
        if not (entry.is_deferred(Cause.PULL_REQUEST) or (is_ours and entry.queued)):
            entries.request(session, entry.task, merger.overrides)


def _withdraw(session: Session, names: list[str]) -> None:
    """Take the tasks of a command that was interrupted out of the queue."""
    deferral = Deferral(cause=Cause.REFUSED, text="its merge was interrupted")

    def withdraw() -> None:
        for entry in _approved_among(session, names):
            if not (entry.deferral or entry.outlasts_refusal):
                entries.defer(session, replace(entry, requester=session.agent), deferral)

    with suppress(AgentBusError), session.store.reconnecting(0):
        session.store.transact(withdraw)


def _approved_among(session: Session, names: list[str]) -> list[Entry]:
    """Return the entries of these tasks. For one task, the rest of the queue is not read."""
    found = entries.approved(session, names[0] if len(names) == 1 else None)
    return [entry for entry in found if entry.name in names]


def _merge_held_tasks(session: Session, merger: Merger) -> None:
    """Go on with the tasks that have waited for a red target, unless another process does."""

    def is_released(entry: Entry) -> bool:
        held = entry.is_deferred(Cause.TARGET_RED)
        return held and not merger.schedule.is_held(entry) and merger.can_merge_for_others(entry)

    def released() -> list[str]:
        return [
            e.name
            for e in entries.approved(session)
            if is_released(e) and merger.schedule.is_due(e)
        ]

    try:
        if names := released():
            session.warn(f"the target has moved, so the merge of {some_of(names)} goes on.")
        while released() and merger.take_turn(is_released, 0):
            pass
    except AgentBusError as error:  # The caller's own tasks are merged, so this is no failure.
        session.warn(f"the tasks that waited for the target are not merged: {error.message}.")


def request_watcher(session: Session) -> Callable[[], None]:
    """Return a function that completes the tasks whose pull requests have been merged."""
    merger = Merger(session, unattended=True)

    def has_request(entry: Entry) -> bool:
        return entry.is_deferred(Cause.PULL_REQUEST)

    def look() -> None:
        with suppress(AgentBusError):  # The caller has other work, and looks again later.
            while session.store.row(_ANY_APPROVED_BRANCH) and any(
                has_request(e) and merger.schedule.is_due(e) for e in entries.approved(session)
            ):
                if not merger.take_turn(has_request, 0):
                    return

    return look
