"""Wait for notifications on PostgreSQL. They are only a hint, so a waiter also polls."""

from __future__ import annotations

import select
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from functools import lru_cache
from hashlib import blake2b

import psycopg

from agentbus.errors import UnreachableError
from agentbus.store.base import EVERYTHING, T
from agentbus.store.postgres_dedicated import DedicatedConnections
from agentbus.store.postgres_pool import Server
from agentbus.store.postgres_wire import Connection, exchange
from agentbus.store.wakeups import poll_intervals

_PATIENCE_SECONDS = 2.0
_RENEWAL_SECONDS = 10.0
_HAS_IDLE_SESSION_TIMEOUT = 140_000


@lru_cache(maxsize=4096)
def _channel(schema: str, address: str | None) -> str:
    return "agentbus_" + blake2b(f"{schema} {address or ''}".encode(), digest_size=12).hexdigest()


def channels(schema: str, addresses: Collection[str | None]) -> set[str]:
    """Return the channels to notify for messages to these addresses.

    Every waiter listens on the channel of its own address, and on the channel of broadcasts.
    """
    return {_channel(schema, each) for each in (*addresses, EVERYTHING)}


def pooler_intervals() -> Iterator[float]:
    """Yield the seconds between polls behind a pooler, where nothing else wakes a waiter."""
    return (each / 4 for each in poll_intervals())


def wait(
    server: Server,
    connections: DedicatedConnections,
    address: str,
    probe: Callable[[float], T],
    timeout: float | None,
) -> T:
    """Implement `Store.wait`. `probe` is called with the seconds that are left.

    Behind a pooler this only polls. In transaction mode, LISTEN would stay in force on a server
    connection that other clients get next, and a client cannot be sure of the pooler's mode.
    """
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    polls_only = server.behind_pooler
    intervals = pooler_intervals() if polls_only else poll_intervals()
    wanted = [_channel(server.schema, each) for each in (address, None)]
    with closing(_Subscription(connections, wanted)) as subscription:
        while True:
            if not polls_only:
                # Listening starts before the probe, so that no commit in between is missed.
                subscription.renew()
            found = probe(deadline - time.monotonic())
            if found or (left := deadline - time.monotonic()) <= 0:
                return found
            subscription.pause(min(next(intervals), left))


class _Subscription:
    """A subscription listens on channels while it can. None of its failures is an error."""

    def __init__(self, connections: DedicatedConnections, wanted: list[str]) -> None:
        self._connections = connections
        self._listen = "".join(f"LISTEN {channel}; " for channel in wanted)
        self._connection: Connection | None = None
        self._renewed = 0.0

    def renew(self) -> None:
        """Start to listen. Repeat that now and then, to notice a link that has gone silent."""
        if self._connection and time.monotonic() - self._renewed < _RENEWAL_SECONDS:
            return
        with suppress(UnreachableError):
            self._connection = self._connection or self._connections.take()
            has_limit = self._connection.info.server_version >= _HAS_IDLE_SESSION_TIMEOUT
            self._send(self._listen + ("SET idle_session_timeout = 0" if has_limit else ""))
            self._renewed = time.monotonic()

    def pause(self, seconds: float) -> None:
        """Sleep until a notification arrives, but for at most `seconds`."""
        if self._connection is None:
            time.sleep(seconds)
            return
        wire, poller = self._connection.pgconn, select.poll()
        try:
            poller.register(wire.socket, select.POLLIN)
            if poller.poll(seconds * 1000):
                wire.consume_input()
                self._discard_notifications()
        except psycopg.Error:
            self._drop()

    def close(self) -> None:
        # Otherwise the server would keep the notifications that we do not read.
        self._send("UNLISTEN *")
        if self._connection:
            self._connections.give_back(self._connection)

    def _send(self, sql: str) -> None:
        if self._connection:
            try:
                exchange(self._connection, sql, _PATIENCE_SECONDS)
                self._discard_notifications()
            except psycopg.Error:
                self._drop()

    def _discard_notifications(self) -> None:
        while self._connection and self._connection.pgconn.notifies():
            pass

    def _drop(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
