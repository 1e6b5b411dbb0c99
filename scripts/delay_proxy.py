"""A TCP proxy that puts a slow link between clients and the server of `scripts.postgres`.

    with postgres.running() as server, delay_proxy.running(server, round_trip_ms=20) as proxy:
        psycopg.connect(proxy.uri)

The proxy is a process of its own, so it takes no time from the interpreter that is measured.
"""

from __future__ import annotations

import asyncio
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO, cast

if TYPE_CHECKING:
    from scripts.postgres import Postgres

_HEADER_SIZE = 5  # A message starts with its type and its length, which leaves out the type.
_UNSOLICITED = b"ANS"  # The server may send a notification, a notice or a setting at any time.
_ENCRYPTION_REQUESTS = (b"\0\0\0\x08\x04\xd2\x16\x2f", b"\0\0\0\x08\x04\xd2\x16\x30")
_TERMINATE = b"X\0\0\0\x04"


class Proxy:
    """Clients connect to `uri`, or to `port` on the loopback address."""

    def __init__(self, control: TextIO) -> None:
        self._control = control
        self._lock = threading.Lock()
        self.port = self._ask("port")
        self.uri = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"

    def round_trips(self) -> int:
        """Return the number of round trips so far, over all connections.

        A client starts one when it first sends, and whenever it sends after an answer. Its
        goodbye is not one, because it waits for nothing. Neither is TCP's own handshake.
        """
        return self._ask("round_trips")

    def black_hole(self) -> int:
        """Pass nothing more on the present connections, and return how many there are.

        Neither end learns that the other has closed. New connections work.
        """
        return self._ask("black_hole")

    def _ask(self, command: str) -> int:
        with self._lock:
            print(command, file=self._control, flush=True)
            return int(self._control.readline())


@contextmanager
def running(server: Postgres, round_trip_ms: float = 0) -> Iterator[Proxy]:
    """Start a proxy that adds half of the delay in each direction, and end it afterwards.

    It also ends if this process is killed. It outlives a restart of the server.
    """
    ours, theirs = socket.socketpair()
    with ours, ours.makefile("rw") as control:
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-I", __file__, server.socket, str(round_trip_ms)],
                stdin=theirs.fileno(),
                start_new_session=True,
            )
        try:
            yield Proxy(control)
        finally:
            process.kill()
            process.wait()


class _Conversation:
    """This follows one connection's messages far enough to tell where a round trip starts."""

    def __init__(self) -> None:
        self._answered = True
        self._asked_for_encryption = False
        self._header = b""
        self._body_left = 0

    def starts_round_trip(self, sent: bytes) -> bool:
        starts, self._answered = self._answered and sent != _TERMINATE, False
        self._asked_for_encryption = sent in _ENCRYPTION_REQUESTS
        return starts

    def client_receives(self, data: bytes) -> None:
        if self._asked_for_encryption:  # The refusal is one byte without a length.
            self._asked_for_encryption, self._answered = False, True
            return
        data, at = self._header + data, self._body_left
        while at + _HEADER_SIZE <= len(data):
            self._answered |= data[at] not in _UNSOLICITED
            at += 1 + int.from_bytes(data[at + 1 : at + _HEADER_SIZE])
        self._header, self._body_left = data[at:], max(0, at - len(data))


class _End(asyncio.Protocol):
    """This is one of a link's two sockets. What it reads, the other one writes after the delay."""

    other: _End

    def __init__(self, delay: float) -> None:
        self.on_read: Callable[[bytes], None] = lambda data: None
        self.on_write: Callable[[bytes], None] = lambda data: None
        self.on_close: Callable[[], None] = lambda: None
        self.is_cut = False
        self._delay = delay
        self._in_flight: deque[bytes] = deque()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.pause_reading()  # The other end may not be connected yet.

    def data_received(self, data: bytes) -> None:
        self.on_read(data)
        self.other.write_later(data)

    def connection_lost(self, error: Exception | None) -> None:
        self.on_close()
        self.other.write_later(b"")

    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()

    def write_later(self, data: bytes) -> None:
        """Write `data` after the delay. Empty data closes the socket."""
        self._in_flight.append(data)
        if self._delay:
            asyncio.get_running_loop().call_later(self._delay, self._write_oldest)
        else:
            self._write_oldest()

    def _write_oldest(self) -> None:
        data = self._in_flight.popleft()
        if self.is_cut or self.transport.is_closing():
            return
        if data:
            self.on_write(data)
            self.transport.write(data)
        else:
            self.transport.close()


class _Forwarder:
    """This is the proxy's own process. It links each client to the server."""

    def __init__(self, server_socket: str, round_trip_ms: float) -> None:
        self._server_socket = server_socket
        self._delay = round_trip_ms / 2000
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self._listener.setblocking(False)
        self._clients: set[_End] = set()
        self._round_trips = 0

    async def serve(self, control: socket.socket) -> None:
        """Forward connections, and answer the commands of `Proxy` until it has gone."""
        commands: dict[bytes, Callable[[], int]] = {
            b"port": lambda: self._listener.getsockname()[1],
            b"round_trips": lambda: self._round_trips,
            b"black_hole": self._black_hole,
        }
        reader, writer = await asyncio.open_connection(sock=control)
        async with asyncio.TaskGroup() as tasks:
            accepting = tasks.create_task(self._accept())
            async for line in reader:
                writer.write(b"%d\n" % commands[line.strip()]())
            accepting.cancel()

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            to_client, _ = await loop.sock_accept(self._listener)
            to_server = socket.socket(socket.AF_UNIX)
            try:
                to_server.connect(self._server_socket)
            except OSError:  # The server is down.
                to_server.close()
                to_client.close()
            else:
                await self._link(to_client, to_server)

    async def _link(self, to_client: socket.socket, to_server: socket.socket) -> None:
        client, server, conversation = _End(self._delay), _End(self._delay), _Conversation()
        client.other, server.other = server, client

        def count(sent: bytes) -> None:
            self._round_trips += conversation.starts_round_trip(sent)

        client.on_read, client.on_write = count, conversation.client_receives
        client.on_close = lambda: self._clients.discard(client)
        self._clients.add(client)
        to_client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        loop = asyncio.get_running_loop()
        await loop.create_connection(lambda: server, sock=to_server)
        await loop.create_connection(lambda: client, sock=to_client)
        for end in (client, server):
            end.transport.resume_reading()

    def _black_hole(self) -> int:
        for client in self._clients:
            client.is_cut = client.other.is_cut = True
        return len(self._clients)


if __name__ == "__main__":
    forwarder = _Forwarder(sys.argv[1], float(sys.argv[2]))
    asyncio.run(forwarder.serve(socket.socket(fileno=sys.stdin.fileno())))
