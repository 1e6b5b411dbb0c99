"""Commit the work in a task's worktree. Every such commit of agentbus's is made here.

Each goes through `git commit`, so the repository's hooks and its signing apply.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

from agentbus.bus.session import Session
from agentbus.errors import ConflictError, some_of
from agentbus.record import Record
from agentbus.settings import COMMIT_MESSAGE
from agentbus.system import commit_text
from agentbus.system.git import GITLINK, Git, joined, readable
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.git import changes, conflicts, junk, submodules
from agentbus.tasks.git.changes import Change
from agentbus.tasks.git.conflicts import WriteTimes
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask

_TRIES = 4  # One formatter after another may each change files, and refuse the commit for that.


class Suspects(Record):
    """The suspects are what an agent has left uncommitted, and a person should look at."""

    left_out: Mapping[str, str] = {}
    """These paths are not committed. Each has what it looks like."""
    nested: Sequence[str] = ()
    """The files of these nested repositories are committed as ordinary files."""

    def together_with(self, other: Suspects, prefix: str = "") -> Suspects:
        """Return these suspects and the other ones, whose paths get the prefix."""
        return Suspects(
            left_out={**self.left_out, **{prefix + k: v for k, v in other.left_out.items()}},
            nested=list(dict.fromkeys([*self.nested, *(prefix + each for each in other.nested)])),
        )

    @property
    def reasons(self) -> list[str]:
        """Return why the task needs a review. There is no reason if there are no suspects."""
        kinds = [f"{readable(path)} looks like {kind}" for path, kind in self.left_out.items()]
        nested = some_of([readable(path) for path in self.nested])
        return [
            *([f"left uncommitted in the worktree: {some_of(kinds)}"] if kinds else []),
            *([f"{nested} was a nested repository, whose files are committed"] if nested else []),
        ]


def uncommitted(git: Git, besides: Collection[str] = ()) -> list[Change]:
    """Return the uncommitted work in a checkout and its submodules, except the paths `besides`."""
    found = []
    for each in changes.find(git):
        if each.dirty and not each.moved and each.staged == ".":
            prefix = f"{each.path}/"
            inner = [path.removeprefix(prefix) for path in besides if path.startswith(prefix)]
            quiet = submodules.ignores_untracked(git, each.path)
            if all(quiet and one.untracked for one in uncommitted(git.below(each.path), inner)):
                continue
        if not junk.covers(besides, each.path):
            found.append(each)
    return found


def stage_work(
    git: Git,
    found: list[Change],
    *,
    known: Sequence[str] = (),
    links: Sequence[str] = (),
    with_junk: bool = False,
    env: Mapping[str, str] | None = None,
) -> Suspects:
    """Stage the changes, with the files of a nested repository in place of a link to it.

    `links` names nested repositories that are committed as links already. A file that one of the
    `known` commits has is never junk.
    """
    nested: list[str] = []
    while True:
        suspect = junk.find(git, found, known)
        names = submodules.declared(git)
        new = (e.path for e in found if e.path[-1] == "/" or (e.mode == GITLINK and not e.sides))
        closed = [
            f"{path}/"
            for path in dict.fromkeys(each.rstrip("/") for each in (*new, *links))
            if path not in names and f"{path}/" not in nested
            if not junk.covers(suspect, f"{path}/") and os.path.isdir(f"{git.path}/{path}/.git")
        ]
        if not closed:
            break
        changes.open_up(git, closed, env)
        nested += closed
        found = changes.find(git, env)
    # What is still one entry is another worktree, or a repository with no file to commit.
    whole = [each.path for each in found if each.path[-1] == "/" and each.path[:-1] not in names]
    suspect |= {path: junk.NESTED for path in whole if not junk.covers(suspect, path)}
    left_out = {path: suspect[path] for path in suspect if not with_junk or path in whole}
    skipped = [each for each in found if each.new and junk.covers(left_out, each.path)]
    unwanted = {each.path for each in skipped}.union(whole)
    changes.stage(git, [each for each in found if each.path not in unwanted], env)
    if staged := joined(each.path for each in skipped if not each.untracked):
        git.run("update-index", "--force-remove", "-z", "--stdin", env=env, stdin=staged)
    return Suspects(left_out=left_out, nested=nested)


class Committer:
    """A committer makes the commits in one worktree of a task, whose target is at `target`."""

    def __init__(
        self, session: Session, main: Git, git: Git, task: BranchTask, target: str
    ) -> None:
        self.session, self.main, self.git, self.task, self.target = session, main, git, task, target
        self.suspects = Suspects()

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

    def uncommitted(self, besides: Collection[str] = ()) -> list[Change]:
        """Return the uncommitted work, after moving the submodules that were only left behind."""
        found = uncommitted(self.git, besides)
        if any(each.moved for each in found) and submodules.catch_up(self.git, found, self.others):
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

    def commit_staged(self, *args: str) -> None:
        """Commit what is staged. If a hook rewrites files and refuses, commit those changes too."""
        git = self.git
        before = {each.path for each in changes.find(git) if each.unstaged != "."}

        def stage_rewritten() -> None:
            found = changes.find(git)
            changes.stage(git, [e for e in found if not e.untracked and e.path not in before])

        self._commit(git, args, stage_rewritten)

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
        self._commit(git, ("-m", message), lambda: stage(look()))
        return True

    def _commit(self, git: Git, args: Sequence[str], stage_again: Callable[[], None]) -> None:
        """Commit the index, and try again for as long as a refusing hook changes what is in it."""
        tree = git.run("write-tree")
        for tries_left in reversed(range(_TRIES)):
            if tree == git.run("rev-parse", "HEAD^{tree}") and not git.has("MERGE_HEAD"):
                return
            result = git.attempt("commit", "--quiet", *args, env=self.env)
            if result.ok:
                return
            if result.status > 0 and tries_left:
                stage_again()
            if result.status < 0 or not tries_left or tree == (tree := git.run("write-tree")):
                raise git.failure("commit", result)

    def _note(self, found: Suspects, prefix: str) -> None:
        """Remember the suspects, and require a review before any of them is committed."""
        self.suspects = self.suspects.together_with(found, prefix)
        if found.reasons:
            require_review(self.session, self.task, self.suspects.reasons)


def require_review(session: Session, task: BranchTask, reasons: Sequence[str]) -> None:
    """Make the task need a review, for these reasons."""
    with session.store.transaction():
        transitions.require_review(session, task_rows.reload(session, task), "; ".join(reasons))


def _unresolved(files: list[str], prefix: str, advice: str = "") -> ConflictError:
    names = [readable(prefix + each) for each in files]
    return ConflictError(
        f"the conflicts in {some_of(names)} were not resolved", advice.strip(), files=names
    )
