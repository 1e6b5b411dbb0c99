"""Provide the connections on which a store waits or holds locks, outside the pool."""

from __future__ import annotations

import os
from contextlib import suppress
from weakref import WeakSet

import psycopg

from agentbus.store.postgres_pool import Server
from agentbus.store.postgres_wire import Connection, has_ended

_opened: WeakSet[Connection] = WeakSet()


class DedicatedConnections:
    """A store keeps one connection in reserve, and opens another to wait while it holds a lock."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._spare: Connection | None = None

    def take(self) -> Connection:
        """Return an idle connection. The caller must close it or give it back."""
        if self._spare and has_ended(self._spare):
            self.close()
        connection, self._spare = self._spare or self._server.private_connection(), None
        _opened.add(connection)
        return connection

    def give_back(self, connection: Connection) -> None:
        self.close()
        self._spare = connection

    def close(self) -> None:
        if self._spare:
            self._spare.close()
            self._spare = None


def _disown_sockets() -> None:
    """Keep a forked child from releasing its parent's locks, or from prolonging them after a crash.

    Closing a connection would end it for the parent too, so its socket is replaced instead.
    """
    for connection in _opened:
        with suppress(psycopg.Error), open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), connection.pgconn.socket, inheritable=False)


os.register_at_fork(after_in_child=_disown_sockets)
