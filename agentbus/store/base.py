"""Define `Store`, the interface through which the rest of agentbus uses its database."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol, TypeVar

from agentbus import validate
from agentbus.errors import BusyError, InputError
from agentbus.record import PublicRecord, Record

T = TypeVar("T")
Row = tuple[Any, ...]
Params = Sequence[object]
Numbered = Callable[[Sequence[int]], None]
"""This function is given the seqs of new messages."""
Read = Callable[[], object]
"""This function runs a query before it does anything else."""
StillHeld = Callable[[], bool]
"""This function says whether a lock is still held. A server's lock ends with its connection."""

EVERYTHING = "@"
"""Waiting on this address wakes the waiter for every message."""


class Reader(Protocol):
    """A reader is anything that can run a query, such as a store or the archive's file."""

    def query(self, sql: str, params: Params = ()) -> list[Row]: ...


class Table(PublicRecord):
    """A table is the result of a user's query: the names of its columns, and its rows."""

    columns: list[str]
    rows: list[Row]


class Store(ABC):
    """A store is one thread's access to the database, on SQLite or on PostgreSQL.

    Callers write SQL that both engines accept, with `?` placeholders. A transaction has the same
    result as if it ran alone, so a check and a write in the same transaction are atomic.
    """

    shared = False
    """True means that other hosts may use the database too."""

    reconnect_seconds = 10.0
    """A call waits this long for a server that cannot be reached."""

    in_snapshot = False
    """This is True while `read_in_snapshot` runs."""

    @property
    @abstractmethod
    def in_transaction(self) -> bool:
        """Return whether a transaction is open."""

    def transact(
        self, work: Callable[[], T], timeout: float | None = None, *, synced: bool = False
    ) -> T:
        """Call `work` in a transaction, commit unless it raises, and return its result.

        On PostgreSQL, `work` is called again if somebody else changes what it has read. So it must
        change nothing but the database, except through `after_commit` and `side_effects`.

        Wait up to `timeout` seconds for the write lock, or 5 by default. `synced` works like
        `synced_transaction`. Inside an open transaction, `work` becomes part of that one.
        """
        with self.synced_transaction() if synced else self.transaction(timeout):
            return work()

    @abstractmethod
    def transaction(self, timeout: float | None = None) -> AbstractContextManager[None]:
        """Hold the write lock for a block, and commit at its end unless it raises an exception.

        On PostgreSQL, all other writers then wait for our round trips. So use `transact`, unless
        the store is always a local one, or the block replaces the whole bus.
        """

    @abstractmethod
    def synced_transaction(self) -> AbstractContextManager[None]:
        """Open a transaction that survives a power cut, whatever the `durability` setting is."""

    @abstractmethod
    def after_commit(
        self, action: Callable[[], None], once: str | None = None, reads: Read | None = None
    ) -> None:
        """Run `action` after the open transaction has committed and released its locks.

        If several actions have the same name in `once`, only the last one runs. If `action` will
        ask the same query as `reads`, the commit's round trip can bring the answer along.
        """

    @abstractmethod
    def query(self, sql: str, params: Params = ()) -> list[Row]:
        """Run a query and return all its rows.

        They are fetched at once, so that no reader keeps a snapshot open while it waits or prints.
        """

    @abstractmethod
    def read_in_snapshot(self, read: Callable[[], T]) -> T:
        """Call `read` in one snapshot, so that its queries agree. No writer has to wait for it.

        `read` must not write, wait or print. It is called again if the connection breaks.
        """

    def prefetched(self, *reads: Read) -> AbstractContextManager[None]:
        """Ask the first query of each function in one round trip, for a block that needs them.

        This only saves time. The block may call the functions in any order, or not at all.
        """
        return nullcontext()

    def peek(self, read: Callable[[], T]) -> T:
        """Call `read` in a transaction that stays right even if these rows change before its end.

        Use this for rows that change all the time. `read` may not see the transaction's own writes.
        """
        return read()

    def query_rare(self, sql: str, params: Params) -> list[Row]:
        """Run a query that seldom finds a row. A transaction may leave the look to its commit."""
        return self.query(sql, params)

    def pick(self, column: str, table: str, clauses: str, params: Params) -> str | None:
        """Return a unique column of the first row that a WHERE and an ORDER BY clause find.

        Rows that other transactions have picked or locked are skipped. That only keeps takers from
        colliding, so the caller must still read the row that it takes.
        """
        found: str | None = self.value(f"SELECT {column} FROM {table} {clauses} LIMIT 1", params)
        return found

    def draw_token(self) -> int | None:
        """Return the token of the transaction's next new lease, or None if it must be read back."""
        return None

    @abstractmethod
    def execute(self, sql: str, params: Params = ()) -> None:
        """Run an INSERT, UPDATE or DELETE in the open transaction."""

    @abstractmethod
    def insert(self, sql: str, rows: Sequence[Params]) -> None:
        """Insert rows in the open transaction. `sql` ends with the VALUES clause for one row."""

    @abstractmethod
    def append(self, sql: str, rows: Sequence[Params], then: Numbered) -> None:
        """Insert messages like `insert`. Each row must start with its message's id and time.

        `then` gets their seqs, at the latest when the transaction has committed.
        """

    @abstractmethod
    def write(self, sql: str, params: Params) -> int:
        """Run a statement that is safe to repeat as a transaction of its own, as quickly as may be.

        Return the number of rows changed.
        """

    @abstractmethod
    def now(self) -> int:
        """Return the time in epoch milliseconds, on the clock that leases and liveness use."""

    @abstractmethod
    def notify(self, addresses: Collection[str | None]) -> None:
        """Wake the waiters on these addresses. The address None wakes all waiters.

        Inside a transaction, they are woken after the commit.
        """

    @abstractmethod
    def wait(self, address: str, probe: Callable[[], T], timeout: float | None) -> T:
        """Call `probe` until its result is true or the time runs out, and return the last result.

        It is called at once, after each `notify` of `address`, and at intervals. A `timeout` of
        None waits for ever.
        """

    @abstractmethod
    def lock(self, name: str, timeout: float, held_by: str) -> AbstractContextManager[StillHeld]:
        """Hold a named lock that excludes other processes on every host. A crash releases it.

        Raise BusyError after `timeout` seconds. `held_by` describes the other holder in that error.
        """

    @abstractmethod
    def write_blob(self, name: str, data: bytes) -> None:
        """Store a blob durably, replacing any earlier copy."""

    @abstractmethod
    def read_blob(self, name: str, limit: int) -> bytes | None:
        """Return up to `limit` bytes of a blob, or None if there is no such blob."""

    @abstractmethod
    def has_blob(self, name: str) -> bool:
        """Return whether a blob exists, without verifying its content."""

    @abstractmethod
    def list_blobs(self) -> Iterator[tuple[str, int]]:
        """Yield each blob's name, with the time of its last write in epoch milliseconds."""

    @abstractmethod
    def counter(self, table: str, column: str) -> int:
        """Return the last value generated for a key column, even if its row has been deleted."""

    @abstractmethod
    def set_counter(self, table: str, column: str, last: int) -> None:
        """Make a key column's generated values continue after `last`, in the open transaction."""

    @abstractmethod
    def read_only(self, sql: str, limit: int) -> Table:
        """Run a user's statement without the right to write, and return up to `limit` rows."""

    @abstractmethod
    def vacuum(self) -> None:
        """Reclaim the space of deleted rows. Call this outside a transaction."""

    @abstractmethod
    def delete_blob(self, name: str) -> None:
        """Delete a blob, if it exists."""

    @abstractmethod
    def close(self) -> None:
        """Release the store's connections and files."""

    def started_at(self) -> int | None:
        """Return when the server last started, in epoch milliseconds, or None without a server."""
        return None

    @contextmanager
    def reconnecting(self, seconds: float = float("inf")) -> Iterator[None]:
        """Make the calls in a block wait up to `seconds` for an unreachable server.

        The default is to wait for ever, which suits work that runs unattended.
        """
        before, self.reconnect_seconds = self.reconnect_seconds, seconds
        try:
            yield
        finally:
            self.reconnect_seconds = before

    def row(self, sql: str, params: Params = ()) -> Row | None:
        """Return the first row of a query, or None if it has no rows."""
        rows = self.query(sql, params)
        return rows[0] if rows else None

    def value(self, sql: str, params: Params = ()) -> Any:
        """Return the first column of a query's first row, or None if it has no rows."""
        rows = self.query(sql, params)
        return rows[0][0] if rows else None


def placeholders(values: Collection[object]) -> str:
    """Return one `?` for each value, separated by commas."""
    return ", ".join("?" * len(values))


def batches(values: Sequence[T], size: int = 400) -> Iterator[Sequence[T]]:
    """Split values into slices that are small enough for the parameters of one statement."""
    return (values[start : start + size] for start in range(0, len(values), size))


def bad_query(cause: str) -> InputError:
    """Return the error for a user's statement that has failed."""
    return InputError(
        f"the query failed: {cause}", "Give one SELECT. docs/storage.md lists the tables."
    )


def still_running(held_by: str) -> BusyError:
    """Return the error for a lock that `held_by` did not release in time."""
    return BusyError(f"{held_by} is still running", "Wait for it or end it, then try again.")


def matching(wanted: Mapping[str, object]) -> tuple[str, list[object]]:
    """Return a SQL condition that each expression equals its value, with the parameters.

    An expression whose value is None is left out.
    """
    given = {
        sql: validate.label(value, "filter") for sql, value in wanted.items() if value is not None
    }
    return " AND ".join(f"{sql} = ?" for sql in given) or "TRUE", list(given.values())


class Page(Record):
    """A page selects part of a listing."""

    limit: int = 0
    """A limit of 0 selects all rows."""
    offset: int = 0

    @property
    def sql(self) -> str:
        """Return the LIMIT and OFFSET clauses."""
        limit, offset = validate.count(self.limit, "limit"), validate.count(self.offset, "offset")
        return f"LIMIT {limit or validate.MAX_INTEGER} OFFSET {offset}"
