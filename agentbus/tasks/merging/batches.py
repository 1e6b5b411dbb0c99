"""Merge a batch of tasks with one check. If the check fails, find the task that breaks it.

The target moves only to a commit on which the check has passed, so a crash leaves it sound.
"""

from __future__ import annotations

from collections.abc import Sequence

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, RefusedError, UnavailableError
from agentbus.record import Record
from agentbus.settings import MERGE_RETRIES
from agentbus.system.shell import Outcome
from agentbus.tasks.git.building import Build, Builder
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.merging import checks, entries, verdicts
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.merging.target import Target, tasks_of
from agentbus.tasks.task import BranchTask

_BUILDS = 5  # If the target moves during the check, the merge is built and checked again.


class Failure(Record):
    """The check has failed on these tasks, or on the target alone if there are none."""

    batch: Sequence[Entry]
    target: Target
    check: str
    outcome: Outcome
    seq: int
    """The message with this seq records the failed check."""


class Refusal(Record):
    """These tasks could not be merged, for a reason that is not a failed check."""

    batch: Sequence[Entry]
    error: AgentBusError


class _Checked(Record):
    build: Build
    check: str
    tries: int
    seq: int


class Batches:
    """This class builds, checks and merges batches for one target, under the merge lock."""

    def __init__(self, session: Session, task: BranchTask, given_check: str | None) -> None:
        """Prepare to merge into the target of `task`, which need not be in any batch."""
        self._session, self._task, self._given = session, task, given_check
        self._unused: Target | None = None
        self.passed: str | None = None
        """The target was last moved to this commit, and no batch of several has failed since."""

    def target(self) -> Target:
        """Return the target as the next batch will find it."""
        self._unused = self._unused or Target(self._session, self._task)
        return self._unused

    def bisect(self, batch: Sequence[Entry]) -> Failure | Refusal | None:
        """Merge the tasks up to the first one that cannot be merged, and return why it cannot.

        The tasks after that one stay in the queue. So does a task that conflicts with an earlier
        one of the batch, since the earlier one may never be merged.
        """
        suspects, count = list(batch), len(batch)
        while suspects:
            problem = self.merge(suspects[:count])
            if problem and len(problem.batch) == 1:
                return problem
            if problem:
                self.passed = None
            suspects = list(problem.batch) if problem else suspects[count:]
            count = (len(suspects) + 1) // 2
        return None

    def merge(self, batch: Sequence[Entry]) -> Failure | Refusal | None:
        """Check the tasks together and merge them, or return why that has failed."""
        try:
            return self._merge(batch)
        except (UnavailableError, RemoteAwayError):
            raise
        except AgentBusError as error:
            return Refusal(batch=batch, error=error)

    def _merge(self, batch: Sequence[Entry]) -> Failure | None:
        session = self._session
        for _ in range(_BUILDS):
            target, self._unused = self.target(), None
            target.require_mergeable()
            with verdicts.still_approved(session, batch) as current:
                unmoved = target.with_approved_commit(entries.with_builds(session, current))
                batch = [entry for entry in unmoved if not target.complete_if_merged(entry)]
            if not batch:
                return None
            checked = self._check(target, batch)
            build, conflicts = checked.build, checked.build.conflicts
            with verdicts.still_approved(session, [e for e in batch if e.name in conflicts]) as now:
                for entry in now:
                    verdicts.conflicted(session, entry, conflicts[entry.name])
            batch = [entry for entry in batch if entry.name in build.commits]
            if not batch or build.failed_check:
                return _failure(target, batch, checked)
            with verdicts.still_approved(session, batch) as current:
                if len(target.with_approved_commit(current)) < len(batch):
                    return None  # The others are checked again, without the task that has left.
                if target.merge(batch, build.commits, _how(checked)):
                    self.passed = build.commits[batch[-1].name]
                    return None
        raise RefusedError(
            f"{self._task.target} moved during each of {_BUILDS} tries to merge {batch[0].name}",
            "Run the merge again when the branch is quiet.",
            code="target_moved",
        )

    def check_alone(self, target: Target) -> Failure | None:
        """Run the check on the target without any task, and return its failure if it fails."""
        return _failure(target, [], self._check(target, []))

    def _check(self, target: Target, batch: Sequence[Entry]) -> _Checked:
        """Build and check the batch. A retry gets a new checkout, without the last one's files."""
        session = self._session
        builder = Builder(session, target.git, self._task, target.base, target.settings)
        check, tries, seq = self._given or target.settings.check(), 0, 0
        names: list[list[str]] = []

        def announce(stacked: list[str]) -> None:
            checks.started(session, target.name, stacked)
            names.append(stacked)

        while True:
            build, tries = builder.build(tasks_of(batch), check, announce), tries + 1
            failed = build.failed_check
            session.require_locks()  # The next holder removes our checkout, which spoils a build.
            if names:
                seq = checks.ended(session, target.name, names.pop(), failed, is_retry=tries > 1)
            if not failed or tries > target.settings.get(MERGE_RETRIES):
                return _Checked(build=build, check=check, tries=tries, seq=seq)

    def send_back(self, failure: Failure) -> None:
        """Blame the one task of a failure. The caller knows that the target passes without it."""
        with verdicts.still_approved(self._session, failure.batch) as current:
            for entry in current:
                verdicts.check_failed(self._session, entry, failure.check, failure.outcome)

    def hold(self, failure: Failure, of_target: Outcome) -> None:
        """Keep the one task of a failure in the queue, since the target fails without it too."""
        name, base = failure.target.name, failure.target.base
        text = f"{name} fails by itself: the check (`{failure.check}`) {of_target.failure}"
        deferral = Deferral(cause=Cause.TARGET_RED, text=text, base=base, check_seq=failure.seq)
        with verdicts.still_approved(self._session, failure.batch) as current:
            for entry in current:
                verdicts.hold(self._session, entry, deferral, of_target.output)


def _failure(target: Target, batch: Sequence[Entry], checked: _Checked) -> Failure | None:
    if (outcome := checked.build.failed_check) is None:
        return None
    return Failure(
        batch=batch, target=target, check=checked.check, outcome=outcome, seq=checked.seq
    )


def _how(checked: _Checked) -> str:
    """Return the reason that a merged task shows."""
    if not checked.check:
        return "merged without a check"
    flaky = f" on try {checked.tries}, so it is flaky" if checked.tries > 1 else ""
    return f"the check (`{checked.check}`) passed{flaky}"
