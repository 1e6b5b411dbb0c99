"""Check the user's command, and find its program. No shell ever sees a task's text."""

from __future__ import annotations

import errno
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from agentbus import validate
from agentbus.errors import CommandFailedError, InputError
from agentbus.system import arguments, process_tree

# Linux refuses to start a program with any one argument or variable of 128 KiB.
MAX_INLINE_BYTES = 120_000


def words(command: Sequence[str]) -> list[str]:
    """Return the command as a list of valid words."""
    if isinstance(command, str) or not command:
        raise InputError(
            "no command is given",
            "Name a client with --client, or put a command last, after two dashes: -- ./agent.sh. "
            "In Python, pass a list of words.",
        )
    return [validate.text(os.fspath(word), "command") for word in command]


def checked(command: Sequence[str], *folders: str | None) -> list[str]:
    """Return the command's words, or refuse a command that would fail on task after task.

    A program that is given by its path may be in one of `folders`.
    """
    argv = words(command)
    arguments.refuse_as_code(argv, "{description}", 'write "$AGENTBUS_DESCRIPTION"')
    return runnable(argv, *folders)


def takes_text(argv: Sequence[str]) -> bool:
    """Return whether an argument passes the task's text on, so that stdin need not."""
    return any(re.search(r"\{(prompt|description)(_file)?\}", word) for word in argv)


def runnable(command: Sequence[str], *folders: str | None) -> list[str]:
    """Return the command's words, or say why its program could not be started."""
    argv = words(command)
    path = program(argv[0], *folders)
    if path is None:
        raise InputError(
            f"{argv[0]} is not a command that can be run",
            "Check its path, and that it is executable. Give its arguments as separate words.",
        )
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(256)
        # A shell would run a script that has no #! line, but exec does not.
        if not head.startswith(b"#!") and b"\0" not in head:
            raise InputError(
                f"{argv[0]} does not start with #!",
                f"Make #!/bin/sh its very first bytes, or name its interpreter: -- sh {argv[0]}",
            )
        named = re.match(rb"#! *(/[^ \t\n]*)", head)
        if named and not os.path.exists(named[1]):
            raise InputError(
                f"{argv[0]} needs {os.fsdecode(named[1])!r}, which does not exist",
                "Correct its #! line, and save it with LF line endings.",
            )
    return argv


def not_started(name: str, error: OSError) -> InputError:
    """Return the error for a program that the system has refused to start."""
    too_long = "the text is too long for an argument; use {description_file} or {prompt_file}"
    cause = too_long if error.errno == errno.E2BIG else error.strerror
    return InputError(f"{name} could not be started: {cause}")


def require_passed(status: int, what: str, hint: str, **details: Any) -> None:
    """Raise an error unless the status is 0. Its exit code is the command's, as in a shell."""
    if status != 0:
        error = CommandFailedError(f"{what} {process_tree.describe(status)}", hint, **details)
        error.exit_code = status if status > 0 else 128 - status
        raise error


def program(name: str, *folders: str | None) -> str | None:
    """Return the absolute path of a program, or None if it cannot be found.

    A relative path is tried in each of `folders`, and then in the current folder. So a script need
    not be committed.
    """
    places = [os.path.join(each, name) for each in folders if each and os.sep in name]
    found = next(filter(None, map(shutil.which, [*places, name])), None)
    return found and os.path.abspath(found)
