"""Give each session of a coding client its own agent name, and remember that name.

A binding is a file in the state folder that ties a client's process or session to its name.
"""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, suppress
from functools import partial

from agentbus import client_names, validate
from agentbus.bus import roster
from agentbus.bus.session import Session
from agentbus.client_names import Process
from agentbus.system.files import write_atomically
from agentbus.tasks import task_rows
from agentbus.tasks.identity import identify, worker_here

# A session that starts for one of these reasons continues an earlier one, and keeps its name.
_CONTINUING = (None, "clear", "resume", "compact")


def calling_client() -> Process:
    """Return the client that started this process, or a placeholder with pid 0 if none is found."""
    return client_names.current_client() or Process(pid=0, parent=0, program="", started="")


def identify_client(
    session: Session, client: Process, agent: str | None, id: str | None, source: object = None
) -> None:
    """Make `session` act under the client session's name, and choose one if it has none.

    Hooks and MCP calls keep that name, even after the client's shell has moved to another worktree.
    `id` is the client's session id, and `source` says why that session has just started.
    """
    given = os.environ.get("AGENTBUS_AGENT")
    # Codex's daemon keeps the first window's environment, whose name is not for other windows.
    inherited = client.is_codex and id and not os.environ.get("AGENTBUS_TURN")
    name = agent or (None if inherited else given)
    if not name:
        bound = client_names.bindings(session.workspace)
        name = bound.get(client_names.key_of(client, id)) or _bind(session, client, id, source)
    identify(session, name)


def release(session: Session, client: Process, id: str | None) -> None:
    """Free the name of a session that has ended while its client process keeps running."""
    with _bindings_lock(session, 1), suppress(FileNotFoundError):
        os.unlink(os.path.join(session.workspace.clients, client_names.key_of(client, id)))
        session.store.transact(lambda: task_rows.retire_if_idle(session, session.agent), 1)


def _bindings_lock(session: Session, seconds: float) -> AbstractContextManager[object]:
    """Return the lock that keeps two clients on this host from taking the same name."""
    return session.host_lock("session names", seconds, "another client's hook")


def _bind(session: Session, client: Process, id: str | None, source: object) -> str:
    """Choose a name for a client session, write its bindings, and return the name."""
    workspace, key = session.workspace, client_names.key_of(client, id)
    with _bindings_lock(session, 5):
        bound = _living_bindings(session)
        if key in bound:
            return bound[key]
        siblings = {k: name for k, name in bound.items() if k.startswith(f"{client.key}.")}
        continued = _continued_name(client, bound.get(client.key), siblings, id, source)

        def register() -> str:
            taken, beside = set(bound.values()), set(siblings.values())
            chosen = continued or _free_name(session, client, id, taken, beside)
            roster.register_worker(session.store, chosen)
            return chosen

        name = session.store.transact(register)
        for earlier in (k for k, each in siblings.items() if id and each == continued):
            os.unlink(os.path.join(workspace.clients, earlier))
        paths = [os.path.join(workspace.clients, key)]
        paths += [_session_file(session, id)] if id else []
        # This client's shell and MCP server have no session id, so they find the name by process.
        if not client.is_codex and client.key not in bound:
            paths.append(os.path.join(workspace.clients, client.key))
        contents = dict.fromkeys(paths, name)
        if given := os.environ.get("AGENTBUS_AGENT"):
            contents[client_names.inherited_path(workspace, key)] = given
        for path, text in contents.items():
            write_atomically(path, [text.encode()], scratch=workspace.run, sync=False)
    return name


def _living_bindings(session: Session) -> dict[str, str]:
    """Remove the bindings of processes that have ended, and return the others."""
    bound = client_names.bindings(session.workspace)
    living = {key: name for key, name in bound.items() if client_names.is_alive(key)}
    for key in bound.keys() - living.keys():
        if bound[key] not in living.values():
            session.store.transact(partial(task_rows.retire_if_idle, session, bound[key]))
        os.unlink(os.path.join(session.workspace.clients, key))
    return living


def _continued_name(
    client: Process, own: str | None, siblings: dict[str, str], id: str | None, source: object
) -> str | None:
    """Return the name that the process already has, or None for a second session beside another."""
    if id is None or not siblings:
        return own or next(iter(siblings.values()), None)
    if not client.is_codex:
        return own if source in _CONTINUING else None
    # Codex does not say which of its windows was cleared.
    return next(iter(siblings.values())) if source == "clear" and len(siblings) == 1 else None


def _free_name(
    session: Session, client: Process, id: str | None, taken: set[str], beside: set[str]
) -> str:
    """Choose a name: `AGENTBUS_AGENT`, the worktree's worker, an earlier name, or a new one."""
    given = os.environ.get("AGENTBUS_AGENT")
    if given and given not in beside:
        return validate.agent(given)
    for name in (worker_here(session), _earlier_name(session, id)):
        if name and name not in taken:
            return name
    while True:
        fresh = f"{_prefix(client)}-{os.urandom(2).hex()}"
        if not roster.exists(session.store, fresh):
            return fresh


def _prefix(client: Process) -> str:
    if client.is_codex or client.program == "claude":
        return client.program.partition("-")[0]
    return "gemini" if {"GEMINI_CLI", "GEMINI_SESSION_ID"} & os.environ.keys() else "agent"


def _earlier_name(session: Session, id: str | None) -> str | None:
    """Return the name that this session had before it was resumed in a new process, if any."""
    with suppress(OSError), open(_session_file(session, id or ""), "rb") as file:
        return file.read().decode()
    return None


def _session_file(session: Session, id: str) -> str:
    return os.path.join(session.workspace.run, "sessions", client_names.encode_session_id(id))
