"""Let one process, among all hosts, have a role. It holds a named lock for as long as it leads."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Self

from agentbus import validate
from agentbus.bus.session import Session
from agentbus.errors import BusyError, UnreachableError, WaitTimeoutError
from agentbus.store import lock_loss
from agentbus.store.base import StillHeld
from agentbus.system.command_guard import CommandGuard
from agentbus.system.process_tree import ProcessTree
from agentbus.workers import command

TICK_SECONDS = 0.25
_FOR_EVER_SECONDS = 86400  # A wait without a limit asks again after this long.


class _Loss(threading.Event):
    """This event is up to date even in the moment after a freeze, before any thread has set it."""

    held: StillHeld | None = None

    def is_set(self) -> bool:
        held = self.held
        if held and not held() and self.held:  # The block may have ended meanwhile.
            self.set()
        return super().is_set()

    def wait(self, timeout: float | None = None) -> bool:
        return super().wait(timeout) or self.is_set()


class Leadership:
    """Inside a `with` block on this object, no other process has the role."""

    def __init__(self, owner: Session, role: str, wait: float | None) -> None:
        self.role = validate.label(role, "role")
        self.lost = _Loss()
        """This is set when the role is lost, as after a freeze or an outage. Stop at once."""
        self._owner = owner
        self._wait = wait
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            # The lock gets its own session, so that it outlasts any lock that the owner has now.
            session = stack.enter_context(closing(self._owner.for_another_thread()))
            self.lost.held, over = self._acquire(session, stack), threading.Event()
            stack.callback(setattr, self.lost, "held", None)
            self.lost.clear()
            watcher = threading.Thread(target=self._watch, args=(over,), daemon=True)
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
                    time.sleep(TICK_SECONDS)
                    continue
                if isinstance(error, UnreachableError):
                    raise
                raise WaitTimeoutError(
                    f"another process leads {self.role}", "Wait longer, or stop that one."
                ) from None

    def _watch(self, over: threading.Event) -> None:
        """Wake the threads that wait for `lost`."""
        while not (over.wait(TICK_SECONDS) or self.lost.is_set()):
            pass


def lead(session: Session, role: str, words: Sequence[str], wait: float | None) -> None:
    """Carry out `lead`: run the command whenever this process has the role, until it exits."""
    argv = command.runnable(words)
    while True:
        with session.store.reconnecting():
            session.store.value("SELECT 1")
        with Leadership(session, role, wait) as leadership:
            status = _run_until(leadership.lost, argv, shared=session.store.shared)
        if status is not None:
            return command.require_passed(status, "the command", "Another process can lead now.")
        session.warn(
            "this process was frozen or lost its connection, so the command is stopped until we "
            f"lead {role} again."
        )


def _run_until(lost: threading.Event, argv: Sequence[str], *, shared: bool) -> int | None:
    """Run the command, and return its exit status, or None if it had to be stopped.

    On a `shared` bus a frozen leader loses its role, so its command must not run on.
    """
    guard = CommandGuard(lambda: True, lock_loss.guard_seconds(), needed=shared)
    with guard, ProcessTree(argv, os.environ | guard.env) as tree:
        guard.watch(tree.pid)
        while (status := tree.wait(TICK_SECONDS)) is None and not lost.is_set():
            pass
        tree.stop()
    return None if guard.has_stopped_it else status
