"""Carry a running command's output to its task's logs."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import IO

from agentbus.bus.session import Session
from agentbus.clients.reports import OutputReader
from agentbus.workers import logs

_CHUNK_BYTES = 1 << 20
_CHUNKS_A_LOOK = 32
_LONGEST_LINE = 64 << 20


class Output(ExitStack):
    """A plain command writes straight to its task's log, through `streams`."""

    def __init__(self, session: Session, task: str) -> None:
        super().__init__()
        self._log = self.enter_context(logs.appending(session, task))
        self.streams: dict[str, IO[bytes]] = {"stdout": self._log, "stderr": self._log}

    def look(self) -> int:
        """Process any new output, and return a number that changes while the command is active."""
        return os.fstat(self._log.fileno()).st_size

    def finish(self) -> None:
        """Process the rest of the output, once the command has ended."""


class ClientOutput(Output):
    """A client's bytes go to the raw log, and its reader turns them into the task's log."""

    def __init__(
        self, session: Session, task: str, reader: OutputReader, *, readable: bool
    ) -> None:
        """Open the files. Unless `readable`, the task's log gets the raw bytes instead."""
        super().__init__(session, task)
        self._reader, self._readable = reader, readable
        self._raw = self.enter_context(logs.appending(session, task, raw=True))
        # These are files, because a full pipe would stop the client whenever we are busy.
        self.streams = {name: self.enter_context(_new_file(session)) for name in self.streams}
        self._tails = [
            (_Tail(self.streams["stdout"]), reader.read_stdout),
            (_Tail(self.streams["stderr"]), reader.read_stderr),
        ]

    def look(self) -> int:
        for tail, read in self._tails:
            self._take(tail.whole_lines(), read)
        # Text that ends no line, such as a row of dots, is a sign of life too.
        sizes = (0 if self._reader.events else tail.position for tail, _ in self._tails)
        return self._reader.activity_count + sum(sizes)

    def finish(self) -> None:
        for tail, read in self._tails:
            while not tail.at_end():
                self._take(tail.whole_lines(), read)
            self._take(tail.rest(), read)
        self._write_account(self._reader.flush())

    def _take(self, data: bytes, read: Callable[[str], list[str]]) -> None:
        if not data:
            return
        for file in (self._raw,) if self._readable else (self._raw, self._log):
            with suppress(OSError):  # A full disk must not hide the client's report.
                file.write(data)
        lines = data.decode(errors="replace").removesuffix("\n").split("\n")
        self._write_account([told for line in lines for told in read(line.rstrip("\r"))])

    def _write_account(self, lines: list[str]) -> None:
        if self._readable and lines:
            with suppress(OSError):
                self._log.write("".join(f"{each}\n" for each in lines).encode(errors="replace"))


def _new_file(session: Session) -> IO[bytes]:
    return tempfile.TemporaryFile(dir=session.workspace.logs)


class _Tail:
    """A tail follows a file that another process writes."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor = file.fileno()
        self._unfinished = b""
        self.position = 0

    def at_end(self) -> bool:
        return self.position >= os.fstat(self._descriptor).st_size

    def whole_lines(self) -> bytes:
        chunks = [self._unfinished]
        while len(chunks) <= _CHUNKS_A_LOOK and not self.at_end():
            chunks.append(os.pread(self._descriptor, _CHUNK_BYTES, self.position))
            self.position += len(chunks[-1])
        data = b"".join(chunks)
        end = len(data) if len(data) > _LONGEST_LINE else data.rfind(b"\n") + 1
        self._unfinished = data[end:]
        return data[:end]

    def rest(self) -> bytes:
        data, self._unfinished = self._unfinished, b""
        return data
