"""`migrate`: copying a bus from SQLite to PostgreSQL, whole or not at all."""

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
    schema: str
    counts: dict[str, int]
    """Rows by table, as counted on both sides."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


def migrate(workspace: Workspace, uri: str | None, warn: Callable[[str], None]) -> Migrated:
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
        target: Any = opening.shared(local.settings, local.clock, uri, create=True)
        # The write lock is held throughout, so nothing is written that is not copied.
        with closing(target), source.transaction(timeout=60):
            with target.transaction():
                if any(target.row(f"SELECT 1 FROM {each} LIMIT 1") for each in _MUST_BE_EMPTY):
                    raise RefusedError(
                        "that schema already holds a bus",
                        f"Name an empty one with {settings.DB_SCHEMA.variable}.",
                    )
                counts = transfer.to_postgres(source, target)
                # Before the commit: after a crash, an empty bus is better than two live ones.
                creation.record_move(local)
            source.execute("INSERT INTO meta (key, value) VALUES ('copied_to_postgres', '1')")
        return Migrated(schema=local.settings.get(settings.DB_SCHEMA), counts=counts)
