"""Record the prompts that a person types into a client as turns in the journal."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from agentbus.bus.session import Session
from agentbus.client_names import Process
from agentbus.errors import NotFoundError, RefusedError
from agentbus.journal import recording, turns
from agentbus.journal.turns import TurnOrigin, TurnState


def begin(session: Session, client: Process, event: dict[str, Any], earlier: str | None) -> str:
    """Record the event's prompt as a started turn, and return the turn's id.

    The `earlier` turn is marked as interrupted if it is still open, because a client sends no
    `Stop` event when the user interrupts it.
    """
    if earlier:
        recording.interrupt_if_open(session, earlier, "the next prompt came first")
    submission = turns.Submission(
        prompt=event["prompt"].encode(errors="replace").decode(),
        agent=session.agent,
        origin=TurnOrigin.TYPED,
        session_id=event.get("session_id"),
        model=event.get("model"),
        workspace=event.get("cwd"),
        task=session.caller.task,
        process=recording.owner_process(client.pid) if client.pid else None,
    )
    turn = recording.submit(session, submission)

    def mark_started() -> None:
        for step in (TurnState.WORKER_STARTED, TurnState.ASSISTANT_STARTED):
            recording.mark(session, turn.id, step)

    session.store.transact(mark_started)
    return turn.id


def end(session: Session, id: str, failure: str | None) -> None:
    """Mark a turn as completed, or as interrupted if there is a `failure`."""
    with suppress(NotFoundError, RefusedError):  # The turn may have been ended already.
        outcome = TurnState.INTERRUPTED if failure else TurnState.COMPLETED
        recording.mark(session, id, outcome, failure)
