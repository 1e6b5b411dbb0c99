"""Open and close a bus."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Self
from weakref import WeakSet

from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock, Duration
from agentbus.errors import InputError
from agentbus.settings import NOTIFY
from agentbus.store import opening
from agentbus.tasks.identity import identify
from agentbus.workspace import StrPath, Workspace

if TYPE_CHECKING:
    from agentbus.bus.keepalive import Heartbeat


def log_warning(text: str) -> None:
    """Send a warning to the logger `agentbus`. This is the default for `on_warning`."""
    import logging

    logging.getLogger("agentbus").warning(text)


def optional(parse: Callable[[Duration], float], duration: Duration | None) -> float | None:
    """Parse a duration, and pass None through."""
    return None if duration is None else parse(duration)


class Handle:
    """A handle keeps one session for each thread. `Bus` and `Outbox` are built on it."""

    _ON_THIS_HOST = False

    def __init__(self, first: Session) -> None:
        self._local = threading.local()
        self._local.session = self._first = first
        self._sessions = WeakSet([first])
        self._heartbeats: WeakSet[Heartbeat] = WeakSet()
        self._closed = False

    @classmethod
    def open(
        cls,
        folder: StrPath | None = None,
        agent: str | None = None,
        *,
        clock: Clock | None = None,
        on_warning: Callable[[str], None] = log_warning,
    ) -> Self:
        """Open an existing bus. `folder` and `agent` have the defaults of `--dir` and `--as`."""
        workspace, local = Workspace.find(folder), cls._ON_THIS_HOST
        session = Session(workspace, Caller(), clock or Clock(), on_warning, local=local)
        try:
            if session.store.shared and not opening.is_recorded(session.settings):
                on_warning(
                    f"AGENTBUS_DB_URI is set, so this is not the bus in {workspace.database}. "
                    "Run `agentbus migrate` or `init` to move for good, or unset it."
                )
            identify(session, agent)
            session.export.repair()
        except BaseException:
            session.close()
            raise
        return cls(session)

    @classmethod
    def init(
        cls,
        folder: StrPath | None = None,
        agent: str | None = None,
        *,
        clock: Clock | None = None,
        on_warning: Callable[[str], None] = log_warning,
    ) -> Self:
        """Create the bus unless it exists, load any committed history into its log, and open it."""
        from agentbus.bus.creation import create
        from agentbus.history import importing

        workspace = Workspace.for_init(folder)
        create(workspace, on_warning)
        with closing(Session(workspace, Caller(), clock or Clock(), on_warning)) as session:
            importing.load_existing_history(session)
        return cls.open(workspace.folder, agent, clock=clock, on_warning=on_warning)

    def close(self) -> None:
        """Close the connections of all threads."""
        self._closed = True
        for session in list(self._sessions):
            session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def agent(self) -> str:
        """This is the agent name that the handle acts under."""
        return self._first.agent

    @property
    def folder(self) -> str:
        """This is the absolute path of the state folder."""
        return self._first.workspace.folder

    def persisting(self) -> AbstractContextManager[None]:
        """Return a context manager in which this thread's calls wait out a PostgreSQL outage.

        Outside it, a call gives up after 10 s.
        """
        return self.session.store.reconnecting()

    @property
    def session(self) -> Session:
        """Return this thread's Session, and open it on first use.

        It is for agentbus's own entry points, and is not part of the library's promises.
        """
        if self._closed:
            raise InputError("this Bus is closed", "Open another with Bus.open().")
        session: Session | None = getattr(self._local, "session", None)
        if session is None:
            session = self._local.session = self._first.for_another_thread()
            self._sessions.add(session)
        return session

    @contextmanager
    def _notifying(self) -> Iterator[None]:
        """Run `notify` for any need that the block has caused, unless a supervisor does that."""
        try:
            yield
        finally:
            with suppress(InputError):  # The commands that use other settings report this.
                if not self.session.caller.supervised and self.session.settings.get_quickly(NOTIFY):
                    from agentbus.workers.notify import Notifier

                    Notifier(self.session).look(lambda: self.session)
