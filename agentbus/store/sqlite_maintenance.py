"""Set up, upgrade and shrink bus.db.

Most commands need none of this, so `SqliteStore` imports the module only when it does.
"""

from __future__ import annotations

import sqlite3
import time
from collections.abc import Callable

from agentbus.errors import BusyError, UnavailableError
from agentbus.store.base import Store

_PAGE_BYTES = 1024  # Pages are small because every send rewrites five of them.
_INCREMENTAL = 2  # This is the value of auto_vacuum that allows incremental_vacuum.
_PAGES_PER_STEP = 4000


def switch_to_wal(store: Store, folder: str, timeout: float) -> None:
    """Put the database in WAL mode. The caller must hold the writers' lock.

    The switch ignores SQLite's busy timeout, so this retries it for `timeout` seconds.
    """
    deadline = time.monotonic() + timeout
    while True:
        try:
            if not store.value("PRAGMA page_count"):  # Only an empty file accepts these settings.
                store.query(f"PRAGMA page_size = {_PAGE_BYTES}")
                store.query(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
            mode = store.value("PRAGMA journal_mode = WAL")
            break
        except BusyError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.005)
    if mode != "wal":
        raise UnavailableError(
            f"SQLite cannot use WAL mode in {folder}",
            "Put the state folder on a local disk with --dir.",
        )


def run_script(store: Store, script: str) -> None:
    """Run a SQL script in the open transaction, which `executescript` would commit."""
    statement = ""
    for line in script.splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            store.execute(statement)
            statement = ""


def vacuum(store: Store, run_outside_transaction: Callable[[str], None]) -> None:
    """Give free pages back to the file system, in short steps so that writers can interleave.

    A file that another program created may not allow such steps. Once more than a quarter of its
    pages are free, it is rewritten whole, in a form that does allow them.
    """
    free_pages = store.value("PRAGMA freelist_count")
    if store.value("PRAGMA auto_vacuum") == _INCREMENTAL:
        for _ in range(0, free_pages, _PAGES_PER_STEP):
            run_outside_transaction(f"PRAGMA incremental_vacuum({_PAGES_PER_STEP})")
    elif free_pages * 4 > store.value("PRAGMA page_count"):
        run_outside_transaction(f"PRAGMA auto_vacuum = {_INCREMENTAL}; VACUUM")
