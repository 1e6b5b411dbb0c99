"""The names that are bound to the sessions of coding clients.

A client's hooks, shell commands and MCP calls must all find the same name. A binding is a file that
holds the name, and is itself named for the client's process and its session id. Where the session
id is not passed on, a second binding goes by the process alone, which is their common ancestor.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress

from agentbus.record import Record
from agentbus.workspace import Workspace

# What stands between a client and the command that it has started.
_WRAPPERS = ("sh", "bash", "dash", "zsh", "ksh", "ash", "fish", "env", "timeout", "uv", "uvx")
# A subagent of Codex has a thread of its own, and shares its parent's session.
_SESSION_VARIABLES = ("CODEX_THREAD_ID", "CODEX_SESSION_ID", "CLAUDE_CODE_SESSION_ID")


class Process(Record):
    pid: int
    parent: int
    program: str
    started: str

    @property
    def key(self) -> str:
        """A process id alone can come round again."""
        return f"{self.pid}-{self.started}"

    @property
    def is_codex(self) -> bool:
        """All of Codex's windows share one process, so only the session id tells them apart."""
        return self.program.partition("-")[0] == "codex"


def find_process(pid: int) -> Process | None:
    """None if it has ended."""
    if not os.path.exists("/proc/self/stat"):
        return _by_psutil(pid)
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            head, _, tail = os.fsdecode(file.read()).rpartition(")")
    except OSError:
        return None
    fields = tail.split()
    ended = len(fields) < 20 or fields[0] == "Z"
    return (
        None
        if ended
        else Process(
            pid=pid, parent=int(fields[1]), program=head.partition("(")[2], started=fields[19]
        )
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
    pid = os.getppid()
    while pid > 0 and (found := find_process(pid)):
        yield found
        pid = found.parent


def current_client() -> Process | None:
    """The process that has started this hook or MCP server."""
    chain = list(ancestors())
    for each in chain:
        if each.program not in _WRAPPERS:
            return each
    return chain[0] if chain else None


def is_alive(key: str) -> bool:
    pid = key.partition("-")[0]
    found = find_process(int(pid)) if pid.isdecimal() else None
    return found is not None and found.key == key.partition(".")[0]


def key_of(client: Process, session_id: str | None) -> str:
    return f"{client.key}.{encode_session_id(session_id)}" if session_id else client.key


def encode_session_id(session_id: str) -> str:
    return session_id.encode(errors="replace").hex()[-200:]


def is_bound(workspace: Workspace, client: Process, session_id: str | None) -> bool:
    return os.path.exists(os.path.join(workspace.clients, key_of(client, session_id)))


def sessions_of(workspace: Workspace, client: Process) -> list[str]:
    """The ids of the sessions that have a name in this process."""
    parts = (key.partition(".") for key in bindings(workspace))
    return [
        bytes.fromhex(id).decode(errors="replace")
        for key, _, id in parts
        if id and key == client.key
    ]


def bindings(workspace: Workspace) -> dict[str, str]:
    """Names by key, those of processes that have ended among them."""
    found = {}
    with suppress(OSError):
        for key in os.listdir(workspace.clients):
            with suppress(OSError), open(os.path.join(workspace.clients, key), "rb") as file:
                found[key] = file.read().decode()
    return found


def name_for(workspace: Workspace, worker: str | None) -> tuple[str | None, str | None]:
    """Whom to act as where `worker` works, and the name of the client that we run under.

    A client acts as that worker only if no other living client does, so two never share its mail.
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
    """The session's own name, if AGENTBUS_AGENT was meant for another window of the same Codex."""
    bound = bindings(workspace)
    if key := _own_key(bound):
        with suppress(OSError), open(inherited_path(workspace, key), "rb") as file:
            return bound[key] if file.read().decode() == given else given
    return given


def inherited_path(workspace: Workspace, key: str) -> str:
    """The file that holds the AGENTBUS_AGENT which all sessions of a process inherit."""
    return os.path.join(workspace.run, "notes", f"{key.partition('.')[0]}.inherited")


def _own_key(bound: dict[str, str]) -> str | None:
    """The nearest ancestor decides, since a client may have been started by another."""
    ids = [encode_session_id(id) for id in map(os.environ.get, _SESSION_VARIABLES) if id]
    for ancestor in ancestors():
        for key in (*(f"{ancestor.key}.{id}" for id in ids), ancestor.key):
            if key in bound:
                return key
    keys = [key for id in ids for key in bound if key.endswith(f".{id}")]
    return next(iter(keys), None)


def _may_act_as_worker(workspace: Workspace, living: dict[str, str], key: str, worker: str) -> bool:
    path = os.path.join(workspace.run, f"visitor-of-{worker}")
    with suppress(OSError):
        if os.readlink(path) not in living:
            os.unlink(path)
    with suppress(OSError):
        os.symlink(key, path)  # of several at once, one succeeds
    try:
        return living.get(os.readlink(path)) == living[key]
    except OSError:
        return True  # a read-only sandbox
