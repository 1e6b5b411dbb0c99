"""Decide which tasks of the merge queue are due, from what one command has tried already.

A new command knows nothing of earlier tries, so it tries each task again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from agentbus.bus.message import newest_seq
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError
from agentbus.record import Record
from agentbus.tasks.merging.entries import Approval, Cause, Entry
from agentbus.tasks.merging.target_tips import TargetTips
from agentbus.tasks.task import BranchTask

RETRY_MS = 600_000
"""A refused merge or a red target is tried again after this long. Each try runs the check."""


class _Refused(Record):
    error: AgentBusError
    awake_ms: int


class Schedule:
    """A schedule remembers why each task could not be merged, and notices when that may change."""

    def __init__(self, session: Session, overrides: str, *, unattended: bool) -> None:
        self._session, self._overrides, self._unattended = session, overrides, unattended
        self.tips = TargetTips(session, warns=unattended)
        self._refused: dict[Approval, _Refused] = {}
        self._not_merged_at: dict[Approval, str | None] = {}
        """For each task with an open pull request, this has the target's commit that lacks it."""
        self._held_at: dict[Approval, str | None] = {}
        """For each task that this command has held, this has the target's commit at that time."""
        self._holds_after = newest_seq(session.store)
        """A hold from before this seq is too old to be trusted."""
        self._revision = session.settings.revision()
        self._red_since_ms: int | None = None

    def is_due(self, entry: Entry) -> bool:
        """Return whether the task should be tried now."""
        if self.refusal_of(entry):
            return False
        if not entry.is_deferred(Cause.PULL_REQUEST):
            return not self.is_known_red(entry)
        tip = self.tips.of(entry)
        if self._unattended and self.tips.is_away(entry):
            return False  # `work --drain` must not wait for the remote only to look at a request.
        return self._not_merged_at.get(entry.approval, "") != tip

    def refusal_of(self, entry: Entry) -> AgentBusError | None:
        """Return the error with which this command has failed to merge the task, if it has."""
        refused = self._refused.get(entry.approval)
        return refused.error if refused else None

    def is_held(self, entry: Entry) -> bool:
        """Return whether the task waits for a red target, which has not moved since."""
        if not (entry.deferral and entry.is_deferred(Cause.TARGET_RED)):
            return False
        return self.tips.of(entry) in (entry.deferral.base, self._held_at.get(entry.approval, ""))

    def is_known_red(self, entry: Entry) -> bool:
        """Return whether the task is held, by a check like ours that has run since we began."""
        if not (entry.deferral and self.is_held(entry)):
            return False
        like_ours = entry.deferral.seq > self._holds_after and entry.overrides == self._overrides
        return like_ours or entry.approval in self._held_at

    def note_refusal(self, entry: Entry, error: AgentBusError) -> None:
        self._refused[entry.approval] = _Refused(
            error=error, awake_ms=self._session.clock.awake_ms()
        )

    def note_open_request(self, entry: Entry, tip: str | None) -> None:
        self._not_merged_at[entry.approval] = tip

    def note_hold(self, entry: Entry, tip: str | None) -> None:
        self._held_at[entry.approval] = tip

    def retry_old(self, wanted: Sequence[Entry], passes: Callable[[BranchTask], bool]) -> None:
        """Make the tasks due again whose obstacle may have gone without a move of their target.

        `passes` checks the target of a task by itself.
        """
        now, revision = self._session.clock.awake_ms(), self._session.settings.revision()
        is_edited, self._revision = revision != self._revision, revision
        self._refused = {
            approval: refused
            for approval, refused in self._refused.items()
            if now - refused.awake_ms < RETRY_MS and not is_edited
        }
        held = {e.task.target: e.task for e in wanted if self.is_known_red(e)}
        if is_edited:
            self._forget_holds()
        elif not held or self._red_since_ms is None:
            self._red_since_ms = now if held else None
        elif now - self._red_since_ms >= RETRY_MS:
            self._red_since_ms = None
            if any(passes(task) for task in held.values() if isinstance(task, BranchTask)):
                self._forget_holds()

    def _forget_holds(self) -> None:
        self._held_at.clear()
        self._holds_after, self._red_since_ms = newest_seq(self._session.store), None
