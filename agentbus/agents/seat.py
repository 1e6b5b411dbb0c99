"""An MCP server's place on the bus: its name, its heartbeat, and its way to the hub."""

from __future__ import annotations

import asyncio
import threading
from collections import deque
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any

from agentbus import client_names, settings
from agentbus.agents.naming import identify_client
from agentbus.api import Bus
from agentbus.api.outbox import Outbox
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import AgentBusError
from agentbus.tasks import holding
from agentbus.tasks.identity import identify
from agentbus.workspace import Workspace

if TYPE_CHECKING:
    from agentbus.outbox.courier import Courier

_LOOK_SECONDS = 1.0


class Seat(ExitStack):
    """It opens the bus late: the server starts before the hook that says which session this is."""

    def __init__(self, folder: str | None, agent: str | None) -> None:
        super().__init__()
        self.client = client_names.client() or client_names.Process(0, 0, "", "")
        self.hub = _Hub(self)
        self._folder, self._agent = folder, agent
        self._lock = threading.RLock()
        self._bus: Bus | None = None
        self._outbox: Outbox | None = None
        self._warnings: deque[str] = deque(maxlen=5)

    def bus(self) -> Bus:
        with self._lock:
            if self._bus is None:
                session = self._new_session()
                identify_client(session, self.client, self._agent, None)
                bus = self.enter_context(Bus(session))
                try:
                    self.enter_context(bus.heartbeat())
                except AgentBusError as error:
                    session.warn(f"{error.message}. {error.hint}")
                self._bus = bus
            return self._bus

    def outbox(self) -> Outbox:
        with self._lock:
            if self._outbox is None:
                opened = Outbox.open(self._folder, self._agent, on_warning=self._warnings.append)
                self._outbox = self.enter_context(opened)
            return self._outbox

    def sit_down_soon(self, stop: threading.Event) -> None:
        """As soon as the name is known, so that the heartbeat does not wait for a first call."""
        while self._bus is None:
            with suppress(AgentBusError), closing(self._new_session()) as session:
                identify(session, self._agent)
                caller, bound = session.caller, client_names.bindings(session.workspace)
                if caller.named or caller.task or self.client.key in bound:
                    self.bus()
            if stop.wait(_LOOK_SECONDS):
                return

    def own_task(self, name: str | None) -> str:
        return holding.at_hand(self.bus()._session(), name).name

    def take_warnings(self) -> list[str]:
        return [self._warnings.popleft() for _ in range(len(self._warnings))]

    def _new_session(self) -> Session:
        return Session(Workspace.find(self._folder), Caller(), Clock(), self._warnings.append)


class _Hub:
    """Writes as the relay does, and replays while the server runs, so that no daemon is needed."""

    def __init__(self, seat: Seat) -> None:
        self._seat = seat
        self._courier: Courier | None = None
        self._replaying: asyncio.Task[Any] | None = None

    async def write(self, method: str, path: str, body: object, key: str | None) -> dict[str, Any]:
        from agentbus.outbox import live

        outbox = self._seat.outbox()
        with suppress(AgentBusError):  # with PostgreSQL down, the outbox has a name of its own
            outbox._session().caller.agent = (await asyncio.to_thread(self._seat.bus)).agent
        request = outbox._request(method, path, body, key)
        return await live.call(self._started(), request, outbox._source())

    async def resume(self) -> None:
        """What an earlier session has left in the queue."""
        with suppress(AgentBusError):
            outbox = self._seat.outbox()
            if outbox._session().settings.get(settings.UPSTREAM) and outbox._open_counts().pending:
                self._started()

    async def close(self) -> None:
        if self._courier and self._replaying:
            self._replaying.cancel()
            await asyncio.wait([self._replaying])
            await self._courier.close()

    def _started(self) -> Courier:
        from agentbus.relay.replayer import Replayer

        if self._courier is None:
            self._courier = self._seat.outbox()._courier(None)
            self._replaying = asyncio.create_task(Replayer(self._courier, None).run())
        return self._courier
