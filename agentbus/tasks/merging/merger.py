"""Take turns at the merge queue. In each turn, one process merges one batch for everybody."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain, islice

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, BusyError, GitError, InputError, UnavailableError
from agentbus.record import replace
from agentbus.settings import MERGE_BATCH, MERGE_CHECK
from agentbus.tasks import supervisor_rows, task_rows
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.git.target_settings import refuse_mistyped_check
from agentbus.tasks.merging import aftermath, checks, entries, outcomes, verdicts
from agentbus.tasks.merging.batches import Batches, Failure, Refusal
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.merging.outcomes import Awaited, Outcome
from agentbus.tasks.merging.schedule import Schedule
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task

Wants = Callable[[Entry], bool]


def require_valid_settings(session: Session, check: str | None) -> None:
    """Refuse an empty --check or a mistyped setting, so that a slip never merges unchecked work."""
    session.settings.check()  # A bad setting must fail now, not after the target has moved.
    if check is not None and not check.strip():
        raise InputError("the check is empty", "Give a command; `true` merges without a check.")
    if not (check or session.settings.get(MERGE_CHECK)):
        refuse_mistyped_check(session.settings.values(), session.workspace.config)


class Merger:
    """A merger takes the turns of one command."""

    def __init__(
        self, session: Session, given_check: str | None = None, *, unattended: bool = False
    ) -> None:
        """Pass `unattended` if nobody has asked the command for these merges, as with `work`."""
        self._session, self._given, self._unattended = session, given_check, unattended
        self.overrides = entries.overrides_of(given_check)
        self.schedule = Schedule(session, self.overrides, unattended=unattended)
        self._failed_together: object = None
        self._one_by_one = False

    def can_merge_for_others(self, entry: Entry) -> bool:
        """Return whether this process would merge a queued task as its requester would."""
        if not entry.queued or entry.overrides != self.overrides:
            return False
        return self.schedule.tips.has_commit_of(entry)

    def outcome(self, awaited: Awaited, entry: Entry | None) -> Outcome | None:
        """Return how a task's merge has ended, or None if it has not.

        `entry` is what `entries.approved` has for the task.
        """
        if found := outcomes.decided(self._session, awaited):
            return found
        if entry is None or self.schedule.is_due(entry):
            return None
        if (error := self.schedule.refusal_of(entry)) or not entry.deferral:
            return Outcome(task=entry.task, error=error)
        return outcomes.deferred(self._session, entry.task, entry.deferral)

    def take_turn(
        self,
        wants: Wants,
        seconds: float,
        *,
        awaits: Callable[[str], bool] = lambda name: False,
        on_lock: Callable[[], None] = lambda: None,
    ) -> bool:
        """Merge one batch, which starts with the oldest task that is wanted and due.

        Return False if another process has kept the merge lock for `seconds`. The merged tasks are
        cleaned up, apart from those that the caller `awaits` and cleans up itself.
        """
        session = self._session
        with ExitStack() as stack:
            try:
                stack.enter_context(checks.merge_lock(session, seconds))
            except BusyError:
                return False
            on_lock()
            checks.end_interrupted(session)
            self.schedule.tips.forget()
            merged, of_others = self._merge_batch(wants, awaits)
            self.schedule.tips.forget()
            if merged:
                aftermath.finish_under_lock(session, merged[-1])
        for task in of_others:
            aftermath.clean_up(session, task)
        return True

    def _merge_batch(
        self, wants: Wants, awaits: Callable[[str], bool]
    ) -> tuple[list[Task], list[Task]]:
        """Choose a batch and merge it. Return the completed tasks, and those not awaited."""
        session = self._session
        approved = entries.approved(session)
        due = [self._as_ours(e) for e in approved if wants(e) and self.schedule.is_due(e)]
        if not due:
            return [], []
        first = due[0].task
        due = [entry for entry in due if entry.task.target == first.target]
        queue = [entry for entry in approved if entry.task.target == first.target]
        awaited = {entry.name for entry in queue if awaits(entry.name)}
        self._end_dead_attempts(due)
        try:
            require_valid_settings(session, self._given)
            if isinstance(first, BranchTask):
                self._merge_branches(Batches(session, first, self._given), due, queue)
            else:
                verdicts.complete_without_branch(session, due[0], self._given)
        except UnavailableError:
            raise
        except RemoteAwayError as error:
            if self._unattended:
                raise
            for entry in due:
                self._refuse(entry, error)
        except AgentBusError as error:
            self._refuse(due[0], error)
        except OSError as error:
            self._refuse(due[0], GitError(f"{first.name} was not merged: {error}", "Merge again."))
        after = task_rows.find_many(session, [entry.name for entry in queue]).values()
        merged = [task for task in after if task.state == TaskState.COMPLETED]
        return merged, [task for task in merged if task.name not in awaited]

    def _as_ours(self, entry: Entry) -> Entry:
        """Return the entry with our overrides, and with the agent for whom we merge it."""
        for_others = entry.requester or entry.task.worker
        requester = for_others if self._unattended else self._session.agent
        return replace(entry, requester=requester, overrides=self.overrides)

    def _end_dead_attempts(self, due: Sequence[Entry]) -> None:
        """Take the tasks from the supervisors that have died or gone silent since handing in."""
        session = self._session
        for entry in due:
            row = supervisor_rows.of_task(session.store, entry.name)
            if row and (not entry.attended or supervisor_rows.is_dead(session, row)):
                why = "another supervisor took over"
                session.store.transact(partial(supervisor_rows.detach, session, entry.name, why))

    def _merge_branches(self, batches: Batches, due: list[Entry], queue: list[Entry]) -> None:
        """Merge tasks that are `due`, and fill their batch up from the `queue` of their target."""
        schedule = self.schedule
        tip = schedule.tips.of(due[0])
        if not (due := [entry for entry in due if not self._awaits_request(batches, entry, tip)]):
            return
        target = batches.target()
        size = 1 if target.by_request or self._one_by_one else target.settings.get(MERGE_BATCH)
        held = [e for e in queue if schedule.is_held(e) and e.overrides == self.overrides]
        is_red = any(map(schedule.is_known_red, held))
        longest = min(due, key=lambda entry: entry.task.updated_at_ms)
        if is_red:  # Only a task that mends the target can pass, and it is probably the newest.
            batch = due[-1:]
        elif verdicts.has_failed_before(self._session, longest):
            batch = [longest]  # Finding it in a batch again would take several more checks.
        else:
            batch = self._filled_up(due, queue, size)
        problem = batches.bisect(batch)
        # A refusal seldom depends on the task, so bisecting the next batch would be in vain.
        self._one_by_one = isinstance(problem, Refusal)
        if isinstance(problem, Refusal):
            self._refuse(problem.batch[0], problem.error)
        elif problem and self._hold_or_send_back(batches, problem, is_red=is_red):
            schedule.note_hold(problem.batch[0], tip)
            was_last = [entry.name for entry in due] == [problem.batch[0].name]
            self._try_together(batches, queue, [*held, *problem.batch] if was_last else [], size)

    def _filled_up(self, due: list[Entry], queue: list[Entry], size: int) -> list[Entry]:
        """Return up to `size` tasks that have never failed the check. Ours get a place first."""
        ours = {entry.name for entry in due}
        others = (each for each in queue if each.name not in ours and self._goes_along(each))
        fit = (e for e in chain(due, others) if not verdicts.has_failed_before(self._session, e))
        chosen = {entry.name: entry for entry in islice(fit, size)}
        return [chosen[entry.name] for entry in queue if entry.name in chosen]

    def _goes_along(self, entry: Entry) -> bool:
        """Return whether somebody else's task should join our batch."""
        is_released = entry.is_deferred(Cause.TARGET_RED) and not self.schedule.is_held(entry)
        is_ready = (entry.deferral is None or is_released) and not self.schedule.refusal_of(entry)
        return is_ready and self.can_merge_for_others(entry)

    def _awaits_request(self, batches: Batches, entry: Entry, tip: str | None) -> bool:
        """Return whether the task has a pull request. Complete it if that has been merged.

        After a change of strategy, only a `merge` that asks for the task goes past its request.
        """
        if not entry.is_deferred(Cause.PULL_REQUEST):
            return False
        target = batches.target()
        with verdicts.still_approved(self._session, [entry]) as current:
            if not current or target.complete_if_merged(entry):
                return True
        if waits := target.by_request or self._unattended:
            self.schedule.note_open_request(entry, tip)
        return waits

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
        if len(batch) > 1:
            tried = (batches.target().base, [entry.approval for entry in batch])
            if tried != self._failed_together and batches.merge(batch):
                self._failed_together = tried

    def _refuse(self, entry: Entry, error: AgentBusError) -> None:
        """Remember why the task cannot be merged, and record that if it changes the queue."""
        session = self._session
        session.require_locks()  # The next merger may have caused the error, by removing our files.
        self.schedule.note_refusal(entry, error)
        if isinstance(error, RemoteAwayError) and not entry.task.needs_review:
            return  # `run` tries again every few seconds.
        if isinstance(error, InputError) and self._unattended and not entry.outlasts_refusal:
            session.warn(f"{entry.name} is not merged: {error.message}.")
            return  # A slip in config.toml must not take the task out of the queue.

        def defer() -> None:
            for stored in entries.approved(session, entry.name):
                if stored.queued and not stored.is_deferred(Cause.PULL_REQUEST):
                    entries.defer(session, entry, Deferral(cause=Cause.REFUSED, text=error.message))

        session.store.transact(defer)

    def target_passes(self, task: BranchTask) -> bool:
        """Return whether the task's target passes the check now, as it may after an outage."""
        with suppress(AgentBusError, OSError), checks.merge_lock(self._session, 0):
            batches = Batches(self._session, task, self._given)
            return batches.check_alone(batches.target()) is None
        return False


def _needs_a_task(failure: Failure) -> bool:
    """Return whether the check is written for one task, and so cannot run on the target alone."""
    names = set(re.findall(r"\bAGENTBUS_TASKS?\b", failure.check))
    return names == {"AGENTBUS_TASK"} and failure.target.settings.get(MERGE_BATCH) == 1
