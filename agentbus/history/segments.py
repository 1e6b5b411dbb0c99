"""Write the log to segments, the immutable files under history/, for `snapshot`.

A segment is recorded in the database before its file is written. If a recorded segment is neither
in the folder nor anywhere in git, it is written again. So a crash, a `git clean` or a branch switch
neither loses a message nor puts one in two segments.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

from agentbus.bus import message
from agentbus.bus.session import Session
from agentbus.errors import InputError
from agentbus.history import loading
from agentbus.history.archive import Archive, all_messages, ids_in, upkeep_lock, warn_if_lost
from agentbus.record import PublicRecord, Record, as_dict, from_row
from agentbus.settings import COMMIT_MESSAGE
from agentbus.store.diagnosis import explain
from agentbus.system import commit_text, sparse
from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.workspace import checkout_of

MAX_SEGMENT_BYTES = 20 << 20  # This is well under the file size that git hosts accept.


class Snapshot(PublicRecord):
    """A snapshot reports the segments that it wrote."""

    files: list[str]
    """These are the absolute paths of the segments that were written."""
    messages: int
    """The segments that were written hold this many messages."""
    commit: str | None
    """This commit added the segments to git. It is None if no commit was made."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


class _Segment(Record):
    """A row of `bus_segments` records which messages one segment holds."""

    name: str
    first_seq: int
    last_seq: int
    messages: int


def snapshot(session: Session, *, commit: bool) -> Snapshot:
    """Write the messages that no segment holds yet. With `commit`, also commit the segments."""
    if commit and checkout_of(session.workspace.folder) is None:
        raise InputError(
            f"{session.workspace.history} is not in a git repository",
            "Run `agentbus snapshot` without --commit.",
        )
    warn_if_lost(session)
    with upkeep_lock(session):
        return _write_segments(session, commit=commit)


def snapshot_for_other_hosts(session: Session, before_ms: int = 0) -> None:
    """Take a snapshot if this host's archive has messages that are in no segment.

    Other hosts of a shared bus cannot read this archive, so their snapshots would skip those
    messages. Messages older than `before_ms` count too, because they are about to be archived.
    Nothing happens on SQLite, or before the first snapshot. The caller must hold the upkeep lock.
    """
    store = session.store
    covered = store.shared and store.value("SELECT MAX(last_seq) FROM bus_segments")
    leaving = "SELECT 1 FROM messages WHERE seq > ? AND ts_ms < ? LIMIT 1"
    if covered and (
        Archive(session).newest_seq() > covered or store.row(leaving, (covered, before_ms))
    ):
        _write_segments(session, commit=False)


def recorded_paths(session: Session) -> list[str]:
    """Return the paths of this bus's own segments. A snapshot writes any that git does not have."""
    rows = session.store.query("SELECT name FROM bus_segments")
    return [os.path.join(session.workspace.history, name) for (name,) in rows]


def _write_segments(session: Session, *, commit: bool) -> Snapshot:
    """Record segments for the new messages, and write each recorded segment that is missing."""
    history, checkout = session.workspace.history, checkout_of(session.workspace.folder)
    git = Git(checkout) if checkout else None
    if git and commit:
        sparse.include(git, session.workspace.folder)
    loading.load_files(session, loading.unread_segments(session), None)
    _record_new(session)
    rows = session.store.query(
        "SELECT name, first_seq, last_seq, messages FROM bus_segments ORDER BY first_seq"
    )
    recorded = {os.path.join(history, row[0]): from_row(_Segment, row) for row in rows}
    missing = [path for path in recorded if not os.path.exists(path)]
    if git and missing:
        in_git = _ever_committed(git, history)
        missing = [path for path in missing if os.path.basename(path) not in in_git]
    missing = [path for path in missing if _write(session, path, recorded[path])]
    written = sum(recorded[path].messages for path in missing)
    made = _commit(session, git, recorded) if git and commit else None
    return Snapshot(files=missing, messages=written, commit=made)


def _record_new(session: Session) -> None:
    """Record in the database the segments that will hold the messages since the last one."""
    store = session.store
    after = store.value("SELECT MAX(last_seq) FROM bus_segments") or 0
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(store.now() / 1000))
    newest = max(message.newest_seq(store), Archive(session).newest_seq())
    insert = (
        "INSERT INTO bus_segments (name, first_seq, last_seq, messages) VALUES (?, ?, ?, ?) "
        "ON CONFLICT DO NOTHING"
    )
    for first, last, count in _ranges(session, after + 1, newest):
        # The random part keeps two clones' names apart, so their histories merge cleanly.
        name = f"{stamp}-{first:09d}-{os.urandom(6).hex()}.jsonl"
        session.require_locks()  # Another snapshot may have recorded these messages by now.
        store.transact(partial(store.execute, insert, (name, first, last, count)))


def _ranges(session: Session, first: int, last: int) -> Iterator[tuple[int, int, int]]:
    """Split the seqs into segments, and yield the first seq, last seq and count of each."""
    size = count = 0
    for seq, line in _lines(session, first, last):
        if size and size + len(line) > MAX_SEGMENT_BYTES:
            yield first, seq - 1, count
            first, size, count = seq, 0, 0
        size, count = size + len(line), count + 1
    if size:
        yield first, last, count


def _lines(session: Session, first: int, last: int) -> Iterator[tuple[int, bytes]]:
    """Yield the seq and line of each message in the range that no imported segment holds."""
    archive = Archive(session)
    found = all_messages(session, first - 1, "seq <= ?", (last,), resolve=False)
    while page := list(islice(found, message.PAGE)):
        held = ids_in(archive, [each.id for each in page], "recorded")
        yield from ((each.seq, each.to_line()) for each in page if each.id not in held)


def _write(session: Session, path: str, segment: _Segment) -> bool:
    """Write a segment's file, and return whether it was written.

    It is not written if some of its messages are missing, as on a host that lacks the archive,
    because the file would then differ from the original of that name.
    """
    lines = [line for _, line in _lines(session, segment.first_seq, segment.last_seq)]
    if len(lines) != segment.messages:
        return False
    try:
        write_atomically(path, lines, scratch=session.workspace.run, mode=0o666)
    except OSError as error:
        raise explain(error, session.workspace) from error
    return True


def _ever_committed(git: Git, history: str) -> set[str]:
    """Return the names of the segments that any branch or tag has ever held."""
    added = git.paths(
        *("--literal-pathspecs", "log", "--branches", "--remotes", "--tags", "--full-history"),
        *("--format=", "--name-only", "--no-renames", "-z", "--diff-filter=A", "--", history),
    )
    return {os.path.basename(path) for path in added}


def _commit(session: Session, git: Git, recorded: dict[str, _Segment]) -> str | None:
    """Commit this bus's uncommitted segments, and return the commit, or None if there are none.

    Whatever else the user has staged stays out of the commit.
    """
    history, committed = session.workspace.history, set()
    if git.commit_of("HEAD"):
        listed = git.paths("ls-tree", "-r", "-z", "--name-only", "HEAD", "--", history)
        committed = {os.path.basename(path) for path in listed}
    paths = [
        path
        for path, each in recorded.items()
        if each.name not in committed and os.path.exists(path)
    ]
    if not paths:
        return None
    action = f"record agentbus history through message {recorded[paths[-1]].last_seq}"
    subject = commit_text.subject(session.settings.get(COMMIT_MESSAGE), "history", action)
    git.run("add", "--force", "--", *paths)
    result = git.attempt(
        "commit", "--quiet", "--only", "-m", subject, "--", *paths, env=git.identity
    )
    if not result.ok:
        # Unstage the segments, or the user's next commit would include them.
        git.attempt("reset", "--quiet", "--", *paths)
        raise git.failure("commit", result)
    return git.commit_of("HEAD")
