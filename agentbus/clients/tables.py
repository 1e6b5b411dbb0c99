"""Load a client's definition, and recognise a known client in a command line.

A client is defined by its table in builtin.toml, by a `[clients.NAME]` table in config.toml, or by
both.
"""

from __future__ import annotations

import os
import re
import shlex
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from itertools import groupby
from typing import Any

from agentbus.clients.adapter import Adapter
from agentbus.clients.claude import Claude
from agentbus.clients.codex import Codex
from agentbus.clients.gemini import Gemini
from agentbus.errors import InputError, suggestion
from agentbus.record import Record
from agentbus.settings import Settings

ADAPTERS: dict[str, Adapter] = {each.name: each for each in (Claude(), Codex(), Gemini())}
"""These clients have an adapter of their own, which is listed under the client's name."""

_TEXTS = ("like", "model")
_LISTS = ("command", "args", "allowed_tools", "model_args", "resume_args")
_LAUNCHERS = ("env", "exec", "timeout", "nice", "nohup", "npx", "bunx", "caffeinate", "stdbuf")


class Client(Record):
    """A client is a coding program's command line, together with the adapter that reads it."""

    name: str
    adapter: Adapter
    command: Sequence[str]
    args: Sequence[str] = ()
    allowed_tools: Sequence[str] = ()
    model: str = ""
    model_args: Sequence[str] = ()
    resume_args: Sequence[str] = ()
    from_table: bool = True
    """This is false for a known client in a command after `--`, which is run unchanged."""

    @property
    def options(self) -> list[str]:
        """Return the arguments that follow the command in every run."""
        return [*(self.model_args if self.model else ()), *self.args]

    @property
    def prints_events(self) -> bool:
        """Return whether the client prints JSON Lines when it is run with these arguments."""
        return self.adapter.prints_events([*self.command, *self.options])


def load(settings: Settings, name: str) -> Client:
    """Return the client with this name. Raise InputError if it is unknown or its table is wrong."""
    builtin = tomllib.loads((files(__package__) / "builtin.toml").read_text(encoding="utf-8"))
    configured = settings.clients()
    known = [*builtin, *(each for each in configured if each not in builtin)]
    if name not in known:
        raise InputError(
            f"there is no client {name!r}",
            f"{suggestion(name, known)}Name one of: {', '.join(known)}. "
            "A table [clients.NAME] in config.toml adds one.",
        )
    try:
        return _client(name, configured.get(name, {}), builtin)
    except InputError as error:
        where = f"[clients.{name}] in {settings.path}"
        raise InputError(f"{where}: {error.message}", error.hint, code="bad_setting") from None


def recognise(argv: Sequence[str]) -> Client | None:
    """Return the known client that a command starts, directly or through a launcher like `env`."""
    for name, adapter in ADAPTERS.items():
        if program_of(adapter, argv):
            return Client(name=name, adapter=adapter, command=argv, from_table=False)
    return None


def recognise_in_script(script: str) -> Client | None:
    """Return the known client that the last command of a shell script starts, if any."""
    words = shlex.shlex(script, posix=True, punctuation_chars=";&|\n")
    words.whitespace, words.whitespace_split = " \t", True
    command: list[str] = []
    with suppress(ValueError):
        for is_separator, group in groupby(words, lambda word: not word.strip(";&|\n")):
            command = command if is_separator else list(group)
        return recognise(["env", *command])
    return None


def program_of(adapter: Adapter, argv: Sequence[str]) -> Sequence[str]:
    """Return the words of `argv` up to and including the client's program.

    The result is empty if `argv` starts another program.
    """
    for at, word in enumerate(argv):
        program = os.path.basename(word)
        if program == adapter.name or re.sub(r"(?<=.)@.*", "", word) == adapter.package:
            return argv[: at + 1]
        is_option = at > 0 and re.match(r"-|\d|\w+=|[A-Z_]+$", word)
        if not (program in _LAUNCHERS or is_option):
            break
    return ()


def _client(name: str, table: object, builtin: dict[str, Any]) -> Client:
    """Check a table from config.toml, and lay it over the built-in table that it is based on."""
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,39}", name, re.ASCII):
        raise InputError("the name is not valid", "Use up to 40 letters, digits, '-' and '_'.")
    if not isinstance(table, dict):
        raise InputError("it is not a table", f"Write [clients.{name}] on a line of its own.")
    for key, value in table.items():
        _check_value(key, value)
    like = table.get("like", name)
    if "like" in table and like not in builtin:
        raise InputError(f"{like!r} is not a built-in client", f"Use one of: {', '.join(builtin)}.")
    fields = builtin.get(like, {}) | {key: table[key] for key in table if key != "like"}
    if not fields.get("command"):
        raise InputError(
            "it has no command", 'Give command = ["program", "{prompt}"], or like = "claude".'
        )
    client = Client(name=name, adapter=ADAPTERS.get(like, Adapter()), **fields)
    if client.allowed_tools and not client.adapter.takes_allowed_tools:
        raise InputError("this client takes no allowed_tools", "Give its own options in `args`.")
    if client.resume_args and not client.adapter.name:
        raise InputError(
            "a client with plain output cannot resume a conversation", "Remove resume_args."
        )
    if client.model and "{model}" not in " ".join([*client.command, *client.options]):
        raise InputError("its model is passed nowhere", 'Add model_args = ["--model", "{model}"].')
    return client


def _check_value(key: str, value: object) -> None:
    keys = (*_TEXTS, *_LISTS)
    if key not in keys:
        raise InputError(
            f"{key} is not a key of a client",
            f"{suggestion(key, keys)}The keys are {', '.join(keys)}.",
        )
    if key in _LISTS and not isinstance(value, list):
        raise InputError(f"{key} is not a list", f'Write it like {key} = ["first", "second"].')
    for each in value if key in _LISTS and isinstance(value, list) else [value]:
        if not isinstance(each, str) or "\0" in each:
            raise InputError(f"{each!r} in {key} is not text", "Put it in quotes.")
