"""Tell whether a process on this machine is still alive.

The process holds a lock on a file of its own, which the kernel releases however the process ends.
Unlike a process id, the file's name is never reused, and means the same inside a container. The
filelock package is not used, because it offers no shared lock for the test in `is_alive`.
"""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress

from agentbus.system.files import PRIVATE


class AliveLock:
    """An AliveLock counts as alive until it is closed or its process ends.

    Other processes pass its `name` to `is_alive`.
    """

    def __init__(self, folder: str, prefix: str = "") -> None:
        """Create and lock a new file in `folder`, after removing the files of dead processes."""
        os.makedirs(folder, exist_ok=True)
        for name in os.listdir(folder):
            if name[0] != "." and not is_alive(folder, name):
                with suppress(OSError):
                    os.unlink(os.path.join(folder, name))
        self.name = f"{prefix}{os.getpid()}-{os.urandom(6).hex()}"
        self._path = os.path.join(folder, self.name)
        # The file is locked under a hidden name first, so that no other process removes it as dead.
        hidden = os.path.join(folder, f".{self.name}")
        self.descriptor = os.open(hidden, os.O_RDWR | os.O_CREAT, PRIVATE)
        fcntl.flock(self.descriptor, fcntl.LOCK_EX)
        os.rename(hidden, self._path)

    def close(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        os.close(self.descriptor)


def is_alive(folder: str, name: str) -> bool:
    """Return whether the AliveLock of this name is still held. Return True when in doubt."""
    try:
        with open(os.path.join(folder, name), "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except OSError:
        return True
    return False
