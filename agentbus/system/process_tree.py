"""A child process and all that it starts, which ends when we do, however we end."""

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

# Told the group, it waits for a word from us. If the pipe closes first, we have been killed.
# If that is before we could tell it, it looks for its own name in processes' environments.
_GUARD_VARIABLE = "AGENTBUS_GUARD"
_GUARD_SCRIPT = (
    'read group || exec "$@" "$0"; ! read word && kill -s STOP -- "-$group" && '
    '{ "$@" "$group"; kill -s KILL -- "-$group"; }'
)


class ProcessTree:
    """In a session of its own. Leaving the `with` block stops it, unless it has exited."""

    def __init__(
        self, argv: Sequence[str], env: Mapping[str, str] = os.environ, **options: Any
    ) -> None:
        name = f"agentbus-guard-{os.urandom(8).hex()}"
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD_SCRIPT, name, sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            cwd="/",
            start_new_session=True,
        )
        try:
            marked = {**env, _GUARD_VARIABLE: name}
            self._process = subprocess.Popen(argv, env=marked, start_new_session=True, **options)
        except BaseException:
            self._guard.communicate()
            raise
        self.pid = self._process.pid
        self.stdin, self.stdout = self._process.stdin, self._process.stdout
        assert self._guard.stdin
        self._guard.stdin.write(b"%d\n" % self.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process.returncode is None:
            self.stop()
        self._guard.communicate(b"done\n")

    def wait(self, timeout: float | None) -> int | None:
        """The exit status, or None if it still runs."""
        with suppress(subprocess.TimeoutExpired):
            return self._process.wait(timeout)
        return None

    def signal(self, number: int) -> None:
        _signal(self.pid, _detached_descendants(self.pid), number)

    def stop(self) -> None:
        """Ask, then insist. After an exit, this ends what it left running."""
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
    """How it failed, if it did."""
    if status == 0:
        return None
    return f"exited {status}" if status > 0 else f"was killed by signal {-status}"


def started_at(pid: int) -> float | None:
    """With its id, this names one process for good. None if there is no such process."""
    import psutil

    with suppress(psutil.Error, OverflowError, ValueError):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            # Since boot: on Linux both times move when the clock is set.
            return process.create_time() - psutil.boot_time()
    return None


def _detached_descendants(leader: int) -> list[Process]:
    """Descendants that have left its group, as the shells of many coding agents do."""
    import psutil

    found = []
    with suppress(psutil.Error):
        for each in psutil.Process(leader).children(recursive=True):
            with suppress(OSError):
                if os.getpgid(each.pid) != leader:
                    found.append(each)
    return found


def _any_runs(group: int, detached: list[Process]) -> bool:
    """A signal would also reach the dead, which some containers are slow to reap."""
    import psutil

    for each in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            ours = os.getpgid(each.pid) == group or each in detached
            if ours and each.status() != psutil.STATUS_ZOMBIE:
                return True
    return False


def _signal(group: int, detached: list[Process], number: int) -> bool:
    """Whether anybody was there to receive it."""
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
    import psutil

    groups = set()
    for each in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            if each.environ().get(_GUARD_VARIABLE) == name:
                groups.add(os.getpgid(each.pid))
    return groups


if __name__ == "__main__":
    group_or_name = sys.argv[1]
    for group in (
        {int(group_or_name)} if group_or_name.isdecimal() else _groups_marked(group_or_name)
    ):
        _signal(group, _detached_descendants(group), signal.SIGKILL)
