"""Provide named locks among the processes on this host that use one state folder."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256

from filelock import FileLock, Timeout

from agentbus.store.base import still_running
from agentbus.store.diagnosis import explain
from agentbus.workspace import Workspace


@contextmanager
def host_lock(workspace: Workspace, name: str, timeout: float, held_by: str) -> Iterator[None]:
    """Hold a named lock for a block. A crash releases it.

    Raise BusyError after `timeout` seconds. `held_by` describes the other holder in that error.
    """
    digest = sha256(name.encode()).hexdigest()[:32]  # A user's text may not be a valid file name.
    lock = FileLock(os.path.join(workspace.run, "locks", digest))
    try:
        lock.acquire(timeout, poll_interval=0.02)
    except Timeout:
        raise still_running(held_by) from None
    except OSError as error:
        raise explain(error, workspace) from error
    try:
        yield
    finally:
        lock.release()
