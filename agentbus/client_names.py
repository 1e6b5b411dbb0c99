"""Find the agent name that is bound to the coding client above this process.

A client's hooks, shell commands and MCP calls must all act under the same name. A binding is a file
that holds the name. Its file name, called its key, is made of the client's process and its session
id. Some clients do not pass the session id on, so a second binding is keyed by the process alone,
which is the common ancestor of all three. `agents/session_names.py` writes the bindings.

Short commands import this module, so it must stay quick to load.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress

from agentbus.record import Record
from agentbus.workspace import Workspace

# These programs may run between a client and the command that the client has started.
_WRAPPERS = ("sh", "bash", "dash", "zsh", "ksh", "ash", "fish", "env", "timeout", "uv", "uvx")
# Clients pass a session id in these variables. The thread id comes first, because a subagent of
# Codex has its own thread but shares its parent's session.
_SESSION_VARIABLES = ("CODEX_THREAD_ID", "CODEX_SESSION_ID", "CLAUDE_CODE_SESSION_ID")


class Process(Record):
    """A process is identified by its id together with its start time."""

    pid: int
    parent: int
    program: str
    started: str

    @property
    def key(self) -> str:
        """Return text that identifies the process even after its id has been reused."""
        return f"{self.pid}-{self.started}"

    @property
    def is_codex(self) -> bool:
        """Return whether the process is Codex.

        All of Codex's windows share one process, so only the session id tells them apart.
        """
        return self.program.partition("-")[0] == "codex"


def find_process(pid: int) -> Process | None:
    """Return the process with this id, or None if it has ended.

    Where /proc exists it is read directly, because psutil is slow to import.
    """
    if not os.path.exists("/proc/self/stat"):
        return _by_psutil(pid)
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            head, _, tail = os.fsdecode(file.read()).rpartition(")")
    except OSError:
        return None
    fields = tail.split()
    if len(fields) < 20 or fields[0] == "Z":  # A zombie has ended.
        return None
    return Process(
        pid=pid, parent=int(fields[1]), program=head.partition("(")[2], started=fields[19]
    )


def _by_psutil(pid: int) -> Process | None:
    import psutil

    with suppress(psutil.Error):
        found = psutil.Process(pid)
        if found.status() != psutil.STATUS_ZOMBIE:
            return Process(
                pid=pid,
                parent=found.ppid(),
                program=found.name(),
                started=f"{found.create_time():.0f}",
            )
    return None


def ancestors() -> Iterator[Process]:
    """Yield the ancestors of this process, beginning with its parent."""
    pid = os.getppid()
    while pid > 0 and (found := find_process(pid)):
        yield found
        pid = found.parent


def current_client() -> Process | None:
    """Return the client that started this hook or MCP server, looking past shells and wrappers."""
    chain = list(ancestors())
    for each in chain:
        if each.program not in _WRAPPERS:
            return each
    return chain[0] if chain else None


def is_alive(key: str) -> bool:
    """Return whether the process in a binding's key is still running."""
    pid = key.partition("-")[0]
    found = find_process(int(pid)) if pid.isdecimal() else None
    return found is not None and found.key == key.partition(".")[0]


def key_of(client: Process, session_id: str | None) -> str:
    """Return the key of the binding for a client's session, or for its process alone."""
    return f"{client.key}.{encode_session_id(session_id)}" if session_id else client.key


def encode_session_id(session_id: str) -> str:
    """Return a form of a session id that is safe in a file name."""
    return session_id.encode(errors="replace").hex()[-200:]


def is_bound(workspace: Workspace, client: Process, session_id: str | None) -> bool:
    """Return whether a name is bound to this session of the client."""
    return os.path.exists(os.path.join(workspace.clients, key_of(client, session_id)))


def sessions_of(workspace: Workspace, client: Process) -> list[str]:
    """Return the ids of the client's sessions that have a name bound to them."""
    parts = (key.partition(".") for key in bindings(workspace))
    return [
        bytes.fromhex(id).decode(errors="replace")
        for key, _, id in parts
        if id and key == client.key
    ]


def bindings(workspace: Workspace) -> dict[str, str]:
    """Return every bound name by its key, including those of processes that have ended."""
    found = {}
    with suppress(OSError):
        for key in os.listdir(workspace.clients):
            with suppress(OSError), open(os.path.join(workspace.clients, key), "rb") as file:
                found[key] = file.read().decode()
    return found


def name_for(workspace: Workspace, worker: str | None) -> tuple[str | None, str | None]:
    """Return the name to act under, and the name bound to our client, or None if it has none.

    `worker` is the worker of the current worktree, if there is one. A client acts as that worker
    only if no other running client does, so that two clients never share an inbox.
    """
    bound = bindings(workspace)
    key = _own_key(bound) if bound else None
    if key is None:
        return worker, None
    own = bound[key]
    if worker is None or worker == own:
        return own, own
    # A sandbox may hide other processes. Then every binding counts as living.
    living = bound if not is_alive(key) else {k: name for k, name in bound.items() if is_alive(k)}
    alone = worker not in living.values() and _may_act_as_worker(workspace, living, key, worker)
    return (worker if alone else own), own


def correct_inherited_name(workspace: Workspace, given: str) -> str:
    """Return the name to use when AGENTBUS_AGENT is `given`.

    All windows of Codex inherit the variable from the window that started their shared process. If
    `given` is such an inherited value, return the name that is bound to this session instead.
    """
    bound = bindings(workspace)
    if key := _own_key(bound):
        with suppress(OSError), open(inherited_path(workspace, key), "rb") as file:
            return bound[key] if file.read().decode() == given else given
    return given


def inherited_path(workspace: Workspace, key: str) -> str:
    """Return the file that holds the AGENTBUS_AGENT which all sessions of a process inherit."""
    return os.path.join(workspace.run, "notes", f"{key.partition('.')[0]}.inherited")


def _own_key(bound: dict[str, str]) -> str | None:
    """Return the key of the binding that applies to this process, or None if there is none.

    The nearest ancestor with a binding decides, since one client may have started another. If no
    ancestor has a binding, a session id from the environment decides alone.
    """
    ids = [encode_session_id(id) for id in map(os.environ.get, _SESSION_VARIABLES) if id]
    for ancestor in ancestors():
        for key in (*(f"{ancestor.key}.{id}" for id in ids), ancestor.key):
            if key in bound:
                return key
    keys = [key for id in ids for key in bound if key.endswith(f".{id}")]
    return next(iter(keys), None)


def _may_act_as_worker(workspace: Workspace, living: dict[str, str], key: str, worker: str) -> bool:
    """Try to become the one client that acts as `worker`, and return whether this client is it.

    A symbolic link names the key of that client. It is removed once that client has ended.
    """
    path = os.path.join(workspace.run, f"visitor-of-{worker}")
    with suppress(OSError):
        if os.readlink(path) not in living:
            os.unlink(path)
    with suppress(OSError):
        os.symlink(key, path)  # If several clients try at once, only one succeeds.
    try:
        return living.get(os.readlink(path)) == living[key]
    except OSError:
        return True  # A read-only sandbox cannot create the link.
