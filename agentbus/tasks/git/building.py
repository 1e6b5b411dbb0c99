"""Build the merge of a task in a temporary checkout, and run the merge check on it."""

from __future__ import annotations

from collections.abc import Sequence

from agentbus.bus.session import Session
from agentbus.errors import CheckFailedError, RefusedError, some_of
from agentbus.record import Record
from agentbus.settings import COMMIT_MESSAGE, MERGE_TIMEOUT
from agentbus.system import commit_text, shell
from agentbus.system.git import GITLINK, WITHOUT_HOOKS, Difference, Git, readable
from agentbus.tasks.git import (
    changes,
    hook_files,
    inspection,
    preparing,
    remote,
    scratch,
    submodules,
)
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask

# A conflict goes back to the worker, in whose worktree git may then reuse an earlier resolution.
_MERGE = ("-c", "rerere.enabled=false", "merge", "--no-ff", "--no-edit")


class Build(Record):
    """A build has either a merge commit that has passed the check, or what went wrong."""

    commit: str | None = None
    conflicts: Sequence[str] = ()
    failed_check: shell.Outcome | None = None


class Builder:
    """A builder merges a task's approved commit into one commit of its target, `base`."""

    def __init__(self, session: Session, main: Git, task: BranchTask, base: str) -> None:
        self._session, self._main, self._task, self._base = session, main, task, base
        self.settings = TargetSettings(session, main, task, base)

    def build(self, commit: str, check: str) -> Build:
        """Make the merge commit, and run `check` on it unless that is empty."""
        with scratch.checkout(self._session, self._main, self._base) as git:
            changes.settle(git)
            # Hooks may need what `spawn.setup` installs, and that needs the merged files.
            hooks = hook_files.has_merge_hooks(self._main)
            if files := self._merge(git, commit, trial=hooks):
                return Build(conflicts=files)
            changed = git.differences("--no-renames", self._base, "HEAD")
            self._check_out_submodules(git, changed, needed=bool(hooks or check))
            merged = git.run("rev-parse", "HEAD")  # Read it now, since a command could commit.
            if hooks or check:
                preparing.set_up(self._session, self._main, self._task, git.path, self.settings)
            if hooks:
                merged = self._merge_with_hooks(git, commit, merged)
            return self._check(git, merged, check) if check else Build(commit=merged)

    def _merge(self, git: Git, commit: str, *, trial: bool) -> list[str]:
        """Merge, and return the conflicted files. A trial runs no hook, and is never used."""
        task, template = self._task, self.settings.get(COMMIT_MESSAGE)
        message = commit_text.of_merge(template, task.name, task.description)
        command = (*WITHOUT_HOOKS, *_MERGE, "--no-gpg-sign") if trial else _MERGE
        env = git.identity | {"AGENTBUS_DIR": self._session.workspace.folder}
        result = git.attempt(*command, "-m", message, commit, env=env)
        files = [] if result.ok else changes.names(e for e in changes.find(git) if e.sides)
        if not (result.ok or files):
            raise self._main.failure("merge", result)
        return files

    def _merge_with_hooks(self, git: Git, commit: str, trial: str) -> str:
        """Make the trial's merge again, with hooks and signing, and return its commit."""
        changes.settle(git)
        edits = git.checked("diff-index", "--patch", "--binary", "--ignore-submodules", trial).data
        git.run("reset", "--quiet", "--hard", "--no-recurse-submodules", self._base)
        changes.settle(git)
        self._merge(git, commit, trial=False)
        merged = git.run("rev-parse", "HEAD")
        if differing := git.differences("--no-renames", trial, merged):
            raise RefusedError(
                f"a hook changed {some_of([readable(e.path) for e in differing])} in the merge of "
                f"{self._task.name}, and nobody has approved that",
                "Keep the hook from committing during a merge. The task is still APPROVED.",
                code="not_reviewed",
            )
        if edits:  # `spawn.setup` has edited tracked files, and the check may rely on that.
            git.run("apply", "--whitespace=nowarn", stdin=edits)
        return merged

    def _check_out_submodules(self, git: Git, changed: list[Difference], *, needed: bool) -> None:
        """Check the submodules out, and refuse a commit of one that would exist nowhere else."""
        session, task, main = self._session, self._task, self._main
        inspection.require_declared_submodules(git, changed)
        moved = [each.path for each in changed if each.new_mode == GITLINK]
        if not (needed or moved):
            return
        failures = submodules.update(git, submodules.sources(session, main, task))
        for each in submodules.unpublished(git, changed, main):
            if not each.copied or remote.of(session, main):
                raise RefusedError(
                    f"{task.name} was not merged: {each.text}",
                    "Push it from the worktree, then merge again. The task is still APPROVED.",
                    code="submodule_not_pushed",
                )
            session.warn(f"{each.text}. The main checkout has it. Push it before {task.target}.")
        for path, error in failures.items():
            if needed and (path in moved or submodules.is_populated(main.below(path))):
                raise CheckFailedError(
                    f"{task.name} was not merged: {submodules.not_updated(git, path, error)}",
                    "Make the submodule available, then merge again. The task is still APPROVED.",
                )
            session.warn(submodules.not_updated(git, path, error))

    def _check(self, git: Git, merged: str, check: str) -> Build:
        session, task = self._session, self._task
        outcome = preparing.run_in(session, task, git.path, check, self.settings.get(MERGE_TIMEOUT))
        if outcome.failure and (program := shell.missing_from_path(check, outcome)):
            raise CheckFailedError(  # The worker cannot fix this, so the task is not sent back.
                f"{task.name} was not merged: the check needs {program}, which is not on PATH",
                "Correct the check, then merge again. The task is still APPROVED.",
            )
        if outcome.failure:
            return Build(failed_check=outcome)
        edits = ("diff", "--name-only", "-z", merged, "--")
        if (edited := git.paths(*edits)) and changes.settle(git):
            edited = git.paths(*edits)
        if edited:
            session.warn(
                f"the check or spawn.setup edited {some_of(edited)}, and passed with those edits. "
                "They are not merged."
            )
        return Build(commit=merged)
