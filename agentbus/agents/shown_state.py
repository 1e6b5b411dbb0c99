"""Remember what one client has been shown. Its hooks and its MCP server share this state."""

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
    """This is what an agent has been told so far. The attribute names are the keys on disk."""

    session_id: str | None = None
    announced = 0
    """The agent has been told that it has messages up to this seq, even if not all were shown."""
    seen = 0
    """The agent has been shown each message up to this seq."""
    blocked_at = 0
    """Direct messages up to this seq have already kept the agent from stopping once."""
    conflicts_told: Sequence[str] = ()
    """The agent has been told that the envelopes with these ids are in conflict."""
    turn: str | None = None
    """This is the id of the open turn for the prompt that the user typed last."""
    busy = False
    """The agent has been given a prompt, and has not stopped since."""
    stopped_with: str | None = None
    """This text last kept the agent from stopping. Gemini CLI sends it back as a prompt."""


def path_of(session: Session, client: Process) -> str:
    name = f"{client.key}.{session.agent.encode().hex()[:160]}"
    return os.path.join(session.workspace.run, "notes", name)


@contextmanager
def locked(session: Session, client: Process) -> Iterator[ShownState]:
    """Yield the state under a lock, and save it afterwards if it has changed.

    The lock is needed because the hooks of parallel tool calls run at the same time.
    """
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
