"""Implement the store on PostgreSQL.

Commits take turns at one advisory lock, as writers do at a file lock on SQLite. Seqs are therefore
in commit order. `postgres_transactions` explains how a transaction does without that lock until
its commit.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import partial
from itertools import count
from typing import Any

import psycopg

from agentbus.clock import Clock
from agentbus.errors import BusyError, NotFoundError, UnreachableError
from agentbus.store import migrations, postgres_waits
from agentbus.store.base import Numbered, Params, Read, Row, StillHeld, Store, T, Table, bad_query
from agentbus.store.postgres_dedicated import DedicatedConnections
from agentbus.store.postgres_link import BEGIN_SNAPSHOT, COMMIT, MAX_DISCONNECTIONS, Link
from agentbus.store.postgres_locks import Locks
from agentbus.store.postgres_pool import BUSY_SECONDS, Connection, Server, is_disconnection
from agentbus.store.postgres_statements import Now, Statement, inserts, without_output
from agentbus.store.postgres_transactions import (
    DRAW_TOKEN,
    ConflictingWriteError,
    Exclusive,
    Optimistic,
    Transaction,
)
from agentbus.store.side_effects import SideEffects
from agentbus.workspace import host_name

_RUNS_BEFORE_LOCKING = 5
_LONGEST_PAUSE_SECONDS = 0.25
_MOST_TAKERS = 500
_LAST_VALUE = "last_value - (NOT is_called)::int"


class _QueryNoted(BaseException):
    """This stops a function at its first query, which is all that `prefetched` wants of it."""


class PostgresStore(Store):
    """This store borrows a pooled connection for each round trip."""

    shared = True

    def __init__(
        self, uri: str, schema: str, pool_size: int, clock: Clock, *, create: bool = False
    ) -> None:
        self._server = Server.acquire(uri, schema, pool_size)
        self._dedicated = DedicatedConnections(self._server)
        self._locks = Locks(self._server, self._dedicated)
        self._link = Link(self._server, lambda: self.reconnect_seconds)
        self._clock = clock
        self._transaction: Transaction | None = None
        self._peeking = False
        self._noted: list[Statement] | None = None  # It is set only during `_first_queries`.
        # Outside a transaction, each of these prefetched answers serves one query.
        self._answers: dict[object, list[Row]] = {}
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
                # The supervisors of other hosts take no more tasks until they are upgraded too.
                self.execute(
                    "INSERT INTO meta (key, value) VALUES ('upgraded_on', ?) "
                    "ON CONFLICT (key) DO UPDATE SET value = excluded.value",
                    (host_name(),),
                )

    def _version(self) -> int:
        meta = "SELECT 1 FROM pg_tables WHERE schemaname = ? AND tablename = 'meta'"
        return migrations.version(self) if self.row(meta, (self._server.schema,)) else 0

    def _run_script(self, script: str) -> None:
        self.execute(*without_output([Statement(script)]))

    @property
    def in_transaction(self) -> bool:
        return self._transaction is not None

    def transact(
        self, work: Callable[[], T], timeout: float | None = None, *, synced: bool = False
    ) -> T:
        if self._transaction or self._noted is not None:
            return work()
        assert not self.in_snapshot, "cannot write in a snapshot"
        began, earlier = time.monotonic(), None
        for runs in count(1):
            run_began = time.monotonic()
            transaction = Optimistic(self._link, self.now, timeout, earlier)
            try:
                result, answers = self._run_once(transaction, work)
            except ConflictingWriteError:
                earlier = transaction
            else:
                self._after_commit(transaction, answers)
                return result
            now, limit = time.monotonic(), BUSY_SECONDS if timeout is None else timeout
            if runs >= _RUNS_BEFORE_LOCKING and now - began > limit:
                break
            longest = min((runs - 1) * (now - run_began), _LONGEST_PAUSE_SECONDS)
            time.sleep(random.uniform(0, longest))
        # What it reads changes faster than it can commit, so only the lock lets it finish.
        with self.transaction(timeout):
            return work()

    def _run_once(
        self, transaction: Optimistic, work: Callable[[], T]
    ) -> tuple[T, dict[object, list[Row]]]:
        """Run `work` and commit. Return its result, and the answers that came with the commit."""
        effects, self._transaction, self._answers = SideEffects(), transaction, {}
        try:
            with effects:
                try:
                    result = work()
                except (ConflictingWriteError, BusyError, UnreachableError):
                    raise
                except Exception:
                    transaction.require_consistent()  # Otherwise the error may be unfounded.
                    raise
                return result, transaction.commit()
        except BaseException as error:
            effects.undo()
            if isinstance(error, ConflictingWriteError):
                effects.postponed.clear()
            raise
        finally:
            self._transaction = None
            self._link.end()
            effects.release()

    @contextmanager
    def transaction(self, timeout: float | None = None) -> Iterator[None]:
        if self._transaction:
            yield
            return
        self._answers = {}
        self._transaction = transaction = Exclusive(self._link, timeout)
        try:
            yield
            answers = transaction.commit()
        finally:
            self._transaction = None
            self._link.end()
        self._after_commit(transaction, answers)

    def synced_transaction(self) -> AbstractContextManager[None]:
        return self.transaction()

    def after_commit(
        self, action: Callable[[], None], once: str | None = None, reads: Read | None = None
    ) -> None:
        assert self._transaction, "needs a transaction"
        name = once or len(self._transaction.actions)
        self._transaction.actions[name] = action
        if reads:
            self._transaction.next_queries[name] = self._first_queries([reads])

    def _after_commit(self, transaction: Transaction, answers: dict[object, list[Row]]) -> None:
        self._answers = answers
        try:
            # The caller's work has committed, so these actions do not wait out an outage.
            with self.reconnecting(0):
                for action in transaction.actions.values():
                    action()
        finally:
            self._answers = {}

    def read_in_snapshot(self, read: Callable[[], T]) -> T:
        if self._transaction or self.in_snapshot:
            return read()
        disconnections, self._answers = 0, {}
        while True:
            self._link.read(BEGIN_SNAPSHOT)
            self.in_snapshot = True
            try:
                found = read()
                self._require_snapshot()
                return found
            except UnreachableError:
                disconnections += 1
                if disconnections > MAX_DISCONNECTIONS:
                    raise
            finally:
                self.in_snapshot = False
                self._link.end()

    def _require_snapshot(self) -> None:
        if self.in_snapshot and not self._link.connection:
            raise UnreachableError(
                f"lost a snapshot of PostgreSQL at {self._server.name}", "Try again."
            )

    @contextmanager
    def prefetched(self, *reads: Read) -> Iterator[None]:
        queries = self._first_queries(reads)
        if self._noted is not None:
            self._noted += queries
            raise _QueryNoted
        if isinstance(self._transaction, Optimistic):
            self._transaction.prefetch(queries)
        if self._transaction or self.in_snapshot:
            yield
            return
        missing = {each.key: each for each in queries if each.key not in self._answers}
        if missing:
            answers = self._link.read(BEGIN_SNAPSHOT, *missing.values(), COMMIT)[1:-1]
            self._answers.update(zip(missing, answers, strict=True))
        try:
            yield
        finally:
            for key in missing:
                self._answers.pop(key, None)

    def _first_queries(self, reads: Sequence[Read]) -> list[Statement]:
        """Call each function until its first query, and return those queries."""
        outer, noted = self._noted, list[Statement]()
        self._noted = noted
        try:
            for read in reads:
                with suppress(_QueryNoted):
                    read()
        finally:
            self._noted = outer
        return noted

    @contextmanager
    def cursor(self) -> Iterator[psycopg.Cursor[Any]]:
        """Yield a cursor of the open `transaction`, for features that only PostgreSQL has."""
        assert isinstance(self._transaction, Exclusive) and self._link.connection
        try:
            yield self._link.connection.cursor()
        except psycopg.Error as error:
            raise self._server.explain(error) from None

    def query(self, sql: str, params: Params = ()) -> list[Row]:
        statement, transaction = Statement(sql, params), self._transaction
        if self._noted is not None:
            self._noted.append(statement)
            raise _QueryNoted
        if self._peeking and isinstance(transaction, Optimistic):
            return transaction.peek(statement)
        if transaction:
            return transaction.query(statement)
        if self._answers and statement.key in self._answers:
            return self._answers.pop(statement.key)
        self._require_snapshot()
        return self._link.read(statement)[0]

    def peek(self, read: Callable[[], T]) -> T:
        before, self._peeking = self._peeking, True
        try:
            return read()
        finally:
            self._peeking = before

    def query_rare(self, sql: str, params: Params) -> list[Row]:
        if isinstance(self._transaction, Optimistic) and not self._peeking and self._noted is None:
            self._transaction.guess_no_rows(Statement(sql, params))
        return self.query(sql, params)

    def pick(self, column: str, table: str, clauses: str, params: Params) -> str | None:
        if not isinstance(self._transaction, Optimistic):
            return super().pick(column, table, clauses, params)
        # The inner limit keeps the planner from locking rows that it has yet to sort. Neither lock
        # holds up another commit that updates the row.
        free = Statement(
            f"SELECT name FROM (SELECT {column} FROM {table} {clauses} LIMIT {_MOST_TAKERS}) "
            "AS found (name) WHERE CASE WHEN pg_try_advisory_xact_lock(hashtextextended(? || name, "
            f"0)) THEN EXISTS (SELECT 1 FROM {table} WHERE {column} = found.name "
            "FOR KEY SHARE SKIP LOCKED) END LIMIT 1",
            (*params, f"{self._server.schema} pick "),
        )
        return next((name for (name,) in self._transaction.pick(free)), None)

    def draw_token(self) -> int | None:
        if not isinstance(self._transaction, Optimistic):
            return None
        self.peek(partial(self.query, DRAW_TOKEN.sql))
        return self._transaction.use_token()

    def execute(self, sql: str, params: Params = ()) -> None:
        if self._noted is not None:
            raise _QueryNoted
        assert self._transaction, "needs a transaction"
        self._transaction.execute(Statement(sql, params))

    def insert(self, sql: str, rows: Sequence[Params]) -> None:
        for statement in inserts(sql, rows):
            self.execute(*statement)

    def append(self, sql: str, rows: Sequence[Params], then: Numbered) -> None:
        assert self._transaction, "needs a transaction"
        self._transaction.append(sql, rows, then)

    def write(self, sql: str, params: Params) -> int:
        assert not self._transaction, "cannot join a transaction"
        counted = Statement(f"{sql} RETURNING 1", params)
        return len(self._link.read(self._link.lock_writers, counted)[-1])

    def now(self) -> int:
        """Return the server's time, which all hosts share, unless a test has replaced the clock."""
        return Now(self._link.now() if self._clock.is_real else self._clock.now_ms())

    def started_at(self) -> int:
        return self._link.started_at()

    def notify(self, addresses: Collection[str | None]) -> None:
        woken = postgres_waits.channels(self._server.schema, addresses)
        if self._transaction:
            self._transaction.channels |= woken
        else:
            self._link.read(*(Statement(f"NOTIFY {channel}") for channel in woken))

    def wait(self, address: str, probe: Callable[[], T], timeout: float | None) -> T:
        def reconnecting_probe(left: float) -> T:
            if not self.reconnect_seconds:  # The caller handles an outage itself.
                return probe()
            with self.reconnecting(max(left, self.reconnect_seconds)):
                return probe()

        return postgres_waits.wait(
            self._server, self._dedicated, address, reconnecting_probe, timeout
        )

    def lock(self, name: str, timeout: float, held_by: str) -> AbstractContextManager[StillHeld]:
        # If the server cannot be reached, the query waits for it to come back.
        return self._locks.hold(name, timeout, held_by, partial(self.value, "SELECT 1"))

    def write_blob(self, name: str, data: bytes) -> None:
        insert = Statement(
            "INSERT INTO bus_blobs (name, data, stored_at_ms) VALUES (?, ?, ?) ON CONFLICT "
            "(name) DO UPDATE SET data = excluded.data, stored_at_ms = excluded.stored_at_ms",
            (name, data, self.now()),
        )
        if self._link.connection:
            self.execute(*insert)
        else:  # Like a file on SQLite, it is stored before the write lock is taken.
            self._link.read(insert)

    def read_blob(self, name: str, limit: int) -> bytes | None:
        select = "SELECT substring(data FOR ?::int) FROM bus_blobs WHERE name = ?"
        found: bytes | None = self.peek(partial(self.value, select, (limit, name)))
        return found

    def has_blob(self, name: str) -> bool:
        missing = "SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM bus_blobs WHERE name = ?)"
        return not self.query_rare(missing, (name,))

    def list_blobs(self) -> Iterator[tuple[str, int]]:
        return iter(self.query("SELECT name, stored_at_ms FROM bus_blobs"))

    def counter(self, table: str, column: str) -> int:
        return int(self.value(f"SELECT {_LAST_VALUE} FROM {self._sequence(table, column)}"))

    def set_counter(self, table: str, column: str, last: int) -> None:
        # Tokens are drawn without the write lock, so the counter may have moved since it was read.
        sequence = self._sequence(table, column)
        raising = f"SELECT setval(?, ?) FROM {sequence} WHERE {_LAST_VALUE} < ?"
        self.execute(raising, (sequence, last, last))

    def _sequence(self, table: str, column: str) -> str:
        return str(self.value("SELECT pg_get_serial_sequence(?, ?)", (table, column)))

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Yield a separate, read-only connection whose queries all see one snapshot."""
        with closing(self._server.private_connection()) as connection:
            try:
                connection.execute(
                    f"{BEGIN_SNAPSHOT.sql} READ ONLY; {connection.local_settings}; "
                    "SET LOCAL idle_in_transaction_session_timeout = 0"
                )
                yield connection
            except psycopg.Error as error:
                raise self._server.explain(error) from None

    def read_only(self, sql: str, limit: int) -> Table:
        with self.snapshot() as connection:
            try:
                for setting in ("statement_timeout", "enable_seqscan"):
                    connection.execute(f"SET LOCAL {setting} TO DEFAULT")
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
        schema = f'"{self._server.schema}"'
        self._link.run_alone(f"VACUUM (ANALYZE) {schema}.messages, {schema}.bus_blobs")

    def delete_blob(self, name: str) -> None:
        self.transact(partial(self.execute, "DELETE FROM bus_blobs WHERE name = ?", (name,)))

    def close(self) -> None:
        self._locks.close()
        self._dedicated.close()
        self._server.release()
