"""Check messages, and append them to the log.

`draft` checks a message without writing anything. `send` stores the drafts of a user, and `publish`
stores drafts as part of another operation's transaction. A payload of more than `INLINE_BYTES` is
stored as a blob.
"""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from agentbus import validate
from agentbus.bus import blobs, message, roster
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, InputError, RefusedError, suggestion
from agentbus.record import PublicRecord, from_row, replace
from agentbus.settings import MAX_BACKLOG
from agentbus.store.base import Row, Store, batches, placeholders
from agentbus.store.sqlite import SqliteStore
from agentbus.system import jsonio

INLINE_BYTES = 4096
DEFAULT_TYPE = "note"

# An empty string stands for NULL, because sqlite3 looks for an adapter each time it binds None.
_INSERT = (
    "INSERT INTO messages (id, ts_ms, from_agent, to_agent, type, correlation_id, in_reply_to, "
    "payload, payload_ref) VALUES (?, ?, ?, ?, ?, NULLIF(?, ''), NULLIF(?, ''), ?, NULLIF(?, ''))"
)
_FIELDS = ("type", "to", "payload", "text", "id", "correlation_id", "in_reply_to", "from")
# The extra fields let the output of `log --json` be sent again.
_ACCEPTED = frozenset((*_FIELDS, "seq", "ts", "payload_ref"))


class Draft(PublicRecord):
    """A draft is a message that has been checked and is ready to store.

    It is a `PublicRecord` only because that kind is quicker to build.
    """

    id: str | None
    sender: str
    to: str | None
    type: str
    correlation_id: str | None
    in_reply_to: str | None
    payload: Any
    encoded: bytes | None
    ref: str | None = None
    """This names the blob that already holds the payload, if there is one."""


def draft(
    sender: str,
    type: str,
    payload: object,
    to: str | None = None,
    id: str | None = None,
    correlation_id: str | None = None,
    in_reply_to: str | None = None,
) -> Draft:
    """Check a message's fields, encode its payload, and return the draft."""
    encoded = None if payload is None else jsonio.encode_payload(payload)
    if encoded and len(encoded) > INLINE_BYTES:
        blobs.require_fits(encoded)
    try:
        _require_valid_header(to, type, correlation_id, in_reply_to)
    # An unhashable value cannot be cached. It is not text either, so the check refuses it.
    except TypeError:
        _require_valid_header.__wrapped__(to, type, correlation_id, in_reply_to)
    if id is not None:
        validate.label(id, "message id")
    # The values follow the order of the fields. Keywords would slow `send_many`.
    values = (id, sender, to, type, correlation_id, in_reply_to, payload, encoded, None)
    return from_row(Draft, values)


@lru_cache(maxsize=256)
def _require_valid_header(to: object, type: object, correlation_id: object, parent: object) -> None:
    """Check the fields that many messages share. The cache saves repeating that in a batch."""
    if to is not None:
        validate.agent(to)
    validate.label(type, "message type")
    if correlation_id is not None:
        validate.label(correlation_id, "correlation id")
    if parent is not None:
        validate.label(parent, "message id")


def notice(
    session: Session, type: str, payload: object, to: str, correlation_id: str | None = None
) -> Draft:
    """Return a draft of one of agentbus's own messages, which may go to an `@` address."""
    return replace(draft(session.agent, type, payload, correlation_id=correlation_id), to=to)


def in_blob(store: Store, each: Draft) -> Draft:
    """Store a draft's payload as a blob, however small it is, and return the updated draft.

    That keeps the payload out of bus.jsonl and the history.
    """
    return replace(each, ref=blobs.put(store, each.encoded or b"null"))


def drafts(session: Session, numbered: Iterable[tuple[int, object]], unit: str) -> list[Draft]:
    """Turn numbered message objects into drafts.

    An error names the faulty object by `unit` and its number, such as "line 3".
    """
    checked = []
    for number, fields in numbered:
        try:
            checked.append(_from_fields(session, fields))
        except AgentBusError as error:
            raise InputError(
                f"{unit} {number}: {error.message}",
                f"{error.hint} Nothing was sent.",
                code=error.code,
            ) from None
    return checked


def _from_fields(session: Session, fields: object) -> Draft:
    if not isinstance(fields, (dict, Mapping)):  # Testing for dict first is quicker.
        raise InputError("not a message object", 'Write it like {"to": "tester", "payload": 1}.')
    if not _ACCEPTED.issuperset(fields):
        unknown = next(str(key) for key in fields if key not in _ACCEPTED)
        raise InputError(
            f"a message has no field {unknown!r}",
            f"{suggestion(unknown, _FIELDS)}Its fields are {', '.join(_FIELDS)}.",
        )
    payload = fields.get("payload")
    if "text" in fields:
        if payload is not None:
            raise InputError("both text and payload are given", "Keep one of them.")
        payload = {"text": fields["text"]}
    elif payload is None and fields.get("payload_ref") is not None:
        ref = str(fields["payload_ref"])
        payload = jsonio.parse_document(blobs.get(session.store, ref).decode(errors="replace"), ref)
    return draft(
        validate.agent(fields["from"]) if "from" in fields else session.caller.agent,
        fields.get("type", DEFAULT_TYPE),
        payload,
        fields.get("to"),
        fields.get("id"),
        fields.get("correlation_id"),
        fields.get("in_reply_to"),
    )


def send(session: Session, outgoing: Sequence[Draft], wait: float = 0) -> list[Message]:
    """Store a user's messages, all or none, and warn about recipients that look wrong.

    If a recipient's backlog would exceed max_backlog, wait up to `wait` seconds for room.
    """
    roster.register(session)
    most = session.settings.recent(MAX_BACKLOG)
    if most:
        sent = _publish_within_backlog_limit(session, outgoing, most, wait)
    elif len(outgoing) == 1 and _is_plain(outgoing[0]) and type(session.store) is SqliteStore:
        sent = _publish_plain(session, session.store, outgoing[0])
    else:
        sent = publish(session, outgoing)
    try:
        for recipient in {each.to for each in outgoing}:
            if recipient:
                roster.warn_if_unread(session, recipient)
    except AgentBusError:
        pass  # The send has committed, and an error would make the caller send again.
    return sent


def _is_plain(each: Draft) -> bool:
    """Return whether a draft needs no blob and has no id, so that it cannot be a repeat."""
    return each.id is None and each.ref is None and len(each.encoded or b"") <= INLINE_BYTES


def _publish_plain(session: Session, store: SqliteStore, each: Draft) -> list[Message]:
    """Store one plain draft in a single statement. This is the most common kind of send."""
    id_, now, sent = new_id(), store.now(), []

    def export(seq: int) -> None:
        sent.append(_message(each, seq, id_, now))
        session.export.add(sent, timeout=0)

    store.append_one(_INSERT, _row(each, id_, now), each.to, export)
    if session.export.is_behind:
        session.export.add(sent)
    return sent


def _publish_within_backlog_limit(
    session: Session, outgoing: Sequence[Draft], most: int, wait: float
) -> list[Message]:
    """Store the drafts, unless a recipient would then have more than `most` unacked messages."""
    from agentbus.bus import inbox_counts

    store, refusals = session.store, list[RefusedError]()

    def require_room(fresh: Sequence[Draft]) -> None:
        counts = Counter(each.to for each in fresh)
        for agent in filter(None, counts):
            if inbox_counts.exceeds(store, agent, most - counts[agent] - counts[None]):
                raise RefusedError(
                    f"{agent} would have more than {most} unacked messages (max_backlog)",
                    "Send later, or give --wait. Nothing was sent.",
                    code="backlog_full",
                )

    def attempt() -> list[Message]:
        try:
            sent = publish(session, outgoing, require_room)
        except RefusedError as error:
            if error.code != "backlog_full":
                raise
            refusals[:] = [error]
            return []
        return sent

    sent = store.wait("@backlog", attempt, wait) if wait else attempt()
    if outgoing and not sent:
        raise refusals[0]
    return sent


def publish(
    session: Session,
    outgoing: Sequence[Draft],
    check: Callable[[Sequence[Draft]], None] = lambda fresh: None,
) -> list[Message]:
    """Store all the drafts or none, in the caller's transaction if one is open.

    A draft whose id is already stored gives the earlier message, if their contents are equal.
    `check` may refuse the others. On PostgreSQL, the list that is returned is filled only when the
    transaction has committed.
    """
    store, sent = session.store, list[Message]()
    if all(map(_is_plain, outgoing)):

        def insert_all() -> None:
            check(outgoing)
            _insert(session, new_ids(len(outgoing)), outgoing, sent.extend)

        store.transact(insert_all)
        return sent
    # Blobs are written before the write lock is taken, and are durable before a row names them.
    outgoing = [
        in_blob(store, each) if len(each.encoded or b"") > INLINE_BYTES and not each.ref else each
        for each in outgoing
    ]

    def insert_fresh() -> None:
        ids = [each.id or new_id() for each in outgoing]
        by_id = _stored_under(store, [each.id for each in outgoing if each.id])
        fresh: dict[str, Draft] = {}
        for id_, each in zip(ids, outgoing, strict=True):
            if first := fresh.get(id_) or by_id.get(id_):
                _require_same(each, first)
            else:
                fresh[id_] = each
                if each.ref:
                    blobs.ensure_stored(store, each.ref, each.encoded or b"null")

        def collect(stored: list[Message]) -> None:
            by_id.update((each.id, each) for each in stored)
            sent[:] = (by_id[id_] for id_ in ids)

        check([*fresh.values()])
        _insert(session, [*fresh], [*fresh.values()], collect)

    store.transact(insert_fresh)
    return sent


def _stored_under(store: Store, ids: Sequence[str]) -> dict[str, Message]:
    """Return the messages that have any of these ids, by id."""
    select = f"SELECT {message.COLUMNS} FROM messages WHERE id IN "
    found = (store.query_rare(f"{select}({placeholders(each)})", each) for each in batches(ids))
    return {row[1]: message.load(store, row) for rows in found for row in rows}


def _insert(
    session: Session, ids: list[str], fresh: Sequence[Draft], then: Callable[[list[Message]], None]
) -> None:
    """Insert new messages and give them to `then`. The commit wakes readers, and exports them."""
    if not fresh:
        then([])
        return
    store, now, stored = session.store, int(session.store.now()), list[Message]()

    def numbered(seqs: Sequence[int]) -> None:
        each_with = zip(seqs, ids, fresh, strict=True)
        stored[:] = [_message(each, seq, id_, now) for seq, id_, each in each_with]
        then(stored)

    rows = [_row(each, id_, now) for id_, each in zip(ids, fresh, strict=True)]
    store.append(_INSERT, rows, numbered)
    store.notify({each.to for each in fresh})
    session.export.add_after_commit(stored)


def _row(each: Draft, id_: str, now: int) -> Row:
    """Return the parameters of `_INSERT`."""
    inline = each.encoded.decode() if each.encoded and not each.ref else None
    thread, parent = each.correlation_id or "", each.in_reply_to or ""
    return id_, now, each.sender, each.to, each.type, thread, parent, inline, each.ref or ""


def _message(each: Draft, seq: int, id_: str, now: int) -> Message:
    """Return the message that a draft has become. A row is the quickest way to make one."""
    head = (seq, id_, now, each.sender, each.to, each.type, each.correlation_id, each.in_reply_to)
    return from_row(Message, (*head, each.payload, each.ref, None))


def _require_same(repeat: Draft, first: Draft | Message) -> None:
    """Raise RefusedError if a repeated id comes with different content."""
    if _content(repeat) != _content(first):
        raise RefusedError(
            f"the id {repeat.id!r} is already used by a message with other content",
            "Choose another id, or leave it out. Nothing was sent.",
            code="id_reused",
        )


def _content(each: Draft | Message) -> tuple[object, ...]:
    payload = jsonio.dumps(each.payload, sort_keys=True)  # As values, 1 would equal true.
    return each.sender, each.to, each.type, each.correlation_id, each.in_reply_to, payload


def new_id() -> str:
    """Return a new message id."""
    return new_ids(1)[0]


def new_ids(count: int) -> list[str]:
    """Return ascending version 7 UUIDs, which keep inserts at one end of the id index.

    The standard library can make them only from Python 3.14, and one at a time.
    """
    ms, random = f"{time.time_ns() // 1_000_000:012x}", os.urandom(9).hex()
    head, first = f"{ms[:8]}-{ms[8:]}-7{random[:3]}-8{random[3:6]}-", int(random[6:], 16) >> 1
    return [f"{head}{number:012x}" for number in range(first, first + count)]
