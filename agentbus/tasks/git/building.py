"""Build the merge of a batch of tasks in a temporary checkout, and run the merge check on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from agentbus.bus.session import Session
from agentbus.errors import CheckFailedError, RefusedError, some_of
from agentbus.record import Record
from agentbus.settings import MERGE, MERGE_STRATEGY, MERGE_TIMEOUT, PULL_REQUEST
from agentbus.system import shell
from agentbus.system.git import GITLINK, Difference, Git
from agentbus.tasks.git import (
    changes,
    committing,
    hook_files,
    inspection,
    preparing,
    remote,
    rewritten,
    scratch,
    stacking,
    submodules,
)
from agentbus.tasks.git.committing import Plan, Writer
from agentbus.tasks.git.rewritten import Beneath
from agentbus.tasks.git.stacking import Layer
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask


class Build(Record):
    """A build says which tasks were stacked, and whether the check has failed on them.

    A task that is in neither mapping was left out, and belongs in a later build.
    """

    commits: Mapping[str, str] = {}
    """This is the target's commit after each task, in order. The check ran on the last one."""
    conflicts: Mapping[str, Sequence[str]] = {}
    """These tasks conflict with the base itself, in these files."""
    failed_check: shell.Outcome | None = None


class Builder:
    """A builder stacks the approved commits of tasks on one commit of their target, `base`.

    `task` only decides the environment, and need not be in the batch. The caller passes the
    `settings` by which it will move the target, since config.toml may change at any moment.
    """

    def __init__(
        self, session: Session, main: Git, task: BranchTask, base: str, settings: TargetSettings
    ) -> None:
        self._session, self._main, self._task, self._base = session, main, task, base
        self.settings = settings

    def build(
        self, tasks: Sequence[BranchTask], check: str, on_check: Callable[[list[str]], None]
    ) -> Build:
        """Commit the tasks in order, and run `check` once on the result unless that is empty.

        Without tasks, check the base alone. `on_check` gets the names just before the check starts.
        """
        session, main = self._session, self._main
        strategy = self.settings.get(MERGE_STRATEGY)
        beneath = {
            each.name: rewritten.beneath(session, main, each, _commit_of(each), self._base)
            for each in tasks
        }
        # The commits for a pull request are thrown away, so they need no hooks and no signing.
        kept = bool(tasks) and strategy != PULL_REQUEST
        hooks = kept and hook_files.has_merge_hooks(main)
        direct = strategy == MERGE and not (hooks or any(e.parents for e in beneath.values()))
        with scratch.checkout(session, main, self._base) as git:
            changes.settle_new(git)
            plans, conflicts, changed = self._stack(git, tasks, beneath, trial=not direct)
            if tasks and not plans:
                return Build(conflicts=conflicts)
            layers = [each.layer for each in plans]
            commits = {each.task.name: each.after for each in layers}
            names = list(commits)
            hooks = hooks and (strategy == MERGE or any(each.squashed for each in plans))
            self._check_out_submodules(git, layers, changed, needed=bool(hooks or check))
            if kept and not (direct or hooks):
                commits = Writer(session, git, self.settings, hooks=False).write(self._base, plans)
            if hooks or check:
                preparing.set_up(session, main, self._task, git.path, self.settings, batch=names)
            if hooks:  # They may need what `spawn.setup` installs, which needs the merged files.
                commits = Writer(session, git, self.settings, hooks=True).write(self._base, plans)
            failed = None
            if check:
                on_check(list(names))
                failed = self._check(git, commits[names[-1]] if names else self._base, check, names)
            return Build(commits=commits, conflicts=conflicts, failed_check=failed)

    def _stack(
        self, git: Git, tasks: Sequence[BranchTask], beneath: Mapping[str, Beneath], *, trial: bool
    ) -> tuple[list[Plan], dict[str, list[str]], list[Difference]]:
        """Merge the tasks that fit. Return their plans, the conflicts, and the last one's changes.

        The stack ends after a task that changes the settings, which must apply to later tasks. It
        also ends after a task that changes a submodule, because only the submodule commits of the
        last layer are checked out and known to be pushed.
        """
        plans: list[Plan] = []
        conflicts: dict[str, list[str]] = {}
        changed: list[Difference] = []
        head, strategy = self._base, self.settings.get(MERGE_STRATEGY)
        for task in tasks:
            commit, lower = _commit_of(task), beneath[task.name]
            message = committing.merge_messages(self.settings, task)[0]
            if files := stacking.merge(self._main, git, head, commit, lower, message, trial=trial):
                if head == self._base:
                    conflicts[task.name] = files
                continue
            before, head = head, git.run("rev-parse", "HEAD")
            layer = Layer(
                task=task, commit=commit, before=before, after=head, rewritten=lower.commits
            )
            plans.append(committing.plan(self._session, git, strategy, layer))
            changed = git.differences("--no-renames", before, head)
            if task is not tasks[-1] and (
                any(GITLINK in (each.old_mode, each.new_mode) for each in changed)
                or self._config(git, before) != self._config(git, head)
            ):
                break
        return plans, conflicts, changed

    def _config(self, git: Git, commit: str) -> list[str]:
        """Return the ids of the config.toml files that a commit has, also behind links."""
        asked = "".join(f"{commit}:{path}\n" for path in self.settings.paths)
        listing = ("cat-file", "--batch-check", "--follow-symlinks")
        found = git.run(*listing, stdin=asked.encode(errors="surrogateescape"))
        return found.replace(commit, "").splitlines()

    def _check_out_submodules(
        self, git: Git, layers: list[Layer], changed: list[Difference], *, needed: bool
    ) -> None:
        """Check the submodules out, and refuse a commit of one that would exist nowhere else."""
        session, main = self._session, self._main
        task = layers[-1].task if layers else self._task
        inspection.require_declared_submodules(git, changed)
        moved = [each.path for each in changed if each.new_mode == GITLINK]
        if not (needed or moved):
            return
        failures = submodules.update(git, submodules.sources(session, main, task))
        for each in submodules.unpublished(git, changed, main):
            if not each.copied or remote.of_target(session, main, self._task):
                raise RefusedError(
                    f"{task.name} was not merged: {each.text}",
                    "Push it from the worktree, then merge again. The task is still APPROVED.",
                    code="submodule_not_pushed",
                )
            session.warn(f"{each.text}. The main checkout has it. Push it before {task.target}.")
        for path, error in failures.items():
            problem = submodules.not_updated(git, path, error)
            if needed and (path in moved or submodules.is_populated(main.below(path))):
                names = [each.task.name for each in layers]
                raise self._cannot_check(names, problem, "Make the submodule available")
            session.warn(problem)

    def _check(self, git: Git, merged: str, check: str, names: list[str]) -> shell.Outcome | None:
        """Run the check, and return its outcome if it has failed."""
        session, timeout = self._session, self.settings.get(MERGE_TIMEOUT)
        outcome = preparing.run_in(session, self._task, git.path, check, timeout, batch=names)
        if outcome.failure and (program := shell.missing_from_path(check, outcome)):
            # The worker cannot fix this, so the task is not sent back.
            problem = f"the check needs {program}, which is not on PATH"
            raise self._cannot_check(names, problem, "Correct the check")
        if outcome.failure:
            return outcome
        edits = ("diff", "--name-only", "-z", merged, "--")
        if (edited := git.paths(*edits)) and changes.settle(git):
            edited = git.paths(*edits)
        if edited:
            session.warn(
                f"the check or spawn.setup edited {some_of(edited)}, and passed with those edits. "
                "They are not merged."
            )
        return None

    def _cannot_check(self, names: list[str], problem: str, remedy: str) -> CheckFailedError:
        """Return the error for a check that cannot run, which is no task's fault."""
        if not names:
            what, rest = f"{self._task.target} was not checked", ""
        elif len(names) == 1:
            what, rest = f"{names[0]} was not merged", " The task is still APPROVED."
        else:
            what, rest = f"{some_of(names)} were not merged", " The tasks are still APPROVED."
        return CheckFailedError(f"{what}: {problem}", f"{remedy}, then merge again.{rest}")


def _commit_of(task: BranchTask) -> str:
    if task.commit is None:
        raise RefusedError(f"{task.name} has handed in no commit", "Run `done` in its worktree.")
    return task.commit
