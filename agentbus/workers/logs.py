"""A task's output: one file on the host that ran it, with a line of ours around each attempt."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.files import PRIVATE
from agentbus.tasks import records, states, supervisors

_FOLLOW_SECONDS = 0.1
_LONGEST_LINE = 1 << 16


def path_of(session: Session, task: str) -> str:
    return os.path.join(session.workspace.logs, f"{task}.log")


def appending(session: Session, task: str) -> BinaryIO:
    os.makedirs(session.workspace.logs, exist_ok=True)
    flags = os.O_RDWR | os.O_APPEND | os.O_CREAT
    return open(os.open(path_of(session, task), flags, PRIVATE), "ab", buffering=0)


def remark(session: Session, task: str, text: str) -> None:
    with suppress(OSError), appending(session, task) as log:
        size = log.seek(0, os.SEEK_END)
        unfinished = size and os.pread(log.fileno(), 1, size - 1) != b"\n"
        line = f"[agentbus {iso(session.clock.now_ms())}] {text}\n"
        log.write(b"\n" * unfinished + line.encode(errors="replace"))


def lines(session: Session, name: str | None, *, follow: bool) -> Iterator[str]:
    """With `follow`, until the task is no longer waiting for a command or running one."""
    task = records.load(session, name).name

    def may_grow() -> bool:
        state = records.load(session, task).state
        waiting = state in (states.QUEUED, *states.WORKERS_TURN)
        return waiting or supervisors.of_task(session.store, task) is not None

    def read() -> Iterator[str]:
        position = 0
        while True:
            more = follow and may_grow()
            with suppress(FileNotFoundError), open(path_of(session, task), "rb") as log:
                log.seek(position)
                while line := log.readline(_LONGEST_LINE):
                    if more and len(line) < _LONGEST_LINE and not line.endswith(b"\n"):
                        break
                    position += len(line)
                    yield line.decode(errors="replace").rstrip("\r\n")
            if not more:
                return
            time.sleep(_FOLLOW_SECONDS)

    return read()
