"""Check names, text, counts and the values of settings before anything uses them.

Each check returns the value if it is valid, and otherwise raises InputError. The argument `what`
names the value in that error.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

from agentbus.errors import InputError

T = TypeVar("T")

MAX_LABEL = 256
MAX_TASK = 80
MAX_WORKER = 100
MAX_TEXT = 1_000_000
MAX_INTEGER = 2**63 - 1


def label(value: object, what: str) -> str:
    """Check a short, printable text, such as a message's id or type, or the key of a lease."""
    if isinstance(value, str) and 0 < len(value) <= MAX_LABEL and value.isprintable():
        return value
    raise InputError(
        f"{_excerpt(value)} is not a valid {what}",
        f"Use text of 1 to {MAX_LABEL} printable characters.",
    )


def agent(value: object) -> str:
    """Check an agent's name."""
    name = label(value, "agent name")
    if name[0] == "@" or name != name.strip():
        raise InputError(
            f"{name!r} is not a valid agent name",
            "Leave out the leading '@', which marks agentbus's own addresses, and outer spaces.",
        )
    return name


def task(value: object) -> str:
    """Check a task's name, which must be safe in a file name and in a git branch name."""
    return _file_and_ref_safe(value, "task name", MAX_TASK)


def worker(value: object) -> str:
    """Check a worker's name, which must be safe in a file name and in a git branch name."""
    return _file_and_ref_safe(value, "worker name", MAX_WORKER)


def _file_and_ref_safe(value: object, what: str, longest: int) -> str:
    if (
        isinstance(value, str)
        and len(value) <= longest
        and re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", value)
        and ".." not in value
        and not value.endswith((".", ".lock"))
    ):
        return value
    raise InputError(
        f"{_excerpt(value)} is not a valid {what}",
        f"Use up to {longest} letters, digits, '-', '_' and single dots, like fix-login. "
        "Start with a letter or digit, and do not end in '.' or '.lock'.",
    )


def text(value: object, what: str) -> str:
    """Check free text, such as a description or a reason."""
    if (
        isinstance(value, str)
        and len(value) <= MAX_TEXT
        and not re.search("[\0\ud800-\udfff]", value)
    ):
        return value
    raise InputError(
        f"the {what} is not valid text",
        f"Use UTF-8 without NUL, up to {MAX_TEXT:,} characters.",
    )


def count(value: object, what: str, least: int = 0) -> int:
    """Check a whole number that is at least `least` and fits in a database column."""
    if isinstance(value, int) and not isinstance(value, bool) and least <= value <= MAX_INTEGER:
        return value
    raise InputError(
        f"{_excerpt(value)} is not a valid {what}", f"Give a whole number, {least} or more."
    )


def command(value: object) -> str:
    """Check a setting that is a shell command."""
    if isinstance(value, str):
        return value
    raise InputError(f"{value!r} is not a command", 'Write it as one string, like "make test".')


def commit_message(value: object) -> str:
    """Check a setting that is the template of a commit message."""
    if isinstance(value, str) and value.strip() and "\0" not in value:
        fields = [each.partition("}") for each in value.split("{")[1:]]
        if all(name in ("summary", "task") for name, end, _ in fields if end):
            return value
    raise InputError(
        f"{value!r} is not a commit message",
        'Write it like "chore: {summary}". The only other placeholder is {task}.',
    )


def string(value: object) -> str:
    """Check a setting that may be any text."""
    if isinstance(value, str):
        return value
    raise InputError(f"{value!r} is not text", "Put it in quotes.")


def remote(value: object) -> str:
    """Check a setting that names a git remote, which git must not take for an option."""
    if string(value).startswith("-"):
        raise InputError(f"{value!r} is not a remote", 'Name it as git does, like "origin".')
    return string(value)


def is_branch_name(name: str) -> bool:
    """Return whether git can create a branch of this name.

    These are the rules of `git check-ref-format --branch`, and the limits of common file systems.
    git writes each part of the name as a file name, and adds ".lock" to the last.
    """
    encoded = name.encode(errors="replace")
    return (
        name not in ("HEAD", "@")
        and not re.search(r"[\0- \x7f~^:?*\[\\\ud800-\udfff]|\.\.|@\{|^-|\.\Z", name)
        and len(encoded) <= 800
        and all(
            0 < len(part) <= 250 and not part.startswith(b".") and not part.endswith(b".lock")
            for part in encoded.split(b"/")
        )
    )


def branch_prefix(value: object) -> str:
    """Check a setting that is put before a task's name to name its branch."""
    prefix = string(value)
    if is_branch_name(prefix + "x") and not prefix.startswith("refs/"):
        return prefix
    raise InputError(
        f"{_excerpt(value)} cannot begin a branch name", 'Write it like "feat/", "agent-" or "".'
    )


def folder(value: object) -> str:
    """Check a setting that names a folder."""
    path = string(value)
    if not path.isprintable():
        raise InputError(f"{_excerpt(value)} is not a folder", 'Write it like "../worktrees".')
    if os.path.expanduser(path).startswith("~"):
        raise InputError(f"{_excerpt(value)} names no user's home", 'Write it like "~/worktrees".')
    return path


def schema(value: object) -> str:
    """Check a setting that names a PostgreSQL schema, which must be safe to put into SQL."""
    if isinstance(value, str) and re.fullmatch("(?!pg_)[a-z_][a-z0-9_]{0,62}", value):
        return value
    raise InputError(
        f"{value!r} is not a schema name", "Use up to 63 of a-z, 0-9 and _, starting with a letter."
    )


def whole_number(value: object, least: int = 0) -> int:
    """Parse a setting that is a whole number of `least` or more, given as a number or as digits."""
    digits = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19
    return count(int(str(value)) if digits else value, "number", least=least)


def positive_number(value: object) -> int:
    """Parse a setting that is a whole number of 1 or more."""
    return whole_number(value, least=1)


def first_port(value: object) -> int:
    """Parse the start of a range that is handed out in blocks of ten ports."""
    port = positive_number(value)
    if port % 10 or not 1030 <= port <= 32000:
        raise InputError(
            f"{port} cannot be the first port", "Give a multiple of 10, from 1030 to 32000."
        )
    return port


def boolean(value: object) -> bool:
    """Parse a setting that is true, false, 1 or 0."""
    word = str(value).lower()
    if word not in ("true", "1", "false", "0"):
        raise InputError(f"{value!r} is not a boolean", "Write true or false.")
    return word in ("true", "1")


def one_of(*choices: str) -> Callable[[object], str]:
    """Return a parser that accepts only these words, in any letter case."""

    def parse(value: object) -> str:
        word = str(value).lower()
        if word not in choices:
            raise InputError(f"{value!r} is not a choice", f"Use one of: {', '.join(choices)}.")
        return word

    return parse


def or_off(parse: Callable[[Any], T]) -> Callable[[Any], T | None]:
    """Return a parser that gives None for "off", "", false or 0, and otherwise calls `parse`."""
    return lambda value: None if value in ("off", "", False) else parse(value)


def _excerpt(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."
