"""Provide the temporary checkout in which a supervised reviewer reads one commit.

It is on no branch, so nothing that is edited or committed there is merged. It lies among the task
worktrees, because a coding client runs only in a folder that it trusts.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from agentbus.bus.session import Session
from agentbus.record import replace
from agentbus.system import alive_lock
from agentbus.system.git import Git
from agentbus.tasks import supervisor_rows
from agentbus.tasks.git import changes, locations, preparing, submodules, worktrees
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask

PREFIX = "@" + supervisor_rows.REVIEWER
"""A checkout's name is `@` and its supervisor's id. No task can have such a name."""


@contextmanager
def checkout(session: Session, task: BranchTask, commit: str, supervisor: str) -> Iterator[str]:
    """Yield the path of a checkout of `commit` that is ready for the project's tests."""
    main, name = worktrees.repository(session, task), f"@{supervisor}"
    settings = TargetSettings(session, main, task, worktrees.target_tip(session, main, task))
    path = locations.choose(session, main, name)
    try:
        with worktrees.registry_lock(session):
            for each in left_over(session, main):
                _discard(session, main, each)
            with locations.making(session, path):
                worktrees.add(main, path, commit)
        changes.settle_new(git := Git(path))
        failures = submodules.update(git, submodules.sources(session, main, task))
        for submodule, error in failures.items():
            session.warn(submodules.not_updated(git, submodule, error))
        preparing.set_up(session, main, replace(task, worktree=path), path, settings)
        yield path
    finally:
        _remove(session, main, path)


def left_over(session: Session, main: Git) -> list[str]:
    """Return the paths of the checkouts whose supervisors have died.

    A supervisor may have died before git knew of its checkout, or after the folder was deleted.
    """
    workspace = session.workspace
    known = {each.path for each in main.checkouts()}
    names = {*workspace.worktree_names(), *map(os.path.basename, known)}
    return [
        path
        for name in sorted(names)
        if name.startswith(PREFIX) and not alive_lock.is_alive(workspace.alive_locks, name[1:])
        if os.path.lexists(path := workspace.worktree(name)) or os.path.realpath(path) in known
    ]


def sweep(session: Session, main: Git) -> None:
    """Remove the checkouts whose supervisors have died."""
    remove(session, main, left_over(session, main))


def remove(session: Session, main: Git, paths: list[str]) -> None:
    """Remove checkouts that `left_over` has returned."""
    for path in paths:
        _remove(session, main, path)


def _remove(session: Session, main: Git, path: str) -> None:
    shutil.rmtree(path, ignore_errors=True)  # This is slow, and workers wait for the lock.
    with worktrees.registry_lock(session):
        _discard(session, main, path)


def _discard(session: Session, main: Git, path: str) -> None:
    worktrees.discard(main, path)
    locations.release(session.workspace, path)
    with suppress(FileNotFoundError):
        os.unlink(os.path.join(session.workspace.worktree_links, os.path.basename(path)))
