"""Copy a bus from SQLite to PostgreSQL, for `migrate`. Either all of it is copied, or nothing."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import closing
from typing import Any

from agentbus import settings
from agentbus.bus import creation
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import InputError, RefusedError
from agentbus.record import PublicRecord, as_dict
from agentbus.store import opening
from agentbus.upkeep import transfer
from agentbus.workspace import Workspace

_MUST_BE_EMPTY = ("messages", "task_claims", "bus_tasks")


class Migrated(PublicRecord):
    """A migration reports the PostgreSQL schema that it filled."""

    schema: str
    counts: dict[str, int]
    """Each table has this many rows, which was checked in both databases."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


def migrate(workspace: Workspace, uri: str | None, warn: Callable[[str], None]) -> Migrated:
    """Copy the bus into an empty schema on PostgreSQL, and mark bus.db as migrated."""
    uri = uri or settings.database_uri()
    if uri is None:
        raise InputError("no database is named", "Give --to URI, or set AGENTBUS_DB_URI.")
    if not os.path.isfile(workspace.database):
        raise workspace.no_bus()
    with closing(Session(workspace, Caller(), Clock(), warn, local=True)) as local:
        source = local.store
        if source.row("SELECT 1 FROM meta WHERE key = 'copied_to_postgres'"):
            raise RefusedError(
                f"{workspace.database} was migrated before, and is out of date",
                "To move between servers, use pg_dump.",
            )
        opening.require_utf8(workspace, uri)
        target: Any = opening.shared(local.settings, local.clock, uri, create=True)
        # SQLite's write lock is held throughout, so the copy misses no write.
        with closing(target), source.transaction(timeout=60):
            with target.transaction():
                if any(target.row(f"SELECT 1 FROM {each} LIMIT 1") for each in _MUST_BE_EMPTY):
                    raise RefusedError(
                        "that schema already holds a bus",
                        f"Name an empty one with {settings.DB_SCHEMA.variable}.",
                    )
                counts = transfer.to_postgres(source, target)
                # The move is recorded before the commit. A crash between the two then leaves an
                # empty bus, which is safer than two buses that are both in use.
                creation.record_move(local)
            source.execute("INSERT INTO meta (key, value) VALUES ('copied_to_postgres', '1')")
        return Migrated(schema=local.settings.get(settings.DB_SCHEMA), counts=counts)
