"""Bringing exported messages back into the log, by way of the archive, where they are no mail."""

from __future__ import annotations

import os
from collections.abc import Sequence

from agentbus.bus import token_floor
from agentbus.bus.session import Session
from agentbus.clock import Progress
from agentbus.errors import InputError
from agentbus.history import loading, segments
from agentbus.history.archive import Archive, upkeep_lock
from agentbus.history.loading import Imported, jsonl_files, raise_counter, unread_segments


def import_files(session: Session, paths: Sequence[str], progress: Progress | None) -> Imported:
    """A folder stands for its .jsonl files. With no path, the segments that have not been read."""
    with upkeep_lock(session):
        files = [file for path in paths for file in jsonl_files(path)]
        if paths and not files:
            raise InputError(f"there is no .jsonl file in {paths[0]}", "Name the file itself.")
        done = loading.load_files(session, files if paths else unread_segments(session), progress)
        if paths:
            segments.snapshot_for_other_hosts(session)
        return done


def load_existing_history(session: Session, progress: Progress | None = None) -> Imported:
    """For a bus that may be new in a folder that is not."""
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
            with store.transaction():
                raise_counter(store, "messages", "seq", Archive(session).newest_seq())
                lost = not store.shared and token_floor.replaces_lost_database(
                    workspace, store, has_log=bool(live_export)
                )
                if lost:
                    _raise_token_floor(session)
                    session.warn(
                        "bus.db is new, but this folder has had one. The log in bus.jsonl is kept, "
                        "without unread mail, tasks, claims or unsent writes. "
                        "`agentbus restore` takes a backup."
                    )
        before = store.counter("bus_tokens", "token")
        done = loading.load_files(session, unread_segments(session) + live_export, progress)
        if lost and store.counter("bus_tokens", "token") > before:  # the log's were higher still
            _raise_token_floor(session)
        return done


def _raise_token_floor(session: Session) -> None:
    store = session.store
    with store.transaction():
        floor = token_floor.raise_floor(session.workspace, store.counter("bus_tokens", "token"))
        store.set_counter("bus_tokens", "token", floor)


def reload_own_messages(session: Session) -> Imported:
    """After a restore or a rebuild: what the folder's files hold, under the seqs that it had."""
    live_export = [session.workspace.export] if os.path.isfile(session.workspace.export) else []
    with upkeep_lock(session):
        return loading.load_files(session, live_export + unread_segments(session), None, own=True)
