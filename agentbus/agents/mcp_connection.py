"""Give each client session that an MCP server serves a name on the bus and a heartbeat."""

from __future__ import annotations

import asyncio
import os
import threading
from collections import deque
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any

from agentbus import client_names, settings
from agentbus.agents.session_names import calling_client, identify_client
from agentbus.api import Bus
from agentbus.api.outbox import Outbox
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import AgentBusError
from agentbus.outbox import views
from agentbus.outbox.writes import json_request, local_source
from agentbus.tasks import fencing
from agentbus.tasks.identity import identify
from agentbus.workspace import Workspace

if TYPE_CHECKING:
    from agentbus.outbox.sender import Sender

_RECHECK_SECONDS = 1.0


class Connections(ExitStack):
    """This class keeps one connection for each client session, and the outbox that they share.

    Claude Code starts a server for each window, but all of Codex's windows share one server.
    """

    def __init__(self, folder: str | None, agent: str | None) -> None:
        super().__init__()
        self.client = calling_client()
        self.upstream = _UpstreamWriter(self)
        self.folder, self.agent = folder, agent
        self._lock = threading.RLock()
        self._connections: dict[str | None, Connection] = {}
        self._outbox: Outbox | None = None
        self._warnings: deque[str] = deque(maxlen=5)
        self.callback(self._close_connections)

    def for_session(self, session_id: str | None) -> Connection:
        """Return a client session's connection, and create it on first use.

        `session_id` is None if the client's calls do not say which session they come from.
        """
        with self._lock:
            if session_id not in self._connections:
                self._connections[session_id] = Connection(self, session_id)
            return self._connections[session_id]

    def outbox(self) -> Outbox:
        """Return the outbox, and open it on first use."""
        with self._lock:
            if self._outbox is None:
                opened = Outbox.open(self.folder, self.agent, on_warning=self._warnings.append)
                self._outbox = self.enter_context(opened)
            return self._outbox

    def take_warnings(self) -> list[str]:
        """Return the warnings that belong to no one session, and forget them."""
        return [self._warnings.popleft() for _ in range(len(self._warnings))]

    def follow_sessions(self, stop: threading.Event) -> None:
        """Send heartbeats for each session, from when its name is known until it ends."""
        while not (None in self._connections and self._connections[None].is_open):
            with suppress(AgentBusError):
                if self.client.is_codex and not os.environ.get("AGENTBUS_TURN"):
                    self._follow_codex()
                elif self._name_is_known():
                    self.for_session(None).bus()
            if stop.wait(_RECHECK_SECONDS):
                return

    def _close_connections(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()

    def _name_is_known(self) -> bool:
        workspace = Workspace.find(self.folder)
        with closing(Session(workspace, Caller(), Clock(), self._warnings.append)) as session:
            identify(session, self.agent)
        named = session.caller.named or session.caller.task
        return bool(named or client_names.is_bound(workspace, self.client, None))

    def _follow_codex(self) -> None:
        """Open a connection for each live Codex session, and close those of ended sessions."""
        with self._lock:
            # List the open connections before the bindings. A connection writes its binding before
            # it opens, so a missing binding then means that the session has ended.
            opened = [
                id for id, connection in self._connections.items() if id and connection.is_open
            ]
            living = client_names.sessions_of(Workspace.find(self.folder), self.client)
            ended = [
                self._connections.pop(id) for id in opened if id not in living and not self.agent
            ]
        for connection in ended:
            connection.close()
        for id in living:
            self.for_session(id).bus()


class Connection(ExitStack):
    """A connection is one client session's handle on the bus.

    It opens the bus on first use, because the server starts before the hook that says which session
    this is.
    """

    def __init__(self, connections: Connections, session_id: str | None) -> None:
        super().__init__()
        self._connections, self._session_id = connections, session_id
        self._lock = threading.Lock()
        self._bus: Bus | None = None
        self._warnings: deque[str] = deque(maxlen=5)

    @property
    def is_open(self) -> bool:
        return self._bus is not None

    def bus(self) -> Bus:
        """Return the session's Bus. The first call names the session and starts its heartbeats."""
        with self._lock:
            if self._bus is None:
                connections = self._connections
                workspace = Workspace.find(connections.folder)
                session = Session(workspace, Caller(), Clock(), self._warnings.append)
                identify_client(
                    session, connections.client, connections.agent, self._session_id, "startup"
                )
                bus = self.enter_context(Bus(session))
                try:
                    self.enter_context(bus.heartbeat())
                except AgentBusError as error:
                    session.warn(f"{error.message}. {error.hint}")
                self._bus = bus
            return self._bus

    def current_task(self, name: str | None) -> str:
        """Return `name`, or if that is None, the name of the task that the agent works on."""
        return fencing.current_task(self.bus().session, name).name

    def take_warnings(self) -> list[str]:
        """Return the warnings that the session has not been shown, and forget them."""
        own = [self._warnings.popleft() for _ in range(len(self._warnings))]
        return own + self._connections.take_warnings()


class _UpstreamWriter:
    """This class sends writes to the upstream as the relay does.

    It also replays the outbox while the server runs, so that no relay is needed.
    """

    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._sender: Sender | None = None
        self._replaying: asyncio.Task[Any] | None = None

    async def write(
        self, connection: Connection, method: str, path: str, body: object, key: str | None
    ) -> dict[str, Any]:
        """Send or queue one write under the session's name, and return the outcome."""
        from agentbus.outbox import forward

        outbox = self._connections.outbox()
        # If PostgreSQL is down, the write goes under the name that the outbox was opened with.
        with suppress(AgentBusError):
            outbox.session.caller.agent = (await asyncio.to_thread(connection.bus)).agent
        request = json_request(method, path, body, key)
        return await forward.call(self._running_sender(), request, local_source(outbox.session))

    async def resume(self) -> None:
        """Start replaying if an earlier session has left writes in the outbox."""
        with suppress(AgentBusError):
            outbox = self._connections.outbox()
            if (
                outbox.session.settings.get(settings.UPSTREAM)
                and views.open_counts(outbox.session.store).pending
            ):
                self._running_sender()

    async def close(self) -> None:
        if self._sender and self._replaying:
            self._replaying.cancel()
            await asyncio.wait([self._replaying])
            await self._sender.close()

    def _running_sender(self) -> Sender:
        """Return the sender. The first call creates it and starts the replay."""
        from agentbus.outbox.sender import Sender
        from agentbus.relay.replayer import Replayer

        if self._sender is None:
            self._sender = Sender(self._connections.outbox().session)
            self._replaying = asyncio.create_task(Replayer(self._sender, None).run())
        return self._sender
