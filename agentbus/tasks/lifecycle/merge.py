"""Carry out `merge`: put tasks in the merge queue, and wait until each has its outcome.

There is no daemon. A command that waits takes turns at the queue itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, BusyError, some_of
from agentbus.record import replace
from agentbus.store.base import still_running
from agentbus.tasks import fencing, task_rows, transitions
from agentbus.tasks.merging import aftermath, checks, entries, outcomes
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.merging.merger import Merger, require_valid_settings
from agentbus.tasks.merging.outcomes import Awaited, Outcome
from agentbus.tasks.states import ENDED, TaskState
from agentbus.tasks.task import Task

_LOOK_SECONDS = 0.5
"""A command that waits for the merge lock looks this often whether its task has been merged."""
_LOOKS_BEFORE_WARNING = 4
_QUEUE_SECONDS = 6 * 3600


def merge(session: Session, name: str | None, check: str | None) -> Task:
    """Merge an approved task, and clean up. For a task that is merged, only finish the clean-up.

    A task that needs a pull request is returned as APPROVED once that request is open.
    """
    require_valid_settings(session, check)
    with session.store.transaction():
        task = task_rows.load(session, name)
        fencing.require_current_worktree(session, task)
        transitions.require_state(task, "merge", TaskState.APPROVED, TaskState.COMPLETED)
        awaited = outcomes.awaiting(session, task)
    if task.state == TaskState.COMPLETED:
        # Whoever has the lock does the same at the end of their batch.
        with suppress(BusyError), checks.merge_lock(session, _LOOK_SECONDS):
            aftermath.finish_under_lock(session, task)
        return aftermath.clean_up(session, task)
    (outcome,) = _wait_for(session, [awaited], check)
    if outcome.error:
        raise outcome.error
    return outcome.task


def merge_all(session: Session, check: str | None) -> Iterator[tuple[Task, AgentBusError | None]]:
    """Merge the approved tasks, oldest first, and yield each with its error if it has one."""
    require_valid_settings(session, check)
    with session.store.transaction():
        awaited = [outcomes.awaiting(session, entry.task) for entry in entries.approved(session)]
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
                    session.caller.held.pop(outcome.task.name, None)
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


def _request(session: Session, merger: Merger, names: list[str]) -> None:
    """Put the tasks in the queue, so that another process can take them into its batch."""
    with session.store.transaction():
        for entry in entries.approved(session):
            is_ours = (entry.requester, entry.overrides) == (session.agent, merger.overrides)
            needless = entry.is_deferred(Cause.PULL_REQUEST) or (is_ours and entry.queued)
            if entry.name in names and not needless:
                entries.request(session, entry.task, merger.overrides)


def _withdraw(session: Session, names: list[str]) -> None:
    """Take the tasks of a command that was interrupted out of the queue."""
    deferral = Deferral(cause=Cause.REFUSED, text="its merge was interrupted")
    with suppress(AgentBusError), session.store.reconnecting(0), session.store.transaction():
        for entry in entries.approved(session):
            if entry.name in names and not (entry.deferral or entry.outlasts_refusal):
                entries.defer(session, replace(entry, requester=session.agent), deferral)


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
            while any(
                has_request(e) and merger.schedule.is_due(e) for e in entries.approved(session)
            ):
                if not merger.take_turn(has_request, 0):
                    return

    return look
