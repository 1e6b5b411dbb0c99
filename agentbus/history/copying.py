"""Copy the whole log, including the archive, into one file, for `export --to`."""

from __future__ import annotations

import os
from collections.abc import Iterator

from agentbus.bus import message
from agentbus.bus.session import Session
from agentbus.clock import Progress
from agentbus.errors import InputError
from agentbus.history.archive import Archive, all_messages, upkeep_lock, warn_if_lost
from agentbus.system import jsonio
from agentbus.system.files import write_atomically


def export_to(session: Session, path: str, *, inline: bool, progress: Progress | None) -> int:
    """Write every message to the new file `path`, and return how many were written.

    With `inline`, a payload that is stored as a blob is written into its message's line.
    """
    if path == "-" or not os.path.isdir(os.path.dirname(os.path.abspath(path))):
        raise InputError(
            f"cannot write to {path}",
            "Name a file in a folder that exists. To print the log, use `agentbus log --json`.",
        )
    path, count, unresolved = os.path.abspath(path), 0, 0
    if os.path.lexists(path):
        raise InputError(f"{path} exists", "Name a new file.")

    def lines() -> Iterator[bytes]:
        nonlocal count, unresolved
        newest = max(message.newest_seq(session.store), Archive(session).newest_seq())
        for count, each in enumerate(
            all_messages(session, 0, "seq <= ?", (newest,), resolve=inline), 1
        ):
            unresolved += inline and each.payload_error in ("blob_missing", "blob_corrupt")
            if progress and count % message.PAGE == 0:
                progress(each.seq, newest)
            yield jsonio.dump_line(each.to_dict()) if inline else each.to_line()
        session.require_locks()  # Otherwise a prune may have moved messages past our reading.

    with upkeep_lock(session):
        write_atomically(path, lines(), scratch=os.path.dirname(path))
    warn_if_lost(session)
    if unresolved:
        session.warn(
            f"messages whose blob is missing or damaged: {unresolved}. "
            "Their lines have `payload_error`."
        )
    return count
