"""Putting another bus.db in place, and keeping the one that was there."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from agentbus.bus import token_floor
from agentbus.errors import AgentBusError
from agentbus.history.loading import raise_counter
from agentbus.store.base import Store
from agentbus.store.diagnosis import busy
from agentbus.store.sqlite import BUSY_SECONDS, SqliteStore
from agentbus.store.sqlite_files import SqliteFile
from agentbus.system.fair_lock import FairLock
from agentbus.system.files import sync_path
from agentbus.upkeep.transfer import COUNTERS
from agentbus.workspace import Workspace

_COUNTER_PATTERNS = {"messages": rb'^\{"seq":(\d{1,12}),', "bus_tokens": rb'"token":(\d{1,12})[,}]'}


def replace_database(
    workspace: Workspace, why: str, warn: Callable[[str], None], new: tuple[Workspace, SqliteStore]
) -> str | None:
    """Return where the old one is kept. Processes that have it open stop at their next write."""
    stage, store = new
    with closing(FairLock(os.path.join(workspace.run, "write.lock"))) as writers:
        if not writers.acquire(BUSY_SECONDS):
            raise busy(writers.path, workspace.database)
        with store.transaction():
            raise_counters(workspace, store, _read_old(workspace, warn))
        store.close()
        kept = workspace.new_set_aside_folder(why) if os.path.exists(workspace.database) else None
        if kept:
            os.link(workspace.database, f"{kept}/bus.db")  # so that the name is never free
        for suffix in ("-wal", "-shm"):
            with suppress(FileNotFoundError):
                os.replace(workspace.database + suffix, f"{kept or stage.folder}/bus.db{suffix}")
        os.replace(stage.database, workspace.database)
        sync_path(workspace.folder)
    with suppress(FileNotFoundError):
        os.truncate(os.path.join(workspace.run, "export.lock"), 0)  # its mark was of the old one
    return kept


def raise_counters(workspace: Workspace, store: Store, old: dict[str, int]) -> None:
    """Past every seq and token that the folder still shows. Within the open transaction."""
    highest = dict.fromkeys(COUNTERS, 0) | old
    folders = (Path(workspace.history), Path(workspace.workers))
    for path in (
        Path(workspace.export),
        *(file for each in folders for file in each.glob("*.json*")),
    ):
        with suppress(OSError), path.open("rb") as file:
            for line in file:
                for table, pattern in _COUNTER_PATTERNS.items():
                    if found := re.search(pattern, line):
                        highest[table] = max(highest[table], int(found[1]))
    with suppress(AgentBusError), closing(SqliteFile(workspace.archive, "ro")) as archive:
        highest["messages"] = max(
            highest["messages"], archive.value("SELECT MAX(seq) FROM messages") or 0
        )
    if not (old or store.shared):
        shown = max(highest["bus_tokens"], store.counter("bus_tokens", "token"))
        highest["bus_tokens"] = token_floor.raise_floor(workspace, shown)
    for table, column in COUNTERS.items():
        raise_counter(store, table, column, highest[table])
    workspace.drop_search_index()


def _read_old(workspace: Workspace, warn: Callable[[str], None]) -> dict[str, int]:
    """Its counters, if it can still be read."""
    with suppress(AgentBusError), closing(SqliteFile(workspace.database, "ro")) as old:
        counters = {"messages": 0} | dict(old.query("SELECT name, seq FROM sqlite_sequence"))
        unsent = "SELECT COUNT(*) FROM bus_outbox WHERE status IN ('queued', 'sending', 'conflict')"
        if count := old.value(unsent):
            warn(
                f"the replaced outbox had {count} unsent writes, which only the kept copy may hold."
            )
        return counters
    return {}
