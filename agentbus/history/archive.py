"""archive.db: messages that were pruned or imported. Nothing in it is ever mail."""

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
    """It reads as empty until something is added."""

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
        if self._file is None:
            file = SqliteFile(self._session.workspace.archive, "rwc")
            version = file.value("PRAGMA user_version")
            if version > _VERSION:
                raise UnavailableError(
                    f"{file.path} is of a newer agentbus", "Upgrade.", code="schema_too_new"
                )
            if version < _VERSION:
                schema = Path(migrations.schema_path("archive.sql")).read_text()
                file.script(f"BEGIN IMMEDIATE; {schema} COMMIT")
            self._file = file
        return self._file

    def exists(self) -> bool:
        """Not if it was emptied: opening that would make a new one, and hide the loss."""
        path = self._session.workspace.archive
        return bool(self._file or (os.path.exists(path) and os.path.getsize(path)))

    def query(self, sql: str, params: Params = ()) -> list[Row]:
        return self.file.query(sql, params) if self.exists() else []

    def add(self, rows: Iterable[Params], *, in_log: bool) -> None:
        """Within a transaction of `file`, which is on the disk when it ends."""
        self.file.insert(
            f"INSERT OR IGNORE INTO messages ({COLUMNS}, in_log) "
            f"VALUES ({'?, ' * 10}{int(in_log)})",
            rows,
        )

    def drop_messages_on_bus(self) -> None:
        """Those that a restore has put back on the bus, which would otherwise show twice."""
        store, last = self._session.store, self.newest_seq()
        for rows in message.pages(store, 0, "seq <= ?", (last,), "seq, id"):
            with self.file.transaction():
                self.file.insert("DELETE FROM messages WHERE seq = ? AND id = ?", rows)

    def newest_seq(self) -> int:
        return max((seq or 0 for (seq,) in self.query("SELECT MAX(seq) FROM messages")), default=0)

    def to_message(self, row: Row) -> Message:
        *_, payload, ref = row
        if payload is None:
            return message.load(self._session.store, row)
        return replace(message.from_row(row), payload_ref=ref)

    def last_seqs(self, condition: str, params: Params, limit: int) -> list[int]:
        last = (
            f"SELECT seq FROM messages WHERE in_log = 1 AND {condition} ORDER BY seq DESC LIMIT ?"
        )
        return [seq for (seq,) in self.query(last, (*params, limit))]

    def in_log(self, after: int, condition: str, params: Params) -> Iterator[Message]:
        return self.messages(after, f"in_log = 1 AND {condition}", params)

    def messages(
        self, after: int, condition: str, params: Params, *, resolve: bool = True
    ) -> Iterator[Message]:
        for rows in message.pages(self, after, condition, params, _LEAN_COLUMNS):
            for row in rows:
                yield self._with_payload(row) if resolve and row[-1] else message.from_row(row)

    def _with_payload(self, lean: Row) -> Message:
        found = self.query(f"SELECT {COLUMNS} FROM messages WHERE seq = ? AND id = ?", lean[:2])
        return self.to_message(found[0])


# Without the payloads that were in blobs, a page of which could fill the memory.
_LEAN_COLUMNS = COLUMNS.replace("payload,", "CASE WHEN payload_ref IS NULL THEN payload END,")


def is_lost(session: Session) -> bool:
    """On a shared bus, the archive may well be on another host."""
    store = session.store
    return not (store.shared or Archive(session).exists()) and message.removals(store) > 0


def warn_if_lost(session: Session) -> None:
    """For what would otherwise pass for the whole log."""
    if is_lost(session):
        session.warn(
            f"{session.workspace.archive} is lost, so this leaves out what was pruned before. "
            "See `agentbus doctor`."
        )


def upkeep_lock(session: Session) -> AbstractContextManager[object]:
    """For whatever moves messages between the bus and the archive, or needs both to stand still."""
    return session.store.lock("upkeep", _UPKEEP_SECONDS, "a prune, import, backup or snapshot")


def all_messages(
    session: Session,
    after: int = 0,
    condition: str = "TRUE",
    params: Params = (),
    *,
    resolve: bool = True,
) -> Iterator[Message]:
    """The bus and the archive as one log. Unless `resolve`, blobs are left unread."""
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
    return {
        id
        for batch in batches(ids)
        for (id,) in reader.query(
            f"SELECT id FROM {table} WHERE id IN ({placeholders(batch)})", batch
        )
    }
