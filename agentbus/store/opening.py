"""Decide whether a state folder's bus is in SQLite or in PostgreSQL, and open its store."""

from __future__ import annotations

import os

from agentbus import settings
from agentbus.clock import Clock
from agentbus.errors import UnavailableError
from agentbus.settings import BACKEND, DURABILITY, POSTGRES, Settings
from agentbus.store.base import Store
from agentbus.store.sqlite import SqliteStore
from agentbus.workspace import Workspace


def is_shared(config: Settings) -> bool:
    """Return whether the bus is on PostgreSQL, according to the environment or config.toml."""
    return bool(settings.database_uri()) or is_recorded(config)


def is_recorded(config: Settings) -> bool:
    """Return whether config.toml says that the bus is on PostgreSQL."""
    return config.get_quickly(BACKEND) == POSTGRES


def shared(config: Settings, clock: Clock, uri: str | None, *, create: bool) -> Store:
    """Open the store on PostgreSQL. With `create`, create its schema if that is missing."""
    if uri is None:
        raise UnavailableError(
            f"this bus is on PostgreSQL ({config.source(BACKEND)}), and AGENTBUS_DB_URI is not set",
            "Set it, like postgresql://user@host/name. The old bus.db is not used.",
            code="no_uri",
        )
    try:
        from agentbus.store.postgres import PostgresStore
    except ImportError as error:
        raise _missing_extra(error) from None
    schema, size = config.get(settings.DB_SCHEMA), config.get(settings.DB_POOL_SIZE)
    return PostgresStore(uri, schema, size, clock, create=create)


def require_utf8(workspace: Workspace, uri: str | None) -> None:
    """Refuse a database on PostgreSQL that cannot store every character, if `uri` names one."""
    if uri is None:
        return
    try:
        from agentbus.store import postgres_encoding
    except ImportError as error:
        raise _missing_extra(error) from None
    config = Settings(workspace.config, lambda warning: None)  # Opening the bus gives these.
    schema, size = config.get(settings.DB_SCHEMA), config.get(settings.DB_POOL_SIZE)
    postgres_encoding.require_utf8(uri, schema, size)


def _missing_extra(error: ImportError) -> UnavailableError:
    return UnavailableError(
        f"PostgreSQL needs the extra `postgres` ({error})",
        "In the agentbus checkout, run: pip install '.[postgres]'",
        code="missing_extra",
    )


def local(workspace: Workspace, config: Settings, clock: Clock, *, create: bool) -> SqliteStore:
    """Open the store on bus.db. Without `create`, refuse a file that is missing or was emptied."""
    if not (create or os.path.isfile(workspace.database)):
        raise workspace.no_bus()
    if not create and workspace.was_emptied():
        raise UnavailableError(
            f"{workspace.database} is empty, though the bus has been in use",
            "Run `agentbus restore` with a backup, or else `agentbus doctor --fix`.",
            code="corrupt",
        )
    return SqliteStore(workspace, clock, config.get_quickly(DURABILITY), create=create)
