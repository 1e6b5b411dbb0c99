"""Names bound to the processes of coding agents.

A client is the ancestor of its hooks, its shell commands and its MCP server, so all three can find
the same name. A binding is a file that is named for the process and holds the agent's name.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from agentbus.workspace import Workspace

# What stands between a client and the command that it has started.
_GO_BETWEENS = ("sh", "bash", "dash", "zsh", "ksh", "ash", "fish", "env", "timeout", "uv", "uvx")


class Process(NamedTuple):
    pid: int
    parent: int
    program: str
    started: str

    @property
    def key(self) -> str:
        """A process id alone can come round again."""
        return f"{self.pid}-{self.started}"


def process(pid: int) -> Process | None:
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
    return None if ended else Process(pid, int(fields[1]), head.partition("(")[2], fields[19])


def _by_psutil(pid: int) -> Process | None:
    import psutil

    with suppress(psutil.Error):
        found = psutil.Process(pid)
        if found.status() != psutil.STATUS_ZOMBIE:
            return Process(pid, found.ppid(), found.name(), f"{found.create_time():.0f}")
    return None


def ancestors() -> Iterator[Process]:
    pid = os.getppid()
    while pid > 0 and (found := process(pid)):
        yield found
        pid = found.parent


def client() -> Process | None:
    """The process that has started this hook or MCP server."""
    line = list(ancestors())
    for each in line:
        if each.program not in _GO_BETWEENS:
            return each
    return line[0] if line else None


def is_alive(key: str) -> bool:
    pid = key.partition("-")[0]
    found = process(int(pid)) if pid.isdecimal() else None
    return found is not None and found.key == key


def bindings(workspace: Workspace) -> dict[str, str]:
    """Names by process, the dead among them."""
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
    key = next((each.key for each in ancestors() if each.key in bound), None) if bound else None
    if key is None:
        return worker, None
    own = bound[key]
    if worker is None or worker == own:
        return own, own
    taken = any(name == worker and is_alive(other) for other, name in bound.items())
    return (own if taken or not _visits_alone(workspace, key, worker) else worker), own


def _visits_alone(workspace: Workspace, key: str, worker: str) -> bool:
    path = os.path.join(workspace.run, f"visitor-of-{worker}")
    with suppress(OSError):
        if not is_alive(os.readlink(path)):
            os.unlink(path)
    with suppress(OSError):
        os.symlink(key, path)  # of several at once, one succeeds
    try:
        return os.readlink(path) == key
    except OSError:
        return True  # a read-only sandbox
