"""What the rest of agentbus may ask of a database."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol, TypeVar

from agentbus import validate
from agentbus.errors import BusyError, InputError
from agentbus.record import PublicRecord, Record

T = TypeVar("T")
Row = tuple[Any, ...]
Params = Sequence[object]
Appended = Callable[[int], None]
StillHeld = Callable[[], bool]
"""A lock on a server is lost with its connection."""

EVERYTHING = "@"
"""The address to wait on for any message at all."""


class Reader(Protocol):
    def query(self, sql: str, params: Params = ()) -> list[Row]: ...


class Table(PublicRecord):
    columns: list[str]
    rows: list[Row]


class Store(ABC):
    """One connection, used by one thread. SQL is portable, with `?` placeholders."""

    shared = False
    """Whether other hosts may use it too."""

    reconnect_seconds = 10.0
    """How long a call waits for a server that has gone away."""

    skip_locked = ""
    """Ends a SELECT that locks its rows, and passes over those that others have locked."""

    in_snapshot = False
    """True within `read_in_snapshot`."""

    @abstractmethod
    def transaction(self, timeout: float | None = None) -> AbstractContextManager[None]:
        """Hold the right to write, waiting `timeout` seconds for it. Joins an open one."""

    @abstractmethod
    def synced_transaction(self) -> AbstractContextManager[None]:
        """A transaction that survives a power cut, whatever the `durability` setting."""

    @abstractmethod
    def after_commit(self, action: Callable[[], None], once: str | None = None) -> None:
        """Run `action` once the open transaction has committed and let go of its locks.

        Of the actions that share a name in `once`, only one runs.
        """

    @abstractmethod
    def query(self, sql: str, params: Params = ()) -> list[Row]:
        """All rows at once, so that no reader holds a snapshot while it waits or prints."""

    @abstractmethod
    def read_in_snapshot(self, read: Callable[[], T]) -> T:
        """Call `read`, all of whose queries see one state. It holds up no writer.

        `read` must not write, wait or print, and is called again if the connection breaks.
        """

    @abstractmethod
    def execute(self, sql: str, params: Params = ()) -> int:
        """Write within the open transaction, and count the rows changed."""

    @abstractmethod
    def append(self, sql: str, rows: Sequence[Params], key: str) -> Sequence[int]:
        """Insert within the open transaction, and return what the column `key` was given.

        `sql` ends with the VALUES of one row.
        """

    @abstractmethod
    def now(self) -> int:
        """Epoch milliseconds on the clock that leases and liveness go by."""

    @abstractmethod
    def notify(self, addresses: Collection[str | None]) -> None:
        """Wake those who wait on these addresses, once what is open has committed. None is all."""

    @abstractmethod
    def wait(self, address: str, probe: Callable[[], T], timeout: float | None) -> T:
        """Call `probe` at each wake-up, until it finds something or time runs out."""

    @abstractmethod
    def lock(self, name: str, timeout: float, held_by: str) -> AbstractContextManager[StillHeld]:
        """Exclude other processes, on any host. A crash frees it. `held_by` says who they are."""

    @abstractmethod
    def write_blob(self, name: str, data: bytes) -> None:
        """Store bytes durably."""

    @abstractmethod
    def read_blob(self, name: str, limit: int) -> bytes | None:
        """Up to `limit` bytes, or None if there is no such blob."""

    @abstractmethod
    def has_blob(self, name: str) -> bool: ...

    @abstractmethod
    def list_blobs(self) -> Iterator[tuple[str, int]]:
        """Each name, with when it was last written."""

    @abstractmethod
    def counter(self, table: str, column: str) -> int:
        """The last number that was drawn for a key, whether or not its row is still there."""

    @abstractmethod
    def set_counter(self, table: str, column: str, last: int) -> None:
        """Within the open transaction."""

    @abstractmethod
    def read_only(self, sql: str, limit: int) -> Table:
        """Up to `limit` rows of a user's statement, which can change nothing."""

    @abstractmethod
    def vacuum(self) -> None:
        """After rows were deleted."""

    @abstractmethod
    def delete_blob(self, name: str) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def write(self, sql: str, params: Params) -> int:
        """`execute` in a transaction of its own, which an engine may have a quicker way for."""
        with self.transaction():
            return self.execute(sql, params)

    def append_one(self, sql: str, row: Params, key: str, to: str | None, then: Appended) -> None:
        """Likewise for `append`, with a `notify`. `then` gets the key after the commit."""
        with self.transaction():
            (new_key,) = self.append(sql, [row], key)
            self.notify([to])
        then(new_key)

    def started_at(self) -> int | None:
        """When the server last started, if there is one."""
        return None

    @contextmanager
    def reconnecting(self, seconds: float = float("inf")) -> Iterator[None]:
        """For what runs unattended: outwait an outage of any length."""
        before, self.reconnect_seconds = self.reconnect_seconds, seconds
        try:
            yield
        finally:
            self.reconnect_seconds = before

    def row(self, sql: str, params: Params = ()) -> Row | None:
        rows = self.query(sql, params)
        return rows[0] if rows else None

    def value(self, sql: str, params: Params = ()) -> Any:
        rows = self.query(sql, params)
        return rows[0][0] if rows else None


def placeholders(values: Collection[object]) -> str:
    return ", ".join("?" * len(values))


def batches(values: Sequence[T], size: int = 400) -> Iterator[Sequence[T]]:
    """Few enough at a time for the parameters of one statement."""
    return (values[start : start + size] for start in range(0, len(values), size))


def bad_query(cause: str) -> InputError:
    return InputError(
        f"the query failed: {cause}", "Give one SELECT. docs/storage.md lists the tables."
    )


def still_running(held_by: str) -> BusyError:
    return BusyError(f"{held_by} is still running", "Wait for it or end it, then try again.")


def matching(wanted: Mapping[str, object]) -> tuple[str, list[object]]:
    """A condition that each expression has its value. None is any value."""
    given = {
        sql: validate.label(value, "filter") for sql, value in wanted.items() if value is not None
    }
    return " AND ".join(f"{sql} = ?" for sql in given) or "TRUE", list(given.values())


class Page(Record):
    limit: int = 0
    """0 is all."""
    offset: int = 0

    @property
    def sql(self) -> str:
        limit, offset = validate.count(self.limit, "limit"), validate.count(self.offset, "offset")
        return f"LIMIT {limit or validate.MAX_INTEGER} OFFSET {offset}"
