"""Wake the processes on this host that wait for messages.

Each waiter has a named pipe, to which writers send a byte after they commit. That is only a hint.
Waiters also poll, because a program that writes with plain SQL wakes nobody.
"""

from __future__ import annotations

import errno
import os
import select
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress

from agentbus.store.base import EVERYTHING, T
from agentbus.system.files import PRIVATE

FIRST_POLL_SECONDS = 0.2
SLOWEST_POLL_SECONDS = 2.0


def poll_intervals() -> Iterator[float]:
    """Yield the seconds between a waiter's polls, which grow up to a limit."""
    interval = FIRST_POLL_SECONDS
    while True:
        yield interval
        interval = min(interval * 1.5, SLOWEST_POLL_SECONDS)


class Wakeups:
    """This class implements `notify` and `wait` for the SQLite store.

    Each address has its own folder of pipes, so waiters on other addresses do not slow a send.
    """

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._pipes: dict[str, _Pipe] = {}

    def notify(self, addresses: Collection[str | None]) -> None:
        """Wake the waiters on these addresses and on `EVERYTHING`. None wakes all waiters."""
        if None in addresses:
            folders = _entries(self._folder)
        else:
            folders = [self._folder_of(each) for each in (*addresses, EVERYTHING) if each]
        for folder in folders:
            for path in _entries(folder):
                _wake(path)

    def wait(self, address: str, probe: Callable[[], T], timeout: float | None) -> T:
        """Implement `Store.wait`, sleeping on the address's pipe between calls of `probe`."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        # The pipe is opened before the first probe, so that no commit in between is missed.
        pipe = self._pipes.get(address) or self._open_pipe(address)
        intervals = poll_intervals()
        while not (found := probe()) and (left := deadline - time.monotonic()) > 0:
            (pipe.wait if pipe else time.sleep)(min(next(intervals), left))
        return found

    def close(self) -> None:
        while self._pipes:
            self._pipes.popitem()[1].close()

    def _open_pipe(self, address: str) -> _Pipe | None:
        with suppress(OSError):  # Without named pipes, polling still works.
            self._pipes[address] = _Pipe(self._folder_of(address))
        return self._pipes.get(address)

    def _folder_of(self, address: str) -> str:
        # Addresses that share a long prefix share a folder, which at worst causes an extra wake-up.
        return f"{self._folder}/{address.encode().hex()[:200]}"


class _Pipe:
    """This is the named pipe of one waiter."""

    def __init__(self, folder: str) -> None:
        name = f"{os.getpid()}-{os.urandom(4).hex()}"
        self._path = os.path.join(folder, name)
        # Writers remove a pipe that nobody reads, so it is opened under a name that they skip.
        hidden = os.path.join(folder, f".{name}")
        os.makedirs(folder, exist_ok=True)
        os.mkfifo(hidden, PRIVATE)
        self._descriptor = os.open(hidden, os.O_RDWR | os.O_NONBLOCK)
        os.rename(hidden, self._path)
        self._poll = select.poll()
        self._poll.register(self._descriptor, select.POLLIN)

    def wait(self, seconds: float) -> None:
        if self._poll.poll(seconds * 1000):
            with suppress(BlockingIOError):
                os.read(self._descriptor, 65536)

    def close(self) -> None:
        os.close(self._descriptor)
        with suppress(OSError):
            os.unlink(self._path)


def _entries(folder: str) -> list[str]:
    if not os.access(folder, os.F_OK):  # This usual case is cheaper to test than to catch.
        return []
    try:
        return [f"{folder}/{name}" for name in os.listdir(folder) if name[0] != "."]
    except OSError:
        return []


def _wake(path: str) -> None:
    """Write a byte to a waiter's pipe, or remove the pipe if nobody reads it."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError as error:
        if error.errno == errno.ENXIO:  # The waiter has died.
            with suppress(OSError):
                os.unlink(path)
        return
    with suppress(OSError):  # A full pipe wakes its reader anyway.
        os.write(descriptor, b".")
    os.close(descriptor)
