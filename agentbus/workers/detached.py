"""Start a `run` in the background, for `spawn` with a command or a client."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence
from threading import Thread

from agentbus.bus.session import Session
from agentbus.system.git import environment
from agentbus.tasks.git import worktrees
from agentbus.tasks.task import Task
from agentbus.workers import job, logs

# A supervised command may spawn too, and the new task must not inherit its identity.
_IDENTITY = ("AGENTBUS_AGENT", "AGENTBUS_TASK", "AGENTBUS_TOKEN", "AGENTBUS_TURN")


def checked(session: Session, command: Sequence[str] | None, client: str | None) -> list[str]:
    """Return the arguments for `run`. They are checked now, since nobody would see its errors."""
    argv, known = job.choose(session, command, client, None)
    if git := worktrees.find_repository(session):
        git.require_writable("a supervisor")
    job.require_working(session, known)
    return ["--", *argv] if client is None else ["--client", client]


def start(session: Session, task: Task, arguments: list[str]) -> None:
    """Start a `run` of the task that outlives this process. Its errors go to the task's log."""
    program = [sys.executable, "-P", "-m", "agentbus", "--dir", session.workspace.folder]
    with logs.appending(session, task.name) as log:
        process = subprocess.Popen(
            [*program, "run", task.name, *arguments],
            env={name: value for name, value in environment().items() if name not in _IDENTITY},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
            start_new_session=True,
        )
    Thread(target=process.wait, daemon=True).start()  # This keeps it from becoming a zombie.
