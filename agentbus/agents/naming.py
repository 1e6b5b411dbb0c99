"""Giving a client a name of its own, once."""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus import client_names
from agentbus.bus import roster
from agentbus.bus.session import Session
from agentbus.client_names import Process
from agentbus.files import write_atomically
from agentbus.tasks import records
from agentbus.tasks.identity import identify

_KNOWN_PROGRAMS = ("claude", "codex")


def identify_client(session: Session, client: Process, agent: str | None, id: str | None) -> None:
    """Hooks and MCP calls keep the client's own name, wherever its shell has gone."""
    name = agent or os.environ.get("AGENTBUS_AGENT")
    if not name:
        name = client_names.bindings(session.workspace).get(client.key) or _bind(
            session, client, id
        )
        if id and not os.path.exists(path := _session_file(session, id)):
            write_atomically(path, [name.encode()], scratch=session.workspace.run, sync=False)
    identify(session, name)


def _bind(session: Session, client: Process, id: str | None) -> str:
    store, workspace = session.store, session.workspace
    with store.transaction():  # also keeps two clients from taking one name
        bound = client_names.bindings(workspace)
        if client.key in bound:
            return bound[client.key]
        taken = {name for key, name in bound.items() if client_names.is_alive(key)}
        for key, name in bound.items():
            if name not in taken and not records.open_tasks(session, name):
                roster.retire(store, name)
            if not client_names.is_alive(key):
                os.unlink(os.path.join(workspace.clients, key))
        candidates = (_worker_here(session), _earlier_name(session, id))
        name = next((each for each in candidates if each and each not in taken), "")
        prefix = client.program if client.program in _KNOWN_PROGRAMS else "agent"
        while not name:
            name = f"{prefix}-{os.urandom(2).hex()}"
            name = "" if roster.exists(store, name) else name
        roster.enlist(store, name)
        path = os.path.join(workspace.clients, client.key)
        write_atomically(path, [name.encode()], scratch=workspace.run, sync=False)
    return name


def _worker_here(session: Session) -> str | None:
    worker: str | None = session.store.value(
        "SELECT worker FROM bus_worktrees WHERE name = ?", (session.workspace.worktree_here(),)
    )
    return worker


def _earlier_name(session: Session, id: str | None) -> str | None:
    """A session that is resumed in a new process goes on under its name."""
    with suppress(OSError), open(_session_file(session, id or ""), "rb") as file:
        return file.read().decode()
    return None


def _session_file(session: Session, id: str) -> str:
    return os.path.join(session.workspace.run, "sessions", id.encode(errors="replace").hex()[-200:])
