"""Run the shell commands that users configure: handlers, worktree set-up and merge checks."""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from collections.abc import Mapping
from typing import IO

from agentbus.errors import InputError
from agentbus.record import Record
from agentbus.system.command_guard import CommandGuard
from agentbus.system.process_tree import ProcessTree, describe

OUTPUT_TAIL_BYTES = 16_000


class Outcome(Record):
    """An outcome says whether a shell command passed, and holds the end of its output."""

    failure: str | None
    """This says how the command failed, such as "exited 1". It is None if the command passed."""
    output: str
    timed_out: bool = False


def run(
    command: str,
    *,
    env: Mapping[str, str],
    timeout: float | None,
    cwd: str | None = None,
    stdin: bytes = b"",
    capture: bool = True,
    guard: CommandGuard | None = None,
) -> Outcome:
    """Run a shell command, and return its outcome.

    The command and its descendants are stopped at the timeout, or if this process ends. Without
    `capture`, the output goes to this process's own streams.
    """
    # These are files, because a background child that kept a pipe open would make us hang.
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as output:
        given.write(stdin)
        given.seek(0)
        sink = output if capture else None
        streams = {"stdin": given, "stdout": sink, "stderr": sink}
        env = {**env, **guard.env} if guard else env
        with ProcessTree(["/bin/sh", "-c", command], cwd=cwd, env=env, **streams) as tree:
            if guard:
                guard.watch(tree.pid)
            status = tree.wait(timeout)
        failure = f"ran past its limit of {timeout:g}s" if status is None else describe(status)
        return Outcome(failure=failure, output=tail(output), timed_out=status is None)


def require_runnable(command: str) -> None:
    """Raise InputError if a command is empty or starts with a program that cannot be run.

    This catches a typing mistake before the command fails on every input.
    """
    if not command.strip():
        raise InputError("the command is empty", "Give a shell command.")
    if program := _unrunnable(command):
        raise InputError(
            f"{program} is not a command that can be run",
            "Check its path, and that it is executable.",
        )


def missing_from_path(command: str, outcome: Outcome) -> str | None:
    """Return the program that is missing from PATH, if that is why a command failed, or None."""
    program = _unrunnable(command) if outcome.failure == describe(127) else None
    return None if program is None or "/" in program else program


def _unrunnable(command: str) -> str | None:
    """Return a command's first word if it is a plain name that the shell cannot run, or None.

    The shell itself is asked, because `shutil.which` does not know its builtins and keywords.
    """
    program = re.match(r"\s*([\w./-]+)(?=\s*$|\s+[^\s(])", command)
    probe = 'found=$(command -v -- "$1") && case $found in */*) test -x "$found";; esac'
    if program and subprocess.call(["/bin/sh", "-c", probe, "sh", program[1]]) != 0:
        return program[1]
    return None


def tail(output: IO[bytes]) -> str:
    """Return the end of a file that holds a command's output."""
    size = output.seek(0, os.SEEK_END)
    output.seek(max(0, size - OUTPUT_TAIL_BYTES))
    text = output.read().decode(errors="replace")
    return f"[earlier output left out]\n{text}" if size > OUTPUT_TAIL_BYTES else text
