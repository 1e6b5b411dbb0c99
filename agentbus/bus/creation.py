"""Implement `init`: create a state folder, or complete one that came with a git clone."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import closing

from agentbus import settings
from agentbus.bus import git_protection, worktree_links
from agentbus.bus.message import newest_seq
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import GitError, InputError
from agentbus.store import opening
from agentbus.store.diagnosis import explain, file_system_warning
from agentbus.store.sqlite import SqliteStore
from agentbus.store.sqlite_connection import require_supported_version
from agentbus.system import sparse
from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.workspace import Workspace, checkout_of, is_checkout

_READABLE = 0o666


def create(workspace: Workspace, warn: Callable[[str], None]) -> None:
    """Create the missing parts of the state folder and its database, and keep what exists.

    It is safe to repeat this, and to run it in many processes at once.
    """
    require_supported_version()
    if is_checkout(workspace.folder):
        raise InputError(
            f"{workspace.folder} is a git checkout, not a state folder",
            f"Name the state folder itself: --dir {workspace.folder}/.worker-state",
        )
    opening.require_utf8(workspace, settings.database_uri())
    if unsafe := file_system_warning(workspace.folder):
        warn(unsafe)
    _include_in_sparse_checkout(workspace, warn)
    initial_files = {
        os.path.join(workspace.folder, ".gitignore"): git_protection.gitignore(),
        workspace.config: settings.template(),
    }
    try:
        os.makedirs(workspace.folder, exist_ok=True)
        for path, text in initial_files.items():
            if not os.path.exists(path):
                write_atomically(path, [text.encode()], scratch=workspace.run, mode=_READABLE)
        for folder in (workspace.history, workspace.blobs, workspace.workers, workspace.worktrees):
            os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise explain(error, workspace) from error
    with closing(Session(workspace, Caller(), Clock(), warn, create=True)) as session:
        with session.host_lock("init", 60, "another `agentbus init`"):
            git_protection.protect(workspace, warn)
            for path in worktree_links.unlinked(workspace):
                worktree_links.link_to_worktree(workspace, path)
            if session.store.shared:
                _join_shared_bus(session)
        session.settings.check()


def _join_shared_bus(session: Session) -> None:
    """Record that this state folder uses PostgreSQL, unless config.toml already says so.

    Warn if the schema already holds a bus, or if messages stay behind in bus.db.
    """
    workspace = session.workspace
    with closing(Session(workspace, Caller(), Clock(), session.warn, local=True)) as local:
        if local.settings.in_file(settings.BACKEND) == settings.POSTGRES:
            return
        if newest_seq(session.store):
            schema = settings.DB_SCHEMA
            session.warn(
                f"this joins the bus that the schema {session.settings.get(schema)} already holds. "
                f"To create a separate bus instead, set {schema.key}."
            )
        elif newest_seq(local.store):
            session.warn(
                f"the messages in {workspace.database} stay behind. To bring them along, run "
                "`agentbus migrate` before anything is written to PostgreSQL."
            )
        with local.store.transaction():
            record_move(local)


def record_move(local: Session) -> None:
    """Record that the bus has moved to PostgreSQL, so that no process uses bus.db as the bus.

    Call this in a transaction on bus.db.
    """
    config, scratch = local.settings, local.workspace.run
    config.record(settings.DB_SCHEMA, config.get(settings.DB_SCHEMA), scratch)
    config.record(settings.BACKEND, settings.POSTGRES, scratch)
    local.store.execute(
        "INSERT INTO meta (key, value) VALUES ('migrated_through', ?) "
        "ON CONFLICT (key) DO UPDATE SET value = excluded.value",
        (str(newest_seq(local.store)),),
    )
    assert isinstance(local.store, SqliteStore)
    local.store.invalidate_other_connections()


def _include_in_sparse_checkout(workspace: Workspace, warn: Callable[[str], None]) -> None:
    """Check out the folder's committed files, so that new ones do not take their place."""
    if checkout := checkout_of(workspace.folder):
        try:
            sparse.include(Git(checkout), workspace.folder)
        except GitError as error:
            warn(f"the state folder may be outside the sparse checkout: {error.message}")
