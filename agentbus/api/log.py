"""Read the log, store blobs, and keep the history."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

from agentbus import validate
from agentbus.api.handle import Handle, optional
from agentbus.bus import blobs
from agentbus.bus.message import Message
from agentbus.clock import Duration, Progress, seconds
from agentbus.workspace import StrPath

if TYPE_CHECKING:
    from agentbus.history.loading import Imported
    from agentbus.history.search import Hit
    from agentbus.history.segments import Snapshot
    from agentbus.store.base import Table
    from agentbus.tasks.views.stats import Stats

_ALL_ROWS = 2**31 - 1


class Log(Handle):
    """These methods of `Bus` read, search, export and import the log."""

    def log(
        self,
        *,
        type: str | None = None,
        sender: str | None = None,
        to: str | None = None,
        correlation_id: str | None = None,
        since: Duration | None = None,
        limit: int = 100,
        follow: bool = False,
    ) -> Iterator[Message]:
        """Yield the last `limit` matching messages, oldest first. `limit=0` yields all of them.

        With `follow`, go on to yield each new match as it arrives.
        """
        from agentbus.bus import log

        wanted = log.Filter(
            type=type, sender=sender, to=to, correlation_id=correlation_id, since=since
        )
        session, imported = self.session, None
        if os.path.exists(session.workspace.archive):
            from agentbus.history.archive import Archive

            imported = Archive(session)
        return log.read(session, wanted, limit, follow=follow, imported=imported)

    def message(self, id_or_seq: str | int) -> Message:
        """Return the message that has this id or seq."""
        from agentbus.bus import log

        return log.find(self.session.store, id_or_seq)

    def wait_for_news(self, after: int, timeout: Duration | None = None) -> int:
        """Wait until the log has a message after the seq `after`, and return the newest seq.

        If `timeout` runs out first, return `after`.
        """
        from agentbus.bus import log

        return log.wait_past(self.session.store, after, optional(seconds, timeout)) or after

    def put_blob(self, data: bytes) -> str:
        """Store bytes as a blob, and return the reference that `get_blob` takes."""
        return blobs.put(self.session.store, data)

    def get_blob(self, ref: str) -> bytes:
        """Return the bytes of a blob, after checking them against its hash."""
        return blobs.get(self.session.store, ref)

    def export(self) -> int:
        """Bring bus.jsonl up to date, and return the last seq in it."""
        return self.session.export.catch_up()

    def snapshot(self, *, commit: bool = False) -> Snapshot:
        """Write the messages that are in no segment yet to history/. `commit` also commits them."""
        from agentbus.history import segments

        return segments.snapshot(self.session, commit=commit)

    def export_to(
        self, path: StrPath, *, inline: bool = False, progress: Progress | None = None
    ) -> int:
        """Write the whole log to a new file, and return the number of messages.

        With `inline`, the file has the contents of blobs in place of their references.
        """
        from agentbus.history import copying

        return copying.export_to(self.session, os.fspath(path), inline=inline, progress=progress)

    def import_history(self, *paths: StrPath, progress: Progress | None = None) -> Imported:
        """Add the messages in exported files to the log, but to no inbox.

        Without `paths`, read the files in history/.
        """
        from agentbus.history import importing

        return importing.import_files(self.session, [os.fspath(each) for each in paths], progress)

    def search(
        self,
        words: str,
        *,
        type: str | None = None,
        sender: str | None = None,
        to: str | None = None,
        correlation_id: str | None = None,
        since: Duration | None = None,
        limit: int = 20,
        progress: Progress | None = None,
    ) -> list[Hit]:
        """Return the messages that contain all the words, with the best match first.

        Blobs and the archive are searched too.
        """
        from agentbus.bus.log import Filter
        from agentbus.history.search import search

        wanted = Filter(type=type, sender=sender, to=to, correlation_id=correlation_id, since=since)
        return search(self.session, words, wanted, limit, progress)

    def thread(self, id_or_seq: str | int) -> list[Message]:
        """Return the conversation that a message or a correlation id belongs to."""
        from agentbus.history import threads

        return threads.thread(self.session, id_or_seq)

    def stats(self, since: Duration | None = None) -> Stats:
        """Return the throughput, the clients' usage, and how long tasks stay in each state."""
        from agentbus.tasks.views import stats

        return stats.stats(self.session, since)

    def query(self, sql: str, limit: int = 1000) -> Table:
        """Run a read-only SELECT, and return its columns and rows. `limit=0` returns all rows."""
        most = min(validate.count(limit, "limit") or _ALL_ROWS, _ALL_ROWS)
        return self.session.store.read_only(validate.text(sql, "query"), most)
