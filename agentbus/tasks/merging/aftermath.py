"""Do what follows a merge: remove what is left of it, and write the history."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from agentbus.bus.session import Session
from agentbus.errors import AgentBusError
from agentbus.settings import HISTORY_ON_MERGE
from agentbus.tasks import supervisor_rows
from agentbus.tasks.git import cleanup, scratch, worktrees
from agentbus.tasks.merging import history_commits
from agentbus.tasks.task import Task


@contextmanager
def warning_on_failure(session: Session, merged: Task) -> Iterator[None]:
    """Turn an error in the clean-up after a merge into a warning, since the merge has happened."""
    try:
        yield
    except AgentBusError as error:
        session.warn(f"{merged.name} is merged, but {error.message}. Run `merge` again to finish.")


def finish_under_lock(session: Session, merged: Task) -> None:
    """Remove the checkouts of killed merges, and write the history. Hold the merge lock."""
    with warning_on_failure(session, merged):
        if merged.branch:
            git = worktrees.repository(session, merged)
            with worktrees.registry_lock(session):
                scratch.sweep(session, git)
        if session.settings.get(HISTORY_ON_MERGE):
            history_commits.record(session, merged)


def clean_up(session: Session, task: Task) -> Task:
    """Remove a merged task's worktree and branch, and return the task as it is then."""
    with warning_on_failure(session, task):
        if task.branch:
            worktrees.repository(session, task).require_writable("removing its worktree")
        # Its command may still be running in the worktree, so its supervisor removes that later.
        if not supervisor_rows.running(session, task.name):
            return cleanup.clean_up(session, task)
    return task
