"""Commit the work in a task's worktree. Every such commit of agentbus's is made here.

Each goes through `git commit`, so the repository's hooks and its signing apply.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

from agentbus.bus.session import Session, transactional
from agentbus.errors import ConflictError, some_of
from agentbus.settings import COMMIT_MESSAGE
from agentbus.system import commit_text
from agentbus.system.git import GITLINK, Git, readable
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.git import changes, conflicts, messages, submodules
from agentbus.tasks.git.changes import Change
from agentbus.tasks.git.conflicts import WriteTimes
from agentbus.tasks.git.staging import Suspects, stage_work, uncommitted
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask

_TRIES = 4  # One formatter after another may each change files, and refuse the commit for that.


class Committer:
    """A committer makes the commits in one worktree of a task, whose target is at `target`."""

    def __init__(
        self, session: Session, main: Git, git: Git, task: BranchTask, target: str
    ) -> None:
        self.session, self.main, self.git, self.task, self.target = session, main, git, task, target
        self.suspects = Suspects()
        self.doubts: list[str] = []
        """These are further reasons for a review that have come up."""

    @cached_property
    def settings(self) -> TargetSettings:
        return TargetSettings(self.session, self.main, self.task, self.target)

    @cached_property
    def env(self) -> dict[str, str]:
        """Return the variables for a commit. The hook that guards reservations reads the name."""
        return self.git.identity | {"AGENTBUS_AGENT": self.task.inbox}

    @cached_property
    def others(self) -> list[Git]:
        """Return the checkouts from which this worktree can get the commits of submodules."""
        return submodules.sources(self.session, self.main, self.task)

    def message(self, action: str, detail: str = "") -> str:
        """Return the message of a commit that does `action`."""
        template, name = self.settings.get(COMMIT_MESSAGE), self.task.name
        return commit_text.subject(template, name, f"{action} {name}", detail)

    def doubt(self, reason: str) -> None:
        """Make the task need a review, for a reason that may no longer show afterwards."""
        self.doubts.append(reason)
        require_review(self.session, self.task, [reason])

    def uncommitted(self, besides: Collection[str] = ()) -> list[Change]:
        """Return the uncommitted work, after tidying the submodules that git has left behind."""
        found = uncommitted(self.git, besides)
        if any(each.moved or each.path[-1] == "/" for each in found):
            removed = submodules.remove_orphans(self.git, found, self.target)
            if submodules.catch_up(self.git, found, self.others) or removed:
                return uncommitted(self.git, besides)
        return found

    def commit_leftovers(self, earlier: WriteTimes, only: Collection[str] | None = None) -> None:
        """Commit what is uncommitted, or else `only` those paths, and note the suspects.

        During a rebase the files are only staged. `earlier` is for `conflicts.unresolved`.
        """
        since = self.git.differences("--no-renames", f"{self.target}...HEAD")
        links = submodules.undeclared(self.git, since)
        # A hook that passes may still have rewritten files, which takes a second commit.
        if self._commit_in(self.git, "", earlier, only, links):
            self._commit_in(self.git, "", earlier, only, [])

    def commit_tracked(self, *message: str) -> None:
        """Commit all edits of tracked files, with those that a hook makes meanwhile."""
        git = self.git

        def stage() -> None:
            found = changes.find(git)
            changes.stage(git, [e for e in found if not e.untracked and e.mode != GITLINK])

        for _ in range(2):  # A hook that passes may still have rewritten files.
            stage()
            self._commit(git, message, stage)

    def _commit_in(
        self,
        git: Git,
        prefix: str,
        earlier: WriteTimes,
        only: Collection[str] | None,
        links: Sequence[str],
    ) -> bool:
        """Commit in the worktree or in its submodule `prefix`. Return whether that was needed."""

        def look() -> list[Change]:
            found = uncommitted(git) if prefix else self.uncommitted(self.suspects.left_out)
            return [each for each in found if only is None or each.path in only]

        def stage(found: list[Change], links: Sequence[str] = ()) -> None:
            known = ["HEAD", "MERGE_HEAD", "REBASE_HEAD", "CHERRY_PICK_HEAD", self.target]
            self._note(stage_work(git, found, known=known, links=links), prefix)
            if marked := conflicts.staged_markers(git, None if prefix else self.target):
                raise _unresolved(marked, prefix, f" {conflicts.FOR_A_SAMPLE}")

        found = look()
        if not (found or links or git.has("MERGE_HEAD")):
            return False
        if files := conflicts.unresolved(git, found, earlier):
            raise _unresolved(files, prefix)
        names = submodules.declared(git)
        inner = [each.path for each in found if each.dirty and each.path in names]
        for path in inner:
            self._commit_in(git.below(path), f"{prefix}{path}/", {}, None, ())
        stage(look() if inner else found, links)
        if git.rebasing():
            return False
        message = self.message("work on", self.task.description)
        self._commit(git, ("-m", message), lambda: stage(look()), self._hooks_for(prefix))
        return True

    def _hooks_for(self, prefix: str) -> list[str]:
        """Return the options that give a submodule the hooks of the main checkout's clone."""
        twin = self.main.below(prefix)
        if not (prefix and submodules.is_populated(twin)):
            return []
        return ["-c", f"core.hooksPath={twin.internal_path('hooks')}"]

    def _commit(
        self,
        git: Git,
        message: Sequence[str],
        stage_again: Callable[[], None],
        options: Sequence[str] = (),
    ) -> None:
        """Commit the index, and try again for as long as a refusing hook changes what is in it."""
        tree = git.run("write-tree")
        for tries_left in reversed(range(_TRIES)):
            if tree == git.run("rev-parse", "HEAD^{tree}") and not git.has("MERGE_HEAD"):
                return
            # git may be configured to overlook a submodule, and would then see nothing to commit.
            command = ("commit", "--quiet", "--allow-empty", *message)
            result = git.attempt(*options, *command, env=self.env)
            if result.ok:
                return
            if result.status < 0 or not tries_left:
                break
            stage_again()
            if tree == (tree := git.run("write-tree")):
                if message[0] != "-m" or message[1] == (other := self.accepted(git, message[1])):
                    break
                message = ("-m", other)
        raise git.failure("commit", result)

    def accepted(self, git: Git, message: str) -> str:
        """Return the message, or a plainer one if the commit-msg hook accepts only that."""
        task = self.task
        plain = commit_text.subject("{summary}", task.name, task.name, task.description)
        if git.has("MERGE_HEAD"):
            plain = f"Merge {task.target} into {task.branch}"
        return messages.accepted(git, self.settings, [message, plain], self.env)[0]

    def _note(self, found: Suspects, prefix: str) -> None:
        """Remember the suspects, and require a review before any of them is committed."""
        self.suspects = self.suspects.together_with(found, prefix)
        if found.reasons:
            require_review(self.session, self.task, self.suspects.reasons)


@transactional
def require_review(session: Session, task: BranchTask, reasons: Sequence[str]) -> None:
    """Make the task need a review, for these reasons."""
    transitions.require_review(session, task_rows.reload(session, task), "; ".join(reasons))


def _unresolved(files: list[str], prefix: str, advice: str = "") -> ConflictError:
    names = [readable(prefix + each) for each in files]
    return ConflictError(
        f"the conflicts in {some_of(names)} were not resolved", advice.strip(), files=names
    )
