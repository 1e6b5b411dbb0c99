"""Implement `listen`: pass each message to a handler, and ack it if the handler succeeds.

A message on which the handler fails is retried, and in the end becomes a dead letter.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Self

from agentbus import validate
from agentbus.bus import dead_letters, inbox
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.clock import exponential_backoff
from agentbus.errors import AgentBusError, BusyError, RefusedError, UnreachableError
from agentbus.store import lock_loss
from agentbus.store.base import StillHeld, T
from agentbus.system import jsonio, shell
from agentbus.system.command_guard import CommandGuard

LONGEST_BACKOFF_SECONDS = 60.0
_ERROR_CHARACTERS = 1000
_FIRST_WAIT_SECONDS = 0.5

Handler = Callable[[Message], object]
"""A handler is called with each message, and reports a failure by raising an exception."""


class HandlerError(AgentBusError):
    """A handler's shell command failed or timed out."""

    code = "handler_failed"


class _HandlerStoppedError(Exception):
    """A handler's shell command was stopped, because another listener might take over."""


def shell_handler(
    session: Session, command: str, timeout: float | None, lock: ListenerLock
) -> Handler:
    """Return a handler that runs a shell command with the message's JSON on standard input.

    The command's environment makes it act on this bus, as this agent.
    """
    shell.require_runnable(command)
    env = {**os.environ, "AGENTBUS_DIR": session.workspace.folder, "AGENTBUS_AGENT": session.agent}

    def handle(message: Message) -> None:
        line = jsonio.dump_line(message.to_dict())
        guard = CommandGuard(lock.is_held, lock_loss.guard_seconds(), needed=session.store.shared)
        with guard:
            failure = shell.run(
                command, env=env, timeout=timeout, stdin=line, capture=False, guard=guard
            ).failure
        if guard.has_stopped_it:
            raise _HandlerStoppedError
        if failure:
            raise HandlerError(f"the handler {failure}")

    return handle


class ListenerLock(ExitStack):
    """This lock allows one listener per agent. If another has it, taking it raises RefusedError."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.is_held: StillHeld = lambda: False

    def __enter__(self) -> Self:
        self.is_held = self._take(_FIRST_WAIT_SECONDS)
        return self

    def take_again(self) -> None:
        """Take the lock after losing it. The server may keep it for our old connection a while."""
        self.close()
        self.is_held = self._take(lock_loss.SERVER_SECONDS)

    def _take(self, seconds: float) -> StillHeld:
        agent, store = self._session.agent, self._session.store
        try:
            return self.enter_context(store.lock(f"listen {agent}", seconds, "a listener"))
        except BusyError:
            raise RefusedError(
                f"{agent} already has a listener, and two would each get its messages",
                "Stop the other one, or listen under another name with --as.",
                code="already_listening",
            ) from None


def listen(
    session: Session,
    handler: Handler,
    max_attempts: int,
    backoff: float,
    idle: float | None,
    lock: ListenerLock,
) -> None:
    """Handle messages in order until none has come for `idle` seconds. None means for ever."""
    validate.count(max_attempts, "number of attempts", least=1)
    with session.store.reconnecting():
        while waiting := inbox.poll(session, 1, idle):
            if lock.is_held():
                _deliver(session, handler, waiting[0], max_attempts, backoff)
            else:  # Another listener may handle the message meanwhile, so it is read again.
                _retry_while_unavailable(session, lock.take_again)


def _deliver(
    session: Session, handler: Handler, message: Message, max_attempts: int, backoff: float
) -> None:
    """Run the handler once and record the result. Before a retry, sleep for the backoff."""
    try:
        handler(message)
    except _HandlerStoppedError:
        session.warn(
            f"the handler of message {message.seq} was stopped, since this process was frozen or "
            "lost its connection. That uses no attempt."
        )
        return
    except Exception as error:
        cause = str(error) if isinstance(error, HandlerError) else repr(error)[:_ERROR_CHARACTERS]
    else:
        _retry_while_unavailable(
            session, partial(dead_letters.record_success, session, message.seq)
        )
        return
    attempts = _retry_while_unavailable(
        session, partial(dead_letters.record_failure, session, message.seq, cause, max_attempts)
    )
    report = f"message {message.seq}, attempt {attempts} of {max_attempts}: {cause}."
    if attempts >= max_attempts:
        session.warn(f"{report} It is now a dead letter: see `agentbus dead-letters list`.")
        return
    delay = exponential_backoff(backoff, attempts, LONGEST_BACKOFF_SECONDS)
    session.warn(f"{report} Trying again in {delay:g}s.")
    session.clock.sleep(delay)


def _retry_while_unavailable(session: Session, write: Callable[[], T]) -> T:
    """Call `write` until the database is neither busy nor unreachable.

    Giving up would leave the result unrecorded, and the handler would run a second time.
    """
    while True:
        try:
            return write()
        except (BusyError, UnreachableError) as error:
            session.warn(f"{error.message}. Still trying.")
