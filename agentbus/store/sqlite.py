"""Implement the store on one SQLite file in WAL mode.

No code may open bus.db as a plain file. Closing any descriptor of it drops every lock that SQLite
holds on it in this process.
"""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import chain
from typing import TYPE_CHECKING

from agentbus.clock import Clock
from agentbus.errors import UnavailableError
from agentbus.store import migrations
from agentbus.store.base import Numbered, Params, Read, Row, StillHeld, Store, T, Table
from agentbus.store.sqlite_connection import connect
from agentbus.store.wakeups import Wakeups
from agentbus.system.fair_lock import FairLock
from agentbus.system.files import PRIVATE, file_uri
from agentbus.workspace import Workspace

if TYPE_CHECKING:
    from agentbus.store.sqlite_blobs import BlobFolder

BUSY_SECONDS = 5.0
CHECKPOINT_PAGES = 4000  # With 1 KB pages this gives a WAL of 4 MB, like SQLite's defaults.
_MAX_PARAMETERS = 999


class SqliteStore(Store):
    """This store has one connection to bus.db. Writers queue at the file run/write.lock."""

    def __init__(
        self, workspace: Workspace, clock: Clock, durability: str, *, create: bool = False
    ) -> None:
        self._workspace = workspace
        self._clock = clock
        self._durability = durability
        self._wakeups = Wakeups(os.path.join(workspace.run, "wake"))
        # This is None except during a transaction.
        self._on_commit: dict[object, Callable[[], None]] | None = None
        self._writers: FairLock | None = None
        self._write_lock = os.path.join(workspace.run, "write.lock")
        self._generation = self._current_generation()
        with self._explained():
            uri = file_uri(workspace.database, "rwc" if create else "rw")
            self._connection = connect(uri, BUSY_SECONDS, isolation_level=None)
        try:
            with self._explained():
                self._prepare(durability)
        except BaseException:
            self.close()
            raise

    def _prepare(self, durability: str) -> None:
        """Configure the connection, and apply any missing migrations."""
        found = os.stat(self._workspace.database)
        self._inode = found.st_ino
        if found.st_size == 0:
            os.chmod(self._workspace.database, PRIVATE)  # The WAL file inherits this mode.
        version = self._version()  # This comes first, so a newer database stays untouched.
        if self.value("PRAGMA journal_mode") != "wal":
            self._switch_to_wal()
        self.query("PRAGMA foreign_keys = ON")
        self.query(f"PRAGMA wal_autocheckpoint = {CHECKPOINT_PAGES}")
        self._set_durability(durability)
        if version < migrations.latest():
            from agentbus.store.sqlite_maintenance import run_script

            with self.transaction():
                migrations.upgrade(self, "sqlite", self._version(), partial(run_script, self))

    def _version(self) -> int:
        has_meta = self.row("SELECT 1 FROM sqlite_master WHERE name = 'meta'")
        return migrations.version(self) if has_meta else 0

    def _set_durability(self, durability: str) -> None:
        self.query(f"PRAGMA synchronous = {durability}")

    def _switch_to_wal(self) -> None:
        from agentbus.store.sqlite_maintenance import switch_to_wal

        writers = self._lock_writers(BUSY_SECONDS)
        try:
            switch_to_wal(self, self._workspace.folder, BUSY_SECONDS)
        finally:
            writers.release()

    @property
    def in_transaction(self) -> bool:
        return self._on_commit is not None

    @contextmanager
    def transaction(self, timeout: float | None = None) -> Iterator[None]:
        if self._on_commit is not None:
            yield
            return
        actions: dict[object, Callable[[], None]] = {}
        # Automatic checkpoints run inside COMMIT, so this lock also keeps them clear of writes.
        writers = self._lock_writers(BUSY_SECONDS if timeout is None else timeout)
        try:
            self._on_commit = actions
            self._require_same_file()
            self._begin(timeout)
            yield
            self.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):
                self._connection.rollback()
            raise
        finally:
            self._on_commit = None
            writers.release()
        for action in actions.values():
            action()

    @contextmanager
    def synced_transaction(self) -> Iterator[None]:
        assert self._on_commit is None, "cannot join a transaction that may not be synced"
        self._set_durability("full")
        try:
            with self.transaction():
                yield
        finally:
            self._set_durability(self._durability)

    def _begin(self, timeout: float | None) -> None:
        # IMMEDIATE is needed because a reader that upgrades to a writer fails without waiting.
        if timeout is None:
            self.execute("BEGIN IMMEDIATE")
            return
        self.query(f"PRAGMA busy_timeout = {int(timeout * 1000)}")
        try:
            self.execute("BEGIN IMMEDIATE")
        finally:
            self.query(f"PRAGMA busy_timeout = {int(BUSY_SECONDS * 1000)}")

    def _lock_writers(self, timeout: float) -> FairLock:
        """Acquire the writers' lock and return it. The caller must release it."""
        if self._writers is None:
            with self._explained():
                self._writers = FairLock(self._write_lock)
        if not self._writers.acquire(timeout):
            from agentbus.store.diagnosis import busy

            raise busy(self._writers.path, self._workspace.database)
        return self._writers

    def _is_same_file(self) -> bool:
        try:
            same = os.stat(self._workspace.database).st_ino == self._inode
        except OSError:
            return False
        return same and self._current_generation() == self._generation

    def _require_same_file(self) -> None:
        """Raise an error if bus.db was deleted, replaced or migrated since it was opened.

        SQLite would keep writing to a deleted file, which nobody else can read.
        """
        if self._is_same_file():
            return
        raise UnavailableError(
            f"{self._workspace.database} was deleted, replaced or migrated while in use",
            "Start this process again: after `agentbus init` if the file is gone, "
            "or with AGENTBUS_DB_URI if the bus has moved.",
            code="database_gone",
        )

    def _current_generation(self) -> int:
        """Return the number that `invalidate_other_connections` increases.

        It is stored as the length of the lock file, which is the cheapest thing to look up.
        """
        try:
            return os.stat(self._writers.descriptor if self._writers else self._write_lock).st_size
        except OSError:
            return 0

    def after_commit(
        self, action: Callable[[], None], once: str | None = None, reads: Read | None = None
    ) -> None:
        assert self._on_commit is not None, "needs a transaction"
        self._on_commit[once or len(self._on_commit)] = action

    def query(self, sql: str, params: Params = ()) -> list[Row]:
        try:
            return self._connection.execute(sql, params).fetchall()
        except sqlite3.Error as error:
            if "Could not decode" not in str(error):
                raise self._explain(error) from error
        # Another program stored text that is not UTF-8. It must not block the rows around it.
        self._connection.text_factory = _text_or_bytes
        return self.query(sql, params)

    def read_in_snapshot(self, read: Callable[[], T]) -> T:
        if self._connection.in_transaction:
            return read()
        try:
            self.in_snapshot = True
            self.query("BEGIN")
            return read()
        finally:
            self.in_snapshot = False
            with suppress(sqlite3.Error):
                self._connection.rollback()

    def execute(self, sql: str, params: Params = ()) -> None:
        assert self._on_commit is not None, "needs a transaction"
        try:
            self._connection.execute(sql, params)
        except sqlite3.Error as error:
            raise self._explain(error) from error

    def append(self, sql: str, rows: Sequence[Params], then: Numbered) -> None:
        last = self._insert(sql, rows)
        then(range(last - len(rows) + 1, last + 1))  # With a single writer, seqs have no gaps.

    def insert(self, sql: str, rows: Sequence[Params]) -> None:
        self._insert(sql, rows)

    def _insert(self, sql: str, rows: Sequence[Params]) -> int:
        """Insert rows, and return the rowid of the last."""
        assert self._on_commit is not None, "needs a transaction"
        # Multi-row statements take half the time, because each updates the key's counter only once.
        count = _MAX_PARAMETERS // len(rows[0])
        grouped = (len(rows) - 1) // count * count
        try:
            if grouped:
                self._connection.executemany(
                    sql + f", {sql.rpartition(' VALUES ')[2]}" * (count - 1),
                    ([*chain(*rows[at : at + count])] for at in range(0, grouped, count)),
                )
            if len(rows) > 1:
                self._connection.executemany(sql, rows[grouped:-1])
            return self._connection.execute(sql, rows[-1]).lastrowid or 0
        except sqlite3.Error as error:
            raise self._explain(error) from error

    def write(self, sql: str, params: Params) -> int:
        assert self._on_commit is None, "cannot join a transaction"
        writers = self._lock_writers(BUSY_SECONDS)
        try:
            return self._autocommit(sql, params).rowcount
        finally:
            writers.release()

    def append_one(
        self, sql: str, row: Params, to: str | None, then: Callable[[int], None]
    ) -> None:
        """Insert one message in its own transaction, notify `to`, and call `then` with its seq."""
        assert self._on_commit is None, "cannot join a transaction"
        writers = self._lock_writers(BUSY_SECONDS)
        try:
            new_key = self._autocommit(sql, row).lastrowid or 0
            self._wakeups.notify((to,))
            then(new_key)  # This runs under the lock, so that exports happen in order.
        finally:
            writers.release()

    def _autocommit(self, sql: str, params: Params) -> sqlite3.Cursor:
        self._require_same_file()
        try:
            return self._connection.execute(sql, params)
        except sqlite3.Error as error:
            raise self._explain(error) from error

    def now(self) -> int:
        return self._clock.now_ms()

    def notify(self, addresses: Collection[str | None]) -> None:
        if self._on_commit is None:
            self._wakeups.notify(addresses)
        else:
            self.after_commit(partial(self._wakeups.notify, addresses))

    def wait(self, address: str, probe: Callable[[], T], timeout: float | None) -> T:
        def checked_probe() -> T:
            self._require_same_file()
            return probe()

        return self._wakeups.wait(address, checked_probe, timeout)

    @contextmanager
    def lock(self, name: str, timeout: float, held_by: str) -> Iterator[StillHeld]:
        from agentbus.store.host_locks import host_lock

        with host_lock(self._workspace, name, timeout, held_by):
            yield self._is_same_file

    def invalidate_other_connections(self) -> None:
        """Make every other store on this file fail at its next write or wait, until it reopens.

        Call this in a transaction.
        """
        assert self._writers
        self._generation += 1
        os.ftruncate(self._writers.descriptor, self._generation)

    @cached_property
    def _blobs(self) -> BlobFolder:
        from agentbus.store.sqlite_blobs import BlobFolder

        return BlobFolder(self._workspace)

    def write_blob(self, name: str, data: bytes) -> None:
        with self._explained():
            self._blobs.write(name, data)

    def read_blob(self, name: str, limit: int) -> bytes | None:
        with self._explained():
            return self._blobs.read(name, limit)

    def has_blob(self, name: str) -> bool:
        return self._blobs.has(name)

    def list_blobs(self) -> Iterator[tuple[str, int]]:
        return self._blobs.entries()

    def delete_blob(self, name: str) -> None:
        with self._explained():
            self._blobs.delete(name)

    def counter(self, table: str, column: str) -> int:
        return int(self.value("SELECT seq FROM sqlite_sequence WHERE name = ?", (table,)) or 0)

    def set_counter(self, table: str, column: str, last: int) -> None:
        self.execute("DELETE FROM sqlite_sequence WHERE name = ?", (table,))
        self.execute("INSERT INTO sqlite_sequence (name, seq) VALUES (?, ?)", (table, last))

    def read_only(self, sql: str, limit: int) -> Table:
        from agentbus.store.sqlite_files import read_only

        return read_only(self._workspace, sql, limit)

    def vacuum(self) -> None:
        from agentbus.store.sqlite_maintenance import vacuum

        vacuum(self, self._run_outside_transaction)
        self._run_outside_transaction("PRAGMA busy_timeout = 200; PRAGMA wal_checkpoint(TRUNCATE)")
        self.query(f"PRAGMA busy_timeout = {int(BUSY_SECONDS * 1000)}")

    def _run_outside_transaction(self, script: str) -> None:
        """Run statements that a transaction does not allow, under the writers' lock."""
        writers = self._lock_writers(BUSY_SECONDS)
        try:
            with self._explained():
                self._connection.executescript(script)
        finally:
            writers.release()

    def close(self) -> None:
        self._wakeups.close()
        self._connection.close()
        if self._writers:
            self._writers.close()
            self._writers = None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Raise the block's OS and SQLite errors as UnavailableError, with a cause and a remedy."""
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise self._explain(error) from error

    def _explain(self, error: OSError | sqlite3.Error) -> UnavailableError:
        from agentbus.store.diagnosis import explain

        return explain(error, self._workspace)


def _text_or_bytes(data: bytes) -> str | bytes:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data
