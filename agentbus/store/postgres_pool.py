"""Reaching PostgreSQL: one pool a process, and errors that never show the password."""

from __future__ import annotations

import logging
import os
import threading
import time
from typing import Any, ClassVar, Self

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg_pool import ConnectionPool, PoolTimeout

from agentbus.errors import BusyError, InputError, UnavailableError, UnreachableError
from agentbus.store.base import Row

Connection = psycopg.Connection[Row]

BUSY_SECONDS = 5.0
_POOL_SECONDS = 30.0

# What the URI leaves open. A dead link is noticed within 10 s.
_CONNECTION_DEFAULTS = {
    "connect_timeout": 3,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 4,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "application_name": "agentbus",
}
_SESSION_SETTINGS = {
    "lock_timeout": f"{BUSY_SECONDS:g}s",
    "idle_in_transaction_session_timeout": "10s",  # for as long as a frozen writer holds up others
    # Later than our own end of the link, so that a leader knows before its follower takes over.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
    "default_transaction_isolation": "read committed",
    "jit": "off",
}

logging.getLogger("psycopg").addHandler(logging.NullHandler())  # we report each failure ourselves


class Server:
    """Shared by the threads of a process. Give it back with `release`."""

    _open: ClassVar[dict[tuple[int, str, str], Server]] = {}
    _lock = threading.RLock()

    @classmethod
    def acquire(cls, uri: str, schema: str, pool_size: int) -> Server:
        key = (os.getpid(), uri, schema)  # a forked child must not share its parent's sockets
        with cls._lock:
            server = cls._open.get(key) or cls._open.setdefault(key, cls(key, pool_size))
            server._users += 1
        return server

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users or self._key[0] != os.getpid():
                return
            del self._open[self._key]
        self._pool.close(timeout=0.05)

    def __init__(self, key: tuple[int, str, str], pool_size: int) -> None:
        self._key, self._users, self.schema = key, 0, key[2]
        given = _parsed(key[1])
        self._password = str(given.get("password") or "")
        self._options: dict[str, Any] = {
            **_CONNECTION_DEFAULTS | given,
            "client_encoding": "utf8",
            "autocommit": True,
            "cursor_factory": psycopg.RawCursor,
        }
        self.name = f"{given.get('host', 'localhost')}/{given.get('dbname', '')}"
        self._connect_error: tuple[float, psycopg.Error] | None = None
        server = self

        class Pooled(Connection):
            @classmethod
            def connect(cls, *_: Any, **__: Any) -> Self:
                return server._connect()  # type: ignore[return-value]

        self._pool: ConnectionPool[Connection] = ConnectionPool(
            connection_class=Pooled,
            min_size=0,
            max_size=pool_size,
            reconnect_timeout=0,  # its backoff would grow, and leave us waiting after an outage
            num_workers=1,
            open=True,
        )

    def borrow(self) -> Connection:
        asked = time.monotonic()
        while time.monotonic() - asked < _POOL_SECONDS:
            try:
                return self._pool.getconn(timeout=0.1)
            except PoolTimeout:  # the pool connects in the background, and keeps the cause
                if self._connect_error and self._connect_error[0] > asked:
                    raise self.explain(self._connect_error[1], connecting=True) from None
        raise BusyError(
            f"all {self._pool.max_size} connections to PostgreSQL are in use",
            "Raise the db_pool_size setting, or use fewer threads.",
        )

    def give_back(self, connection: Connection) -> None:
        self._pool.putconn(connection)

    def private_connection(self) -> Connection:
        """For what lasts beyond a transaction: locks, and listening."""
        try:
            return self._connect()
        except psycopg.Error as error:
            raise self.explain(error, connecting=True) from None

    def _connect(self) -> Connection:
        settings = _SESSION_SETTINGS | {"search_path": f'"{self.schema}"'}
        try:
            connection = psycopg.connect(**self._options)
            connection.execute(
                "SELECT set_config(name, value, false) "
                "FROM unnest($1::text[], $2::text[]) AS given (name, value) "
                # A commit that we confirm must survive a crash of the server.
                "UNION ALL SELECT set_config('synchronous_commit', 'on', false) "
                "WHERE current_setting('synchronous_commit') = 'off'",
                (list(settings), list(settings.values())),
            )
        except psycopg.Error as error:
            self._connect_error = (time.monotonic(), error)
            raise
        return connection

    def explain(self, error: psycopg.Error, *, connecting: bool = False) -> UnavailableError:
        cause = " ".join(str(error).strip().partition("\n")[0].split())
        if self._password:
            cause = cause.replace(self._password, "***")
        state = error.sqlstate or ""
        if state in ("55P03", "40P01"):
            return BusyError(
                f"another client holds the write lock of the schema {self.schema}",
                "It may be stopped, or in a long transaction. Try again.",
            )
        if connecting or is_disconnection(error):
            return UnreachableError(
                f"cannot {'reach' if connecting else 'stay connected to'} PostgreSQL "
                f"at {self.name}: {cause}",
                "Check AGENTBUS_DB_URI with its user and password, the network and the server.",
            )
        return UnavailableError(
            f"PostgreSQL at {self.name} refused: {cause}",
            f"Check this role's rights on the schema {self.schema}, and the server's disk and log.",
            code={"53100": "disk_full", "42P01": "database_gone"}.get(state),
        )


def is_disconnection(error: psycopg.Error) -> bool:
    if error.sqlstate is None:
        return isinstance(error, psycopg.OperationalError | psycopg.InterfaceError)
    return error.sqlstate.startswith(("08", "57P", "25P03"))


def _parsed(uri: str) -> dict[str, Any]:
    """libpq quotes a URI that it cannot read, and takes part of a raw password for the host."""
    scheme, _, rest = uri.partition("://")
    before_last_at = rest.partition("?")[0].rpartition("@")[0]
    try:
        if scheme in ("postgresql", "postgres") and not set("@/") & set(before_last_at):
            given = conninfo_to_dict(uri)
            if str(given.get("port", "")).replace(",", "").isdecimal() or "port" not in given:
                return given
    except (psycopg.Error, UnicodeError):
        pass
    raise InputError(
        "the database URI is not a PostgreSQL URI",
        "Write it like postgresql://user:password@host:5432/name, with only libpq's options, "
        "and with any of @ / ? # % in the password percent-encoded.",
        code="bad_setting",
    )
