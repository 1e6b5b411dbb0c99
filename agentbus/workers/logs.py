"""Write and read the output of a task's command, on the host that ran it.

A task's log has a line of ours before and after each attempt. A coding client also has a raw log,
which holds nothing but the client's own bytes.
"""

from __future__ import annotations

import os
import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.system.files import PRIVATE
from agentbus.tasks import states, supervisor_rows, task_rows
from agentbus.tasks.states import TaskState

_FOLLOW_SECONDS = 0.1
_COLOURS = re.compile("\x1b\\[[0-9;]*[mK]")
_LONGEST_LINE = 1 << 16


def path_of(session: Session, task: str, *, raw: bool = False) -> str:
    """Return the path of the task's log, or of its raw log."""
    return os.path.join(session.workspace.logs, f"{task}.{'raw' if raw else 'log'}")


def appending(session: Session, task: str, *, raw: bool = False) -> BinaryIO:
    """Open the task's log for appending, and create it if need be."""
    os.makedirs(session.workspace.logs, exist_ok=True)
    flags = os.O_RDWR | os.O_APPEND | os.O_CREAT
    return open(os.open(path_of(session, task, raw=raw), flags, PRIVATE), "ab", buffering=0)


def remark(session: Session, task: str, text: str) -> None:
    """Add a line of our own to the task's log. A failure to write is ignored."""
    with suppress(OSError), appending(session, task) as log:
        size = log.seek(0, os.SEEK_END)
        unfinished = size and os.pread(log.fileno(), 1, size - 1) != b"\n"
        line = f"[agentbus {iso(session.clock.now_ms())}] {text}\n"
        log.write(b"\n" * unfinished + line.encode(errors="replace"))


def without_colours(line: str) -> str:
    """Return a line of a log without the codes that colour it on a terminal."""
    return _COLOURS.sub("", line)


def end(session: Session, name: str, size: int) -> tuple[bytes, bool]:
    """Return the last `size` bytes of the task's log, and whether more comes before them."""
    path = path_of(session, task_rows.load(session, name).name)
    with suppress(FileNotFoundError), open(path, "rb") as log:
        start = log.seek(max(0, log.seek(0, os.SEEK_END) - size))
        return log.read(size), start > 0
    return b"", False


def lines(session: Session, name: str | None, *, follow: bool, raw: bool) -> Iterator[bytes]:
    """Return the lines of the task's log.

    With `follow`, go on for as long as the task waits for a command or is running one.
    """
    task = task_rows.load(session, name).name

    def may_grow() -> bool:
        state = task_rows.load(session, task).state
        waiting = state in (TaskState.QUEUED, *states.WITH_WORKER)
        return waiting or supervisor_rows.of_task(session.store, task) is not None

    def has_raw_log(more: bool) -> bool:
        """Return whether a raw log exists or may come. A plain command has only the log."""
        if os.path.exists(path_of(session, task, raw=True)):
            return True
        supervisor = supervisor_rows.of_task(session.store, task)
        return more and (supervisor is None or supervisor.client is not None)

    def read() -> Iterator[bytes]:
        positions: Counter[str] = Counter()
        while True:
            more = follow and may_grow()
            path = path_of(session, task, raw=raw and has_raw_log(more))
            with suppress(FileNotFoundError), open(path, "rb") as log:
                log.seek(positions[path])
                while line := log.readline(-1 if raw else _LONGEST_LINE):
                    if more and (raw or len(line) < _LONGEST_LINE) and not line.endswith(b"\n"):
                        break
                    positions[path] += len(line)
                    yield line
            if not more:
                return
            time.sleep(_FOLLOW_SECONDS)

    return read()
