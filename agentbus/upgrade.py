"""Keep long-running processes working while the package is upgraded under them.

agentbus imports many modules only when it needs them, which keeps short commands quick. A process
that did so after an upgrade would mix two versions, or look for a module that has moved.
"""

from __future__ import annotations

import sys
from importlib import import_module
from typing import NoReturn

_IMPORTED_LATE = (
    "bus.inbox_counts",
    "store.diagnosis",
    "store.host_locks",
    "store.sqlite_blobs",
    "store.sqlite_maintenance",
    "tasks.fencing",
    "tasks.heartbeat",
)
_WAKES_THE_AGENT = 2


def preload() -> None:
    """Import now what a supervisor or a waiting hook would otherwise import hours later."""
    for name in _IMPORTED_LATE:
        import_module(f"agentbus.{name}")


def replace_old_hook(name: str) -> NoReturn:
    """Serve as the `__getattr__` of a module that a waiting hook of format 7 may still import.

    That hook cannot go on without its own code. So it exits in the way that wakes its agent, and
    the client starts a hook of the new version when the agent's turn ends.
    """
    if name.startswith("_") or not {"hook", "--wait"} <= set(sys.argv):
        raise AttributeError(f"{name} has moved in an upgrade of agentbus; restart this process")
    print("agentbus was upgraded. Run `agentbus poll` to see your messages.", file=sys.stderr)
    raise SystemExit(_WAKES_THE_AGENT)
