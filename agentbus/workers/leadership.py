"""Let one process, among all hosts, have a role. It holds a lock, which its death frees."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Self

from agentbus import validate
from agentbus.bus.session import Session
from agentbus.errors import BusyError, UnreachableError, WaitTimeoutError
from agentbus.store.base import StillHeld
from agentbus.system.process_tree import ProcessTree
from agentbus.workers import command

TICK_SECONDS = 0.25
_SILENCE_SECONDS = 10
_FOR_EVER_SECONDS = 86400  # A wait without a limit asks again after this long.


class Leadership:
    """Inside a `with` block on this object, no other process has the role."""

    def __init__(self, owner: Session, role: str, wait: float | None) -> None:
        self.role = validate.label(role, "role")
        self.lost = threading.Event()
        """This is set when the connection that holds the lock is lost. Stop leading at once."""
        self._owner = owner
        self._wait = wait
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            # The lock gets its own session, so that only the watching thread uses its connection.
            session = stack.enter_context(closing(self._owner.for_another_thread()))
            held, over = self._acquire(session, stack), threading.Event()
            self.lost.clear()
            watcher = threading.Thread(target=self._watch, args=(held, over), daemon=True)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(over.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def _acquire(self, session: Session, stack: ExitStack) -> StillHeld:
        patience = _FOR_EVER_SECONDS if self._wait is None else self._wait
        while True:
            try:
                return stack.enter_context(session.store.lock(f"role {self.role}", patience, "it"))
            except (BusyError, UnreachableError) as error:
                if self._wait is None:
                    continue
                if isinstance(error, UnreachableError):
                    raise
                raise WaitTimeoutError(
                    f"another process leads {self.role}", "Wait longer, or stop that one."
                ) from None

    def _watch(self, held: StillHeld, over: threading.Event) -> None:
        while not over.wait(TICK_SECONDS):
            no_answer = threading.Timer(_SILENCE_SECONDS, self.lost.set)
            no_answer.daemon = True
            no_answer.start()
            if not held():
                self.lost.set()
            no_answer.cancel()
            if self.lost.is_set():
                return


def lead(session: Session, role: str, words: Sequence[str], wait: float | None) -> None:
    """Carry out `lead`: run the command whenever this process has the role, until it exits."""
    argv = command.runnable(words)
    while True:
        with session.store.reconnecting():
            session.store.value("SELECT 1")
        with Leadership(session, role, wait) as leadership, ProcessTree(argv) as tree:
            while (status := tree.wait(TICK_SECONDS)) is None and not leadership.lost.is_set():
                pass
            tree.stop()
        if status is not None:
            return command.require_passed(status, "the command", "Another process can lead now.")
        session.warn(
            f"the connection is lost, so the command is stopped until we lead {role} again."
        )
