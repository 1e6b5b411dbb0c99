"""Run a command so that it and its descendants are stopped when this process ends.

That holds even if this process is killed, because a small shell process, the "guard", watches it
through a pipe. The watchdog runs this module as a script to kill the descendants.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from psutil import Process

GRACE_SECONDS = 2.0

# The watchdog reads the command's process group from the pipe, and then waits for the word "done".
# If the pipe closes before that word, we have been killed, so the watchdog freezes and kills the
# group. If the pipe closes before the group is sent, the watchdog finds the command by its own
# name, which is in the command's environment under this variable.
_WATCHDOG_VARIABLE = "AGENTBUS_GUARD"
_WATCHDOG_SCRIPT = (
    'read group || exec "$@" "$0"; ! read word && kill -s STOP -- "-$group" && '
    '{ "$@" "$group"; kill -s KILL -- "-$group"; }'
)


class ProcessTree:
    """A process tree is a command and its descendants, running in a new process session.

    Leaving the `with` block stops the tree, unless the command has been seen to exit.
    """

    def __init__(
        self, argv: Sequence[str], env: Mapping[str, str] = os.environ, **options: Any
    ) -> None:
        """Start the watchdog and then the command. `options` are passed to `subprocess.Popen`."""
        name = f"agentbus-guard-{os.urandom(8).hex()}"
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG_SCRIPT, name, sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            cwd="/",
            start_new_session=True,
        )
        try:
            marked = {**env, _WATCHDOG_VARIABLE: name}
            self._process = subprocess.Popen(argv, env=marked, start_new_session=True, **options)
        except BaseException:
            self._watchdog.communicate()
            raise
        self.pid = self._process.pid
        self.stdin, self.stdout = self._process.stdin, self._process.stdout
        assert self._watchdog.stdin
        self._watchdog.stdin.write(b"%d\n" % self.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process.returncode is None:
            self.stop()
        self._watchdog.communicate(b"done\n")

    def wait(self, timeout: float | None) -> int | None:
        """Return the command's exit status, or None if it still runs after `timeout` seconds."""
        with suppress(subprocess.TimeoutExpired):
            return self._process.wait(timeout)
        return None

    def signal(self, number: int) -> None:
        """Send a signal to the command's process group, and to descendants that have left it."""
        _signal(self.pid, _detached_descendants(self.pid), number)

    def stop(self) -> None:
        """Send SIGTERM to the tree, and SIGKILL to whatever still runs after `GRACE_SECONDS`.

        If the command has already exited, this stops the processes that it left in its group.
        """
        exited = self._process.returncode is not None
        detached = [] if exited else _detached_descendants(self.pid)
        if not _signal(self.pid, detached, signal.SIGTERM):
            return
        _signal(self.pid, detached, signal.SIGCONT)
        deadline = time.monotonic() + GRACE_SECONDS
        while time.monotonic() < deadline:
            if self._process.poll() is not None and not _any_runs(self.pid, detached):
                return
            time.sleep(0.02)
        if self._process.returncode is None:
            detached += _detached_descendants(self.pid)
        _signal(self.pid, detached, signal.SIGKILL)
        self._process.wait()


def describe(status: int) -> str | None:
    """Describe a failing exit status, such as "exited 1". Return None for success."""
    if status == 0:
        return None
    return f"exited {status}" if status > 0 else f"was killed by signal {-status}"


def started_at(pid: int) -> float | None:
    """Return when a process started, in seconds since boot, or None if it is not running.

    Process ids are reused, but an id and a start time together identify one process.
    """
    import psutil

    with suppress(psutil.Error, OverflowError, ValueError):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            # On Linux, setting the clock changes both times, but not their difference.
            return process.create_time() - psutil.boot_time()
    return None


def _detached_descendants(leader: int) -> list[Process]:
    """Return the descendants that have left the leader's group, as many clients' shells do."""
    import psutil

    found = []
    with suppress(psutil.Error):
        for each in psutil.Process(leader).children(recursive=True):
            with suppress(OSError):
                if os.getpgid(each.pid) != leader:
                    found.append(each)
    return found


def _any_runs(group: int, detached: list[Process]) -> bool:
    """Return whether a process in the group or in `detached` is still running.

    Probing with a signal would also count zombies, which some containers are slow to reap.
    """
    import psutil

    for each in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            ours = os.getpgid(each.pid) == group or each in detached
            if ours and each.status() != psutil.STATUS_ZOMBIE:
                return True
    return False


def _signal(group: int, detached: list[Process], number: int) -> bool:
    """Signal a process group and the detached processes. Return whether any process got it."""
    received = False
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)
        received = True
    if detached:
        import psutil

        for each in detached:
            with suppress(psutil.Error):
                each.send_signal(number)
                received = True
    return received


def _groups_marked(name: str) -> set[int]:
    """Return the groups of the processes that have this watchdog's name in their environment."""
    import psutil

    groups = set()
    for each in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            if each.environ().get(_WATCHDOG_VARIABLE) == name:
                groups.add(os.getpgid(each.pid))
    return groups


if __name__ == "__main__":
    group_or_name = sys.argv[1]
    for group in (
        {int(group_or_name)} if group_or_name.isdecimal() else _groups_marked(group_or_name)
    ):
        _signal(group, _detached_descendants(group), signal.SIGKILL)
