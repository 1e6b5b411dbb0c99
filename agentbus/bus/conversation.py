"""Ask another agent a question, and answer a message."""

from __future__ import annotations

from agentbus.bus import log, message, sending
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.errors import WaitTimeoutError


def ask(session: Session, text: str, to: str, wait: float, id: str | None = None) -> Message:
    """Send a question, and return the first reply that arrives within `wait` seconds.

    The reply also stays in the asker's inbox. Asking again under the same id sends nothing new, and
    only waits.
    """
    id = sending.new_id() if id is None else id
    asking = sending.draft(session.agent, "question", {"text": text}, to, id, correlation_id=id)
    (question,) = sending.send(session, [asking])
    store = session.store

    def answer() -> Message | None:
        return message.select(
            store,
            "seq > ? AND in_reply_to = ? ORDER BY seq LIMIT 1",
            (question.seq, question.id),
        )

    found = store.wait(session.agent, answer, wait)
    if found is None:
        raise WaitTimeoutError(
            f"{to} did not answer within {wait:g}s",
            f"The question stays in its inbox. To wait again, repeat this with --id {id}",
            id=id,
        )
    return found


def reply(session: Session, id_or_seq: str | int, text: str) -> Message:
    """Send an answer to the sender of a message, in that message's thread."""
    original = log.find(session.store, id_or_seq)
    answer = sending.draft(
        session.agent,
        "answer",
        {"text": text},
        to=original.sender,
        correlation_id=original.correlation_id or original.id,
        in_reply_to=original.id,
    )
    return sending.send(session, [answer])[0]
