"""Implement the store on PostgreSQL.

Writers take turns at one advisory lock, as they do at a file lock on SQLite. Seqs are therefore in
commit order, and code that checks and then writes in one transaction is correct on both engines.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import lru_cache, partial
from itertools import count
from typing import Any

import psycopg

from agentbus.clock import Clock
from agentbus.errors import NotFoundError, UnavailableError, UnreachableError
from agentbus.store import migrations
from agentbus.store.base import Params, Row, StillHeld, Store, T, Table, bad_query
from agentbus.store.postgres_pool import Connection, Server, is_disconnection
from agentbus.store.postgres_session import SessionConnection, channels

_NOW = "SELECT (EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::bigint"
_BEGIN_SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
_MAX_DISCONNECTIONS = 3
_CLOCK_CACHE_SECONDS = 1.0
_RETRY_SECONDS = 0.2


class PostgresStore(Store):
    """This store borrows a pooled connection for each transaction or single statement."""

    shared = True
    skip_locked = "FOR UPDATE SKIP LOCKED"

    def __init__(
        self, uri: str, schema: str, pool_size: int, clock: Clock, *, create: bool = False
    ) -> None:
        self._server = Server.acquire(uri, schema, pool_size)
        self._session_connection = SessionConnection(self._server)
        self._clock = clock
        # This pairs the server's time in milliseconds with our monotonic time when it was read.
        self._time = (0, -_CLOCK_CACHE_SECONDS)
        self._connection: Connection | None = None  # It is set only during a transaction.
        self._on_commit: dict[object, Callable[[], None]] = {}
        self._to_wake: set[str] = set()
        self._lock_writers_sql = f"SELECT pg_advisory_xact_lock(hashtextextended('{schema}', 0))"
        try:
            with self.reconnecting(0):
                self._prepare(create)
        except BaseException:
            self.close()
            raise

    def _prepare(self, create: bool) -> None:
        """Apply any missing migrations. Without `create`, refuse a schema that holds no bus."""
        schema, found = self._server.schema, self._version()
        if not (found or create):
            raise NotFoundError(
                f"there is no bus in the schema {schema} of {self._server.name}",
                "Run `agentbus init` to create one, or `agentbus migrate` to move yours there.",
                code="no_bus",
            )
        if found < migrations.latest():
            with self.transaction(timeout=60):
                if not self.row("SELECT 1 FROM pg_namespace WHERE nspname = ?", (schema,)):
                    self.execute(f'CREATE SCHEMA "{schema}"')
                migrations.upgrade(self, "postgres", self._version(), self._run_script)

    def _version(self) -> int:
        meta = "SELECT 1 FROM pg_tables WHERE schemaname = ? AND tablename = 'meta'"
        return migrations.version(self) if self.row(meta, (self._server.schema,)) else 0

    def _run_script(self, script: str) -> None:
        with self.cursor() as cursor:
            cursor.execute(script)

    @contextmanager
    def transaction(self, timeout: float | None = None) -> Iterator[None]:
        if self._connection is not None:
            yield
            return
        limit = "" if timeout is None else f"SET LOCAL lock_timeout = {1 + int(timeout * 1000)}; "
        actions = self._on_commit
        with self._pinned_connection(f"BEGIN; {limit}{self._lock_writers_sql}") as connection:
            yield
            self._commit(connection)
        # The caller's work has committed, so these actions do not wait out an outage.
        with self.reconnecting(0):
            for action in actions.values():
                action()

    def read_in_snapshot(self, read: Callable[[], T]) -> T:
        if self._connection is not None:
            return read()
        disconnections = 0
        while True:
            with self._pinned_connection(_BEGIN_SNAPSHOT):
                self.in_snapshot = True
                try:
                    found = read()
                    # A ROLLBACK would make psycopg forget its prepared statements.
                    self._run("COMMIT", None)
                    return found
                except UnreachableError:
                    disconnections += 1
                    if disconnections > _MAX_DISCONNECTIONS:
                        raise
                finally:
                    self.in_snapshot = False

    @contextmanager
    def _pinned_connection(self, begin: str) -> Iterator[Connection]:
        """Run `begin`, and send every statement of the block to the connection that ran it."""
        connection, cursor = self._first_statement(f"{begin}; {_NOW}", None)
        self._connection = connection
        try:
            while cursor.nextset():
                pass
            self._time = (cursor.fetchall()[0][0], time.monotonic())
            yield connection
        except BaseException:
            with suppress(psycopg.Error):
                connection.rollback()
            raise
        finally:
            self._connection, self._on_commit, self._to_wake = None, {}, set()
            self._server.give_back(connection)

    def _commit(self, connection: Connection) -> None:
        if connection.pgconn.transaction_status != psycopg.pq.TransactionStatus.INTRANS:
            # COMMIT would roll a failed transaction back, and report no error.
            raise UnavailableError("the transaction has failed", "Run the same command again.")
        try:
            connection.execute(f"{_notifications(self._to_wake)}COMMIT", prepare=False)
        except psycopg.Error as error:
            explained = self._server.explain(error)
            if is_disconnection(error):
                explained.hint = "It may have committed. Check, or repeat a `send` with its --id."
                explained.details["may_have_committed"] = True
            raise explained from None

    def synced_transaction(self) -> AbstractContextManager[None]:
        return self.transaction()

    def after_commit(self, action: Callable[[], None], once: str | None = None) -> None:
        assert self._connection, "needs a transaction"
        self._on_commit[once or len(self._on_commit)] = action

    def _first_statement(
        self, sql: str, params: Params | None
    ) -> tuple[Connection, psycopg.Cursor[Row]]:
        """Borrow a connection, run a statement on it, and return the connection and the cursor.

        No earlier statement is tied to the connection, so this can retry while the server is
        unreachable, for up to `reconnect_seconds`.
        """
        deadline = time.monotonic() + self.reconnect_seconds
        while True:
            try:
                connection = self._server.borrow()
            except UnreachableError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(_RETRY_SECONDS)
                continue
            try:
                return connection, connection.execute(sql, params, prepare=_prepared(params))
            except BaseException as error:
                # A broken connection probably dates from before a restart. The pool has a limited
                # number of those, so the retries end.
                stale = connection.broken
                with suppress(psycopg.Error):
                    connection.rollback()
                self._server.give_back(connection)
                if not isinstance(error, psycopg.Error):
                    raise
                if not stale:
                    raise self._server.explain(error) from None

    def _run(self, sql: str, params: Params | None) -> psycopg.Cursor[Row]:
        """Run a statement in the open transaction, or else on a borrowed connection."""
        if self._connection is None:
            connection, cursor = self._first_statement(sql, params)
            self._server.give_back(connection)  # The cursor has already fetched its rows.
            return cursor
        try:
            return self._connection.execute(sql, params, prepare=_prepared(params))
        except psycopg.Error as error:
            raise self._server.explain(error) from None

    @contextmanager
    def cursor(self) -> Iterator[psycopg.Cursor[Any]]:
        """Yield a cursor of the open transaction, for features that only PostgreSQL has."""
        assert self._connection, "needs a transaction"
        try:
            yield self._connection.cursor()
        except psycopg.Error as error:
            raise self._server.explain(error) from None

    def query(self, sql: str, params: Params = ()) -> list[Row]:
        return self._run(_numbered(sql), params).fetchall()

    def execute(self, sql: str, params: Params = ()) -> int:
        assert self._connection, "needs a transaction"
        return self._run(_numbered(sql), params).rowcount

    def append(self, sql: str, rows: Sequence[Params], key: str) -> Sequence[int]:
        returning = f"{sql} RETURNING {key}"
        if len(rows) == 1:
            return [self.value(returning, rows[0])]
        with self.cursor() as cursor:
            cursor.executemany(_numbered(returning), rows, returning=True)
            return [each.fetchall()[0][0] for each in cursor.results()]

    def now(self) -> int:
        """Return the server's time, which all hosts share, unless a test has replaced the clock."""
        if not self._clock.is_real:
            return self._clock.now_ms()
        if self._connection is None and time.monotonic() - self._time[1] > _CLOCK_CACHE_SECONDS:
            self._time = (self.value(_NOW), time.monotonic())
        return self._time[0] + int((time.monotonic() - self._time[1]) * 1000)

    def started_at(self) -> int:
        return int(self.value("SELECT EXTRACT(EPOCH FROM pg_postmaster_start_time()) * 1000"))

    def notify(self, addresses: Collection[str | None]) -> None:
        woken = channels(self._server.schema, addresses)
        if self._connection is None:
            self._run(_notifications(woken), None)
        else:
            self._to_wake |= woken

    def wait(self, address: str, probe: Callable[[], T], timeout: float | None) -> T:
        def reconnecting_probe(left: float) -> T:
            if not self.reconnect_seconds:  # The caller handles an outage itself.
                return probe()
            with self.reconnecting(max(left, self.reconnect_seconds)):
                return probe()

        return self._session_connection.wait(address, reconnecting_probe, timeout)

    def lock(self, name: str, timeout: float, held_by: str) -> AbstractContextManager[StillHeld]:
        # If the server cannot be reached, the query waits for it to come back.
        return self._session_connection.lock(
            name, timeout, held_by, partial(self.value, "SELECT 1")
        )

    def write_blob(self, name: str, data: bytes) -> None:
        self._run(
            "INSERT INTO bus_blobs (name, data, stored_at_ms) VALUES ($1, $2, $3) ON CONFLICT "
            "(name) DO UPDATE SET data = excluded.data, stored_at_ms = excluded.stored_at_ms",
            (name, data, self.now()),
        )

    def read_blob(self, name: str, limit: int) -> bytes | None:
        found: bytes | None = self.value(
            "SELECT substring(data FOR ?::int) FROM bus_blobs WHERE name = ?", (limit, name)
        )
        return found

    def has_blob(self, name: str) -> bool:
        return self.row("SELECT 1 FROM bus_blobs WHERE name = ?", (name,)) is not None

    def list_blobs(self) -> Iterator[tuple[str, int]]:
        return iter(self.query("SELECT name, stored_at_ms FROM bus_blobs"))

    def counter(self, table: str, column: str) -> int:
        sequence = self.value("SELECT pg_get_serial_sequence(?, ?)", (table, column))
        return int(self.value(f"SELECT last_value - (NOT is_called)::int FROM {sequence}"))

    def set_counter(self, table: str, column: str, last: int) -> None:
        self.query("SELECT setval(pg_get_serial_sequence(?, ?), ?)", (table, column, last))

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Yield a separate, read-only connection whose queries all see one snapshot."""
        with closing(self._server.private_connection()) as connection:
            try:
                connection.execute(
                    f"{_BEGIN_SNAPSHOT}; SELECT 1; "
                    "SET LOCAL idle_in_transaction_session_timeout = 0"
                )
                yield connection
            except psycopg.Error as error:
                raise self._server.explain(error) from None

    def read_only(self, sql: str, limit: int) -> Table:
        with self.snapshot() as connection:
            try:
                # A server-side cursor accepts only one statement, which must be a query.
                cursor = connection.cursor("query")
                cursor.execute(sql)
                table = Table(
                    columns=[each.name for each in cursor.description or ()],
                    rows=cursor.fetchmany(limit),
                )
            except psycopg.Error as error:
                if is_disconnection(error):
                    raise
                raise bad_query(str(error).partition("\n")[0]) from None
            finally:
                with suppress(psycopg.Error):
                    cursor.close()
        return table

    def vacuum(self) -> None:
        self._run("VACUUM (ANALYZE) messages, bus_blobs", None)

    def delete_blob(self, name: str) -> None:
        self._run("DELETE FROM bus_blobs WHERE name = $1", (name,))

    def close(self) -> None:
        self._session_connection.close()
        self._server.release()


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> str:
    """Replace each `?` with `$1`, `$2` and so on, which are PostgreSQL's placeholders."""
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql)


def _prepared(params: Params | None) -> bool | None:
    """Return psycopg's `prepare` argument for a statement that has these parameters.

    SQL without parameters may consist of several statements, which cannot be prepared.
    """
    return False if params is None else None


def _notifications(woken: Collection[str]) -> str:
    return "".join(f"NOTIFY {channel}; " for channel in woken)
