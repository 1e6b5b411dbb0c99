"""Connect to PostgreSQL through one pool per process, and keep the password out of errors."""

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
from agentbus.store import migrations
from agentbus.store.base import Row
from agentbus.store.diagnosis import not_utf8
from agentbus.store.postgres_statements import Prepared, literal
from agentbus.store.postgres_wire import exchange, has_ended

BUSY_SECONDS = 5.0
_POOL_SECONDS = 30.0

# These apply unless the URI sets them. They detect a dead connection within 10 s.
_CONNECTION_DEFAULTS = {
    "connect_timeout": 3,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 4,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "application_name": "agentbus",
}
# These replace whatever an administrator has set for the role, the database or the server.
_SETTINGS = {
    "lock_timeout": f"{BUSY_SECONDS:g}s",
    "statement_timeout": "0",
    # This limits how long a frozen client can keep a transaction open.
    "idle_in_transaction_session_timeout": "10s",
    "client_min_messages": "error",
    "extra_float_digits": "3",
    "jit": "off",
    # A plan is kept while its table grows, so one that reads the whole table gets ever slower.
    "enable_seqscan": "off",
}
_SETTINGS_SINCE_17 = {"transaction_timeout": "0"}
# These are of use only in a session that is ours alone.
_SESSION_SETTINGS = {
    "default_transaction_isolation": "read committed",
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "3",
}
_SETUP_SECONDS = 10.0
_STATEMENT_MODE = "not allowed in statement pooling mode"  # pgbouncer gives it no code of its own.
_CODES = {"53100": "disk_full", "42P01": "database_gone", "40001": "conflicting_write"}

logging.getLogger("psycopg").addHandler(logging.NullHandler())  # We report each failure ourselves.


class Connection(psycopg.Connection[Row]):
    """This is a psycopg connection, with what we know about its session on the server."""

    behind_pooler: bool
    """A pooler may give each transaction another session, so nothing may be left in one."""
    local_settings: str
    """This statement applies our settings until the end of the transaction."""
    prepared: Prepared
    made_at: float


class Server:
    """A Server holds the pool for one URI and schema, which the threads of a process share."""

    _open: ClassVar[dict[tuple[int, str, str], Server]] = {}
    _lock = threading.RLock()

    @classmethod
    def acquire(cls, uri: str, schema: str, pool_size: int) -> Server:
        """Return the process's Server for this URI and schema. Call `release` when finished."""
        key = (os.getpid(), uri, schema)  # A forked child must not use its parent's sockets.
        with cls._lock:
            server = cls._open.get(key) or cls._open.setdefault(key, cls(key, pool_size))
            server._users += 1
        return server

    def release(self) -> None:
        """Undo one `acquire`, and close the pool after the last."""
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
            "prepare_threshold": None,
        }
        self.name = f"{given.get('host', 'localhost')}/{given.get('dbname', '')}"
        self._connect_error: tuple[float, psycopg.Error] | None = None
        self._discarded_at = float("-inf")
        self.behind_pooler = False
        """This is known once there has been a connection."""
        server = self

        class Pooled(Connection):
            @classmethod
            def connect(cls, *_: Any, **__: Any) -> Self:
                return server._connect()  # type: ignore[return-value]

        self._pool: ConnectionPool[Connection] = ConnectionPool(
            connection_class=Pooled,
            min_size=0,
            max_size=pool_size,
            # The pool's growing backoff would keep us waiting after an outage.
            reconnect_timeout=0,
            num_workers=1,
            open=True,
        )

    def borrow(self) -> Connection:
        """Take a connection from the pool. The caller must return it with `give_back`."""
        asked = time.monotonic()
        while time.monotonic() - asked < _POOL_SECONDS:
            try:
                connection = self._pool.getconn(timeout=0.1)
            # The pool connects in the background, and does not pass on why that failed.
            except PoolTimeout:
                if self._connect_error and self._connect_error[0] > asked:
                    raise self.explain(self._connect_error[1], connecting=True) from None
                continue
            if connection.made_at > self._discarded_at and not has_ended(connection):
                return connection
            connection.close()
            self.give_back(connection)
        raise BusyError(
            f"all {self._pool.max_size} connections to PostgreSQL are in use",
            "Raise the db_pool_size setting, or use fewer threads.",
        )

    def give_back(self, connection: Connection) -> None:
        self._pool.putconn(connection)

    def discard_idle_connections(self) -> None:
        """Use none of the present connections again. What has cut off one may have cut off all."""
        self._discarded_at = time.monotonic()

    def private_connection(self) -> Connection:
        """Open a connection outside the pool, for locks, LISTEN and long snapshots."""
        try:
            return self._connect()
        except psycopg.Error as error:
            raise self.explain(error, connecting=True) from None

    def _connect(self) -> Connection:
        try:
            connection = Connection.connect(**self._options)
            try:
                self._set_up(connection)
            except BaseException:
                connection.close()
                raise
        except psycopg.Error as error:
            self._connect_error = (time.monotonic(), error)
            raise
        return connection

    def _set_up(self, connection: Connection) -> None:
        """Give the session our settings, unless there is a pooler in between.

        A pooler has no one server process to name in the handshake, so it makes up a process id.
        """
        settings = _SETTINGS | {"search_path": f'"{self.schema}"'}
        settings["agentbus.schema_version"] = str(migrations.latest())
        if connection.info.server_version >= 170_000:
            settings |= _SETTINGS_SINCE_17
        for_session = _applying(settings | _SESSION_SETTINGS, local=False)
        if_direct = f"{for_session} WHERE pg_backend_pid() = {connection.info.backend_pid}"
        (applied,) = exchange(connection, if_direct, _SETUP_SECONDS)
        self.behind_pooler = connection.behind_pooler = not applied
        connection.local_settings = _applying(settings, local=True)
        connection.prepared, connection.made_at = Prepared(), time.monotonic()

    def explain(self, error: psycopg.Error, *, connecting: bool = False) -> UnavailableError:
        """Return the error to report for a psycopg error, with the password masked."""
        cause = " ".join(str(error).strip().partition("\n")[0].split())
        if self._password:
            cause = cause.replace(self._password, "***")
        state = error.sqlstate or ""
        if state in ("55P03", "40P01"):
            return BusyError(
                f"another process holds the write lock of the schema {self.schema}",
                "It may be stopped, or in a long transaction. Try again.",
            )
        if state == "22P05":
            return not_utf8(f"the database {self.name} cannot store this text: {cause}")
        if _STATEMENT_MODE in cause:
            return UnavailableError(
                f"the pooler at {self.name} is in statement mode, which allows no transactions",
                "Set its pool_mode to transaction or session, or connect directly.",
                code="bad_pooler",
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
            code=_CODES.get(state),
        )


def _applying(settings: dict[str, str], *, local: bool) -> str:
    """Return a SELECT that applies settings to the session, or only to the transaction."""
    calls = (f"set_config('{name}', {literal(v)}, {local})" for name, v in settings.items())
    # A commit that we confirm must survive a crash of the server.
    return (
        f"SELECT {', '.join(calls)}, CASE WHEN current_setting('synchronous_commit') = 'off' "
        f"THEN set_config('synchronous_commit', 'on', {local}) END"
    )


def is_disconnection(error: psycopg.Error) -> bool:
    """Return whether an error means that the connection was lost or could not be made."""
    if _STATEMENT_MODE in str(error):
        return False
    if error.sqlstate is None:
        return isinstance(error, psycopg.OperationalError | psycopg.InterfaceError)
    return error.sqlstate.startswith(("08", "57P", "25P03"))


def _parsed(uri: str) -> dict[str, Any]:
    """Return the connection options of a URI, or raise an error that does not quote it.

    The checks keep the password out of messages. libpq quotes a URI that it cannot parse, and takes
    part of a password that is not percent-encoded for the host.
    """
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
