"""Make a new checkout ready for work, and run the project's commands in it."""

from __future__ import annotations

import os
from collections.abc import Sequence

from agentbus.bus.session import Session
from agentbus.errors import CheckFailedError
from agentbus.record import replace
from agentbus.settings import SPAWN_SETUP, SPAWN_TIMEOUT
from agentbus.store import lock_loss
from agentbus.system import shell
from agentbus.system.command_guard import CommandGuard
from agentbus.system.git import Git, environment
from agentbus.tasks.git import (
    baseline,
    carrying,
    changes,
    client_files,
    command_environment,
    editable_installs,
    hook_files,
    included_files,
    ports,
    submodules,
)
from agentbus.tasks.git.commits import Committer
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import Task

HOOK_FAILED = "agentbus-post-checkout-failed"
"""git's folder for a checkout has this file until the post-checkout hook has passed there."""


def run_in(
    session: Session,
    task: Task,
    path: str,
    command: str,
    timeout: float,
    *,
    is_setup: bool = False,
    batch: Sequence[str] | None = None,
) -> shell.Outcome:
    """Run `spawn.setup` or the merge check in a checkout of the task, with ports of its own.

    In the checkout of a merge, `batch` names the tasks that it holds, in order.
    Raise CheckFailedError, and run nothing, if the check would import another checkout's code.
    """
    if path == task.worktree:
        env = command_environment.for_worktree(environment(), path)
    else:
        env = command_environment.for_merge(session, task, path)
    if batch is not None:
        env["AGENTBUS_TASKS"] = " ".join(batch)
        task = replace(task, name=batch[-1]) if batch else task
    name = task.name if batch is None or batch else ""
    env |= {"AGENTBUS_DIR": session.workspace.folder, "AGENTBUS_TASK": name}
    if not is_setup:
        editable_installs.require_redirected(session, task, path, command, env)
    # The next merger starts a check of its own, so ours must end when the merge lock is lost.
    guard = CommandGuard(
        lambda: not session.lost_lock(),
        lock_loss.holder_seconds(),
        needed=session.store.shared and batch is not None,
    )
    with guard, ports.held(session, path, reserve=is_setup) as slot:
        outcome = shell.run(command, cwd=path, env=env | slot, timeout=timeout, guard=guard)
    if guard.has_stopped_it:
        raise lock_loss.lost("merge")
    return outcome


def prepare(committer: Committer) -> None:
    """Make a task's new worktree ready for work."""
    session, git = committer.session, committer.git
    changes.settle_new(git)
    for name, error in submodules.update(git, committer.others).items():
        session.warn(submodules.not_updated(git, name, error))
    set_up(session, committer.main, committer.task, git.path, committer.settings)
    carrying.unpack(committer)


def set_up(
    session: Session,
    main: Git,
    task: Task,
    path: str,
    settings: TargetSettings,
    batch: Sequence[str] | None = None,
) -> None:
    """Run `spawn.setup` in a new checkout, and give it the main checkout's files and hooks."""
    copied = included_files.copy(session, main.path, path)
    client_files.mirror(main.path, path)
    _run_setup(session, task, path, settings, batch)
    baseline.save(new := Git(path), copied, was_set_up=bool(settings.get(SPAWN_SETUP)))
    hook_files.provide(main, path, session.warn)
    if new.has(HOOK_FAILED):
        new.run("checkout", "--quiet")  # This changes nothing, and runs the hook.
        os.unlink(os.path.join(new.own_folder, HOOK_FAILED))


def _run_setup(
    session: Session, task: Task, path: str, settings: TargetSettings, batch: Sequence[str] | None
) -> None:
    command = settings.get(SPAWN_SETUP)
    if not command:
        return
    timeout = settings.get(SPAWN_TIMEOUT)
    outcome = run_in(session, task, path, command, timeout, is_setup=True, batch=batch)
    if outcome.failure:
        raise CheckFailedError(
            f"spawn.setup (`{command}`) {outcome.failure}",
            f"Fix {settings.source(SPAWN_SETUP)}, then run the same command again.",
            code="setup_failed",
            output=outcome.output,
        )
