"""The log, blobs and the history."""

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
        """The last `limit` matches (0 is all), oldest first; with `follow`, each new one too."""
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
        """One message of the log."""
        from agentbus.bus import log

        return log.find(self.session.store, id_or_seq)

    def wait_for_news(self, after: int, timeout: Duration | None = None) -> int:
        """Wait until the log goes past seq `after`, and return its newest seq."""
        from agentbus.bus import log

        return log.wait_past(self.session.store, after, optional(seconds, timeout)) or after

    def put_blob(self, data: bytes) -> str:
        """Store bytes, and return their ref."""
        return blobs.put(self.session.store, data)

    def get_blob(self, ref: str) -> bytes:
        """The bytes of a blob, verified."""
        return blobs.get(self.session.store, ref)

    def export(self) -> int:
        """Bring bus.jsonl up to date, and return the last seq in it."""
        return self.session.export.catch_up()

    def snapshot(self, *, commit: bool = False) -> Snapshot:
        """Write the messages that no segment holds yet to history/."""
        from agentbus.history import segments

        return segments.snapshot(self.session, commit=commit)

    def export_to(
        self, path: StrPath, *, inline: bool = False, progress: Progress | None = None
    ) -> int:
        """Write the whole log to a new file, with `inline` its blobs too. Returns the count."""
        from agentbus.history import copying

        return copying.export_to(self.session, os.fspath(path), inline=inline, progress=progress)

    def import_history(self, *paths: StrPath, progress: Progress | None = None) -> Imported:
        """Add exported messages to the log, but to no inbox. By default, those of history/."""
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
        """The messages that have all the words, the best first, blobs and the archive included."""
        from agentbus.bus.log import Filter
        from agentbus.history.search import search

        wanted = Filter(type=type, sender=sender, to=to, correlation_id=correlation_id, since=since)
        return search(self.session, words, wanted, limit, progress)

    def thread(self, id_or_seq: str | int) -> list[Message]:
        """The conversation that a message, or a correlation id, belongs to."""
        from agentbus.history import threads

        return threads.thread(self.session, id_or_seq)

    def stats(self, since: Duration | None = None) -> Stats:
        """Throughput, and the time that tasks spend in each state."""
        from agentbus.tasks.views import stats

        return stats.stats(self.session, since)

    def query(self, sql: str, limit: int = 1000) -> Table:
        """The columns and rows of a SELECT. `limit=0` is all."""
        most = min(validate.count(limit, "limit") or _ALL_ROWS, _ALL_ROWS)
        return self.session.store.read_only(validate.text(sql, "query"), most)
