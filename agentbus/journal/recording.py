"""Write the events of a turn, and refuse an event that is out of order."""

from __future__ import annotations

from functools import partial
from typing import Any

from agentbus import validate
from agentbus.bus import clock_jumps, sending
from agentbus.bus.message import Message
from agentbus.bus.session import Session, transactional
from agentbus.errors import InputError, NotFoundError, RefusedError
from agentbus.journal import turns
from agentbus.journal.turns import ADDRESS, STEPS, Submission, Turn, TurnState
from agentbus.record import as_dict, replace
from agentbus.system import process_tree
from agentbus.workspace import host_name

_LONGEST_ID = 200  # This leaves room for the longer ids of the turn's events.


def submit(session: Session, submission: Submission, id: str | None = None) -> Turn:
    """Begin a turn, and return it once its prompt is on disk.

    Repeating an `id` returns the existing turn, or is refused if the prompt or the agent differs.
    """
    store = session.store
    if not isinstance(submission.prompt, str):
        raise InputError("the prompt is not text", "Give it as a string.")
    id = sending.new_id() if id is None else validate.label(id, "turn id")
    if len(id) > _LONGEST_ID:
        raise InputError("the turn id is too long", f"Use up to {_LONGEST_ID} characters.")
    turn = turns.find(store, id)
    if turn is None:
        payload = as_dict(submission) | {"origin": submission.origin.value}
        event = _event(session, id, TurnState.SUBMITTED, payload)
        sealed = sending.in_blob(store, replace(event, sender=submission.agent))

        def store_if_new() -> Turn:
            find = partial(turns.find, store, id)
            with store.prefetched(partial(clock_jumps.notice, session), find):
                clock_jumps.notice(session)
                return find() or Turn(
                    id=id, submission=submission, events=sending.publish(session, [sealed])
                )

        turn = store.transact(store_if_new, synced=True)
    if (turn.submission.prompt, turn.submission.agent) != (submission.prompt, submission.agent):
        raise RefusedError(
            f"the turn {id} already exists, with another prompt or agent",
            "Choose another id, or leave it out. Nothing was stored.",
            code="id_reused",
        )
    return turn


def owner_process(pid: int) -> dict[str, Any]:
    """Describe a running process for `Submission.process`, or raise NotFoundError."""
    started = process_tree.started_at(validate.count(pid, "process id", least=1))
    if started is None:
        raise NotFoundError(f"there is no process {pid}", "Give the id of a running process.")
    return {"host": host_name(), "pid": pid, "started": started}


def mark(session: Session, id: str, event: str, reason: str | None = None) -> Turn:
    """Add the next event to a turn, and return the turn.

    Repeating an event that the turn already has changes nothing. A turn that has not ended can be
    interrupted in any state, but that needs a `reason`.
    """
    event = event.lower().replace("-", "_")
    if event not in turns.EVENTS[1:]:
        raise InputError(
            f"{event!r} is not an event", f"Use one of: {', '.join(turns.EVENTS[1:])}."
        )
    if event == TurnState.INTERRUPTED and not (reason and reason.strip()):
        raise InputError("an interruption needs a reason", "Say why with -m TEXT.")

    def add_if_new() -> tuple[Turn, list[Message]]:
        turn = turns.load(session.store, id)
        if any(each.type == f"turn_{event}" for each in turn.events):
            return turn, []
        if turn.ended:
            raise RefusedError(
                f"the turn {id} has already ended as {turn.state}",
                "Submit a new turn.",
                code="illegal_transition",
            )
        following = STEPS[STEPS.index(turn.state) + 1]
        if event not in (following, TurnState.INTERRUPTED):
            raise RefusedError(
                f"the turn {id} is {turn.state}, where {event} cannot follow",
                f"Mark it {following} first.",
                code="illegal_transition",
            )
        payload = {"reason": validate.text(reason, "reason")} if reason else None
        return turn, sending.publish(session, [_event(session, id, event, payload)])

    turn, added = session.store.transact(add_if_new)
    return replace(turn, events=turn.events + added)


@transactional
def interrupt_if_open(session: Session, id: str, reason: str) -> None:
    """Mark a turn as interrupted, unless it has ended or does not exist."""
    turn = turns.find(session.store, id)
    if turn and not turn.ended:
        mark(session, id, TurnState.INTERRUPTED, reason)


def _event(session: Session, id: str, event: str, payload: object) -> sending.Draft:
    notice = sending.notice(session, f"turn_{event}", payload, ADDRESS, id)
    return replace(notice, id=turns.event_id(id, event))
