"""Stop a command once this process may no longer run it, even if this process is frozen.

A thread tells a second process that the command may go on. That process runs this module as a
script, and stops the command when it hears no more.
"""

from __future__ import annotations

import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from agentbus.system.process_tree import GRACE_SECONDS, started_at

_TICK_SECONDS = 0.1
_VARIABLE = "AGENTBUS_COMMAND_GUARD"
_GO_ON, _FINISHED, _STOPPING = b".", b"!", b"x"


class CommandGuard:
    """A guard stops a command when `may_run` is false, or has not been asked for `seconds`."""

    def __init__(self, may_run: Callable[[], bool], seconds: float, *, needed: bool) -> None:
        """Start the guard's process. A guard that is not `needed` starts and stops nothing."""
        self._may_run = may_run
        self._over = threading.Event()
        self._thread: threading.Thread | None = None
        self.has_stopped_it = False
        """After the `with` block, this says whether the guard has stopped the command."""
        self._process = _start(seconds) if needed else None
        self.env = {_VARIABLE: str(self._process.pid)} if self._process else {}
        """Give these to the command, so that the guard finds it if we freeze before `watch`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process is None:
            return
        self._over.set()
        if self._thread:
            self._thread.join()
        self._tell(_FINISHED)
        assert self._process.stdout
        with self._process:
            # The guard says so before it sends a signal, so there is no need to wait for more.
            if select.select([self._process.stdout], [], [], 0)[0]:
                self.has_stopped_it = self._process.stdout.read(1) == _STOPPING
            if not self.has_stopped_it:
                self._process.kill()

    def watch(self, pid: int) -> None:
        """Guard this command, with its descendants and any process group that it leads."""
        if self._process:
            self._tell(b"%d\n" % pid)
            self._thread = threading.Thread(target=self._reassure, daemon=True)
            self._thread.start()

    def _reassure(self) -> None:
        while not self._over.wait(_TICK_SECONDS):
            if not self._may_run():
                self._tell(_STOPPING)
                return
            self._tell(_GO_ON)

    def _tell(self, data: bytes) -> None:
        assert self._process and self._process.stdin
        with suppress(BrokenPipeError):
            self._process.stdin.write(data)


def _start(seconds: float) -> subprocess.Popen[bytes]:
    # It gets a process session of its own, so that a signal to our group does not freeze it too.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(seconds)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        cwd="/",
        start_new_session=True,
    )


def _guard(seconds: float) -> None:
    with open(0, "rb", buffering=0) as pipe:
        pid, heard = None, _STOPPING
        while pid is None:
            if not select.select([pipe], [], [], seconds)[0]:
                pid = _marked_command()
            elif (line := pipe.readline().strip()).isdigit():
                pid, heard = int(line), _GO_ON
            else:
                return
        while heard == _GO_ON:
            heard = pipe.read(1) if select.select([pipe], [], [], seconds)[0] else _STOPPING
        # A command that has ended by itself has a result, which must count.
        if heard != _FINISHED and started_at(pid) is not None:
            with suppress(BrokenPipeError):
                os.write(1, _STOPPING)
            _stop(pid)


def _marked_command() -> int | None:
    """Return the child of our parent whose environment names this guard, if there is one yet."""
    import psutil

    for each in psutil.Process(os.getppid()).children():
        with suppress(psutil.Error):
            if each.environ().get(_VARIABLE) == str(os.getpid()):
                return each.pid
    return None


def _stop(pid: int) -> None:
    """Send SIGTERM to the command's processes, and SIGKILL to those that outlast the grace."""
    import psutil

    found: set[psutil.Process] = set()
    with suppress(psutil.Error):
        found.add(psutil.Process(pid))

    def running() -> set[psutil.Process]:
        for each in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                if os.getpgid(each.pid) == pid:
                    found.add(each)
        alive = set()
        for each in list(found):
            with suppress(psutil.Error):
                if each.is_running() and each.status() != psutil.STATUS_ZOMBIE:
                    alive |= {each, *each.children(recursive=True)}
        found.update(alive)
        return alive

    def send(*numbers: int) -> None:
        for each in running():
            for number in numbers:
                with suppress(psutil.Error):
                    each.send_signal(number)

    send(signal.SIGTERM, signal.SIGCONT)
    deadline = time.monotonic() + GRACE_SECONDS
    while running() and time.monotonic() < deadline:
        time.sleep(0.05)
    send(signal.SIGSTOP)  # A stopped process cannot start another that the kill would miss.
    send(signal.SIGKILL)


if __name__ == "__main__":
    _guard(float(sys.argv[1]))
