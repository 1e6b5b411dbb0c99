"""Set up what agentbus is compared with: other Python queues on SQLite, and plain sqlite3."""

from __future__ import annotations

import json
import sqlite3
import time
from pathlib import Path
from typing import Any

from agentbus import Bus
from agentbus.bus.sending import new_id
from agentbus.store.sqlite import CHECKPOINT_PAGES

PAYLOAD = {"text": "x" * 189}
TEXT = json.dumps(PAYLOAD, separators=(",", ":"))  # This is 200 bytes long.
INSERT = (
    "INSERT INTO messages (id, ts_ms, from_agent, to_agent, type, payload) "
    "VALUES (?, ?, 'a', 'b', 'note', ?)"
)


def bare(folder: Path) -> sqlite3.Connection:
    """Return a plain sqlite3 connection to a new bus, with the pragmas that agentbus uses."""
    Bus.init(folder).close()
    connection = sqlite3.connect(folder / "bus.db", isolation_level=None)
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute(f"PRAGMA wal_autocheckpoint = {CHECKPOINT_PAGES}")
    return connection


def bare_row() -> tuple[str, int, str]:
    """Return the parameters of INSERT, with a time-ordered id like those of agentbus."""
    return new_id(), time.time_ns() // 1_000_000, TEXT


def simplebroker(folder: Path) -> Any:
    import simplebroker

    folder.mkdir(exist_ok=True)
    config = simplebroker.resolve_config(override={"BROKER_SYNC_MODE": "NORMAL"})
    return simplebroker.Queue("q", db_path=str(folder / "q.db"), persistent=True, config=config)


def litequeue(folder: Path) -> Any:
    import litequeue

    folder.mkdir()
    return litequeue.LiteQueue(str(folder / "q.db"))


def huey(folder: Path) -> Any:
    from huey.storage import SqliteStorage

    folder.mkdir()
    return SqliteStorage(filename=str(folder / "q.db"), fsync=True)
