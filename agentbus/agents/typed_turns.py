"""Journalling the prompts that a person types into a client."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from agentbus.bus.session import Session
from agentbus.client_names import Process
from agentbus.errors import NotFoundError, RefusedError
from agentbus.journal import recording, turns
from agentbus.journal.turns import TurnOrigin, TurnState


def begin(session: Session, client: Process, event: dict[str, Any], earlier: str | None) -> str:
    """`Stop` does not run on an interrupt, so the earlier turn may still be open."""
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
    with session.store.transaction():
        for step in (TurnState.WORKER_STARTED, TurnState.ASSISTANT_STARTED):
            recording.mark(session, turn.id, step)
    return turn.id


def end(session: Session, id: str, failure: str | None) -> None:
    with suppress(NotFoundError, RefusedError):  # somebody has ended it already
        outcome = TurnState.INTERRUPTED if failure else TurnState.COMPLETED
        recording.mark(session, id, outcome, failure)
