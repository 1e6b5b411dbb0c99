"""Journal turns, and recover from crashes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from agentbus import validate
from agentbus.api.handle import Handle
from agentbus.workspace import current_folder

if TYPE_CHECKING:
    from agentbus.journal.turns import Turn
    from agentbus.upkeep.recovery.findings import Finding


class Journal(Handle):
    """These methods of `Bus` record turns and repair what crashes leave behind."""

    def submit_turn(
        self,
        prompt: str,
        *,
        id: str | None = None,
        to: str | None = None,
        session_id: str | None = None,
        model: str | None = None,
        workspace: str | None = None,
        attachments: Sequence[str] = (),
        typed: bool = False,
        pid: int | None = None,
    ) -> Turn:
        """Record a prompt durably before work on it starts. Repeating an `id` is harmless."""
        from agentbus.journal import recording, turns

        session = self.session
        submission = turns.Submission(
            prompt=prompt,
            agent=self.agent if to is None else validate.agent(to),
            origin=turns.TurnOrigin.TYPED if typed else turns.TurnOrigin.SENT,
            session_id=session_id and validate.label(session_id, "session id"),
            model=model and validate.label(model, "model"),
            workspace=workspace or current_folder(),
            attachments=tuple(validate.text(each, "attachment") for each in attachments),
            task=session.caller.task,
            process=None if pid is None else recording.owner_process(pid),
        )
        return recording.submit(session, submission, id)

    def mark_turn(self, id: str, event: str, reason: str | None = None) -> Turn:
        """Record a turn's next event, and return the turn.

        The event is `worker_started`, `assistant_started`, `completed` or `interrupted`.
        """
        from agentbus.journal import recording

        return recording.mark(self.session, id, event, reason)

    def turns(
        self,
        state: str | None = None,
        *,
        agent: str | None = None,
        session_id: str | None = None,
        task: str | None = None,
    ) -> Iterator[Turn]:
        """Yield turns, newest first. The state `pending` matches every turn that has not ended."""
        from agentbus.journal import turns

        wanted = {"agent": agent, "session_id": session_id, "task": task}.items()
        return (
            turn
            for turn in turns.newest_first(self.session.store, state)
            if all(value in (None, getattr(turn.submission, name)) for name, value in wanted)
        )

    def turn(self, id: str) -> Turn:
        """Return one turn, with its prompt and its events."""
        from agentbus.journal import turns

        return turns.load(self.session.store, id)

    def recover(self, *, repair: bool = False) -> list[Finding]:
        """Return what crashes have left behind. With `repair`, also apply the safe remedies."""
        from agentbus.upkeep.recovery.recover import recover

        return recover(self.session, repair=repair)
