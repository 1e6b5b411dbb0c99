"""Hold named locks on PostgreSQL, so that a dead, frozen or cut-off holder loses them.

A lock is an advisory lock of a transaction that stays open. A pooler keeps such a transaction on
one server connection, and the server ends it once the holder stops pinging. The transaction has no
snapshot and no id while it is idle, so it does not hold back vacuuming.
"""

from __future__ import annotations

import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import blake2b

import psycopg
from psycopg.errors import DeadlockDetected, LockNotAvailable, QueryCanceled

from agentbus.errors import UnavailableError, UnreachableError
from agentbus.store import lock_loss
from agentbus.store.base import Row, StillHeld, still_running
from agentbus.store.postgres_dedicated import DedicatedConnections
from agentbus.store.postgres_pool import Server, is_disconnection
from agentbus.store.postgres_waits import pooler_intervals
from agentbus.store.postgres_wire import Connection, exchange, has_ended

_HAS_TRANSACTION_TIMEOUT = 170_000
_TRIES_AT_FULL_POOL = 4
# Unlike `time.monotonic`, this goes on while the machine sleeps. macOS has only the second name.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class Locks:
    """These are the named locks of one store. It can take a lock again that it already holds."""

    def __init__(self, server: Server, connections: DedicatedConnections) -> None:
        self._server, self._connections = server, connections
        self._transaction: _Transaction | None = None

    @contextmanager
    def hold(
        self, name: str, timeout: float, held_by: str, await_server: Callable[[], object]
    ) -> Iterator[StillHeld]:
        """Implement `Store.lock`. If the server is unreachable, call `await_server` and retry."""
        # Processes of earlier releases lock the same key, so it must not change.
        digest = blake2b(f"{self._server.schema} {name}".encode(), digest_size=8).digest()
        key, claim = int.from_bytes(digest, signed=True), object()
        deadline, pauses = time.monotonic() + timeout, pooler_intervals()
        ask = self._ask_pooler if self._server.behind_pooler else partial(self._ask, until=deadline)
        while True:
            try:
                transaction = ask(key, claim)
            except UnreachableError:
                await_server()
                transaction = ask(key, claim)
            if transaction:
                break
            if (left := deadline - time.monotonic()) <= 0:
                raise still_running(held_by)
            if self._server.behind_pooler:
                time.sleep(min(next(pauses), left))
        try:
            yield transaction.is_alive
        finally:
            transaction.release(claim)

    def close(self) -> None:
        if self._transaction:
            self._transaction.abandon()

    def _ask(self, key: int, claim: object, until: float = 0) -> _Transaction | None:
        """Ask for the lock once, and return the transaction that holds it if it was granted.

        Each wait on the server is short, so that a waiter that has been cut off is not granted the
        lock much later.
        """
        if not (self._transaction and self._transaction.is_alive()):
            self._transaction = _Transaction(self._connections)
        seconds = min(until - time.monotonic(), lock_loss.ping_seconds())
        try:
            return self._transaction if self._transaction.take(key, claim, seconds) else None
        except psycopg.Error as error:
            if is_disconnection(error):
                self._server.discard_idle_connections()
            raise self._server.explain(error) from None

    def _ask_pooler(self, key: int, claim: object) -> _Transaction | None:
        """Ask without a wait, and keep the lock only if the pooler has another connection free.

        Otherwise holders could occupy the whole pool, and all wait for ever to do their work.
        """
        if self._transaction and self._transaction.is_alive():
            return self._ask(key, claim)
        for _ in range(_TRIES_AT_FULL_POOL):
            other, transaction = self._server.borrow(), None
            try:
                transaction = self._ask(key, claim)
                if transaction:
                    exchange(other, "SELECT 1", lock_loss.ping_seconds() * random.uniform(0.5, 1))
                return transaction
            except BaseException as error:
                if transaction:
                    transaction.release(claim)
                if not isinstance(error, psycopg.Error):
                    raise
                self._server.discard_idle_connections()  # They may have been cut off.
            finally:
                self._server.give_back(other)
        raise UnavailableError(
            f"the pooler at {self._server.name} has no connection to spare for another lock",
            "Make its pool larger. Each leader, listener, step and merge keeps one connection.",
            code="pooler_full",
        )


class _Transaction:
    """This transaction holds each lock in a savepoint, and ends when the last one is released."""

    def __init__(self, connections: DedicatedConnections) -> None:
        self._connections = connections
        self._connection = connections.take()
        self._pid = os.getpid()
        self._claims: list[object | None] = []  # None stands for a lock that is no longer needed.
        self._relied_on_until = _now() + lock_loss.holder_seconds()
        self._in_use = threading.Lock()  # The thread that pings shares the connection.
        self._over = threading.Event()

    def take(self, key: int, claim: object, seconds: float) -> bool:
        """Wait up to `seconds` for a lock, and return whether `claim` now holds it."""
        is_first = not self._claims
        begin = _begin(self._connection) if is_first else ""
        savepoint = f"SAVEPOINT held_{len(self._claims)}; "
        self._claims.append(claim)
        taken = False
        try:
            with self._in_use, suppress(LockNotAvailable, QueryCanceled, DeadlockDetected):
                taken = self._send(begin + savepoint + _take(key, seconds))[-1][0][0]
            if taken and is_first:
                threading.Thread(target=self._ping, name="agentbus-lock", daemon=True).start()
        finally:
            if not taken:
                self.release(claim)
        return taken and self.is_alive()

    def release(self, claim: object) -> None:
        """Release a lock. If a later one is still held, both are released together."""
        claims, undo = self._claims, ""
        claims[claims.index(claim)] = None
        while claims and claims[-1] is None:
            claims.pop()
            undo = f"ROLLBACK TO held_{len(claims)}; RELEASE held_{len(claims)}"
        if not (undo and self.is_alive()):
            return
        with self._in_use:
            try:
                self._send(undo if claims else "COMMIT")
            except psycopg.Error:
                self._close()
            if not (claims or self._over.is_set()):
                self._over.set()
                self._connections.give_back(self._connection)

    def is_alive(self) -> bool:
        """Return whether the locks are still held. Any thread may ask, and it never waits."""
        if os.getpid() != self._pid or self._over.is_set():
            return False
        if self._in_use.acquire(blocking=False):
            try:
                if not self._over.is_set() and (self._left() <= 0 or has_ended(self._connection)):
                    self._close()
            finally:
                self._in_use.release()
        return not self._over.is_set() and self._left() > 0

    def abandon(self) -> None:
        """Give up all the locks, by closing the connection."""
        if os.getpid() == self._pid and not self._over.is_set():
            with self._in_use:
                self._close()

    def _ping(self) -> None:
        while not self._over.wait(lock_loss.ping_seconds()):
            with self._in_use:
                if self._over.is_set():
                    return
                try:
                    self._send("SELECT 1")
                except psycopg.Error:
                    self._close()

    def _send(self, sql: str) -> list[list[Row]]:
        """Run statements, and rely on the locks for longer if the answer comes in time."""
        sent = _now()  # The server starts to count its limit later than this.
        if (left := self._left()) > 0:
            results = exchange(self._connection, sql, left)
            if self._left() > 0:
                self._relied_on_until = sent + lock_loss.holder_seconds()
                return results
        self._close()
        raise psycopg.OperationalError("this process has been out of touch with it for too long")

    def _left(self) -> float:
        return self._relied_on_until - _now()

    def _close(self) -> None:
        self._over.set()
        self._connection.close()


def _now() -> float:
    return time.clock_gettime(_CLOCK)


def _begin(connection: Connection) -> str:
    """Return SQL that opens the transaction, whatever limits the role or the database has."""
    limits = {
        "statement_timeout": 0,
        "idle_in_transaction_session_timeout": round(lock_loss.SERVER_SECONDS * 1000),
    }
    if connection.info.server_version >= _HAS_TRANSACTION_TIMEOUT:
        limits["transaction_timeout"] = 0
    settings = "".join(f"SET LOCAL {name} = {value}; " for name, value in limits.items())
    return f"BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY; {settings}"


def _take(key: int, seconds: float) -> str:
    """Return SQL that waits up to `seconds` for a lock, and selects whether it is held."""
    ask = f"SELECT pg_catalog.pg_try_advisory_xact_lock({key})"
    if seconds <= 0:
        return ask
    # The timeout is caught on the server, whose log would otherwise get an error for each wait.
    return (
        f"SET LOCAL lock_timeout = {1 + int(seconds * 1000)}; "
        f"DO 'BEGIN PERFORM pg_catalog.pg_advisory_xact_lock({key}); "
        f"EXCEPTION WHEN lock_not_available THEN NULL; END'; {ask}"
    )
