"""Make one store's round trips to PostgreSQL, on connections that it borrows from the pool."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial

import psycopg
from psycopg.pq import TransactionStatus

from agentbus.errors import UnreachableError
from agentbus.store.base import Row
from agentbus.store.postgres_pool import Connection, Server, is_disconnection
from agentbus.store.postgres_statements import Statement
from agentbus.store.postgres_wire import exchange, has_ended

BEGIN = Statement("BEGIN")
COMMIT = Statement("COMMIT")
ROLLBACK = Statement("ROLLBACK")
BEGIN_SNAPSHOT = Statement("BEGIN ISOLATION LEVEL REPEATABLE READ")

MAX_DISCONNECTIONS = 3
SILENCE_SECONDS = 10.0
"""After this long without an answer, we ask whether the server is still at work."""

_RETRY_SECONDS = 0.2
_TIME = (
    "SELECT (EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::bigint, "
    "(EXTRACT(EPOCH FROM pg_postmaster_start_time()) * 1000)::bigint"
)
_TIME_FRESH_SECONDS = 1.0
"""A round trip brings the server's time along if the last reading is older than this."""
_TIME_VALID_SECONDS = 600.0
"""An older reading than this is worth a round trip of its own."""

Answers = list[list[Row]]


class Link:
    """A link keeps a connection only for a round trip, or while a transaction is open on it."""

    def __init__(self, server: Server, reconnect_seconds: Callable[[], float]) -> None:
        self.server = server
        self.connection: Connection | None = None
        """This is set while the server has a transaction of ours open."""
        self.lock_writers = Statement(
            "SELECT pg_advisory_xact_lock(hashtextextended(?, 0))", (server.schema,)
        )
        self._reconnect_seconds = reconnect_seconds
        self._time_ms = self._started_at_ms = 0
        # These are our monotonic clock and our wall clock when the server's time was read.
        self._read_at, self._read_at_wall = float("-inf"), 0.0

    def read(self, *statements: Statement) -> Answers:
        """Run statements that are safe to repeat, and repeat them if the connection breaks."""
        disconnections = MAX_DISCONNECTIONS if self.connection else 0
        while True:
            try:
                return self.send(statements, [])
            except psycopg.Error as error:
                disconnections += 1
                if not is_disconnection(error) or disconnections > MAX_DISCONNECTIONS:
                    raise self.server.explain(error) from None

    def send(self, statements: Sequence[Statement], answers: Answers) -> Answers:
        """Run statements in one round trip, and add the rows of each to `answers`.

        After a psycopg error, `answers` shows which of them ran, and no transaction is open.
        UnreachableError means that nothing was sent.
        """
        starts, connection = self.connection is None, self.connection or self._borrow()
        self.connection = connection
        try:
            self._exchange(connection, statements, answers, starts=starts)
        except BaseException as error:
            if isinstance(error, psycopg.Error) and is_disconnection(error):
                self.server.discard_idle_connections()
                self._read_at = float("-inf")  # The server may have restarted.
            self.end()
            raise
        if connection.pgconn.transaction_status == TransactionStatus.IDLE:
            self.end()
        return answers

    def end(self) -> None:
        """Roll back any open transaction, and give its connection back."""
        connection, self.connection = self.connection, None
        if connection is None:
            return
        try:
            if connection.pgconn.transaction_status != TransactionStatus.IDLE:
                with suppress(psycopg.Error):
                    exchange(connection, ROLLBACK.sql, SILENCE_SECONDS)
        finally:
            self.server.give_back(connection)

    def end_if_closed(self) -> None:
        """Forget an open transaction if the server has closed its connection."""
        if self.connection and has_ended(self.connection):
            self.end()

    def run_alone(self, sql: str) -> None:
        """Run a statement that cannot be part of a transaction, or share a message."""
        connection = self._borrow()
        try:
            sql = f"{_label(connection)} {sql}"
            exchange(connection, sql, SILENCE_SECONDS, partial(self._is_running, connection))
        except psycopg.Error as error:
            raise self.server.explain(error) from None
        finally:
            self.server.give_back(connection)

    def now(self) -> int:
        """Return the server's time in epoch milliseconds, reckoned from its last reading."""
        if self._age() > _TIME_VALID_SECONDS:
            self.read()
        return self._time_ms + int((time.monotonic() - self._read_at) * 1000)

    def started_at(self) -> int:
        """Return when the server last started, in epoch milliseconds."""
        if self._age() > _TIME_FRESH_SECONDS:
            self.read()
        return self._started_at_ms

    def _age(self) -> float:
        """Return the age of the time's reading. It is infinite if this machine has slept since."""
        age = time.monotonic() - self._read_at
        return age if abs(time.time() - self._read_at_wall - age) < 1 else float("inf")

    def _borrow(self) -> Connection:
        """Borrow a connection, and wait for up to `reconnect_seconds` if there is none."""
        deadline = time.monotonic() + self._reconnect_seconds()
        while True:
            try:
                return self.server.borrow()
            except UnreachableError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(_RETRY_SECONDS)

    def _exchange(
        self,
        connection: Connection,
        statements: Sequence[Statement],
        answers: Answers,
        *,
        starts: bool,
    ) -> None:
        new: dict[tuple[str, ...], tuple[str, str]] = {}
        # Each piece of SQL is paired with whether the caller wants its rows.
        if connection.behind_pooler:
            pieces = _with_settings(connection, statements, starts=starts)
        else:
            pieces = [(connection.prepared.text(each, new), True) for each in statements]
        first_new = int(bool(statements) and statements[0] == BEGIN_SNAPSHOT)
        pieces[first_new:first_new] = [(prepare, False) for _, prepare in new.values()]
        asked_at = time.monotonic()
        # The server may have restarted since a reading that is older than the connection.
        if reads_time := self._age() > _TIME_FRESH_SECONDS or self._read_at < connection.made_at:
            pieces.append((_TIME, False))
        results: Answers = []
        try:
            sql = "; ".join(text for text, _ in pieces) or _TIME
            if connection.behind_pooler:
                sql = f"{_label(connection)} {sql}"
            is_running = partial(self._is_running, connection)
            exchange(connection, sql, SILENCE_SECONDS, is_running, results)
        finally:
            for (key, (name, _)), _ in zip(new.items(), results[first_new:], strict=False):
                connection.prepared.add(key, name)
            answers += [rows for (_, wanted), rows in zip(pieces, results, strict=False) if wanted]
        if reads_time:
            self._time_ms, self._started_at_ms = results[-1][0]
            self._read_at, self._read_at_wall = time.monotonic(), time.time()
            if self._read_at - asked_at > _TIME_FRESH_SECONDS:
                self._read_at_wall = 0  # We may have been frozen while the answer was waiting.

    def _is_running(self, connection: Connection) -> bool:
        """Ask through a new connection whether the server is running this one's message."""
        whose = "starts_with(query, ?)" if connection.behind_pooler else "pid = ?"
        running = Statement(
            f"SELECT 1 FROM pg_catalog.pg_stat_activity WHERE {whose} AND state = 'active' "
            "AND wait_event IS DISTINCT FROM 'ClientWrite'",
            (_label(connection) if connection.behind_pooler else connection.info.backend_pid,),
        )
        with (
            suppress(psycopg.Error, UnreachableError),
            closing(self.server.private_connection()) as other,
        ):
            return bool(exchange(other, running.text, SILENCE_SECONDS)[0])
        return False


def _label(connection: Connection) -> str:
    """Return a comment that identifies a connection's statement in pg_stat_activity."""
    return f"/* {connection.info.backend_pid} */"


def _with_settings(
    connection: Connection, statements: Sequence[Statement], *, starts: bool
) -> list[tuple[str, bool]]:
    """Add our settings to each transaction, since a pooler may give each another session."""
    pieces, settings = [], (connection.local_settings, False)
    for each in statements:
        if not starts:
            pieces.append((each.text, True))
        elif each == BEGIN_SNAPSHOT:
            pieces += [(each.text, True), settings]
        else:
            level = ("SET TRANSACTION ISOLATION LEVEL READ COMMITTED", False)
            pieces += [level, settings, (each.text, True)]
        starts = each in (COMMIT, ROLLBACK)
    return pieces
