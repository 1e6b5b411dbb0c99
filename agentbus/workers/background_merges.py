"""Merge the tasks that one `work` or `review` has queued, while it goes on with the next ones."""

from __future__ import annotations

import threading
from contextlib import suppress
from functools import partial

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError
from agentbus.store import side_effects
from agentbus.tasks import readiness, supervisor_rows
from agentbus.tasks.merging import entries
from agentbus.tasks.merging.entries import Approval, Cause, Entry, approval_of
from agentbus.tasks.merging.merger import Merger
from agentbus.tasks.merging.outcomes import Awaited, Outcome, awaiting, cleaned_up, decided
from agentbus.tasks.task import Task
from agentbus.workers import logs
from agentbus.workers.crew import Crew
from agentbus.workers.job import Job
from agentbus.workers.outages import retry_through_outage

_LOOK_SECONDS = 0.5
"""While another process merges, this one looks this often whether its tasks have been merged."""


class BackgroundMerges:
    """One thread of `work` runs `serve`, and the supervisors' threads call the other methods."""

    def __init__(self, job: Job, crew: Crew) -> None:
        self._job, self._crew = job, crew
        self._lock, self._reporting = threading.Lock(), threading.Lock()
        self._unreported: list[Awaited] = []
        """These tasks have been handed over, and their outcome has not been printed."""
        self._settled: frozenset[Approval] | None = None
        """The queue can do nothing more for these approvals. It is None while a merge is due."""
        self._warned_of: set[Approval] = set()

    def hand_over(self, awaited: Awaited) -> None:
        """Leave it to the merging thread to report on a task that is in the queue."""
        with self._lock:
            if awaited.task not in (each.task for each in self._unreported):
                self._unreported.append(awaited)
                side_effects.on_undo(partial(self._forget, awaited))

    def _forget(self, awaited: Awaited) -> None:
        with self._lock, suppress(ValueError):
            self._unreported.remove(awaited)

    @property
    def has_unreported(self) -> bool:
        return bool(self._unreported)

    def latest_unreported(self, worker: str) -> Task | None:
        """Return the last task of a worker's that is in the queue and has no outcome yet."""
        tasks = (each.task for each in reversed(self._unreported[:]))
        return next((task for task in tasks if task.worker == worker), None)

    def report_decided(self, session: Session) -> None:
        """Report on the tasks that have left the queue.

        A supervisor calls this before an attempt, which may be the result of such a merge.
        """
        unreported = self._unreported[:]
        approved = {e.approval for e in entries.approved(session)} if unreported else set()
        for awaited in unreported:
            has_left = approval_of(awaited.task) not in approved
            if outcome := has_left and decided(session, awaited):
                self._report(session, awaited, outcome)

    def is_drained(self, session: Session) -> bool:
        """Return whether no merge is to come that could make a task ready or send one back."""
        settled = self._settled
        if settled is None or self._unreported:
            return False
        return all(e.approval in settled for e in entries.approved(session) if _is_under_way(e))

    def serve(self, session: Session, stop: threading.Event) -> None:
        """Merge batch after batch, until the supervisors have ended and all is reported."""
        session.store.reconnect_seconds = 0  # `retry_through_outage` can be interrupted.
        merger = retry_through_outage(session, stop, lambda: Merger(session, unattended=True))

        def take_turn() -> None:
            if session.store.wait(readiness.ADDRESS, look, None) and not is_over():
                wants = partial(self._wants, session, merger)
                merger.take_turn(wants, _LOOK_SECONDS, awaits=self._awaits)

        def look() -> bool:
            return stop.is_set() or self._has_due_merge(session, merger) or is_over()

        def is_over() -> bool:
            return stop.is_set() or (self._crew.has_left and not self._unreported)

        while not is_over():
            retry_through_outage(session, stop, take_turn)
        with suppress(AgentBusError):  # The last batch may have been merged after a Ctrl-C.
            self.report_decided(session)

    def _wants(self, session: Session, merger: Merger, entry: Entry) -> bool:
        """Return whether this process should merge an approved task."""
        if self._awaits(entry.name):
            return entry.queued
        if not entry.queued or self._crew.has_left:
            return False
        if entry.is_deferred(Cause.PULL_REQUEST) or merger.can_merge_for_others(entry):
            return True
        # Nobody's overrides are ever dropped, since they may hold the only check.
        return entry.overrides in ("", merger.overrides) and self._is_abandoned(session, entry)

    def _awaits(self, name: str) -> bool:
        return any(each.task.name == name for each in self._unreported[:])

    def _is_abandoned(self, session: Session, entry: Entry) -> bool:
        """Return whether the task merges by itself, and no other process is left to do that."""
        if not (entry.unattended or (entry.merges_itself and not entry.attended)):
            return False
        agent = entry.requester if entry.unattended else entry.task.worker
        rows = supervisor_rows.select(session.store, "agent_id = ?", (agent,))
        is_ours = agent in self._crew.agents
        return is_ours or all(supervisor_rows.is_gone(session, each) for each in rows)

    def _is_stuck(self, session: Session, entry: Entry) -> bool:
        """Return whether a task that we do not merge is unlikely to be merged by others."""
        is_left = entry.deferral or not entry.outlasts_refusal
        return entry.queued and (bool(is_left) or self._is_abandoned(session, entry))

    def _has_due_merge(self, session: Session, merger: Merger) -> bool:
        """Report the outcomes that are known, and return whether it is time for a turn."""
        unreported, approved = self._unreported[:], entries.approved(session)
        is_halted = self._crew.is_halted(session)
        wanted = [entry for entry in approved if self._wants(session, merger, entry)]
        if not (is_halted or (self._crew.drain and self._crew.is_drained(session))):
            merger.schedule.retry_old(wanted, merger.target_passes)
        due = [entry for entry in wanted if merger.schedule.is_due(entry)]
        if due:
            self._settled = None
        by_name = {entry.name: entry for entry in approved}
        for awaited in unreported:
            entry = by_name.get(awaited.task.name)
            outcome = merger.outcome(awaited, entry)
            if entry and not outcome and is_halted and self._crew.has_left:
                outcome = Outcome(task=entry.task)  # The next `work` merges it.
            if outcome:
                self._report(session, awaited, outcome)
        if not due:
            stuck = [e for e in approved if e not in wanted and self._is_stuck(session, e)]
            self._settle(session, wanted, stuck)
        if not due or is_halted:
            return False
        self._watch(session, due)
        return True

    def _watch(self, session: Session, due: list[Entry]) -> None:
        """Report also on the tasks that this process is about to merge for an earlier worker."""

        def if_still_approved(entry: Entry) -> Awaited | None:
            return awaiting(session, entry.task) if entries.is_current(session, entry) else None

        for entry in due:
            is_ours = not self._awaits(entry.name) and self._is_abandoned(session, entry)
            read = partial(if_still_approved, entry)
            if awaited := is_ours and session.store.read_in_snapshot(read):
                self.hand_over(awaited)

    def _settle(self, session: Session, waiting: list[Entry], stuck: list[Entry]) -> None:
        """Let the supervisors know that a drain need not wait for these tasks."""
        for entry in () if self._crew.has_left else stuck:
            if entry.outlasts_refusal and not (entry.deferral or entry.approval in self._warned_of):
                self._warned_of.add(entry.approval)
                session.warn(
                    f"{entry.name} was queued with another --check or other merge variables, so "
                    f"this `work` leaves it. `agentbus merge {entry.name}` merges it."
                )
        keys = frozenset(entry.approval for entry in (*waiting, *stuck))
        if keys != self._settled:
            self._settled = keys
            readiness.wake_workers(session.store)

    def _report(self, session: Session, awaited: Awaited, outcome: Outcome) -> None:
        with self._reporting:
            if awaited in self._unreported[:]:
                self._print(session, awaited, cleaned_up(session, outcome))
                self._forget(awaited)
        readiness.wake_workers(session.store)

    def _print(self, session: Session, awaited: Awaited, outcome: Outcome) -> None:
        task, error = outcome.task, outcome.error
        if error and (output := error.details.get("output")):
            logs.remark(session, task.name, f"the check or spawn.setup printed:\n{output}".rstrip())
        if not (task.awaits_request and awaited.task.awaits_request):
            text = error.message if error else task.reason or "still to be merged"
            logs.remark(session, task.name, text)
            if self._job.on_task:
                self._job.on_task(task)


def _is_under_way(entry: Entry) -> bool:
    return entry.queued or entry.merges_itself
