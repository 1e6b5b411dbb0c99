"""Watch the targets of waiting tasks, without running git or asking the remote at every look."""

from __future__ import annotations

import time

from agentbus.bus.session import Session
from agentbus.errors import GitError, InputError, NotFoundError
from agentbus.record import Record
from agentbus.tasks.git import remote, worktrees
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.merging.entries import Entry
from agentbus.tasks.task import BranchTask

_LOCAL_SECONDS = 0.1
_SHORTEST_SECONDS, _LONGEST_SECONDS = 1, 60
_SHARE_OF_THE_WAIT = 10


class _Reading(Record):
    tip: str | None
    since: float
    """The target was first seen at this commit at this time."""
    valid_until: float
    is_away: bool = False


class TargetTips:
    """This class reads a remote's target less often the longer it has stood still."""

    def __init__(self, session: Session, *, warns: bool) -> None:
        """With `warns`, warn once if the remote cannot be reached."""
        self._session, self._warns = session, warns
        self._read: dict[str, _Reading] = {}
        self._commits: dict[str, bool] = {}

    def forget(self) -> None:
        """Read each target anew at the next look."""
        self._read.clear()
        self._commits.clear()

    def of(self, entry: Entry) -> str | None:
        """Return the last known commit of the task's target, or None if none is known."""
        task, now = entry.task, time.monotonic()
        if not isinstance(task, BranchTask):
            return None
        last = self._read.get(task.target, _Reading(tip=None, since=now, valid_until=0))
        if now < last.valid_until:
            return last.tip
        tip, is_local, is_away = last.tip, False, False
        try:
            tip, is_local = self._look_up(task)
        except RemoteAwayError as error:
            if self._warns:
                self._session.warn(f"{task.target} cannot be watched: {error.message}.")
            self._warns, is_away = False, True
        except (GitError, InputError, NotFoundError):
            pass  # The task's next turn reports it.
        since = last.since if tip == last.tip else now
        pause = min(max((now - since) / _SHARE_OF_THE_WAIT, _SHORTEST_SECONDS), _LONGEST_SECONDS)
        valid_until = time.monotonic() + (_LOCAL_SECONDS if is_local else pause)
        self._read[task.target] = _Reading(
            tip=tip, since=since, valid_until=valid_until, is_away=is_away
        )
        return tip

    def is_away(self, entry: Entry) -> bool:
        """Return whether the remote could not be reached at the last look for the task's target."""
        return any(read.is_away for name, read in self._read.items() if name == entry.task.target)

    def _look_up(self, task: BranchTask) -> tuple[str | None, bool]:
        """Return the commit that a merge would build on, and whether that needed no remote."""
        session = self._session
        git = worktrees.repository(session, task)
        if (origin := remote.of_target(session, git, task)) is None:
            return git.tip(task.target), True
        if remote.takes_requests(session, git, task):
            return origin.tip(task.target), False
        return worktrees.target_tip(session, git, task), False

    def has_commit_of(self, entry: Entry) -> bool:
        """Return whether this clone has the task's approved commit, or can fetch it."""
        session, task = self._session, entry.task
        if task.branch is None or task.commit is None:
            return True
        if task.commit not in self._commits:
            git = worktrees.find_repository(session, task.worktree)
            try:
                self._commits[task.commit] = git is not None and bool(
                    git.tip(task.branch) == task.commit
                    or remote.of(session, git)
                    or git.commit_of(task.commit)
                )
            except (GitError, InputError):
                return False
        return self._commits[task.commit]
