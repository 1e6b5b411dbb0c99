"""Merge the tasks that the workers of one `work` hand in, while they take their next ones."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError
from agentbus.tasks import controls, readiness, supervisor_rows
from agentbus.tasks.merging import aftermath, entries
from agentbus.tasks.merging.entries import Cause, Entry
from agentbus.tasks.merging.merger import Merger
from agentbus.tasks.merging.outcomes import Awaited, Outcome, awaiting, decided
from agentbus.tasks.queue import take
from agentbus.tasks.task import Task
from agentbus.workers import logs
from agentbus.workers.job import Job
from agentbus.workers.outages import retry_through_outage

_LOOK_SECONDS = 0.5
"""While another process merges, this one looks this often whether its tasks have been merged."""


class BackgroundMerges:
    """One thread of `work` runs `serve`, and the supervisors' threads call the other methods."""

    def __init__(self, job: Job, agents: Sequence[str], *, drain: bool) -> None:
        self._job, self._agents, self._drain = job, agents, drain
        self._lock, self._reporting = threading.Lock(), threading.Lock()
        self._unreported: list[Awaited] = []
        """These tasks have been handed over, and their outcome has not been printed."""
        self._settled: frozenset[tuple[str, int]] | None = None
        """The queue can do nothing more for these approvals. It is None while a merge is due."""
        self._supervisors_left, self._killed = len(agents), 0

    def hand_over(self, awaited: Awaited) -> None:
        """Leave it to the merging thread to report on a task that is in the queue."""
        with self._lock:
            if awaited.task not in (each.task for each in self._unreported):
                self._unreported.append(awaited)

    def supervisor_ended(self, session: Session, *, killed: bool) -> None:
        """Count a supervisor as ended. Once all have been killed, no further batch is merged."""
        with self._lock:
            self._supervisors_left -= 1
            self._killed += killed
        with suppress(AgentBusError):  # The merging thread also looks every few seconds.
            readiness.wake_workers(session.store)

    @property
    def has_unreported(self) -> bool:
        return bool(self._unreported)

    def latest_unreported(self, worker: str) -> Task | None:
        """Return the last task of a worker's that is in the queue and has no outcome yet."""
        tasks = (each.task for each in reversed(self._unreported[:]))
        return next((task for task in tasks if task.worker == worker), None)

    def report_decided(self, session: Session) -> None:
        """Report on the tasks that have left the queue, before a supervisor begins an attempt.

        That attempt may be the result of such a merge, so its lines must come after the merge's.
        """
        unreported = self._unreported[:]
        approved = set(map(_key, entries.approved(session))) if unreported else set()
        for awaited in unreported:
            has_left = (awaited.task.name, awaited.task.updated_at_ms) not in approved
            if outcome := has_left and decided(session, awaited):
                if outcome.error is None:
                    outcome = Outcome(task=aftermath.clean_up(session, outcome.task))
                self._report(session, awaited, outcome)

    def is_drained(self, session: Session) -> bool:
        """Return whether no merge is to come that could make a task ready or send one back."""
        settled = self._settled
        if settled is None or self._unreported:
            return False
        return all(_key(e) in settled for e in entries.approved(session) if _is_under_way(e))

    def serve(self, session: Session, stop: threading.Event) -> None:
        """Merge batch after batch, until the supervisors have ended and all is reported."""
        session.store.reconnect_seconds = 0  # `retry_through_outage` can be interrupted.
        merger = retry_through_outage(session, stop, Merger, session)

        def take_turn() -> None:
            if session.store.wait(readiness.ADDRESS, look, None) and not is_over():
                merger.take_turn(lambda entry: self._wants(session, merger, entry), _LOOK_SECONDS)

        def look() -> bool:
            return stop.is_set() or self._has_due_merge(session, merger) or is_over()

        def is_over() -> bool:
            return stop.is_set() or not (self._supervisors_left or self._unreported)

        while not is_over():
            retry_through_outage(session, stop, take_turn)

    def _wants(self, session: Session, merger: Merger, entry: Entry) -> bool:
        """Return whether this process should merge an approved task."""
        if any(each.task.name == entry.name for each in self._unreported[:]):
            return entry.queued
        if not (entry.queued and self._supervisors_left):
            return False
        if entry.is_deferred(Cause.PULL_REQUEST) or merger.can_merge_for_others(entry):
            return True
        return self._adopts(session, entry)

    def _adopts(self, session: Session, entry: Entry) -> bool:
        """Return whether the task merges by itself, and no other process is left to do that."""
        if not entry.merges_itself or entry.task.worker in self._agents:
            return entry.merges_itself
        rows = supervisor_rows.select(session.store, "agent_id = ?", (entry.task.worker,))
        return all(supervisor_rows.is_gone(session, each) for each in rows)

    def _has_due_merge(self, session: Session, merger: Merger) -> bool:
        """Report the outcomes that are known, and return whether it is time for a turn."""
        unreported, approved = self._unreported[:], entries.approved(session)
        is_halted = self._killed == len(self._agents) or all(
            controls.in_force(session.store, None, each) for each in self._agents
        )
        wanted = [entry for entry in approved if self._wants(session, merger, entry)]
        if not (is_halted or (self._drain and take.is_drained(session))):
            merger.retry_old_deferrals(wanted)
        due = [entry for entry in wanted if merger.is_due(entry)]
        if due:
            self._settled = None
        by_name = {entry.name: entry for entry in approved}
        for awaited in unreported:
            entry = by_name.get(awaited.task.name)
            outcome = merger.outcome(awaited, entry)
            if entry and not outcome and is_halted and not self._supervisors_left:
                outcome = Outcome(task=entry.task)  # The next `work` merges it.
            if outcome:
                self._report(session, awaited, outcome)
        if not due:
            self._settle(session, [e for e in approved if e in wanted or _is_stuck(session, e)])
        if not due or is_halted:
            return False
        self._watch(session, due)
        return True

    def _watch(self, session: Session, due: list[Entry]) -> None:
        """Report also on the tasks that this process is about to merge for an earlier worker."""
        known = {each.task.name for each in self._unreported[:]}
        for entry in due:
            if entry.name not in known and self._adopts(session, entry):
                self.hand_over(awaiting(session, entry.task))

    def _settle(self, session: Session, settled: list[Entry]) -> None:
        keys = frozenset(map(_key, settled))
        if keys != self._settled:
            self._settled = keys
            readiness.wake_workers(session.store)

    def _report(self, session: Session, awaited: Awaited, outcome: Outcome) -> None:
        with self._reporting:
            if awaited in self._unreported[:]:
                self._print(session, awaited, outcome)
                with self._lock:
                    self._unreported.remove(awaited)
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


def _key(entry: Entry) -> tuple[str, int]:
    return entry.name, entry.task.updated_at_ms


def _is_under_way(entry: Entry) -> bool:
    return entry.queued or entry.merges_itself


def _is_stuck(session: Session, entry: Entry) -> bool:
    """Return whether a task that this process does not merge is unlikely to be merged at all."""
    return entry.queued and (entry.deferral is not None or not entry.merges_itself)
