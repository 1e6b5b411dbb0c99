"""What one client has been shown so far. Its hooks and its MCP server share this."""

from __future__ import annotations

import fcntl
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from agentbus.bus.session import Session
from agentbus.client_names import Process
from agentbus.system.files import PRIVATE


class ShownState:
    session_id: str | None = None
    announced = 0
    """It has been told of all its mail up to this seq."""
    seen = 0
    """It has been shown each message up to this seq."""
    blocked_at = 0
    conflicts_told: Sequence[str] = ()
    turn: str | None = None
    busy = False
    """It has been given a prompt, and has not stopped since."""
    stopped_with: str | None = None
    """Why we last kept it from stopping. Gemini CLI sends that back as a prompt."""


def path_of(session: Session, client: Process) -> str:
    name = f"{client.key}.{session.agent.encode().hex()[:160]}"
    return os.path.join(session.workspace.run, "notes", name)


@contextmanager
def locked(session: Session, client: Process) -> Iterator[ShownState]:
    """Under a lock, since the hooks of parallel tool calls run at once."""
    path = path_of(session, client)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(os.open(path, os.O_RDWR | os.O_CREAT, PRIVATE), "r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        state = ShownState()
        with suppress(ValueError):
            vars(state).update(json.loads(file.read()))
        before = vars(state).copy()
        yield state
        if vars(state) != before:
            file.seek(0)
            file.write(json.dumps(vars(state)).encode())
            file.truncate()
