"""Whether a process on this machine still exists.

It holds a lock on a file of its own, which the kernel frees however it ends. Unlike a process id,
that cannot be reused, and means the same inside a container.
"""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress

from agentbus.system.files import PRIVATE


class AliveLock:
    """Alive until it is closed, or its process ends."""

    def __init__(self, folder: str) -> None:
        os.makedirs(folder, exist_ok=True)
        for name in os.listdir(folder):
            if name[0] != "." and not is_alive(folder, name):
                with suppress(OSError):
                    os.unlink(os.path.join(folder, name))
        self.name = f"{os.getpid()}-{os.urandom(6).hex()}"
        self._path = os.path.join(folder, self.name)
        # Locked under a name that the sweep above skips.
        hidden = os.path.join(folder, f".{self.name}")
        self.descriptor = os.open(hidden, os.O_RDWR | os.O_CREAT, PRIVATE)
        fcntl.flock(self.descriptor, fcntl.LOCK_EX)
        os.rename(hidden, self._path)

    def close(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        os.close(self.descriptor)


def is_alive(folder: str, name: str) -> bool:
    """True when in doubt."""
    try:
        with open(os.path.join(folder, name), "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except OSError:
        return True
    return False
