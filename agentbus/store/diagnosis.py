"""Turn a failure of a database or of the file system into an error with a cause and a remedy."""

from __future__ import annotations

import errno
import os
import re
import sqlite3
from contextlib import suppress

from agentbus.errors import BusyError, UnavailableError
from agentbus.workspace import Workspace

# WAL mode needs memory that all processes share, which these file systems cannot provide.
USE_A_LOCAL_DISK = "Put it on a local disk with --dir; hosts that share a bus need PostgreSQL."
_SHARED_FILE_SYSTEMS = (
    *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "afs", "ceph", "glusterfs", "lustre"),
    *("sshfs", "davfs", "webdav"),
    *("9p", "drvfs", "virtiofs", "vboxsf", "vmhgfs", "vmhgfs-fuse", "prl_fs"),
    *("osxfs", "grpcfuse", "fakeowner"),  # Docker Desktop uses these.
)
_NEARLY_FULL_BYTES = 1 << 16


def explain(error: OSError | sqlite3.Error, workspace: Workspace) -> UnavailableError:
    """Return the error to report for a failure in the state folder."""
    folder, database = workspace.folder, workspace.database
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    number = getattr(error, "errno", None)
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL):
        return busy(f"{database}-shm", database)
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return UnavailableError(
            f"{database} is corrupt ({error})",
            "It was left as it is, and bus.jsonl still holds the messages. "
            "Run `agentbus restore` with a backup, or else `agentbus doctor --fix`.",
            code="corrupt",
        )
    if code == sqlite3.SQLITE_FULL or number in (errno.ENOSPC, errno.EDQUOT) or _is_full(folder):
        return UnavailableError(
            f"the disk that holds {folder} is full",
            "Free some space, then run the same command again.",
            code="disk_full",
        )
    if (
        code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM)
        or number in (errno.EROFS, errno.EACCES, errno.EPERM)
        or (os.path.isdir(folder) and not os.access(folder, os.W_OK))
    ):
        return UnavailableError(
            f"{folder} is read-only for this process ({error})",
            "Make the folder and its files writable. In a sandbox, add it to the writable roots.",
            code="read_only",
        )
    return UnavailableError(
        f"cannot use the bus in {folder}: {error}",
        "Check the folder, the free disk space and any quota or file size limit, then try again.",
    )


def busy(lock_path: str, database: str) -> BusyError:
    """Return the error for a write lock that is held, naming the holder if it can be found."""
    pid = _write_lock_holder(lock_path)
    return BusyError(
        f"{f'process {pid}' if pid else 'another process'} holds the write lock on {database}",
        "It may be stopped, or in a long transaction. Let it finish or end it, then try again.",
    )


def not_utf8(problem: str) -> UnavailableError:
    """Return the error for a database on PostgreSQL that cannot store every character."""
    return UnavailableError(
        problem,
        "Make another with `createdb --encoding=UTF8 --locale=C --template=template0 NAME`, and "
        "name it in the URI. `agentbus backup FOLDER` and `restore FOLDER` move a bus there.",
        code="bad_encoding",
    )


def _write_lock_holder(path: str) -> str | None:
    """Return the id of the process that has a write lock on a file. This works on Linux only."""
    with suppress(OSError), open("/proc/locks") as locks:
        held = re.search(
            rf"^\d+: \w+ +\w+ +WRITE (\d+) \w+:\w+:{os.stat(path).st_ino} ", locks.read(), re.M
        )
        return held[1] if held else None
    return None


def _is_full(folder: str) -> bool:
    with suppress(OSError):
        usage = os.statvfs(folder)
        return usage.f_blocks > 0 and usage.f_bavail * usage.f_frsize < _NEARLY_FULL_BYTES
    return False


def file_system_warning(folder: str) -> str | None:
    """Return a warning if the folder's file system is unsafe for SQLite, and otherwise None.

    The warning is the problem, followed by `USE_A_LOCAL_DISK`.
    """
    import psutil  # It is slow to import, and explaining an error does not need it.

    mounts = {}
    with suppress(OSError):
        for mount in psutil.disk_partitions(all=True):
            if os.path.join(folder, "").startswith(os.path.join(mount.mountpoint, "")):
                mounts[mount.mountpoint] = mount.fstype
    kind = mounts[max(mounts, key=len)].removeprefix("fuse.") if mounts else None
    if kind not in _SHARED_FILE_SYSTEMS:
        return None
    return (
        f"{folder} is on a shared file system ({kind}), where SQLite's WAL mode is unsafe and can "
        f"corrupt the bus. {USE_A_LOCAL_DISK}"
    )
