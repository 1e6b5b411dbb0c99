"""Send and receive messages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from agentbus import validate
from agentbus.api.handle import optional
from agentbus.api.leases import Leases
from agentbus.bus import inbox, sending
from agentbus.bus.message import Message
from agentbus.clock import Duration, positive_seconds, seconds
from agentbus.errors import InputError

if TYPE_CHECKING:
    from agentbus.bus.dead_letters import DeadLetter
    from agentbus.bus.listener import Handler


class Messages(Leases):
    """These methods of `Bus` send, read and ack messages."""

    def send(
        self,
        type: str = "note",
        payload: object = None,
        *,
        to: str | None = None,
        id: str | None = None,
        correlation_id: str | None = None,
        in_reply_to: str | None = None,
        wait: Duration = 0,
    ) -> Message:
        """Send a message, and return it. Without `to`, it goes to everyone.

        Repeating an `id` returns the first message. If the recipient has `max_backlog` unacked
        messages, `wait` is how long to wait for room.
        """
        session = self.session
        draft = sending.draft(session.agent, type, payload, to, id, correlation_id, in_reply_to)
        return sending.send(session, [draft], seconds(wait) if wait else 0)[0]

    def send_many(self, messages: Iterable[Mapping[str, object]]) -> list[Message]:
        """Send all of these message objects, or none of them if one is refused."""
        session = self.session
        return sending.send(session, sending.drafts(session, enumerate(messages, 1), "message"))

    def send_lines(self, text: str, source: str = "the batch", wait: Duration = 0) -> list[Message]:
        """Send all the message objects in a text of JSON Lines, or none of them.

        An error names `source` and the line.
        """
        from agentbus.system.jsonio import parse_lines

        session = self.session
        drafts = sending.drafts(session, parse_lines(text, source), f"{source}, line")
        return sending.send(session, drafts, seconds(wait))

    def poll(
        self, limit: int = 100, wait: Duration | None = 0, *, ack: int | None = None
    ) -> list[Message]:
        """Return your unacked messages, oldest first. `limit=0` returns all of them.

        If there are none, wait up to `wait` for one, and then return an empty list. `wait=None`
        waits for ever. With `ack`, first ack up to that seq, exactly as the method `ack` does. The
        ack is committed before the wait begins.
        """
        session, timeout = self.session, optional(seconds, wait)
        if ack is not None:
            validate.count(limit, "limit")  # A call that is refused must ack nothing.
            inbox.ack(session, ack)
        return inbox.poll(session, limit, timeout)

    def ack(self, seq: int) -> int:
        """Mark messages up to `seq` as handled, and return your cursor, which never goes back."""
        return inbox.ack(self.session, seq)

    def unacked(self) -> int:
        """Return the number of messages in your inbox."""
        from agentbus.bus import inbox_counts

        return inbox_counts.of(self.session.store, self.agent).unacked

    def listen(
        self,
        handler: Handler | str,
        *,
        max_attempts: int = 3,
        backoff: Duration = 1,
        timeout: Duration | None = None,
        idle: Duration | None = None,
    ) -> None:
        """Pass each of your messages to a function or a shell command, and ack it on success.

        `timeout` limits one run of a shell command. The call returns once no message has come for
        `idle`.
        """
        from agentbus.bus import listener

        session = self.session
        lock = listener.ListenerLock(session)
        if isinstance(handler, str):
            limit = optional(positive_seconds, timeout)
            handler = listener.shell_handler(session, handler, limit, lock)
        elif timeout is not None:
            raise InputError("a function cannot be timed out", "Leave timeout out.")
        pause, idle_seconds = seconds(backoff), optional(seconds, idle)
        with lock, self.heartbeat():
            listener.listen(session, handler, max_attempts, pause, idle_seconds, lock)

    def dead_letters(self, agent: str | None = None) -> list[DeadLetter]:
        """Return the messages that `listen` has set aside, for one agent or for all."""
        from agentbus.bus import dead_letters

        return dead_letters.listed(self.session, agent)

    def retry_dead_letter(self, id_or_seq: str | int) -> DeadLetter:
        """Put a dead letter back in its agent's inbox."""
        from agentbus.bus import dead_letters

        return dead_letters.retry(self.session, id_or_seq)

    def drop_dead_letter(self, id_or_seq: str | int) -> DeadLetter:
        """Discard a dead letter. The message stays in the log."""
        from agentbus.bus import dead_letters

        return dead_letters.drop(self.session, id_or_seq)

    def ask(self, text: str, *, to: str, wait: Duration = 60, id: str | None = None) -> Message:
        """Send a question and return its answer, or raise WaitTimeoutError."""
        from agentbus.bus import conversation

        return conversation.ask(self.session, text, to, seconds(wait), id)

    def reply(self, id_or_seq: str | int, text: str) -> Message:
        """Answer the sender of a message, in the same thread."""
        from agentbus.bus import conversation

        return conversation.reply(self.session, id_or_seq, text)
