"""Join a store's locks and waits, which outlast a round trip and so share dedicated connections."""

from __future__ import annotations

from collections.abc import Callable

from agentbus.store import postgres_waits
from agentbus.store.base import T
from agentbus.store.postgres_dedicated import DedicatedConnections
from agentbus.store.postgres_locks import Locks
from agentbus.store.postgres_pool import Server
from agentbus.store.postgres_waits import channels

__all__ = ["SessionConnection", "channels"]


class SessionConnection:
    """This holds one store's dedicated connections. Each opens on first use."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._connections = DedicatedConnections(server)
        self._locks = Locks(server, self._connections)
        self.lock = self._locks.hold

    def wait(self, address: str, probe: Callable[[float], T], timeout: float | None) -> T:
        return postgres_waits.wait(self._server, self._connections, address, probe, timeout)

    def close(self) -> None:
        self._locks.close()
        self._connections.close()
