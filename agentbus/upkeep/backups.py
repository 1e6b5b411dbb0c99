"""Back up a bus, and restore it from a backup.

A backup is a folder with bus.db, archive.db, config.toml, blobs/ and a manifest of their checksums.
A bus on PostgreSQL is copied into a SQLite file, so its backup has the same form.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from agentbus.bus import creation
from agentbus.bus.message import COLUMNS, newest_seq
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import AgentBusError, InputError, NotFoundError
from agentbus.history import importing
from agentbus.history.archive import Archive, upkeep_lock, warn_if_lost
from agentbus.record import PublicRecord, as_dict
from agentbus.settings import Settings
from agentbus.store import opening, sqlite_files
from agentbus.store.sqlite import SqliteStore
from agentbus.store.sqlite_connection import require_supported_version
from agentbus.store.sqlite_files import SqliteFile
from agentbus.system import jsonio
from agentbus.system.files import make_folder, sync_path, write_atomically
from agentbus.upkeep import replacing, restore_tasks, transfer
from agentbus.workspace import Workspace

_MANIFEST = "manifest.json"


class Backup(PublicRecord):
    """`backup` and `restore` report the backup that they wrote or read."""

    path: str
    last_seq: int
    """This is the seq of the newest message in the backup."""
    replaced: str | None = None
    """After a restore, this folder holds the bus that was replaced, if there was one."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


def backup(session: Session, path: str) -> Backup:
    """Copy the bus into the folder `path`, which must be new or empty."""
    path = os.path.abspath(path)
    if os.path.lexists(path) and not (os.path.isdir(path) and not os.listdir(path)):
        raise InputError(f"{path} exists", "Name a new folder.")
    make_folder(os.path.dirname(path))
    # The folder gets its name last, so that an interrupted backup never looks complete.
    partial = tempfile.mkdtemp(".partial", f"{os.path.basename(path)}.", os.path.dirname(path))
    try:
        with upkeep_lock(session):
            last_seq = _copy(session, Workspace(partial))
            session.require_locks()  # Otherwise a prune may have removed what was yet to be copied.
        files = {
            str(each.relative_to(partial)): each
            for each in Path(partial).rglob("*")
            if each.is_file()
        }
        for each in files.values():
            sync_path(str(each))
        manifest = {
            "format": 1,
            "last_seq": last_seq,
            "sha256": {n: _digest(f) for n, f in files.items()},
        }
        write_atomically(f"{partial}/{_MANIFEST}", [jsonio.dump_line(manifest)], scratch=partial)
        os.rename(partial, path)
        sync_path(os.path.dirname(path))
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    warn_if_lost(session)
    return Backup(path=path, last_seq=last_seq)


def restore(workspace: Workspace, path: str, warn: Callable[[str], None]) -> Backup:
    """Replace the bus with the backup in `path`, and keep the replaced bus in a folder.

    Messages from after the backup stay in the log, and tasks that have progressed since then are
    kept from being done twice.
    """
    require_supported_version()  # Otherwise `_verify` would blame the backup.
    source = Workspace(path)
    last_seq = _verify(source)
    os.makedirs(workspace.run, exist_ok=True)
    if os.path.exists(source.config) and not os.path.exists(workspace.config):
        shutil.copy(source.config, workspace.config)
    _set_damaged_archive_aside(workspace, warn)
    with _staged(workspace, source) as (stage, staged):
        if opening.is_shared(Settings(workspace.config, warn)):
            kept = _restore_shared(workspace, staged, warn)
        else:
            _add_blobs(source, workspace)
            kept = replacing.replace_database(workspace, "replaced", warn, (stage, staged))
    creation.create(workspace, warn)
    with closing(Session(workspace, Caller(), Clock(), warn)) as session:
        with upkeep_lock(session), closing(Archive(session)) as archive:
            if os.path.exists(source.archive):
                archive.file.query("ATTACH ? AS older", (source.archive,))
                with archive.file.synced_transaction():
                    archive.file.query(
                        f"INSERT OR IGNORE INTO messages ({COLUMNS}, in_log) "
                        f"SELECT {COLUMNS}, in_log FROM older.messages"
                    )
            archive.drop_messages_on_bus()
        importing.reload_own_messages(session)  # Messages from after the backup stay readable.
        restore_tasks.reconcile(session, last_seq)
    return Backup(path=source.folder, last_seq=last_seq, replaced=kept)


def _copy(session: Session, copy: Workspace) -> int:
    """Copy the bus's files into `copy`, and return the newest seq among them.

    The rows are copied before the blobs. That misses no blob, because a blob is stored before its
    row, and the caller's upkeep lock keeps `prune` from deleting any.
    """
    workspace = session.workspace
    if session.store.shared:
        shared: Any = session.store
        with closing(SqliteStore(copy, session.clock, "normal", create=True)) as target:
            transfer.from_postgres(shared, target)
        shutil.rmtree(copy.run)
    else:
        with closing(SqliteFile(workspace.database)) as live:
            live.copy_to(copy.database)
        _add_blobs(workspace, copy)
    with closing(Archive(session)) as archive:
        archived_through = archive.newest_seq()
        if archive.exists():
            archive.file.copy_to(copy.archive)
    if os.path.exists(workspace.config):
        shutil.copy(workspace.config, copy.config)
    with closing(SqliteFile(copy.database)) as copied:
        copied.query("PRAGMA journal_mode = DELETE")
        return max(int(copied.value("SELECT MAX(seq) FROM messages") or 0), archived_through)


def _set_damaged_archive_aside(workspace: Workspace, warn: Callable[[str], None]) -> None:
    if sqlite_files.find_corruption(workspace.archive):
        kept = workspace.new_set_aside_folder("corrupt")
        for each in Path(workspace.folder).glob("archive.db*"):
            each.rename(Path(kept, each.name))
        warn(f"archive.db was damaged, and is now in {kept}.")


def _add_blobs(source: Workspace, target: Workspace) -> None:
    for blob in Path(source.blobs).glob("sha256-*"):
        try:
            data = blob.read_bytes()
        except FileNotFoundError:  # `outbox prune` has just deleted this envelope's blob.
            continue
        write_atomically(f"{target.blobs}/{blob.name}", [data], scratch=target.blobs)


def _verify(source: Workspace) -> int:
    """Return the backup's last seq, or raise an error if it is incomplete, changed or damaged."""
    if not os.path.exists(source.folder):
        raise NotFoundError(f"there is no {source.folder}", "Name a folder that `backup` made.")
    try:
        manifest = jsonio.loads(Path(source.folder, _MANIFEST).read_bytes())
        digests, last_seq = {"bus.db": None} | manifest["sha256"], int(manifest["last_seq"])
        for name, digest in digests.items():
            if _digest(Path(source.folder, name)) != digest:
                raise ValueError(f"{name} has changed")
        with closing(SqliteFile(source.database, "ro")) as database:
            if damage := database.find_corruption():
                raise ValueError(damage)
    except (OSError, ValueError, LookupError, TypeError, AgentBusError) as error:
        cause = f"cannot read {error.filename}" if isinstance(error, OSError) else error
        raise InputError(
            f"{source.folder} is not an intact backup: {cause}",
            "Name another folder that `backup` made. Nothing was changed.",
            code="bad_backup",
        ) from None
    return last_seq


@contextmanager
def _staged(workspace: Workspace, source: Workspace) -> Iterator[tuple[Workspace, SqliteStore]]:
    """Yield a temporary copy of the backup, upgraded to this version. The backup is not changed."""
    with tempfile.TemporaryDirectory(dir=workspace.run) as folder:
        stage = Workspace(folder)
        shutil.copy(source.database, stage.database)
        os.chmod(stage.database, 0o600)
        stage.blobs = source.blobs
        with closing(SqliteStore(stage, Clock(), "full")) as store:
            yield stage, store


def _restore_shared(
    workspace: Workspace, staged: SqliteStore, warn: Callable[[str], None]
) -> str | None:
    """Restore into PostgreSQL. Return the folder with a backup of what was replaced, if any."""
    creation.create(workspace, warn)
    with closing(Session(workspace, Caller(), Clock(), warn)) as session:
        target: Any = session.store
        with upkeep_lock(session), target.transaction(timeout=60):
            target.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
            kept = workspace.new_set_aside_folder("replaced") if newest_seq(target) else None
            if kept:
                backup(session, kept)
            transfer.to_postgres(staged, target)
            replacing.raise_counters(workspace, target, {})
            session.require_locks()
    return kept


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
