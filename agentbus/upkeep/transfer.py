"""Copy a bus's tables between SQLite and PostgreSQL. The outbox is never copied."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from agentbus.bus import blobs
from agentbus.bus.message import PAGE, as_integer, as_text
from agentbus.errors import UnavailableError
from agentbus.history.loading import raise_counter
from agentbus.store.base import Row, Store, placeholders

if TYPE_CHECKING:
    from agentbus.store.postgres import PostgresStore

_OF_OUTBOX = "COALESCE(to_agent, '') IN ('@outbox', '@relay')"
_NO_ENVELOPE = "task_id NOT LIKE '@outbox/%'"
# Each table has the condition that selects its rows. The order satisfies the foreign keys.
_TABLES = {
    "messages": f"NOT {_OF_OUTBOX}",
    "task_claims": _NO_ENVELOPE,
    "bus_tokens": _NO_ENVELOPE,
    **dict.fromkeys(("cursors", "heartbeats", "bus_agents", "bus_failed_deliveries"), "TRUE"),
    **dict.fromkeys(("bus_segments", "bus_tasks", "bus_dependencies", "bus_worktrees"), "TRUE"),
    **dict.fromkeys(("bus_supervisors", "bus_controls", "bus_steps", "bus_relays"), "TRUE"),
    "bus_reservations": "TRUE",
}
COUNTERS = {"messages": "seq", "bus_tokens": "token", "bus_tasks": "number"}
_CLEANERS: dict[str, Callable[[Any], object]] = {
    "text": lambda value: as_text(value).replace("\0", "\ufffd"),
    "bigint": as_integer,
    "double precision": lambda value: value if isinstance(value, int | float) else None,
}


def to_postgres(source: Store, target: PostgresStore) -> dict[str, int]:
    """Replace the target's content with the source's, and return the number of rows by table.

    Call it within a transaction of `target`.
    """
    counts = {}
    for table in (*reversed(_TABLES), "bus_tallies"):
        target.execute(f"DELETE FROM {table}")
    target.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
    for table, condition in _TABLES.items():
        # Copying one table can fill another, as copying the leases adds rows to bus_tokens.
        target.execute(f"DELETE FROM {table}")
        _copy_rows(source, target, table, condition)
        counts[table] = source.value(f"SELECT COUNT(*) FROM {table} WHERE {condition}")
    counts["bus_blobs"] = _copy_blobs(source, target)
    for table, expected in counts.items():
        if (found := target.value(f"SELECT COUNT(*) FROM {table}")) != expected:
            raise UnavailableError(
                f"{table} has {found} rows on PostgreSQL, and not {expected}",
                "Nothing was changed.",
            )
        target.execute(f"ANALYZE {table}")
    for table, column in COUNTERS.items():
        raise_counter(target, table, column, source.counter(table, column))
    return counts


def from_postgres(source: PostgresStore, target: Store) -> None:
    """Copy one consistent snapshot of the source into a new, empty SQLite bus."""
    with source.snapshot() as connection, target.synced_transaction():
        for table in _TABLES:
            # Copying one table can fill another, as copying the leases adds rows to bus_tokens.
            target.execute(f"DELETE FROM {table}")
            with connection.cursor("copy") as cursor:
                cursor.execute(f"SELECT * FROM {table}")
                names = [each.name for each in cursor.description or ()]
                insert = f"INSERT INTO {table} ({', '.join(names)}) VALUES ({placeholders(names)})"
                while rows := cursor.fetchmany(PAGE):
                    target.insert(insert, rows)
        with connection.cursor("copy") as cursor:
            cursor.itersize = 1
            for name, data in cursor.execute("SELECT name, data FROM bus_blobs"):
                target.write_blob(name, data)
        for table, column in COUNTERS.items():
            raise_counter(target, table, column, source.counter(table, column))


def _copy_rows(source: Store, target: PostgresStore, table: str, condition: str) -> None:
    """Copy a table's matching rows, and convert each value to its column's type.

    SQLite lets another program store any type in any column, but PostgreSQL does not.
    """
    columns = target.query(
        "SELECT column_name, data_type FROM information_schema.columns "
        "WHERE table_schema = current_schema() AND table_name = ? ORDER BY ordinal_position",
        (table,),
    )
    names, cleaners = ", ".join(name for name, _ in columns), [_CLEANERS[t] for _, t in columns]
    with target.cursor() as cursor, cursor.copy(f"COPY {table} ({names}) FROM STDIN") as copy:
        for row in _rows(source, table, names, condition):
            pairs = zip(cleaners, row, strict=True)
            copy.write_row([None if value is None else clean(value) for clean, value in pairs])


def _rows(source: Store, table: str, names: str, condition: str) -> Iterator[Row]:
    after = -1
    select = f"SELECT rowid, {names} FROM {table} WHERE rowid > ? AND {condition} ORDER BY rowid"
    while rows := source.query(f"{select} LIMIT {PAGE}", (after,)):
        yield from (row[1:] for row in rows)
        after = rows[-1][0]


def _copy_blobs(source: Store, target: PostgresStore) -> int:
    """Copy every blob except those of the outbox, and return how many were copied."""
    staying = {
        ref for (ref,) in source.query(f"SELECT payload_ref FROM messages WHERE {_OF_OUTBOX}")
    }
    target.execute("DELETE FROM bus_blobs")
    count = 0
    for name, _ in source.list_blobs():
        wanted = re.fullmatch(blobs.NAME, name) and name not in staying
        if wanted and (data := source.read_blob(name, blobs.MAX_BYTES + 1)) is not None:
            target.write_blob(name, data)
            count += 1
    return count
