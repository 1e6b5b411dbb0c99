"""Keep the blobs of a SQLite bus as files in the state folder's blobs/."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import suppress

from agentbus.system.files import write_atomically
from agentbus.workspace import Workspace


class BlobFolder:
    """Each blob is one file that has the blob's name. Every method can raise OSError."""

    def __init__(self, workspace: Workspace) -> None:
        self._folder = workspace.blobs
        self._scratch = workspace.run

    def write(self, name: str, data: bytes) -> None:
        """Store a blob durably, replacing any earlier copy."""
        write_atomically(self._path(name), [data], scratch=self._scratch)

    def read(self, name: str, limit: int) -> bytes | None:
        """Return up to `limit` bytes of a blob, or None if no regular file has its name."""
        try:
            found = os.lstat(self._path(name))
            if not stat.S_ISREG(found.st_mode):  # A symbolic link could lead anywhere.
                return None
            with open(self._path(name), "rb") as file:
                return file.read(min(limit, found.st_size))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def has(self, name: str) -> bool:
        return os.path.exists(self._path(name))

    def entries(self) -> Iterator[tuple[str, int]]:
        """Yield each blob's name, with the time of its last write in epoch milliseconds."""
        with suppress(FileNotFoundError), os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    yield entry.name, entry.stat().st_mtime_ns // 1_000_000

    def delete(self, name: str) -> None:
        """Delete a blob, if it exists."""
        with suppress(FileNotFoundError):
            os.unlink(self._path(name))

    def _path(self, name: str) -> str:
        return os.path.join(self._folder, name)
