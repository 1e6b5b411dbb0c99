"""Build the merge of a task in a temporary checkout, and run the merge check on it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import CheckFailedError, GitError, RefusedError, some_of
from agentbus.record import Record
from agentbus.settings import COMMIT_MESSAGE, MERGE_TIMEOUT
from agentbus.system import commit_text, shell
from agentbus.system.git import GITLINK, WITHOUT_HOOKS, Difference, Git
from agentbus.tasks.git import (
    changes,
    hook_files,
    inspection,
    messages,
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
                merged = self._commit_with_hooks(git, commit, merged)
            return self._check(git, merged, check) if check else Build(commit=merged)

    def _merge(self, git: Git, commit: str, *, trial: bool) -> list[str]:
        """Merge, and return the conflicted files. A trial skips the hooks and the signing."""
        command = (*WITHOUT_HOOKS, *_MERGE, "--no-gpg-sign") if trial else _MERGE
        result = git.attempt(*command, "-m", self._messages()[0], commit, env=git.identity)
        files = [] if result.ok else changes.names(e for e in changes.find(git) if e.sides)
        if not (result.ok or files):
            raise self._main.failure("merge", result)
        return files

    def _messages(self) -> list[str]:
        """Return the message of the merge commit, and a second choice in git's own wording."""
        task, template = self._task, self.settings.get(COMMIT_MESSAGE)
        own = commit_text.subject(template, task.name, f"merge task {task.name}")
        plain = f"Merge task {task.name} into {task.target}"
        return [commit_text.of_merge(each, task.name, task.description) for each in (own, plain)]

    def _commit_with_hooks(self, git: Git, commit: str, trial: str) -> str:
        """Commit the trial's files with the hooks and the signing of `git merge`.

        Merging again would undo what `spawn.setup` has done to the files. `git commit` would run
        pre-commit in place of pre-merge-commit.
        """
        env = git.identity | {"AGENTBUS_DIR": self._session.workspace.folder}
        git.run("reset", "--quiet", "--no-recurse-submodules", trial, "--")
        git.run("update-ref", "--no-deref", "HEAD", self._base)
        Path(git.own_folder, "MERGE_HEAD").write_text(f"{commit}\n")
        if not (result := git.run_hook("pre-merge-commit", env=env)).ok:
            raise GitError(
                f"the pre-merge-commit hook refuses {self._task.name}: {result.error_text}",
                "Fix what it reports, then merge again. The task is still APPROVED.",
            )
        _, text = messages.accepted(git, self.settings, self._messages(), env)
        parents = ("-p", self._base, "-p", commit, *(["-S"] if git.signs_commits() else []))
        tidy = git.checked("stripspace", stdin=text).data
        merged = git.run("commit-tree", f"{trial}^{{tree}}", *parents, env=env, stdin=tidy)
        git.run("reset", "--quiet", "--no-recurse-submodules", merged, "--")
        git.run_hook("post-merge", "0", env=env)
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
