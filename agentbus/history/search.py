"""Search the text of all messages, on the bus and in the archive.

The index is a separate SQLite file that can be rebuilt at any time. Each search first adds the
messages that the index lacks, so sending a message costs no indexing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from agentbus import validate
from agentbus.bus import log, message
from agentbus.bus.message import COLUMNS, Message
from agentbus.bus.session import Session
from agentbus.clock import Progress
from agentbus.errors import InputError, UnavailableError
from agentbus.history.archive import Archive, warn_if_lost
from agentbus.record import PublicRecord
from agentbus.store.sqlite_files import SqliteFile

RANKED = 2000
"""Only this many of the latest matches are ranked, which keeps a common word quick to find."""
INDEXED_CHARACTERS = 4_000_000
_MOST_WORDS = 64
_VERSION = 1
_FIELDS = ("seq", "id", "ts_ms", "from_agent", "to_agent", "type", "correlation_id")
_ADD = f"INSERT OR IGNORE INTO entries ({', '.join(_FIELDS)}, text) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"


class Hit(PublicRecord):
    """A hit is one message that a search has found."""

    message: Message
    snippet: str
    """This is the part of the message's text around the match."""
    archived: bool
    """This is true if the message is in the archive, and not on the bus."""

    def to_dict(self) -> dict[str, Any]:
        return self.message.to_dict() | {"snippet": self.snippet, "archived": self.archived}


def search(
    session: Session, text: str, wanted: log.Filter, limit: int, progress: Progress | None
) -> list[Hit]:
    """Return the messages that contain every word of `text`, best match first.

    A `limit` of 0 means no limit. If the index is corrupt, it is rebuilt.
    """
    words = validate.text(text, "search").split()
    if not 0 < len(words) <= _MOST_WORDS:
        raise InputError(
            f"a search needs 1 to {_MOST_WORDS} words", "Give a few, like: login timeout"
        )
    limit = validate.count(limit, "limit") or validate.MAX_INTEGER
    path = session.workspace.search_index
    warn_if_lost(session)

    def attempt() -> list[Hit]:
        with closing(SqliteFile(path, "rwc")) as index, closing(Archive(session)) as archive:
            _catch_up(session, archive, index, progress)
            found = _matches(index, words, *log.sql(session.store, wanted), limit)
            return list(filter(None, (_hit(session, archive, *each) for each in found)))

    try:
        return attempt()
    except UnavailableError as error:
        if error.code != "corrupt" or path not in error.message:
            raise
    session.workspace.drop_search_index()
    return attempt()


def _matches(
    index: SqliteFile, words: list[str], condition: str, params: list[object], limit: int
) -> list[tuple[Any, ...]]:
    """Return the seq, id and snippet of each match.

    Every word is quoted, so that FTS5 takes none for query syntax. A word that the index cannot
    hold is searched for as a substring.
    """
    phrases = ['"{}"'.format(w.replace('"', '""')) for w in words if _is_indexed(w)]
    marks = [word for word in words if not _is_indexed(word)]
    condition += " AND instr(entries.text, ?)" * len(marks)
    if not phrases:
        return index.query(
            "SELECT seq, id, substr(text, max(1, instr(text, ?) - 40), 100) FROM entries "
            f"WHERE {condition} ORDER BY rowid DESC LIMIT ?",
            (marks[0], *params, *marks, limit),
        )
    matching = (
        "FROM entries_fts CROSS JOIN entries ON entries.rowid = entries_fts.rowid "
        f"WHERE entries_fts MATCH ? AND {condition}"
    )
    given = (" ".join(phrases), *params, *marks)
    floor = index.value(
        f"SELECT entries.rowid {matching} ORDER BY entries_fts.rowid DESC LIMIT 1 OFFSET ?",
        (*given, max(RANKED, limit - 1)),
    )
    return index.query(
        f"SELECT seq, id, snippet(entries_fts, 0, '[', ']', '...', 16) {matching} "
        "AND entries_fts.rowid >= ? ORDER BY rank LIMIT ?",
        (*given, floor or 0, limit),
    )


def _is_indexed(word: str) -> bool:
    """Return whether a word is in the index: punctuation and scripts without spaces are not."""
    unspaced = re.search("[\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff]", word)
    return any(map(str.isalnum, word)) and not unspaced


def _hit(session: Session, archive: Archive, seq: int, id: str, snippet: str) -> Hit | None:
    """Load a matching message, or return None if it no longer exists."""
    which = "seq = ? AND id = ?"
    if live := message.select(session.store, which, (seq, id)):
        return Hit(message=live, snippet=snippet[:400], archived=False)
    rows = archive.query(f"SELECT {COLUMNS} FROM messages WHERE {which}", (seq, id))
    return (
        Hit(message=archive.to_message(rows[0]), snippet=snippet[:400], archived=True)
        if rows
        else None
    )


def _catch_up(
    session: Session, archive: Archive, index: SqliteFile, progress: Progress | None
) -> None:
    """Add to the index the messages that have reached the bus or the archive since it was updated.

    The table `marks` records how far each of the two has been indexed.
    """
    store = session.store

    def mark(source: str) -> int:
        return int(index.value("SELECT reached FROM marks WHERE source = ?", (source,)) or 0)

    def arrivals() -> int:
        return max(
            (n or 0 for (n,) in archive.query("SELECT MAX(arrival) FROM messages")), default=0
        )

    def seq_at(arrival: int) -> int:
        found = archive.query("SELECT seq FROM messages WHERE arrival = ?", (arrival,))
        return int(found[0][0]) if found else 0

    def archive_mark() -> int:
        """Return the last arrival number of the archive that is indexed.

        Return 0 if the archive was lost or replaced, because a new one restarts its numbers.
        """
        return mark("archive") if seq_at(mark("archive")) == mark("archive seq") else 0

    newest, made = message.newest_seq(store), index.value("PRAGMA user_version") == _VERSION
    if made and mark("bus") >= newest and archive_mark() >= arrivals():
        return
    with session.host_lock("search", 3600, "another search's indexing"):
        if index.value("PRAGMA user_version") != _VERSION:
            _create(index)
        index.query("PRAGMA synchronous = OFF")
        for rows in message.pages(store, mark("bus"), "seq <= ?", (newest,)):
            _add(index, (message.load(store, row) for row in rows), {"bus": rows[-1][0]})
            if progress:
                progress(rows[-1][0], newest)
        # The archive is read second, so a message that is pruned meanwhile is found in one of them.
        last = arrivals()
        for start in range(archive_mark(), last, message.PAGE):
            end = min(start + message.PAGE, last)
            _add(
                index,
                archive.messages(0, "arrival > ? AND arrival <= ?", (start, end)),
                {"archive": end, "archive seq": seq_at(end)},
            )
            if progress:
                progress(end, last)


def _create(index: SqliteFile) -> None:
    """Create the index's tables, and drop those of any other version."""
    from sqlite_utils import Database  # It is slow to import, and most searches do not need it.

    index.query("PRAGMA journal_mode = WAL")
    database = Database(index.connection, execute_plugins=False)
    for name in ("entries_fts", "entries", "marks"):
        database.table(name).drop(ignore=True)
    columns = {name: int if name in ("seq", "ts_ms") else str for name in (*_FIELDS, "text")}
    entries = database.table("entries").create(dict(columns))
    entries.create_index(["seq", "id"], unique=True)
    entries.enable_fts(["text"], tokenize="porter unicode61")
    database.table("marks").create({"source": str, "reached": int}, pk="source")
    index.script(f"PRAGMA user_version = {_VERSION}")


def _add(index: SqliteFile, messages: Iterable[Message], marks: dict[str, int]) -> None:
    """Index the messages and store the new marks, in one transaction."""
    with index.transaction():
        before = index.value("SELECT MAX(rowid) FROM entries") or 0
        index.insert(_ADD, (_entry(each) for each in messages))
        index.query(
            "INSERT INTO entries_fts (rowid, text) SELECT rowid, text FROM entries WHERE rowid > ?",
            (before,),
        )
        index.insert("INSERT OR REPLACE INTO marks VALUES (?, ?)", marks.items())


def _entry(m: Message) -> tuple[object, ...]:
    return m.seq, m.id, m.ts_ms, m.sender, m.to, m.type, m.correlation_id, _text(m)


def _text(each: Message) -> str:
    """Return the text under which a message is indexed.

    The body of an outbox write is not indexed, so that `outbox prune` leaves no copy of it.
    """
    words = () if each.to == "@outbox" else _words(each.payload)
    return " ".join(words)[:INDEXED_CHARACTERS]


def _words(value: object) -> Iterator[str]:
    """Yield every key and value in a payload as text, except for the key `text` itself."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from (name,) * (name != "text")
            yield from _words(inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _words(inner)
    elif value is not None:
        yield str(value)
