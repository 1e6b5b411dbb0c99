"""Check the health of a bus, for `doctor`. It also works on a bus that cannot be opened."""

from __future__ import annotations

import os
import re
import shlex
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path

from agentbus.bus import blobs, creation, git_protection, message, worktree_links
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import AgentBusError, BusyError, InputError, NotFoundError, UnavailableError
from agentbus.history import archive, importing
from agentbus.outbox.config import load_config
from agentbus.settings import LIVE_EXPORT, database_uri
from agentbus.store import opening, sqlite_files
from agentbus.store.diagnosis import USE_A_LOCAL_DISK, file_system_warning
from agentbus.store.sqlite import SqliteStore
from agentbus.store.sqlite_connection import require_supported_version
from agentbus.system.files import PRIVATE
from agentbus.tasks.git import locations, worktrees
from agentbus.upkeep import client_hooks, replacing, secret_scan
from agentbus.upkeep.recovery import findings, recover
from agentbus.upkeep.recovery.findings import Finding, FindingStatus, repairable
from agentbus.workspace import Workspace, checkout_of

LARGE_WAL_BYTES = 64 << 20
_MOST_OF_A_KIND = 50
_FIXED_SQLITE = ((3, 44, 6), (3, 50, 7), (3, 51, 3))
_LOST = (
    "Not recovered: cursors and inboxes, tasks, leases, unsent outbox writes, and messages "
    "that neither bus.jsonl nor history/ held. Branches, worktrees and blobs are untouched."
)


def doctor(workspace: Workspace, warn: Callable[[str], None], *, fix: bool) -> list[Finding]:
    """Run every check and return the findings. With `fix`, also make the safe repairs.

    The files are checked first. The checks that open the bus are skipped if a database is corrupt.
    """

    def repaired_if_asked(found: list[Finding]) -> list[Finding]:
        return list(findings.repair_all(found)) if fix else found

    try:
        require_supported_version()
    except UnavailableError as error:
        return [_from_error(error, workspace.folder)]
    found = repaired_if_asked(
        [*_files(workspace), *_environment(workspace), *_integrity(workspace, warn)]
    )
    if any(each.kind == "corrupt" and each.status != FindingStatus.REPAIRED for each in found):
        return found
    found += (wrong_encoding := [*_encoding(workspace)])
    try:
        session = Session(workspace, Caller(), Clock(), warn)
    except AgentBusError as error:
        if wrong_encoding and error.code == "no_bus":
            return found
        if error.code not in ("schema_too_new", "bad_setting"):
            raise
        return [*found, _from_error(error, workspace.folder)]
    with closing(session):
        checks = (
            _settings,
            _git,
            _wal,
            _export,
            _blobs,
            _archive,
            secret_scan.find,
            client_hooks.find,
        )
        found += repaired_if_asked(
            [each for check in checks for each in islice(check(session), _MOST_OF_A_KIND)]
        )
        with suppress(InputError):  # A bad setting is already among the findings.
            found += [
                each
                for each in recover.recover(session, repair=fix)
                if each.status != FindingStatus.LIVE
            ]
    return found


def _from_error(error: AgentBusError, subject: str) -> Finding:
    return Finding(kind=error.code, subject=subject, problem=error.message, remedy=error.hint)


def _files(workspace: Workspace) -> Iterator[Finding]:
    """Yield a finding for each private file that other users have access to."""
    database = workspace.database
    private = [database, f"{database}-wal", f"{database}-shm", workspace.export, workspace.archive]
    for path in [*private, workspace.search_index, *map(str, Path(workspace.blobs).glob("*"))]:
        with suppress(FileNotFoundError):
            mode = os.stat(path).st_mode
            if stat.S_ISREG(mode) and mode & 0o077:
                problem = f"its mode is {mode & 0o777:o}, so other users may read it"
                yield repairable("file_mode", path, problem, "chmod 600 it.", partial(_chmod, path))


def _chmod(path: str) -> None:
    with suppress(FileNotFoundError):
        os.chmod(path, PRIVATE)


def _environment(workspace: Workspace) -> Iterator[Finding]:
    """Yield findings for a file system or a version of SQLite that endangers the bus."""
    if unsafe := file_system_warning(workspace.folder):
        problem = unsafe.removesuffix(f". {USE_A_LOCAL_DISK}")
        yield Finding(
            kind="file_system", subject=workspace.folder, problem=problem, remedy=USE_A_LOCAL_DISK
        )
    version = sqlite_files.version()
    fixed = version >= _FIXED_SQLITE[-1] or any(
        version[:2] == v[:2] and version >= v for v in _FIXED_SQLITE
    )
    if not fixed:
        yield Finding(
            kind="sqlite_version",
            subject=".".join(map(str, version)),
            problem="this version of SQLite has a rare race between checkpoints, "
            "which agentbus's own writers avoid",
            remedy="If other programs write to bus.db, use a Python with SQLite 3.51.3 or newer.",
            status=FindingStatus.NOTICE,
        )


def _encoding(workspace: Workspace) -> Iterator[Finding]:
    """Yield a finding if the bus is in a database that cannot store every character."""
    try:
        opening.require_utf8(workspace, database_uri())
    except AgentBusError as error:  # Opening the bus reports any other error.
        if error.code == "bad_encoding":
            yield _from_error(error, "the database")


def _integrity(workspace: Workspace, warn: Callable[[str], None]) -> Iterator[Finding]:
    """Yield a finding for bus.db and for archive.db if the file is damaged."""
    if damage := _damage_to_bus(workspace):
        remedy = f"Move the file aside, and rebuild the log from the history. {_LOST}"
        rebuild = partial(_rebuild, workspace, warn)
        yield repairable("corrupt", workspace.database, damage, remedy, rebuild)
    if damage := sqlite_files.find_corruption(workspace.archive):
        remedy = f"Move it out of the folder. {_archive_remedy(workspace)}"
        yield Finding(kind="corrupt", subject=workspace.archive, problem=damage, remedy=remedy)


def _archive_remedy(workspace: Workspace) -> str:
    command = f"agentbus import {shlex.quote(workspace.history)}"
    return (
        f"Put the archive.db of a backup in its place, and run `{command}` to get back "
        "the messages in the history. Without a backup or a history, the pruned messages are "
        "lost, and the next `prune` starts a new archive."
    )


def _damage_to_bus(workspace: Workspace) -> str | None:
    return (
        "it is empty"
        if workspace.was_emptied()
        else sqlite_files.find_corruption(workspace.database)
    )


def _rebuild(workspace: Workspace, warn: Callable[[str], None]) -> None:
    """Replace a damaged bus.db with an empty one, and import the log from the folder's files."""
    if not _damage_to_bus(workspace):
        return
    os.makedirs(workspace.run, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=workspace.run) as folder:
        stage = Workspace(folder)
        with closing(SqliteStore(stage, Clock(), "full", create=True)) as empty:
            kept = replacing.replace_database(workspace, "corrupt", warn, (stage, empty))
    creation.create(workspace, warn)
    with closing(Session(workspace, Caller(), Clock(), warn)) as session:
        read = importing.reload_own_messages(session)
    warn(f"the old file is in {kept}. {read.imported:,} messages are back in the log.")


def _settings(session: Session) -> Iterator[Finding]:
    """Yield findings for invalid or unknown settings, and for invalid relay rules."""
    path = session.workspace.config
    try:
        session.settings.check()
        load_config(session)
        locations.folder(session, worktrees.find_repository(session))
        for key in sorted(session.settings.unknown_keys()):
            problem = f"{key} is not a setting, and has no effect"
            yield Finding(
                kind="unknown_setting",
                subject=path,
                problem=problem,
                remedy="Correct its name, or remove it.",
            )
    except InputError as error:
        yield _from_error(error, path)


def _git(session: Session) -> Iterator[Finding]:
    """Yield findings for worktrees that the bus has lost, and for what git can do to the bus."""
    workspace = session.workspace
    for path in worktree_links.unlinked(workspace):
        problem = "it is a worktree of this bus, which has no record of its path"
        link = partial(worktree_links.link_to_worktree, workspace, path)
        yield repairable("unlinked_worktree", path, problem, "Record the path.", link)
    if checkout_of(workspace.folder) is None:
        return
    yield Finding(
        kind="git_clean",
        subject=workspace.folder,
        problem=git_protection.CLEAN_DELETES,
        remedy=git_protection.KEEP_ELSEWHERE,
        status=FindingStatus.NOTICE,
    )
    has_rules = os.path.exists(os.path.join(workspace.folder, ".gitignore"))  # A branch may not.
    if has_rules and not git_protection.is_guarded(workspace):
        yield Finding(
            kind="sparse_checkout",
            subject=workspace.folder,
            problem="`git sparse-checkout set` can delete it, with the worktrees in it",
            remedy="Protect it with `agentbus init` or `doctor --fix`.",
            status=FindingStatus.NOTICE,
            repair=partial(_guard, session),
        )


def _guard(session: Session) -> None:
    git_protection.protect(session.workspace, session.warn)
    if not git_protection.is_guarded(session.workspace):
        raise UnavailableError("git's files cannot be changed", git_protection.KEEP_ELSEWHERE)


def _wal(session: Session) -> Iterator[Finding]:
    """Yield a finding if SQLite's write-ahead log has grown large."""
    path = f"{session.workspace.database}-wal"
    if (
        not session.store.shared
        and os.path.exists(path)
        and (size := os.path.getsize(path)) > LARGE_WAL_BYTES
    ):
        remedy = "Checkpoint it. If it stays large, end the program that holds a read open."
        yield repairable("large_wal", path, f"it is {size >> 20} MiB", remedy, session.store.vacuum)


def _export(session: Session) -> Iterator[Finding]:
    """Bring bus.jsonl up to date, as any command would, and yield a finding only if that fails."""
    try:
        if session.settings.get_quickly(LIVE_EXPORT):
            session.export.catch_up()
    except (BusyError, UnavailableError) as error:
        yield _from_error(error, session.workspace.export)


def _blobs(session: Session) -> Iterator[Finding]:
    """Yield a finding for each blob that is damaged, or that a message needs and is missing."""
    store = session.store
    for name, _ in store.list_blobs():
        try:
            with suppress(InputError, NotFoundError):
                blobs.get(store, name)
        except UnavailableError as error:
            yield _from_error(error, name)
    # `outbox prune` deletes the body of an envelope on purpose, so that blob is not needed.
    listed = "FALSE" if store.shared else "id IN (SELECT id FROM bus_outbox)"
    needs = f"payload_ref IS NOT NULL AND (COALESCE(to_agent, '') <> '@outbox' OR {listed})"
    for rows in message.pages(store, 0, needs, (), "seq, payload_ref"):
        for seq, ref in rows:
            there = re.fullmatch(blobs.NAME, str(ref)) and store.has_blob(ref)
            if not there and store.row("SELECT 1 FROM messages WHERE seq = ?", (seq,)):
                remedy = "Store it again with `agentbus blob put`, from a backup's blobs/."
                yield Finding(
                    kind="blob_missing",
                    subject=str(ref),
                    problem=f"it is missing, and message {seq} needs it",
                    remedy=remedy,
                )


def _archive(session: Session) -> Iterator[Finding]:
    """Yield a finding if messages were pruned but the archive is gone."""
    if archive.is_lost(session):
        path, remedy = session.workspace.archive, _archive_remedy(session.workspace)
        yield Finding(
            kind="archive_missing",
            subject=path,
            problem="it is missing or empty, but messages were pruned into it",
            remedy=remedy,
        )
