"""Load files of exported messages into the archive, for `import`, `init` and `snapshot`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from agentbus.bus import message
from agentbus.bus.session import Session
from agentbus.clock import Progress
from agentbus.errors import InputError
from agentbus.history import lines
from agentbus.history.archive import Archive, ids_in
from agentbus.record import PublicRecord, as_dict
from agentbus.store.base import Reader, Row, Store, batches, placeholders
from agentbus.system import jsonio
from agentbus.system.files import source_name, stream_lines

_BATCH_ROWS = 10_000
_BATCH_CHARACTERS = 8 << 20
_HIGHEST_KEPT = 2**40  # Keeping a higher seq or token could use up its counter.


class Imported(PublicRecord):
    """An import reports what it did with the lines that it read."""

    imported: int = 0
    """This many messages were new, and were added."""
    duplicates: int = 0
    """This many messages were skipped, because the log already had their ids."""
    malformed: int = 0
    """This many lines were skipped, because they were not valid messages."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


def unread_segments(session: Session) -> list[str]:
    """Return the paths of the segments that this bus has not written and this host has not read."""
    known = session.store.query("SELECT name FROM bus_segments")
    known += Archive(session).query("SELECT name FROM segments_read")
    folder, names = session.workspace.history, {name for (name,) in known}
    found = jsonl_files(folder) if os.path.isdir(folder) else []
    return [path for path in found if os.path.basename(path) not in names]


def load_files(
    session: Session, paths: Sequence[str], progress: Progress | None, *, own: bool = False
) -> Imported:
    """Add the new messages in `paths` to the archive. The caller must hold the upkeep lock.

    A malformed line causes a warning and is skipped. `own` says that the messages came from this
    bus, so that each may take back a seq that lies below the bus's counter.
    """
    total = sum(os.path.getsize(path) for path in paths if os.path.isfile(path))
    imported = duplicates = malformed = done = 0
    with closing(Archive(session)) as archive:
        for path in paths:
            is_segment = os.path.dirname(os.path.realpath(path)) == session.workspace.history
            for rows, size, bad in _batches(session, path):
                added = _store(session, archive, rows, recorded=is_segment, own=own) if rows else 0
                imported, duplicates = imported + added, duplicates + len(rows) - added
                malformed, done = malformed + bad, done + size
                if progress:
                    progress(done, max(done, total))
            if is_segment:
                with archive.file.transaction():
                    name = (os.path.basename(path),)
                    archive.query("INSERT OR IGNORE INTO segments_read VALUES (?)", name)
    return Imported(imported=imported, duplicates=duplicates, malformed=malformed)


def raise_counter(store: Store, table: str, column: str, least: int) -> None:
    """Set a counter to `least`, unless it is already that high."""
    if store.peek(partial(store.counter, table, column)) < least:
        store.set_counter(table, column, least)


def jsonl_files(path: str) -> list[str]:
    """Return the .jsonl files in the folder `path`, or `path` itself if it is not a folder."""
    if not os.path.isdir(path):
        return [path]
    return sorted(f"{path}/{name}" for name in os.listdir(path) if name.endswith(".jsonl"))


def _batches(session: Session, path: str) -> Iterator[tuple[list[Row], int, int]]:
    """Yield a file's rows in batches, each with its size in characters and its malformed count."""
    rows: list[Row] = []
    size = malformed = 0
    for number, line in enumerate(stream_lines(path, lines.LONGEST), 1):
        size += len(line or "")
        try:
            if row := lines.parse(line):
                rows.append(row)
        except InputError as error:
            session.warn(f"{source_name(path)}, line {number}: {error.message}. It is left out.")
            malformed += 1
        if len(rows) >= _BATCH_ROWS or size >= _BATCH_CHARACTERS:
            yield rows, size, malformed
            rows, size, malformed = [], 0, 0
    yield rows, size, malformed


def _store(
    session: Session, archive: Archive, rows: list[Row], *, recorded: bool, own: bool
) -> int:
    """Archive the rows whose ids are new, and return how many those were.

    A row also supplies the payload of an archived message that lacked its blob. `recorded` says
    that the rows come from a segment, so that no later snapshot writes them again.
    """
    store, by_id = session.store, {row[1]: row for row in reversed(rows)}
    ids = list(dict.fromkeys(row[1] for row in rows))
    live = ids_in(store, ids) if message.newest_seq(store) else set()
    archived = ids_in(archive, ids)
    fresh = [by_id[id] for id in ids if id not in live and id not in archived]
    numbered = (
        store.transact(partial(_number, store, archive, fresh, own), synced=True) if fresh else []
    )
    resolved = [(*row[-2:], row[1]) for row in rows if row[1] in archived and all(row[-2:])]
    if resolved:
        session.workspace.drop_search_index()  # It indexed these messages without their text.
    if numbered or recorded or resolved:
        with archive.file.synced_transaction():
            archive.add(numbered, in_log=True)
            archive.file.insert(
                "UPDATE messages SET payload = ? "
                "WHERE payload IS NULL AND payload_ref = ? AND id = ?",
                resolved,
            )
            if recorded:
                archive.file.insert("INSERT OR IGNORE INTO recorded VALUES (?)", zip(ids))
            session.require_locks()  # Another import may be adding the same messages by now.
    return len(fresh)


def _number(store: Store, archive: Archive, rows: list[Row], own: bool) -> list[Row]:
    """Return the rows with the seqs that they will have, in the open transaction.

    A message keeps its seq if that is still free. The counters are raised, so that the bus never
    gives out an imported seq or token again.
    """
    numbered, last = [], store.counter("messages", "seq")
    unused = _unused([row[0] for row in rows if 0 < row[0] <= last and own], store, archive)
    for seq, *rest in rows:
        if seq in unused:
            unused.remove(seq)
        else:
            seq = last = seq if last < seq < _HIGHEST_KEPT else last + 1
        numbered.append((seq, *rest))
    store.set_counter("messages", "seq", last)
    raise_counter(store, "bus_tokens", "token", max(map(_token, rows)))
    return numbered


def _unused(seqs: list[int], *readers: Reader) -> set[int]:
    """Return those of `seqs` that no message in any of the readers has."""
    return set(seqs) - {
        seq
        for reader in readers
        for batch in batches(seqs)
        for (seq,) in reader.query(
            f"SELECT seq FROM messages WHERE seq IN ({placeholders(batch)})", batch
        )
    }


def _token(row: Row) -> int:
    """Return the fencing token in a `task_claim` row, or 0 if the row has no usable token."""
    payload = jsonio.loads(row[8]) if row[5] == "task_claim" and row[8] else None
    token = payload.get("token") if isinstance(payload, dict) else None
    return token if type(token) is int and token < _HIGHEST_KEPT else 0
