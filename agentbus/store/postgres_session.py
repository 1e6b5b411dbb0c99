"""Hold advisory locks and listen for notifications on PostgreSQL.

Both outlast a transaction, so they use a dedicated connection instead of a pooled one.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from hashlib import blake2b

import psycopg

from agentbus.errors import UnreachableError
from agentbus.store.base import EVERYTHING, StillHeld, T, still_running
from agentbus.store.postgres_pool import Connection, Server
from agentbus.store.wakeups import poll_intervals

_LONGEST_TIMEOUT_MS = 2**31 - 1


@lru_cache(maxsize=4096)
def _channel(schema: str, address: str | None) -> str:
    return "agentbus_" + blake2b(f"{schema} {address or ''}".encode(), digest_size=12).hexdigest()


def channels(schema: str, addresses: Collection[str | None]) -> set[str]:
    """Return the channels to notify for messages to these addresses.

    Every waiter listens on the channel of its own address, and on the channel of broadcasts.
    """
    return {_channel(schema, each) for each in (*addresses, EVERYTHING)}


class SessionConnection:
    """This is one store's dedicated connection. It opens on first use, and again if it breaks."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._connection: Connection | None = None

    def wait(self, address: str, probe: Callable[[float], T], timeout: float | None) -> T:
        """Implement `Store.wait`. `probe` is called with the seconds that are left."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        listen = "".join(
            f"LISTEN {_channel(self._server.schema, each)}; " for each in (address, None)
        )
        listening, intervals = None, poll_intervals()
        try:
            while True:
                if listening is None or listening.closed:
                    # Listening starts before the probe, so that no commit in between is missed.
                    listening = None
                    with suppress(UnreachableError):  # Polling still works without LISTEN.
                        listening = self._execute(listen)
                found = probe(deadline - time.monotonic())
                if found or (left := deadline - time.monotonic()) <= 0:
                    return found
                _pause(listening, min(next(intervals), left))
        finally:
            if listening:
                # Otherwise the server would keep the notifications that we do not read.
                with suppress(psycopg.Error):
                    listening.execute("UNLISTEN *")

    @contextmanager
    def lock(
        self, name: str, timeout: float, held_by: str, await_server: Callable[[], object]
    ) -> Iterator[StillHeld]:
        """Implement `Store.lock`. If the server is unreachable, call `await_server` and retry."""
        digest = blake2b(f"{self._server.schema} {name}".encode(), digest_size=8).digest()
        key = int.from_bytes(digest, signed=True)
        limit = int(min(timeout * 1000 + 1, _LONGEST_TIMEOUT_MS))
        take = f"SET LOCAL lock_timeout = {limit}; SELECT pg_advisory_lock({key})"
        try:
            try:
                connection = self._execute(take)
            except UnreachableError:
                await_server()
                connection = self._execute(take)
        except psycopg.errors.LockNotAvailable:
            raise still_running(held_by) from None

        def still_held() -> bool:
            with suppress(psycopg.Error):
                connection.execute("SELECT 1")
            return not connection.closed

        try:
            yield still_held
        finally:
            with suppress(psycopg.Error):
                connection.execute(f"SELECT pg_advisory_unlock({key})", prepare=False)

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def _execute(self, statements: str) -> Connection:
        if self._connection is None or self._connection.closed:
            self._connection = self._server.private_connection()
        try:
            self._connection.execute(statements, prepare=False)
        except psycopg.errors.LockNotAvailable:
            raise
        except psycopg.Error as error:
            raise self._server.explain(error) from None
        return self._connection


def _pause(listening: Connection | None, seconds: float) -> None:
    """Sleep until a notification arrives, but for at most `seconds`."""
    if listening is None:
        time.sleep(seconds)
        return
    with suppress(psycopg.Error):
        for _ in listening.notifies(timeout=seconds, stop_after=1):
            pass
