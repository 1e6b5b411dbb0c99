"""bus.jsonl: every message once, in order, kept up to date by whoever writes.

The file is appended to after the commit, under a lock of its own. The lock file holds a mark: how
the export looked when it was last known to be right, and through which seq. While file and mark
agree, new lines are just appended. When they do not (a crash, an edit, another file in its place),
the file is compared with the table and mended. The mark is a shortcut; losing it costs one scan.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import BinaryIO

from agentbus.bus.message import COLUMNS, Message, from_row, lines_of, newest_seq, pages, removals
from agentbus.errors import AgentBusError, BusyError, UnavailableError
from agentbus.store.base import Store
from agentbus.system import jsonio
from agentbus.system.fair_lock import FairLock
from agentbus.system.files import PRIVATE, write_atomically
from agentbus.workspace import Workspace, host_name

LOCK_SECONDS = 2.0
_QUICK_GAP = 50

_MARK = struct.Struct("<QQqq")  # inode, size, modification time, seq
_NO_MARK = (0, 0, 0, 0)


class Export:
    def __init__(
        self,
        store: Store,
        workspace: Workspace,
        warn: Callable[[str], None],
        *,
        live: bool,
        is_local_outbox: bool,
    ) -> None:
        """`is_local_outbox` is for the events of a local outbox, which have a file of their own."""
        self._store = store
        self._workspace = workspace
        self._path = workspace.outbox_export if is_local_outbox else workspace.export
        self._lock_path = os.path.join(
            workspace.run, "outbox.lock" if is_local_outbox else "export.lock"
        )
        self._live = live
        self._floor = migrated_through(store) if is_local_outbox else 0
        self._warn = warn
        self._lock: FairLock | None = None
        self._file = -1
        self._inode = -1
        self._mark_trusted = False  # the last update succeeded
        self._warned = self.is_behind = False
        self._unrecorded = 0  # a seq that is exported, but not yet in export_state

    def add(self, committed: Sequence[Message], timeout: float = LOCK_SECONDS) -> None:
        """Never fails: the messages have committed, and the next writer catches up.

        With no `timeout` it does only what is quick, and `is_behind` says if more is needed.
        """
        self.is_behind = self._live and not (timeout or self._mark_trusted)
        try:
            if self._live and not self.is_behind:
                self._update(committed, timeout)
        except AgentBusError as error:
            self.is_behind = True
            if timeout:
                self._warn_once(error)

    def repair(self) -> None:
        """Finish what a crashed writer left undone, unless a live one is at work."""
        try:
            if self._live:
                self._update((), 0)
        except BusyError:
            pass
        except AgentBusError as error:
            self._warn_once(error)

    def catch_up(self) -> int:
        """Return the last seq in the file."""
        seq = self._update((), 30 * LOCK_SECONDS)
        self._record(seq, None)
        return seq

    def trim(self, kept: Callable[[Iterator[bytes]], Iterator[bytes]]) -> None:
        """Drop lines. Writers wait only while what they have added meanwhile is copied."""
        self.catch_up()
        assert self._lock
        lock = self._lock

        def lines(old: BinaryIO) -> Iterator[bytes]:
            size = os.fstat(old.fileno()).st_size
            yield from kept(iter(lambda: old.readline() if old.tell() < size else b"", b""))
            if not lock.acquire(30 * LOCK_SECONDS):
                raise BusyError(f"another process holds the lock on {self._path}", "Try again.")
            locked.callback(lock.release)
            seqs.append(self._bring_up_to_date(lock.descriptor, (), trust_mark=False))
            if self._inode != os.fstat(old.fileno()).st_ino:
                raise BusyError(f"{self._path} was replaced while it was trimmed", "Try again.")
            yield from old

        seqs: list[int] = []
        with ExitStack() as locked, open(self._path, "rb") as old:
            write_atomically(self._path, lines(old), scratch=self._workspace.run, sync=False)
            self._open_file()
            self._write_mark(lock.descriptor, seqs[0])

    def close(self) -> None:
        # Recording with each send would double its cost, and only other programs read the row.
        if self._unrecorded:
            with suppress(AgentBusError), self._store.reconnecting(0):
                self._record(self._unrecorded, 0.1)
        self._close_file()
        if self._lock:
            self._lock.close()
            self._lock = None

    def _record(self, seq: int, timeout: float | None) -> None:
        self._unrecorded = 0
        if self._store.shared:
            self._record_for_host(seq, timeout)
            return
        recorded = self._store.value("SELECT last_seq FROM export_state")
        if recorded is None or recorded < seq:
            with self._store.transaction(timeout):
                self._store.execute(
                    "INSERT INTO export_state (id, last_seq) VALUES (1, ?) ON CONFLICT (id) "
                    "DO UPDATE SET last_seq = excluded.last_seq "
                    "WHERE export_state.last_seq < excluded.last_seq",
                    (seq,),
                )

    def _record_for_host(self, seq: int, timeout: float | None) -> None:
        store, place = self._store, (host_name(), self._workspace.folder)
        select = "SELECT last_seq FROM bus_exports WHERE host = ? AND folder = ?"
        if store.value(select, place) != seq:
            with store.transaction(timeout):
                store.execute(
                    "INSERT INTO bus_exports (host, folder, last_seq, updated_at_ms) "
                    "VALUES (?, ?, ?, ?) ON CONFLICT (host, folder) DO UPDATE "
                    "SET last_seq = excluded.last_seq, updated_at_ms = excluded.updated_at_ms",
                    (*place, seq, store.now()),
                )

    def _warn_once(self, error: AgentBusError) -> None:
        if not self._warned:
            self._warn(f"{error.message}. No message is lost. {error.hint}")
        self._warned = True

    def _update(self, committed: Sequence[Message], timeout: float) -> int:
        was_trusted, self._mark_trusted = self._mark_trusted, False
        try:
            if self._lock is None:
                self._lock = FairLock(self._lock_path)
            if not self._lock.acquire(timeout):
                raise BusyError(
                    f"another process holds the lock on {self._path}, so the file is behind",
                    "It catches up when that process goes on or ends.",
                )
            try:
                mark_file, quick = self._lock.descriptor, bool(committed) and not timeout
                seq = self._bring_up_to_date(mark_file, committed, was_trusted, quick)
            finally:
                self._lock.release()
        except OSError as error:
            raise UnavailableError(
                f"cannot write {self._path}: {error.strerror}",
                "Make it a writable file, then run `agentbus export`.",
                code="export_failed",
            ) from error
        self._mark_trusted, self._warned = True, False
        return seq

    def _bring_up_to_date(
        self, mark_file: int, committed: Sequence[Message], trust_mark: bool, quick: bool = False
    ) -> int:
        found = self._open_file()
        stored = os.pread(mark_file, _MARK.size, 0)
        inode, size, modified, seq = _MARK.unpack(stored) if len(stored) == _MARK.size else _NO_MARK
        untouched = (inode, size, modified) == (found.st_ino, found.st_size, found.st_mtime_ns)
        if trust_mark and untouched and committed:
            if committed[-1].seq <= seq:
                return int(seq)  # a later writer was quicker
            if committed[0].seq == seq + 1 == committed[-1].seq - len(committed) + 1:
                self._append(lines_of(committed))
                seq = committed[-1].seq
            elif quick and committed[0].seq - seq > _QUICK_GAP:
                raise BusyError("the export is far behind")
            else:
                seq = self._append_after(seq)
        elif quick:
            raise BusyError("the export needs mending")
        else:
            grown = inode == found.st_ino and size < found.st_size
            if not ((untouched or grown) and self._line_ends_at(size, seq)):
                size, seq = 0, self._floor
            elif untouched and seq >= newest_seq(self._store):
                return int(seq)
            if size < found.st_size:
                seq = self._reconcile(size, seq)
            seq = self._append_after(seq)
        self._write_mark(mark_file, seq)
        return int(seq)

    def _write_mark(self, mark_file: int, seq: int) -> None:
        now = os.fstat(self._file)
        os.pwrite(mark_file, _MARK.pack(now.st_ino, now.st_size, now.st_mtime_ns, seq), 0)
        self._unrecorded = seq

    def _append_after(self, seq: int) -> int:
        for rows in pages(self._store, seq):
            self._append(lines_of(list(map(from_row, rows))))
            seq = rows[-1][0]
        return seq

    def _line_ends_at(self, offset: int, seq: int) -> bool:
        expected = self._message_after(seq - 1)
        if expected is None or expected.seq != seq:  # unless it was pruned, this is another bus
            may_be_pruned = bool(seq and removals(self._store))
            return may_be_pruned and seq <= self._store.counter("messages", "seq")
        line = expected.to_line()
        return offset >= len(line) and os.pread(self._file, len(line), offset - len(line)) == line

    def _reconcile(self, offset: int, seq: int) -> int:
        """Check the lines from `offset`, which should follow `seq`. Return the last seq held."""
        for line in self._lines(offset):
            expected = self._message_after(seq)
            if not line.endswith(b"\n"):
                line = self._repair_last_line(line, expected)
            known = self._seq_of(line)
            if known is None:
                continue
            if expected is None or _parse(line) != expected.line_fields():
                return self._rewrite()
            seq = known
        return seq

    def _repair_last_line(self, fragment: bytes, expected: Message | None) -> bytes:
        whole = expected.to_line() if expected else b""
        if not whole.startswith(fragment):
            whole = fragment + b"\n" if _parse(fragment) is not None else b""
        if whole:
            self._append(whole[len(fragment) :])  # unlike truncating, this leaves `tail -f` calm
        else:
            os.ftruncate(self._file, os.fstat(self._file).st_size - len(fragment))
        return whole

    def _rewrite(self) -> int:
        """Replace a file with gaps, repeats or edits: foreign lines first, then the table."""
        newest = newest_seq(self._store)

        def lines() -> Iterator[bytes]:
            for line in self._lines(0):
                whole = line.endswith(b"\n") or _parse(line) is not None
                if whole and self._seq_of(line) is None:
                    yield line.removesuffix(b"\n") + b"\n"
            for rows in pages(self._store, self._floor, "seq <= ?", (newest,)):
                yield from (from_row(row).to_line() for row in rows)

        write_atomically(self._path, lines(), scratch=self._workspace.run)
        self._open_file()
        return newest

    def _lines(self, offset: int) -> Iterator[bytes]:
        with open(self._path, "rb") as file:
            file.seek(offset)
            for line in file:
                yield line
                if not line.endswith(b"\n"):
                    return  # whatever follows now is our own mending

    def _message_after(self, seq: int) -> Message | None:
        row = self._store.row(
            f"SELECT {COLUMNS} FROM messages WHERE seq > ? ORDER BY seq LIMIT 1", (seq,)
        )
        return from_row(row) if row else None

    def _seq_of(self, line: bytes) -> int | None:
        """None for a line that this database has never seen."""
        fields = _parse(line)
        if not isinstance(fields, dict) or not isinstance(fields.get("id"), str):
            return None
        seq: int | None = self._store.value(
            "SELECT seq FROM messages WHERE id = ?", (fields["id"],)
        )
        return seq

    def _open_file(self) -> os.stat_result:
        """Make sure that our descriptor is of the file that has the name now."""
        try:
            found = os.stat(self._path)
            if found.st_ino == self._inode:
                return found
        except FileNotFoundError:
            pass
        self._close_file()
        self._file = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, PRIVATE)
        found = os.fstat(self._file)
        self._inode = found.st_ino
        return found

    def _close_file(self) -> None:
        if self._file >= 0:
            os.close(self._file)
        self._file = self._inode = -1

    def _append(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._file, data) :]


def migrated_through(store: Store) -> int:
    """In a bus.db whose bus has moved to PostgreSQL, the last seq from before that."""
    return int(store.value("SELECT value FROM meta WHERE key = 'migrated_through'") or 0)


def _parse(line: bytes) -> object:
    try:
        return jsonio.loads(line)
    except ValueError:
        return None
