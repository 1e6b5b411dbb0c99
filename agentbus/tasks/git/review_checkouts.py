"""Provide the temporary checkout in which a supervised reviewer reads one commit.

It is on no branch, so nothing that is edited or committed there is merged. It lies among the task
worktrees, because a coding client runs only in a folder that it trusts.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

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
    sweep(session, main)
    _remove(session, main, name)
    try:
        with worktrees.registry_lock(session):
            path = locations.choose(session, main, name)
            with locations.making(session, path):
                worktrees.add(main, path, commit)
        changes.settle_new(git := Git(path))
        failures = submodules.update(git, submodules.sources(session, main, task))
        for submodule, error in failures.items():
            session.warn(submodules.not_updated(git, submodule, error))
        preparing.set_up(session, main, replace(task, worktree=path), path, settings)
        yield path
    finally:
        _remove(session, main, name)


def left_over(session: Session) -> list[str]:
    """Return the names of the checkouts whose supervisors have died."""
    workspace = session.workspace
    ours = (name for name in workspace.worktree_names() if name.startswith(PREFIX))
    return [n for n in ours if not alive_lock.is_alive(workspace.alive_locks, n[1:])]


def sweep(session: Session, main: Git) -> None:
    """Remove the checkouts whose supervisors have died."""
    for name in left_over(session):
        _remove(session, main, name)


def _remove(session: Session, main: Git, name: str) -> None:
    workspace = session.workspace
    path, link = workspace.worktree(name), os.path.join(workspace.worktree_links, name)
    if not (os.path.lexists(path) or os.path.lexists(link)):
        return
    shutil.rmtree(path, ignore_errors=True)  # This is slow, and workers wait for the lock.
    with worktrees.registry_lock(session):
        worktrees.discard(main, path)
        locations.release(workspace, path)
        if os.path.lexists(link):
            os.unlink(link)
