"""Move old messages from the bus to the archive, and delete the blobs that nothing needs.

Each message is on disk in the archive before it is deleted from the bus, so a crash loses none.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from typing import Any

from agentbus import validate
from agentbus.bus import blobs, inbox, inbox_counts, message, roster
from agentbus.bus.message import Message, as_text
from agentbus.bus.session import Session, transactional
from agentbus.clock import Progress
from agentbus.errors import InputError, NotFoundError, RefusedError, UnavailableError, suggestion
from agentbus.history import segments
from agentbus.history.archive import Archive, ids_in, upkeep_lock, warn_if_lost
from agentbus.journal import turns
from agentbus.record import PublicRecord, as_dict, replace
from agentbus.settings import LIVE_EXPORT
from agentbus.store.base import Params, Reader, Row, batches, placeholders
from agentbus.system import jsonio
from agentbus.tasks import task_rows
from agentbus.upkeep.still_needed import KeepReason, KeepRules

_BATCH = 2000
# A new blob is kept this long, because the message that names it may not have been sent yet.
_UNNAMED_BLOB_GRACE_MS = 3_600_000
_SCANNED_BYTES = 1 << 20
_WITH_BLOBS = "(payload_ref IS NOT NULL OR payload LIKE '%sha256-%')"


class Pruned(PublicRecord):
    """A prune reports what it removed, and who still needs the old messages that it kept."""

    archived: int
    """This many messages left the log, or would leave it in a dry run."""
    blobs: int
    """This many blobs were deleted. It is 0 in a dry run."""
    kept: int
    """This many messages were old enough, but are still needed."""
    held_by: dict[KeepReason, int]
    """This counts the kept messages by the kind and name of what needs them."""
    dry_run: bool

    def to_dict(self) -> dict[str, Any]:
        held = [{"kind": k, "name": name, "messages": n} for (k, name), n in self.held_by.items()]
        return as_dict(self) | {"held_by": held}


def prune(
    session: Session, older_than: float, *, dry_run: bool, progress: Progress | None
) -> Pruned:
    """Archive the messages that are older than `older_than` seconds and that nobody needs."""
    store = session.store
    cutoff = store.now() - round(older_than * 1000) + 1
    held: Counter[KeepReason] = Counter()
    archived = kept = 0
    warn_if_lost(session)  # After this prune, a new archive would hide the loss.
    with upkeep_lock(session), closing(Archive(session)) as archive:
        rules = KeepRules(session, cutoff)
        if not dry_run:
            segments.snapshot_for_other_hosts(session, before_ms=cutoff)

        def free_rows() -> Iterator[list[Row]]:
            nonlocal kept
            for rows in message.pages(store, 0, "seq <= ? AND ts_ms < ?", (rules.newest, cutoff)):
                for row in rows:
                    each = message.from_row((*row[:-2], None, None))
                    if reasons := rules.reasons_to_keep(each):
                        held.update(reasons)
                        kept += 1
                    elif group := _with_its_turn(session, each, row):
                        yield group

        groups = free_rows()
        while batch := [row for group in islice(groups, _BATCH) for row in group]:
            archived += len(batch)
            if not dry_run:
                _move(session, archive, batch)
            if progress:
                progress(batch[-1][0], rules.newest)
        old_imports = "messages WHERE in_log = 1 AND ts_ms < ?"
        archived += sum(
            n for (n,) in archive.query(f"SELECT COUNT(*) FROM {old_imports}", (cutoff,))
        )
        held_by = dict(held.most_common())
        result = Pruned(archived=archived, blobs=0, kept=kept, held_by=held_by, dry_run=dry_run)
        if dry_run:
            return result
        if archive.exists():
            with archive.file.transaction():
                archive.query(
                    "UPDATE messages SET in_log = 0 WHERE in_log = 1 AND ts_ms < ?", (cutoff,)
                )
            _trim_export(session, archive)
        collected = _collect_blobs(session, archive, cutoff)
        store.vacuum()
    return replace(result, blobs=collected)


@transactional
def forget(session: Session, agent: str) -> int:
    """Retire an agent, so that it keeps no message from being pruned. Return its unacked count."""
    store = session.store
    if not roster.exists(store, validate.agent(agent)) and agent not in inbox.recipients(store):
        closest = suggestion(agent, store.peek(lambda: roster.active(store)))
        raise NotFoundError(f"there is no agent {agent}", f"{closest}`agentbus status` names them.")
    if tasks := task_rows.open_tasks(session, agent):
        raise RefusedError(
            f"{agent} still has the task {tasks[0].name}",
            "Cancel the task first, or have another agent take it over.",
        )
    unacked = store.peek(lambda: inbox_counts.of(store, agent).unacked)
    roster.forget(store, agent)
    return unacked


def _with_its_turn(session: Session, each: Message, row: Row) -> list[Row]:
    """Return the rows to archive when this message's row is reached.

    The events of a turn are archived together, when its last event is reached.
    """
    if each.to != turns.ADDRESS or not each.id.startswith("turn:"):
        return [row]
    ids = [turns.event_id(each.correlation_id or "", step) for step in turns.STEPS]
    if each.id != ids[-1]:
        return [] if each.id in ids else [row]
    select = f"SELECT {message.COLUMNS} FROM messages WHERE id IN (?, ?, ?, ?) ORDER BY seq"
    return session.store.query(select, ids)


def _move(session: Session, archive: Archive, rows: list[Row]) -> None:
    """Write the rows and their blobs' content to the archive, then delete them from the bus."""
    store = session.store

    def resolved(row: Row) -> Params:
        *head, payload, ref = row
        if payload is None and ref is not None:
            try:
                payload = blobs.get(store, as_text(ref)).decode()
            except (InputError, NotFoundError, UnicodeError):
                pass
            except UnavailableError as error:
                if error.code != "blob_corrupt":
                    raise
        # Another program may have stored values of any type, but the archive's columns are strict.
        # So the values are converted in the same way as for a reader.
        each = message.from_row((*head, None, None))
        return (
            *(each.seq, each.id, each.ts_ms, each.sender, each.to, each.type),
            *(each.correlation_id, each.in_reply_to, payload, ref),
        )

    with archive.file.synced_transaction():
        archive.add(map(resolved, rows), in_log=False)

    def delete() -> None:
        for batch in batches([row[0] for row in rows]):
            store.execute(f"DELETE FROM messages WHERE seq IN ({placeholders(batch)})", batch)
        inbox_counts.forget(store)
        session.require_locks()  # A backup or a snapshot may be reading these messages by now.

    store.transact(delete)


def _trim_export(session: Session, archive: Archive) -> None:
    """Remove the archived messages from bus.jsonl."""

    def id_of(line: bytes) -> str:
        with suppress(ValueError, TypeError, LookupError):
            return str(jsonio.loads(line)["id"])
        return ""

    def kept(lines: Iterator[bytes]) -> Iterator[bytes]:
        while page := list(islice(lines, _BATCH)):
            ids = list(map(id_of, page))
            gone = ids_in(archive, ids)
            gone -= ids_in(session.store, list(gone))
            yield from (line for line, id in zip(page, ids, strict=True) if id not in gone)

    state = f"{message.removals(session.store)}"
    path = os.path.join(session.workspace.run, "trimmed")
    with suppress(OSError), open(path) as file:
        if file.read() == state:
            return  # Nothing was pruned, and replacing the file would cut off a `tail -f`.
    if session.settings.get(LIVE_EXPORT) and state != "0":
        try:
            session.export.trim(kept)
        except UnavailableError as error:
            session.warn(f"bus.jsonl was not trimmed: {error.message}.")
            return
        with open(path, "w") as file:
            file.write(state)


def _collect_blobs(session: Session, archive: Archive, cutoff: int) -> int:
    """Delete the blobs that no message or step needs, and return how many were deleted.

    Each deletion is checked again in its transaction. A sender checks its blob in the transaction
    of its message, so no message can be left without its blob.
    """
    store, collected = session.store, 0
    seen = message.newest_seq(store)
    needed = _blob_names(store, 0, "TRUE") | _blob_names(
        archive, 0, "(payload IS NULL OR payload_ref IS NULL)"
    )
    for name in list(needed):  # A turn's blob names the blobs of its attachments.
        inner = store.read_blob(name, _SCANNED_BYTES) or b""
        needed.update(re.findall(blobs.NAME, inner.decode(errors="replace")))
    held = "SELECT payload_ref FROM messages WHERE payload_ref IS NOT NULL AND payload IS NOT NULL"
    archived = {ref for (ref,) in archive.query(held)}
    old = min(cutoff, store.now() - _UNNAMED_BLOB_GRACE_MS)
    unneeded = [
        name
        for name, at in store.list_blobs()
        if re.fullmatch(blobs.NAME, name) and name not in needed and (at < old or name in archived)
    ]

    def delete(batch: Sequence[str]) -> int:
        steps = f"SELECT result_ref FROM bus_steps WHERE result_ref IN ({placeholders(batch)})"
        named = _blob_names(store, seen, "TRUE") | {ref for (ref,) in store.query(steps, batch)}
        unnamed = set(batch) - needed - named
        for name in unnamed:
            store.delete_blob(name)
        session.require_locks()
        return len(unnamed)

    for batch in batches(unneeded, 100):
        newest = message.newest_seq(store)
        needed |= _blob_names(store, seen, "TRUE")
        seen = max(seen, newest)
        collected += store.transact(partial(delete, batch))
    return collected


def _blob_names(reader: Reader, after: int, condition: str) -> set[str]:
    """Return the blobs that messages name, either as their `payload_ref` or inside a payload."""
    columns = "seq, payload, payload_ref"
    return {
        name
        for rows in message.pages(reader, after, f"{_WITH_BLOBS} AND {condition}", (), columns)
        for _, payload, ref in rows
        for name in re.findall(blobs.NAME, f"{payload} {ref}")
    }
