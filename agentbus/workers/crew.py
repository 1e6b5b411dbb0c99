"""Know which workers and reviewers are at work, to tell when `--drain` has nothing to wait for."""

from __future__ import annotations

from collections.abc import Sequence

from agentbus.bus.session import Session
from agentbus.tasks import controls, supervisor_rows
from agentbus.tasks.lifecycle import reviewing
from agentbus.tasks.queue import client_holds, take
from agentbus.tasks.supervisor_rows import Entry


class Crew:
    """A crew is the supervisors of one `work` or `review`. Their threads share it."""

    def __init__(self, workers: Sequence[str], reviewers: Sequence[str], *, drain: bool) -> None:
        self.agents = [*workers, *reviewers]
        self.drain = drain
        self._workers, self._reviewers = set(workers), set(reviewers)
        self._killed: set[str] = set()

    def leave(self, agent: str, *, killed: bool) -> None:
        """Count a supervisor as ended."""
        if killed:
            self._killed.add(agent)
        self._workers.discard(agent)
        self._reviewers.discard(agent)

    @property
    def has_left(self) -> bool:
        """Return whether all supervisors have ended."""
        return not (self._workers or self._reviewers)

    def is_halted(self, session: Session) -> bool:
        """Return whether all supervisors have been killed, or all are paused."""
        return len(self._killed) == len(self.agents) or all(
            controls.in_force(session.store, None, each) for each in self.agents
        )

    def has_reviewers(self, session: Session) -> bool:
        """Return whether this process or another will review what is handed in."""
        return bool(self._reviewers or self._others(session, reviews=True))

    def is_drained(self, session: Session) -> bool:
        """Return whether no attempt or review is to come. Call this in a snapshot.

        Workers wait for the reviewers of any process, which may send a task back or free the next
        one. Reviewers likewise wait for all workers.
        """
        if reviewing.any_running(session):
            return False
        if reviewing.any_waiting(session) and self.has_reviewers(session):
            return False
        others = self._others(session, reviews=False) if self._reviewers else []
        if any(each.task_id and each.reached == controls.RUNNING for each in others):
            return False
        return not (self._workers or others) or take.is_drained(session)

    def _others(self, session: Session, *, reviews: bool) -> list[Entry]:
        """Return the reviewers or the workers of other processes that can work."""
        found = supervisor_rows.present(session, reviews=reviews)
        return [
            each
            for each in found
            if each.agent_id not in self.agents
            and not (each.client and client_holds.needs_person(session, each.client))
        ]
