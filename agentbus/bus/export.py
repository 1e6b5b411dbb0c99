"""Keep bus.jsonl up to date, so that it holds every message once and in order.

Each writer appends to the file after its commit, under a separate lock. The lock file stores a
"mark": the export's inode, size and modification time when it was last known to be correct, and the
last seq in it. While the file matches the mark, new lines are simply appended. After a crash, an
edit or a replacement of the file it does not match, so it is compared with the table and repaired.
The mark is only a shortcut, and losing it costs one scan.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import BinaryIO

from agentbus.bus.message import COLUMNS, Message, from_row, lines_of, newest_seq, pages, removals
from agentbus.errors import AgentBusError, BusyError, UnavailableError
from agentbus.store.base import Row, Store
from agentbus.system import jsonio
from agentbus.system.fair_lock import FairLock
from agentbus.system.files import PRIVATE, write_atomically
from agentbus.workspace import Workspace, host_name

LOCK_SECONDS = 2.0
_QUICK_GAP = 50

_MARK = struct.Struct("<QQqq")  # It packs the inode, size, modification time and seq.
_NO_MARK = (0, 0, 0, 0)


class Export:
    """An Export appends one session's committed messages to the file, and repairs the file."""

    def __init__(
        self,
        store: Store,
        workspace: Workspace,
        warn: Callable[[str], None],
        *,
        live: bool,
        is_local_outbox: bool,
    ) -> None:
        """Prepare the export, without opening any file yet.

        `live` is the live_export setting. With `is_local_outbox`, the file is outbox.jsonl, which
        holds the events of this host's outbox while the bus is on PostgreSQL.
        """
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
        # A successful update shows that the mark belongs to this database.
        self._mark_trusted = False
        self._warned = self.is_behind = False
        # The last commit has brought along these rows, which follow this seq.
        self._fetched: tuple[int, list[Row]] = (0, [])
        self._unrecorded = 0  # This seq is in the file, but the database does not say so yet.

    def add(self, committed: Sequence[Message], timeout: float = LOCK_SECONDS) -> None:
        """Append committed messages to the file, waiting up to `timeout` seconds for its lock.

        A failure is at most a warning, because the messages are safe and the next writer catches
        up. A `timeout` of 0 skips any slow work, and `is_behind` then says whether to call again.
        """
        self.is_behind = self._live and not (timeout or self._mark_trusted)
        try:
            if self._live and not self.is_behind:
                self._update(committed, timeout)
        except AgentBusError as error:
            self.is_behind = True
            if timeout:
                self._warn_once(error)

    def add_after_commit(self, stored: list[Message]) -> None:
        """Call `add` with these messages once the open transaction has committed.

        Other hosts may have written since the file's last line. The commit's round trip brings
        their messages along, so that the file's lock is not held for another one.
        """
        store, mark = self._store, None
        if store.shared and self._live and self._mark_trusted and self._lock:
            mark = _read_mark(self._lock.descriptor)[-1]
        if mark is None:
            store.after_commit(lambda: self.add(stored))
            return

        def first_page() -> list[Row]:
            return next(pages(store, mark), [])

        def add_all() -> None:
            with suppress(AgentBusError):  # Then `add` tries by itself, and warns.
                self._fetched = (mark, first_page())
            self.add(stored)

        store.after_commit(add_all, "export", first_page)

    def repair(self) -> None:
        """Finish what a crashed writer left undone, unless another writer holds the lock."""
        try:
            if self._live:
                self._update((), 0)
        except BusyError:
            pass
        except AgentBusError as error:
            self._warn_once(error)

    def catch_up(self) -> int:
        """Bring the file up to date, even without live_export, and return the last seq in it."""
        seq = self._update((), 30 * LOCK_SECONDS)
        self._record(seq, None)
        return seq

    def trim(self, kept: Callable[[Iterator[bytes]], Iterator[bytes]]) -> None:
        """Rewrite the file with only the lines that the filter `kept` yields.

        The filter runs without the lock. Writers wait only while their newest lines are copied.
        """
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
        """Record how far the file is exported, and close it."""
        # Recording after each send would double its cost, and only other programs read the row.
        if self._unrecorded:
            with suppress(AgentBusError), self._store.reconnecting(0):
                self._record(self._unrecorded, 0.1)
        self._close_file()
        if self._lock:
            self._lock.close()
            self._lock = None

    def _record(self, seq: int, timeout: float | None) -> None:
        """Store the last exported seq in the database, for other programs to read."""
        self._unrecorded = 0
        if self._store.shared:
            self._record_for_host(seq, timeout)
            return
        recorded = self._store.value("SELECT last_seq FROM export_state")
        if recorded is None or recorded < seq:
            self._store.transact(
                lambda: self._store.execute(
                    "INSERT INTO export_state (id, last_seq) VALUES (1, ?) ON CONFLICT (id) "
                    "DO UPDATE SET last_seq = excluded.last_seq "
                    "WHERE export_state.last_seq < excluded.last_seq",
                    (seq,),
                ),
                timeout,
            )

    def _record_for_host(self, seq: int, timeout: float | None) -> None:
        store, place = self._store, (host_name(), self._workspace.folder)
        select = "SELECT last_seq FROM bus_exports WHERE host = ? AND folder = ?"
        if store.value(select, place) != seq:
            store.transact(
                lambda: store.execute(
                    "INSERT INTO bus_exports (host, folder, last_seq, updated_at_ms) "
                    "VALUES (?, ?, ?, ?) ON CONFLICT (host, folder) DO UPDATE "
                    "SET last_seq = excluded.last_seq, updated_at_ms = excluded.updated_at_ms",
                    (*place, seq, store.now()),
                ),
                timeout,
            )

    def _warn_once(self, error: AgentBusError) -> None:
        if not self._warned:
            self._warn(f"{error.message}. No message is lost. {error.hint}")
        self._warned = True

    def _update(self, committed: Sequence[Message], timeout: float) -> int:
        """Take the lock, bring the file up to date, and return the last seq in it."""
        was_trusted, self._mark_trusted = self._mark_trusted, False
        try:
            if self._lock is None:
                self._lock = FairLock(self._lock_path)
            if not self._lock.acquire(timeout):
                raise BusyError(
                    f"another process holds the lock on {self._path}, so the file is behind",
                    "The file catches up when that process continues or ends.",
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
        """Add the missing lines and return the last seq. The caller holds the lock.

        With `quick`, raise BusyError instead of repairing the file or filling a large gap.
        """
        found = self._open_file()
        inode, size, modified, seq = _read_mark(mark_file)
        fetched_after, fetched = self._fetched
        self._fetched = (0, [])
        untouched = (inode, size, modified) == (found.st_ino, found.st_size, found.st_mtime_ns)
        if trust_mark and untouched and committed:
            if committed[-1].seq <= seq:
                return int(seq)  # A later writer has already exported these messages.
            if committed[0].seq == seq + 1 == committed[-1].seq - len(committed) + 1:
                self._append(lines_of(committed))
                seq = committed[-1].seq
            elif fetched and fetched_after <= seq and fetched[-1][0] >= committed[-1].seq:
                self._append(lines_of([from_row(row) for row in fetched if row[0] > seq]))
                seq = fetched[-1][0]
            elif quick and committed[0].seq - seq > _QUICK_GAP:
                raise BusyError("the export is far behind")
            else:
                seq = self._append_after(seq)
        elif quick:
            raise BusyError("the export needs repair")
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
        """Return whether the line of the message `seq` ends at `offset` in the file."""
        expected = self._message_after(seq - 1)
        # Unless the message was pruned, the mark belongs to another bus.
        if expected is None or expected.seq != seq:
            may_be_pruned = bool(seq and removals(self._store))
            return may_be_pruned and seq <= self._store.counter("messages", "seq")
        line = expected.to_line()
        return offset >= len(line) and os.pread(self._file, len(line), offset - len(line)) == line

    def _reconcile(self, offset: int, seq: int) -> int:
        """Check that the lines from `offset` follow `seq`, and return the last seq in the file."""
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
        """Complete or remove an unfinished last line, and return what is left of it."""
        whole = expected.to_line() if expected else b""
        if not whole.startswith(fragment):
            whole = fragment + b"\n" if _parse(fragment) is not None else b""
        if whole:
            # Unlike truncating, this does not disturb `tail -f`.
            self._append(whole[len(fragment) :])
        else:
            os.ftruncate(self._file, os.fstat(self._file).st_size - len(fragment))
        return whole

    def _rewrite(self) -> int:
        """Replace a file that has gaps, repeats or edits, and return the last seq in it.

        Lines that this database does not know are kept, and come first.
        """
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
                    return  # Any further bytes come from our own repair of this line.

    def _message_after(self, seq: int) -> Message | None:
        row = self._store.row(
            f"SELECT {COLUMNS} FROM messages WHERE seq > ? ORDER BY seq LIMIT 1", (seq,)
        )
        return from_row(row) if row else None

    def _seq_of(self, line: bytes) -> int | None:
        """Return the seq of the message on a line, or None if this database does not know it."""
        fields = _parse(line)
        if not isinstance(fields, dict) or not isinstance(fields.get("id"), str):
            return None
        seq: int | None = self._store.value(
            "SELECT seq FROM messages WHERE id = ?", (fields["id"],)
        )
        return seq

    def _open_file(self) -> os.stat_result:
        """Open the file, or reopen it if it has been replaced, and return its status."""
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
    """Return the last seq in bus.db from before the bus moved to PostgreSQL, or 0."""
    return int(store.value("SELECT value FROM meta WHERE key = 'migrated_through'") or 0)


def _read_mark(mark_file: int) -> tuple[int, ...]:
    stored = os.pread(mark_file, _MARK.size, 0)
    return _MARK.unpack(stored) if len(stored) == _MARK.size else _NO_MARK


def _parse(line: bytes) -> object:
    try:
        return jsonio.loads(line)
    except ValueError:
        return None
