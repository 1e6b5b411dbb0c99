"""`spawn TASK -- CMD`: a `run` that outlives its caller."""

from __future__ import annotations

import subprocess
import sys
from threading import Thread

from agentbus.bus.session import Session
from agentbus.git import environment
from agentbus.tasks.records import Task
from agentbus.workers import logs

# A supervised command may spawn too, and its child is somebody else.
_IDENTITY = ("AGENTBUS_AGENT", "AGENTBUS_TASK", "AGENTBUS_TOKEN", "AGENTBUS_TURN")


def start(session: Session, task: Task, command: list[str]) -> None:
    program = [sys.executable, "-P", "-m", "agentbus", "--dir", session.workspace.folder]
    with logs.appending(session, task.name) as log:
        process = subprocess.Popen(
            [*program, "run", task.name, "--", *command],
            env={name: value for name, value in environment().items() if name not in _IDENTITY},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=log,
            start_new_session=True,
        )
    Thread(target=process.wait, daemon=True).start()  # or a long-lived caller collects zombies
