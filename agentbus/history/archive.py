"""Store pruned and imported messages in archive.db, and read them together with the bus.

An archived message is never delivered to an inbox. The archive is a SQLite file on this host, even
when the bus is on PostgreSQL.
"""

from __future__ import annotations

import heapq
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import groupby
from pathlib import Path

from agentbus.bus import message
from agentbus.bus.message import COLUMNS, Message
from agentbus.bus.session import Session
from agentbus.errors import UnavailableError
from agentbus.record import replace
from agentbus.store import migrations
from agentbus.store.base import Params, Reader, Row, batches, placeholders
from agentbus.store.sqlite_files import SqliteFile

_VERSION = 1
_UPKEEP_SECONDS = 3600


class Archive:
    """The archive holds the messages that were pruned from the bus or imported from files.

    Reading an archive that does not exist finds nothing, and does not create the file. An imported
    message has `in_log` set, which makes `log` show it until it is pruned.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._file: SqliteFile | None = None

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    @property
    def file(self) -> SqliteFile:
        """Return the open archive.db, and create it first if it does not exist."""
        if self._file is None:
            file = SqliteFile(self._session.workspace.archive, "rwc")
            version = file.value("PRAGMA user_version")
            if version > _VERSION:
                raise UnavailableError(
                    f"{file.path} was written by a newer agentbus",
                    "Upgrade agentbus.",
                    code="schema_too_new",
                )
            if version < _VERSION:
                schema = Path(migrations.schema_path("archive.sql")).read_text()
                file.script(f"BEGIN IMMEDIATE; {schema} COMMIT")
            self._file = file
        return self._file

    def exists(self) -> bool:
        """Return whether archive.db exists and is not empty.

        A truncated file counts as missing, because opening it would create a new archive and hide
        the loss.
        """
        path = self._session.workspace.archive
        return bool(self._file or (os.path.exists(path) and os.path.getsize(path)))

    def query(self, sql: str, params: Params = ()) -> list[Row]:
        """Run a statement and return its rows, or no rows if there is no archive."""
        return self.file.query(sql, params) if self.exists() else []

    def add(self, rows: Iterable[Params], *, in_log: bool) -> None:
        """Insert messages, and skip those that the archive already has.

        Call it in a `synced_transaction` of `file`, so that the rows are on disk when that ends.
        """
        self.file.insert(
            f"INSERT OR IGNORE INTO messages ({COLUMNS}, in_log) "
            f"VALUES ({'?, ' * 10}{int(in_log)})",
            rows,
        )

    def drop_messages_on_bus(self) -> None:
        """Delete the messages that a restore has put back on the bus, so that none shows twice."""
        store, last = self._session.store, self.newest_seq()
        for rows in message.pages(store, 0, "seq <= ?", (last,), "seq, id"):
            with self.file.synced_transaction():
                self.file.insert("DELETE FROM messages WHERE seq = ? AND id = ?", rows)
                self._session.require_locks()  # A prune may have archived them again.

    def newest_seq(self) -> int:
        """Return the highest seq in the archive, or 0 if it is empty."""
        return max((seq or 0 for (seq,) in self.query("SELECT MAX(seq) FROM messages")), default=0)

    def to_message(self, row: Row) -> Message:
        """Make a message from an archived row. Read its blob if the row lacks the payload."""
        *_, payload, ref = row
        if payload is None:
            return message.load(self._session.store, row)
        return replace(message.from_row(row), payload_ref=ref)

    def last_seqs(self, condition: str, params: Params, limit: int) -> list[int]:
        """Return the last `limit` seqs, newest first, of the matching messages that `log` shows."""
        last = (
            f"SELECT seq FROM messages WHERE in_log = 1 AND {condition} ORDER BY seq DESC LIMIT ?"
        )
        return [seq for (seq,) in self.query(last, (*params, limit))]

    def in_log(self, after: int, condition: str, params: Params) -> Iterator[Message]:
        """Yield the matching messages after seq `after` that were imported and not pruned since."""
        return self.messages(after, f"in_log = 1 AND {condition}", params)

    def messages(
        self, after: int, condition: str, params: Params, *, resolve: bool = True
    ) -> Iterator[Message]:
        """Yield the matching messages after seq `after`, oldest first.

        Without `resolve`, the payloads that were stored as blobs are left out.
        """
        for rows in message.pages(self, after, condition, params, _LEAN_COLUMNS):
            for row in rows:
                yield self._with_payload(row) if resolve and row[-1] else message.from_row(row)

    def _with_payload(self, lean: Row) -> Message:
        """Read a message again in full, given its row of `_LEAN_COLUMNS`."""
        found = self.query(f"SELECT {COLUMNS} FROM messages WHERE seq = ? AND id = ?", lean[:2])
        return self.to_message(found[0])


# These columns leave out the payloads that were blobs, because a page of them could fill memory.
_LEAN_COLUMNS = COLUMNS.replace("payload,", "CASE WHEN payload_ref IS NULL THEN payload END,")


def is_lost(session: Session) -> bool:
    """Return whether messages have been pruned from the bus, but the archive is missing.

    A bus on PostgreSQL never counts as having lost it, since the archive may be on another host.
    """
    store = session.store
    return not (store.shared or Archive(session).exists()) and message.removals(store) > 0


def warn_if_lost(session: Session) -> None:
    """Warn if the archive is lost, so that a partial result is not taken for the whole log."""
    if is_lost(session):
        session.warn(
            f"{session.workspace.archive} is lost, so this leaves out what was pruned before. "
            "See `agentbus doctor`."
        )


def upkeep_lock(session: Session) -> AbstractContextManager[object]:
    """Return the lock that keeps messages from moving between the bus and the archive.

    Hold it to move messages, or to read both places while nothing moves.
    """
    return session.lock("upkeep", _UPKEEP_SECONDS, "a prune, import, backup or snapshot")


def all_messages(
    session: Session,
    after: int = 0,
    condition: str = "TRUE",
    params: Params = (),
    *,
    resolve: bool = True,
) -> Iterator[Message]:
    """Yield the matching messages of the bus and the archive as one log, oldest first.

    A message that is in both places is yielded once. Without `resolve`, blobs are not read.
    """
    store = session.store
    live = (
        message.load(store, row) if resolve else message.from_row(row)
        for rows in message.pages(store, after, condition, params)
        for row in rows
    )
    archived = Archive(session).messages(after, condition, params, resolve=resolve)
    merged = heapq.merge(live, archived, key=lambda each: each.seq)
    return (next(same) for _, same in groupby(merged, key=lambda each: (each.seq, each.id)))


def ids_in(reader: Reader, ids: Sequence[str], table: str = "messages") -> set[str]:
    """Return those of `ids` that are in a table of the bus or the archive."""
    return {
        id
        for batch in batches(ids)
        for (id,) in reader.query(
            f"SELECT id FROM {table} WHERE id IN ({placeholders(batch)})", batch
        )
    }
