"""Watch the targets of waiting tasks, without asking the remote at every look."""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.errors import GitError, NotFoundError
from agentbus.tasks.git import remote, worktrees
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.merging.entries import Cause, Entry
from agentbus.tasks.task import BranchTask

_SHORTEST_MS, _LONGEST_MS = 1000, 60_000
_SHARE_OF_THE_WAIT = 10


class TargetTips:
    """This class reads a remote's target less often the longer it has stood still."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._read: dict[tuple[str, bool], tuple[str | None, int, int]] = {}
        """For each target, this has its commit, when that was first seen, and when last."""
        self._commits: dict[str, bool] = {}

    def forget(self) -> None:
        """Read each target anew at the next look."""
        self._read.clear()
        self._commits.clear()

    def of(self, entry: Entry) -> str | None:
        """Return the commit of the task's target, or None if it cannot be found."""
        session, task = self._session, entry.task
        if not isinstance(task, BranchTask):
            return None
        key, now = (task.target, entry.is_deferred(Cause.PULL_REQUEST)), session.clock.awake_ms()
        known, first, last = self._read.get(key, (None, now, None))
        pause = min(max((now - first) / _SHARE_OF_THE_WAIT, _SHORTEST_MS), _LONGEST_MS)
        if last is not None and now - last < pause:
            return known
        try:
            git = worktrees.repository(session, task)
            if (origin := remote.of_target(session, git, task.target)) is None:
                return git.tip(task.target)
            tip = origin.tip(task.target) if key[1] else worktrees.target_tip(session, git, task)
        except RemoteAwayError:
            if last is None:
                raise
            tip = known
        except (GitError, NotFoundError):
            tip = None
        self._read[key] = (tip, first if tip == known else now, now)
        return tip

    def has_commit_of(self, entry: Entry) -> bool:
        """Return whether this clone has the task's approved commit, or can fetch it."""
        session, task = self._session, entry.task
        if task.branch is None or task.commit is None:
            return True
        if task.commit not in self._commits:
            git = worktrees.find_repository(session, task.worktree)
            self._commits[task.commit] = git is not None and bool(
                git.tip(task.branch) == task.commit
                or remote.of(session, git)
                or git.commit_of(task.commit)
            )
        return self._commits[task.commit]
