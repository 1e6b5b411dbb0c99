"""Find a thread: the messages that share a correlation id, or that reply to each other."""

from __future__ import annotations

from agentbus import validate
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.errors import NotFoundError
from agentbus.history.archive import all_messages
from agentbus.store.base import batches, placeholders


def thread(session: Session, id_or_seq: str | int) -> list[Message]:
    """Return a whole thread, oldest first, given its correlation id or any message's id or seq."""
    text = validate.label(str(id_or_seq), "message id")

    def having(column: str, values: list[object], after: int = 0) -> list[Message]:
        return [
            each
            for batch in batches(values)
            for each in all_messages(session, after, f"{column} IN ({placeholders(batch)})", batch)
        ]

    is_seq = text.isascii() and text.isdigit() and int(text) <= validate.MAX_INTEGER
    new = (
        having("id", [text])
        or (is_seq and having("seq", [int(text)]))
        or having("correlation_id", [text])
    )
    if not new:
        raise NotFoundError(
            f"there is no message or thread {text}", "Give an id, a seq, or a task's name."
        )
    found: dict[str, Message] = {}
    correlations: set[str | None] = {None}
    # Each round follows the links of the messages that the round before has found.
    while new := list({each.id: each for each in new if each.id not in found}.values()):
        found |= {each.id: each for each in new}
        ids = [each.id for each in new]
        unasked = {each.correlation_id for each in new} - correlations
        correlations |= unasked
        parents = {each.in_reply_to for each in new} | unasked
        new = [
            *having("id", list(parents - found.keys() - {None})),
            *having("correlation_id", [*unasked, *ids]),
            *having("in_reply_to", [*ids], min(each.seq for each in new)),
        ]
    return sorted(found.values(), key=lambda each: each.seq)
