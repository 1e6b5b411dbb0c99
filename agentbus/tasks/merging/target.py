"""Compare approved tasks with their target, and move the target, here and on any remote."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import cast

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, InputError, NotFoundError, RefusedError
from agentbus.settings import GIT_REMOTE, MERGE, MERGE_STRATEGY
from agentbus.system.git import readable
from agentbus.tasks.git import (
    inspection,
    lost_work,
    merged_work,
    remote,
    request_log,
    rewritten,
    worktrees,
)
from agentbus.tasks.git.advancing import advance
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.merging import entries, history_commits, pull_requests, verdicts
from agentbus.tasks.merging.entries import Cause, Deferral, Entry
from agentbus.tasks.task import REQUEST_NOTE, BranchTask


def tasks_of(batch: Sequence[Entry]) -> list[BranchTask]:
    """Return the tasks of entries that are known to have branches."""
    return [cast(BranchTask, entry.task) for entry in batch]


class Target:
    """This is the target of `task` at its present commit, `base`, with the settings that it has."""

    def __init__(self, session: Session, task: BranchTask) -> None:
        self._session, self.task, self.name = session, task, task.target
        self.git = git = worktrees.repository(session, task)
        self._remote = remote.of_target(session, git, task)
        self.base = worktrees.target_tip(session, git, task)
        self.settings = TargetSettings(session, git, task, self.base)
        self.by_request = remote.takes_requests(session, git, task, self.settings)
        """Tasks reach the target through pull requests."""
        if self.by_request:
            self.base = self._remote_tip()

    def _remote_tip(self) -> str:
        if self._remote is None:
            raise InputError(
                f"{self.name} takes pull requests, but no remote is set",
                f'Set {GIT_REMOTE.key} = "origin" in {self._session.workspace.config}.',
                code="bad_setting",
            )
        if tip := self._remote.tip(self.name):
            return tip
        raise NotFoundError(
            f"the remote {self._remote.name} has no branch {self.name} to open a pull request for",
            f"Push it with `git push {self._remote.name} {self.name}`, then merge again.",
        )

    def require_mergeable(self) -> None:
        """Refuse a target that no task can be merged into, before any check has run."""
        self.git.require_writable(f"merging {self.task.name}")
        ours = self.git.tip(self.name)
        if self.by_request:
            pull_requests.require_usable(self._session, self.settings)
        elif ours and ours != self.base and not self.git.contains(self.base, ours):
            if history_commits.withdraw(self._session, self.name, ours, self.base):
                return
            raise RefusedError(
                f"{self.name} has diverged from the remote's",
                "Bring them together with `git pull --rebase`, and merge again.",
                code="target_diverged",
            )

    def with_approved_commit(self, batch: Sequence[Entry]) -> list[Entry]:
        """Return the entries whose branch has not moved on, and send the others back."""
        session, git, tasks = self._session, self.git, tasks_of(batch)
        origin = remote.of(session, git)
        shared = origin.tips([task.branch for task in tasks]) if origin else {}
        unmoved = []
        for entry, task in zip(batch, tasks, strict=True):
            tip = ours = git.tip(task.branch)
            # Ours may be left from before another host took over.
            if (theirs := shared.get(task.branch)) and not (tip and git.contains(tip, theirs)):
                tip = theirs
            if task.commit is None or (task.commit != ours and not git.commit_of(task.commit)):
                raise NotFoundError(
                    f"the approved commit of {task.name} is not in this clone",
                    "Merge on the host where it was made, or set git.remote and run `done` there "
                    "again.",
                )
            if tip is None or tip == task.commit:
                unmoved.append(entry)
            elif marked := inspection.committed_conflicts(git, self.base, tip):
                verdicts.conflicted(session, entry, [readable(each) for each in marked])
            else:
                verdicts.review_again(session, entry, tip)
        return unmoved

    def complete_if_merged(self, entry: Entry) -> bool:
        """Complete a task that a killed merge, a person or a forge has merged already.

        Return whether the target has the task's work.
        """
        git, (task,) = self.git, tasks_of([entry])
        how = f"{self.name} had its work already, so no check ran"
        if self.by_request or entry.is_deferred(Cause.PULL_REQUEST):
            found = self._merged_by_forge(entry)
            how = "its pull request was merged" if entry.is_deferred(Cause.PULL_REQUEST) else how
        else:
            found = next((each for each in entry.built if git.contains(self.base, each)), None)
            how = "an interrupted merge had merged it already" if found else how
        if not (task.commit and (found or git.contains(self.base, task.commit))):
            return False
        # With a remote, the task is merged only once the remote's target has it.
        if self._remote and not self._move([task], self.base):
            return False
        self._complete([entry], {entry.name: found or self._merge_of(task.commit)}, how)
        return True

    def _merged_by_forge(self, entry: Entry) -> str | None:
        """Return the commit that has brought the task's work in, or None.

        A commit from before the request is somebody else's, so it counts only while the work stays.
        """
        session, git, (task,) = self._session, self.git, tasks_of([entry])
        if not (found := merged_work.find(session, git, task, self.base)):
            return None
        if entry.deferral and entry.deferral.base and entry.is_deferred(Cause.PULL_REQUEST):
            is_ours = not git.contains(entry.deferral.base, found)
        else:
            is_ours = request_log.of_task(session, task).status not in (None, request_log.FAILED)
        return found if is_ours or merged_work.stays(git, task, self.base) else None

    def _complete(
        self, batch: Sequence[Entry], commits: Mapping[str, str | None], how: str
    ) -> None:
        """Complete merged tasks. If their target has a pull request, that now lacks their work."""
        session, tip = self._session, self.git.tip(self.name)
        outdated = [
            each
            for each in entries.approved(session)
            if each.task.branch == self.name
            and each.task.awaits_request
            and each.task.commit != tip
        ]

        def record(current: Sequence[Entry]) -> None:
            for entry in batch:
                verdicts.complete(session, entry, commits[entry.name], how)
            for entry in current:
                verdicts.review_again(session, entry, tip or self.base)

        with verdicts.still_approved(session, outdated) as current:
            session.store.transact(partial(record, current))

    def _merge_of(self, commit: str) -> str | None:
        """Return the merge commit that brought `commit` into the target, if there is one."""
        listing = self.git.run("rev-list", "--merges", "--parents", f"{commit}..{self.base}")
        parents = (line.split() for line in listing.splitlines())
        return next((made for made, _, *merged in parents if commit in merged), None)

    def merge(self, batch: Sequence[Entry], commits: Mapping[str, str], how: str) -> bool:
        """Put checked work on the target and complete its tasks, or open its pull request.

        Return False if the target is no longer at `base`.
        """
        session, tasks = self._session, tasks_of(batch)
        if self.by_request:
            self._open_request(batch[0], commits[batch[0].name])
            return True
        if self.settings.get(MERGE_STRATEGY) != MERGE:

            def record_builds() -> None:
                line = pairwise([self.base, *(commits[entry.name] for entry in batch)])
                for entry, (before, after) in zip(batch, line, strict=True):
                    entries.record_build(session, entry, before, after)

            session.store.transact(record_builds, synced=True)
        if not self._move(tasks, commits[batch[-1].name]):
            return False
        self._complete(batch, commits, how)
        return True

    def _open_request(self, entry: Entry, checked: str) -> None:
        """Open a task's pull request, if the forge would merge it into the files of `checked`.

        It may not if the task builds on another that was squashed or rebased, since the forge knows
        nothing of those copies. The task's next `done` leaves the originals out.
        """
        session, git, (task,) = self._session, self.git, tasks_of([entry])
        if task.commit and rewritten.beneath(session, git, task, task.commit, self.base).parents:
            plain = lost_work.merge_in_memory(git, self.base, task.commit)
            if plain and (files := plain.conflicts | lost_work.differing(git, plain.tree, checked)):
                verdicts.conflicted(session, entry, sorted(map(readable, files)))
                return
        url = pull_requests.open_once(session, git, task, self.settings)
        text = REQUEST_NOTE + (f": {url}" if url else "")
        deferral = Deferral(cause=Cause.PULL_REQUEST, text=text, base=self.base)
        session.store.transact(lambda: entries.defer(session, entry, deferral))

    def _move(self, tasks: Sequence[BranchTask], merged: str) -> bool:
        """Move the target to `merged`, and return False if somebody else has moved it.

        With a remote, its target is the one that counts. Ours follows if it can.
        """
        session, git = self._session, self.git
        if self._remote is None:
            return advance(session, git, tasks, self.base, merged)
        session.require_locks()
        if not (self.by_request or self._remote.advance(self.name, merged)):
            return False
        if self.by_request:  # Otherwise git would report our target as ahead of the remote's.
            git.attempt(
                "fetch", "-q", "--no-tags", "--no-write-fetch-head", self._remote.name, self.name
            )
        try:
            ours = git.tip(self.name)
            if ours and ours != merged and git.contains(merged, ours):
                advance(session, git, tasks, ours, merged)
            elif ours and not git.contains(ours, merged):
                session.warn(
                    f"your {self.name} has diverged from the remote's, and stays as it is."
                )
        except AgentBusError as error:
            session.warn(
                f"{tasks[-1].name} is pushed, but this clone needs a `git pull`: {error.message}."
            )
        return True
