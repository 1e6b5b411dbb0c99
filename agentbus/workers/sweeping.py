"""Remove what killed processes, and merges on other hosts, have left on this host.

Each `work` and `review` does this while it runs, and once more before it exits.
"""

from __future__ import annotations

import time
from contextlib import suppress

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, BusyError, UnavailableError
from agentbus.tasks import task_rows
from agentbus.tasks.git import review_checkouts, scratch, worktrees
from agentbus.tasks.merging import aftermath, checks
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

_EVERY_SECONDS = 10.0
_OTHER_SWEEP_SECONDS = 60.0
_MERGE_LOCK_SECONDS = 2.0


class Sweeper:
    """No error of a sweep ends the work."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._swept_at = time.monotonic()
        self._seen: set[str] = set()
        """These tasks were merged, and not cleaned up, at the last sweep."""
        self._tried: set[str] = set()
        self._last_error: str | None = None

    def sweep_if_due(self) -> None:
        """Sweep every few seconds. Whoever has merged a task gets that long to clean up first."""
        if time.monotonic() - self._swept_at >= _EVERY_SECONDS:
            self._sweep(is_last=False)
            self._swept_at = time.monotonic()

    def finish(self) -> None:
        """Sweep for the last time."""
        self._sweep(is_last=True)

    def _sweep(self, *, is_last: bool) -> None:
        session = self._session
        try:
            with (
                suppress(UnavailableError),
                session.store.reconnecting(0),
                session.host_lock("sweep", _OTHER_SWEEP_SECONDS * is_last, "another clean-up"),
            ):
                merged = self._merged_tasks()
                due, self._seen = self._seen - self._tried, {task.name for task in merged}
                self._tried &= self._seen
                for task in (each for each in merged if is_last or each.name in due):
                    self._tried.add(task.name)  # A failure is not warned of again and again.
                    aftermath.clean_up(session, task)
                self._remove_checkouts(_MERGE_LOCK_SECONDS * is_last)
        except (AgentBusError, OSError) as error:
            if str(error) != self._last_error:
                session.warn(f"what a killed process has left could not be removed: {error}")
            self._last_error = str(error)

    def _merged_tasks(self) -> list[Task]:
        session = self._session
        found = task_rows.find_many(session, session.workspace.tasks_to_clean_up()).values()
        return [task for task in found if task.state == TaskState.COMPLETED]

    def _remove_checkouts(self, seconds: float) -> None:
        """Remove the checkouts of killed reviews, and those of killed merges if nobody merges."""
        session = self._session
        if (git := worktrees.find_repository(session)) is None:
            return
        with worktrees.registry_lock(session):  # git cannot list a worktree that is being added.
            of_reviews = review_checkouts.left_over(session, git)
            of_merges = scratch.left_over(session, git) or scratch.folders(session)
        review_checkouts.remove(session, git, of_reviews)
        if of_merges:
            with (
                suppress(BusyError),
                checks.merge_lock(session, seconds),
                worktrees.registry_lock(session),
            ):
                scratch.sweep(session, git)
