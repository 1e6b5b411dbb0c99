"""Decide which files `import`, `init` and `restore` read back into the log.

`loading` does the reading. It stores the messages in the archive, so they reach no inbox.
"""

from __future__ import annotations

import os
from collections.abc import Sequence

from agentbus.bus import token_floor
from agentbus.bus.session import Session, transactional
from agentbus.clock import Progress
from agentbus.errors import InputError
from agentbus.history import loading, segments
from agentbus.history.archive import Archive, upkeep_lock
from agentbus.history.loading import Imported, jsonl_files, raise_counter, unread_segments


def import_files(session: Session, paths: Sequence[str], progress: Progress | None) -> Imported:
    """Import the messages in `paths`, or those of the unread segments if no path is given.

    A folder stands for the .jsonl files in it.
    """
    with upkeep_lock(session):
        files = [file for path in paths for file in jsonl_files(path)]
        if paths and not files:
            raise InputError(f"there is no .jsonl file in {paths[0]}", "Name the file itself.")
        done = loading.load_files(session, files if paths else unread_segments(session), progress)
        if paths:
            segments.snapshot_for_other_hosts(session)
        return done


def load_existing_history(session: Session, progress: Progress | None = None) -> Imported:
    """Import what the state folder already holds, for `init`.

    That is every unread segment, and also bus.jsonl if the bus is new. If a new bus replaces a lost
    bus.db, fencing tokens continue far above any that the lost one may have given out.
    """
    workspace, store = session.workspace, session.store
    exported = os.path.isfile(workspace.export) and os.path.getsize(workspace.export)
    is_new = not store.counter("messages", "seq")
    live_export = [workspace.export] if is_new and exported else []
    if not (is_new or unread_segments(session)):
        return Imported()
    lost = False
    with upkeep_lock(session):
        if is_new:
            workspace.drop_search_index()
            lost = _continue_counters(session, has_log=bool(live_export))
        before = store.counter("bus_tokens", "token")
        done = loading.load_files(session, unread_segments(session) + live_export, progress)
        # The imported messages may have shown tokens that are higher than the new floor.
        if lost and store.counter("bus_tokens", "token") > before:
            _raise_token_floor(session)
        return done


@transactional
def _continue_counters(session: Session, *, has_log: bool) -> bool:
    """Start a new bus after what the folder shows, and return whether it replaces a lost one."""
    store = session.store
    raise_counter(store, "messages", "seq", Archive(session).newest_seq())
    lost = not store.shared and token_floor.replaces_lost_database(
        session.workspace, store, has_log=has_log
    )
    if lost:
        _raise_token_floor(session)
        session.warn(
            "bus.db is new, but this folder has had one before. The log in bus.jsonl "
            "is kept, but inboxes, tasks, leases and unsent writes are not. "
            "If you have a backup, run `agentbus restore`."
        )
    return lost


@transactional
def _raise_token_floor(session: Session) -> None:
    """Move the token counter far ahead, past any token that a lost database gave out."""
    store = session.store
    floor = token_floor.raise_floor(session.workspace, store.counter("bus_tokens", "token"))
    store.set_counter("bus_tokens", "token", floor)


def reload_own_messages(session: Session) -> Imported:
    """Import bus.jsonl and the unread segments after a restore or a rebuild.

    The messages came from this bus, so each gets its earlier seq back if that seq is unused.
    """
    live_export = [session.workspace.export] if os.path.isfile(session.workspace.export) else []
    with upkeep_lock(session):
        return loading.load_files(session, live_export + unread_segments(session), None, own=True)
