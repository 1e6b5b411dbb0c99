"""Implement `listen`: pass each message to a handler, and ack it if the handler succeeds.

A message on which the handler fails is retried, and in the end becomes a dead letter.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from agentbus import validate
from agentbus.bus import dead_letters, inbox
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.clock import exponential_backoff
from agentbus.errors import AgentBusError, BusyError, RefusedError, UnreachableError
from agentbus.store.base import StillHeld, T
from agentbus.system import jsonio, shell

LONGEST_BACKOFF_SECONDS = 60.0
_ERROR_CHARACTERS = 1000

Handler = Callable[[Message], object]
"""A handler is called with each message, and reports a failure by raising an exception."""


class HandlerError(AgentBusError):
    """A handler's shell command failed or timed out."""

    code = "handler_failed"


def shell_handler(session: Session, command: str, timeout: float | None) -> Handler:
    """Return a handler that runs a shell command with the message's JSON on standard input.

    The command's environment makes it act on this bus, as this agent.
    """
    shell.require_runnable(command)
    env = {**os.environ, "AGENTBUS_DIR": session.workspace.folder, "AGENTBUS_AGENT": session.agent}

    def handle(message: Message) -> None:
        line = jsonio.dump_line(message.to_dict())
        failure = shell.run(command, env=env, timeout=timeout, stdin=line, capture=False).failure
        if failure:
            raise HandlerError(f"the handler {failure}")

    return handle


@contextmanager
def sole_listener(session: Session) -> Iterator[Callable[[], None]]:
    """Hold the lock that allows one listener per agent, or raise RefusedError.

    Yield a function that takes the lock again if it has been lost. On PostgreSQL, a lock is lost
    when its connection breaks.
    """
    with ExitStack() as stack:
        held: list[StillHeld] = []

        def ensure_lock() -> None:
            if held and held[-1]():
                return
            try:
                lock = session.store.lock(f"listen {session.agent}", 0.5, "a listener")
                held.append(stack.enter_context(lock))
            except BusyError:
                raise RefusedError(
                    f"{session.agent} already has a listener, and two would each get its messages",
                    "Stop the other one, or listen under another name with --as.",
                    code="already_listening",
                ) from None

        ensure_lock()
        yield ensure_lock


def listen(
    session: Session,
    handler: Handler,
    max_attempts: int,
    backoff: float,
    idle: float | None,
    ensure_lock: Callable[[], None],
) -> None:
    """Handle messages in order until none has come for `idle` seconds. None means for ever."""
    validate.count(max_attempts, "number of attempts", least=1)
    with session.store.reconnecting():
        while waiting := inbox.poll(session, 1, idle):
            ensure_lock()
            _deliver(session, handler, waiting[0], max_attempts, backoff)


def _deliver(
    session: Session, handler: Handler, message: Message, max_attempts: int, backoff: float
) -> None:
    """Run the handler once and record the result. Before a retry, sleep for the backoff."""
    try:
        handler(message)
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
