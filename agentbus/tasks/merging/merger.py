"""Take turns at the merge queue. In each turn, one process merges one batch for everybody."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import chain, islice

from agentbus.bus.message import newest_seq
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, BusyError, GitError, InputError, UnavailableError
from agentbus.record import Record, replace
from agentbus.settings import MERGE_BATCH, MERGE_CHECK
from agentbus.store.base import StillHeld
from agentbus.tasks import supervisor_rows, task_rows
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.git.target_settings import refuse_mistyped_check
from agentbus.tasks.merging import aftermath, checks, entries, outcomes, verdicts
from agentbus.tasks.merging.batches import Batches, Failure, Refusal
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.merging.outcomes import Awaited, Outcome
from agentbus.tasks.merging.target_tips import TargetTips
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task

RETRY_MS = 600_000
"""A refused merge or a red target is tried again after this long. Each try runs the check."""

_RECENT_MS = 60_000
"""A task that fails a second time is blamed at once if its target has passed this recently."""

Wants = Callable[[Entry], bool]


class _Refused(Record):
    approved_at_ms: int
    error: AgentBusError
    awake_ms: int


def _needs_a_task(failure: Failure) -> bool:
    """Return whether the check is written for one task, and so cannot run on the target alone."""
    names = set(re.findall(r"\bAGENTBUS_TASKS?\b", failure.check))
    return names == {"AGENTBUS_TASK"} and failure.target.settings.get(MERGE_BATCH) == 1


def require_valid_settings(session: Session, check: str | None) -> None:
    """Refuse an empty --check or a mistyped setting, so that a slip never merges unchecked work."""
    session.settings.check()  # A bad setting must fail now, not after the target has moved.
    if check is not None and not check.strip():
        raise InputError("the check is empty", "Give a command; `true` merges without a check.")
    if not (check or session.settings.get(MERGE_CHECK)):
        refuse_mistyped_check(session.settings.values(), session.workspace.config)


class Merger:
    """A merger acts for one command, and remembers what that command has tried already.

    A new command therefore tries each task again, whatever has deferred it before.
    """

    def __init__(self, session: Session, given_check: str | None = None) -> None:
        self._session, self._given = session, given_check
        self.overrides = entries.overrides_of(given_check)
        self.tips = TargetTips(session)
        self._refused: dict[str, _Refused] = {}
        self._not_merged_at: dict[str, str | None] = {}
        """For each task with an open pull request, this has the target's commit that lacks it."""
        self._failed_together: list[object] = []
        self._cleaned: set[str] = set()
        self._one_by_one = self._has_warned = False
        self._last_pass: tuple[str | None, int] = None, 0
        """This is the last turn's `Batches.passed`, with the time at which it was first seen."""
        self._forget_holds()

    def _forget_holds(self) -> None:
        session = self._session
        self._holds_after, self._revision = newest_seq(session.store), session.settings.revision()
        self._red_since_ms: int | None = None

    def is_due(self, entry: Entry) -> bool:
        """Return whether this merger should try the task now."""
        if self._refusal_of(entry):
            return False
        if entry.is_deferred(Cause.PULL_REQUEST):
            return self._may_be_merged(entry)
        return not (self.is_held(entry) and self._is_held_lately(entry))

    def _may_be_merged(self, entry: Entry) -> bool:
        """Return whether the remote's target has moved since our last look for the task."""
        try:
            return self._not_merged_at.get(entry.name, "") != self.tips.of(entry)
        except RemoteAwayError as error:
            if not self._session.caller.supervises:
                raise
            if not self._has_warned:  # `work --drain` must not wait for the remote just to look.
                self._session.warn(f"open pull requests cannot be looked at: {error.message}.")
            self._has_warned = True
            return False

    def _refusal_of(self, entry: Entry) -> AgentBusError | None:
        refused = self._refused.get(entry.name)
        current = refused and refused.approved_at_ms == entry.task.updated_at_ms
        return refused.error if refused and current else None

    def is_held(self, entry: Entry) -> bool:
        """Return whether the task waits for a red target, which has not moved since."""
        deferral = entry.deferral if entry.is_deferred(Cause.TARGET_RED) else None
        return deferral is not None and deferral.base == self.tips.of(entry)

    def _is_held_lately(self, entry: Entry) -> bool:
        lately = entry.deferral is not None and entry.deferral.seq > self._holds_after
        return lately and entry.overrides == self.overrides

    def can_merge_for_others(self, entry: Entry) -> bool:
        """Return whether this process would merge a queued task as its requester would."""
        if not entry.queued or entry.overrides != self.overrides:
            return False
        return self.tips.has_commit_of(entry)

    def outcome(self, awaited: Awaited, entry: Entry | None) -> Outcome | None:
        """Return how a task's merge has ended, or None if it has not.

        `entry` is what `entries.approved` has for the task. A merged task is cleaned up.
        """
        session = self._session
        if found := outcomes.decided(session, awaited):
            if found.error is None and found.task.name not in self._cleaned:
                found = Outcome(task=aftermath.clean_up(session, found.task))
            self._cleaned.discard(found.task.name)
            return found
        if entry is None or self.is_due(entry):
            return None
        if (error := self._refusal_of(entry)) or not entry.deferral:
            return Outcome(task=entry.task, error=error)
        return outcomes.deferred(session, entry.task, entry.deferral)

    def take_turn(self, wants: Wants, seconds: float) -> bool:
        """Merge one batch, which starts with the oldest task that is wanted and due.

        Return False if another process has kept the merge lock for `seconds`.
        """
        session = self._session
        with ExitStack() as stack:
            try:
                held = stack.enter_context(checks.merge_lock(session, seconds))
            except BusyError:
                return False
            checks.end_interrupted(session)
            self.tips.forget()
            merged = self._merge_batch(wants, held)
            self.tips.forget()
            if merged:
                aftermath.finish_under_lock(session, merged[-1])
        for task in merged:
            aftermath.clean_up(session, task)
            self._cleaned.add(task.name)
        return True

    def _merge_batch(self, wants: Wants, held: StillHeld) -> list[Task]:
        """Choose a batch and merge it. Return the tasks that are COMPLETED afterwards."""
        session = self._session
        approved = entries.approved(session)
        due = [self._as_ours(each) for each in approved if wants(each) and self.is_due(each)]
        if not due:
            return []
        first = due[0].task
        due = [entry for entry in due if entry.task.target == first.target]
        queue = [entry for entry in approved if entry.task.target == first.target]
        self._end_dead_attempts(due)
        try:
            require_valid_settings(session, self._given)
            if isinstance(first, BranchTask):
                batches = Batches(session, first, self._given, held)
                self._merge_branches(batches, due, queue)
                if batches.passed != self._last_pass[0]:
                    self._last_pass = batches.passed, session.clock.awake_ms()
            else:
                wanted = self._given or session.settings.get(MERGE_CHECK)
                with verdicts.still_approved(session, due[:1]) as current:
                    for entry in current:
                        how = wanted and "no branch, so no check ran"
                        verdicts.complete(session, entry, None, how)
        except (UnavailableError, RemoteAwayError):
            raise
        except AgentBusError as error:
            self._refuse(due[0], error)
        except OSError as error:
            self._refuse(due[0], GitError(f"{first.name} was not merged: {error}", "Merge again."))
        after = task_rows.find_many(session, [entry.name for entry in queue]).values()
        return [task for task in after if task.state == TaskState.COMPLETED]

    def _as_ours(self, entry: Entry) -> Entry:
        """Return the entry with our overrides, and with the caller as requester if it has none."""
        supervises = self._session.caller.supervises
        requester = (entry.requester if supervises else None) or (
            entry.task.worker if supervises else self._session.agent
        )
        return replace(entry, requester=requester, overrides=self.overrides)

    def _end_dead_attempts(self, due: Sequence[Entry]) -> None:
        """Take the tasks from the supervisors that have lost their leases since handing them in."""
        session = self._session
        for entry in due:
            if not entry.attended and supervisor_rows.of_task(session.store, entry.name):
                with session.store.transaction():
                    supervisor_rows.detach(session, entry.name, "another supervisor took over")

    def _merge_branches(self, batches: Batches, due: list[Entry], queue: list[Entry]) -> None:
        """Merge tasks that are `due`, and fill their batch up from the `queue` of their target."""
        target = batches.target()
        if not (due := [entry for entry in due if not self._awaits_request(batches, entry)]):
            return
        alone = target.by_request or self._one_by_one
        size = 1 if alone else target.settings.get(MERGE_BATCH)
        held = [e for e in queue if self.is_held(e) and e.overrides == self.overrides]
        is_red = any(map(self._is_held_lately, held))
        longest = min(due, key=lambda entry: entry.task.updated_at_ms)
        if is_red:  # Only a task that mends the target can pass, and it is probably the newest.
            batch = due[-1:]
        elif verdicts.has_failed_before(self._session, longest):
            # It may well fail again, and finding it in a batch would take several more checks.
            batch, batches.passed = [longest], self._recent_pass()
        else:
            batch = self._filled_up(due, queue, size)
        problem = batches.bisect(batch)
        # A refusal seldom depends on the task, so bisecting the next batch would be in vain.
        self._one_by_one = isinstance(problem, Refusal)
        if isinstance(problem, Refusal):
            self._refuse(problem.batch[0], problem.error)
        elif problem and self._hold_or_send_back(batches, problem, is_red=is_red):
            was_last = [entry.name for entry in due] == [problem.batch[0].name]
            self._try_together(batches, queue, [*held, *problem.batch] if was_last else [], size)

    def _filled_up(self, due: list[Entry], queue: list[Entry], size: int) -> list[Entry]:
        """Return up to `size` tasks that have never failed the check. Ours get a place first."""
        ours = {entry.name for entry in due}
        others = (each for each in queue if each.name not in ours and self._goes_along(each))
        fit = (e for e in chain(due, others) if not verdicts.has_failed_before(self._session, e))
        chosen = {entry.name: entry for entry in islice(fit, size)}
        return [chosen[entry.name] for entry in queue if entry.name in chosen]

    def _recent_pass(self) -> str | None:
        commit, awake_ms = self._last_pass
        return commit if self._session.clock.awake_ms() - awake_ms < _RECENT_MS else None

    def _awaits_request(self, batches: Batches, entry: Entry) -> bool:
        """Return whether the task has a pull request. Complete it if that has been merged."""
        if not entry.is_deferred(Cause.PULL_REQUEST):
            return False
        target = batches.target()
        with verdicts.still_approved(self._session, [entry]) as current:
            if current and not target.complete_if_merged(entry):
                self._not_merged_at[entry.name] = self.tips.of(entry) if target.by_request else ""
                return target.by_request
        return True

    def _goes_along(self, entry: Entry) -> bool:
        """Return whether somebody else's task should join our batch."""
        waits = entry.deferral and (self.is_held(entry) or not entry.is_deferred(Cause.TARGET_RED))
        return not (waits or self._refusal_of(entry)) and self.can_merge_for_others(entry)

    def _hold_or_send_back(self, batches: Batches, failure: Failure, *, is_red: bool) -> bool:
        """Blame a task only if the target passes without it. Return whether the task is held."""
        try:
            of_target = failure if is_red else None
            if not (is_red or batches.passed == failure.target.base or _needs_a_task(failure)):
                of_target = batches.check_alone(failure.target)
        except (UnavailableError, RemoteAwayError):
            raise
        except AgentBusError as error:
            self._refuse(failure.batch[0], error)
            return False
        if of_target is None:
            batches.send_back(failure)
            return False
        batches.hold(failure, of_target.outcome)
        return True

    def _try_together(
        self, batches: Batches, queue: list[Entry], held: list[Entry], size: int
    ) -> None:
        """Check the newest held tasks together, since each may mend only a part of the target."""
        by_name = {entry.name: entry for entry in held}
        batch = [by_name[entry.name] for entry in queue if entry.name in by_name][-size:]
        tried = (batches.target().base, [entry.task.commit for entry in batch])
        if len(batch) > 1 and tried not in self._failed_together and batches.merge(batch):
            self._failed_together = [tried]

    def _refuse(self, entry: Entry, error: AgentBusError) -> None:
        """Remember why the task cannot be merged. If it is in the queue, record that too."""
        session = self._session
        self._refused[entry.name] = _Refused(
            approved_at_ms=entry.task.updated_at_ms, error=error, awake_ms=session.clock.awake_ms()
        )
        with session.store.transaction():
            for stored in (each for each in entries.approved(session) if each.name == entry.name):
                if stored.queued and not stored.is_deferred(Cause.PULL_REQUEST):
                    entries.defer(session, entry, Deferral(cause=Cause.REFUSED, text=error.message))

    def retry_old_deferrals(self, wanted: Sequence[Entry]) -> None:
        """Make the tasks due again whose obstacle may have gone without a move of their target."""
        session, now = self._session, self._session.clock.awake_ms()
        self._refused = {n: r for n, r in self._refused.items() if now - r.awake_ms < RETRY_MS}
        self._cleaned &= {entry.name for entry in wanted}
        held = {e.task.target: e.task for e in wanted if self.is_held(e)}
        if not held or session.settings.revision() != self._revision:
            self._forget_holds()
        elif self._red_since_ms is None:
            self._red_since_ms = now
        elif now - self._red_since_ms >= RETRY_MS:
            self._red_since_ms = None
            if any(self._passes(task) for task in held.values() if isinstance(task, BranchTask)):
                self._forget_holds()

    def _passes(self, task: BranchTask) -> bool:
        """Return whether the task's target passes the check now, as it may after an outage."""
        with suppress(AgentBusError), checks.merge_lock(self._session, 0) as held:
            batches = Batches(self._session, task, self._given, held)
            return batches.check_alone(batches.target()) is None
        return False
