"""Delete a large folder in the background, since that can take many seconds on a disk."""

from __future__ import annotations

import os
import subprocess
import tempfile
from contextlib import suppress
from itertools import accumulate

LARGE_FILES = 2000
"""A folder with more files than this is worth another process."""


def is_large(folder: str) -> bool:
    counts = accumulate(len(files) for _, _, files in os.walk(folder))
    return any(count > LARGE_FILES for count in counts)


def delete_in_background(folder: str, trash: str) -> bool:
    """Move a folder into `trash`, and start a process that empties the trash and exits.

    Return False, and leave the folder, if it cannot be moved, as from another file system. If the
    process is killed, the next call deletes what is left.
    """
    try:
        os.makedirs(trash, exist_ok=True)
        os.rename(folder, tempfile.mkdtemp(dir=trash))
    except OSError:
        return False
    with suppress(OSError):
        everything = [os.path.join(trash, name) for name in os.listdir(trash)]
        subprocess.run(
            ["/bin/sh", "-c", 'rm -rf -- "$@" &', "sh", *everything],
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    return True
