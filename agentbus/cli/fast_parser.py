"""Parse well-formed command lines without Typer, which is slow to import.

This parser never reports an error. It leaves every command line that it is unsure of to Typer.
"""

from __future__ import annotations

from agentbus.cli import catalog
from agentbus.cli.spec import GLOBALS, Command, Raw

_GLOBAL_TAKES_VALUE = {each.flags[0]: each.metavar is not None for each in GLOBALS.values()}


def command_first(argv: list[str]) -> tuple[list[str], list[str]]:
    """Split a command line into the command's name and its arguments.

    Global options that stand before the name are moved to the arguments.
    """
    words: list[str] = []
    moved: list[str] = []
    rest = list(argv)
    while rest:
        name, equals, _ = rest[0].partition("=")
        is_global = name in _GLOBAL_TAKES_VALUE
        if not catalog.is_prefix(words, "forget" if is_global else rest[0]):
            break
        if is_global:
            length = 2 if _GLOBAL_TAKES_VALUE[name] and not equals else 1
            moved += rest[:length]
            del rest[:length]
        elif rest[0].startswith("-"):
            break
        else:
            words.append(rest.pop(0))
    return words, moved + rest


def without_trailing(words: list[str], arguments: list[str]) -> tuple[list[str], list[str] | None]:
    """Split off the words after `--`, if the command takes another command to run."""
    command = catalog.find(" ".join(words)) if "--" in arguments else None
    if command is None or command.trailing is None:
        return arguments, None
    at = arguments.index("--")
    return arguments[:at], arguments[at + 1 :]


def parse(words: list[str], arguments: list[str]) -> tuple[Command, Raw] | None:
    """Return the command and its arguments as typed, or None if Typer must decide."""
    command = catalog.find(" ".join(words))
    if command is None or command.name.split() != words:
        return None
    parameters = command.parameters
    by_flag = {flag: name for name, each in parameters.items() for flag in each.flags}
    raw: dict[str, str | bool | list[str] | None] = {}
    lists: dict[str, list[str]] = {}
    positionals: list[str] = []
    remaining = iter(arguments)
    for word in remaining:
        if word == "--":
            positionals += remaining
        elif word == "-" or not word.startswith("-"):
            positionals.append(word)
        else:
            flag, equals, attached = word.partition("=") if word[1] == "-" else (word, "", "")
            name = by_flag.get(flag)
            if name is None:
                return None
            if parameters[name].metavar is None:
                raw[name] = None if equals else True
            else:
                raw[name] = attached if equals else next(remaining, None)
            if raw[name] is None:
                return None
            if parameters[name].repeats:
                lists.setdefault(name, []).append(str(raw[name]))
    raw.update(lists)
    slots = [name for name, each in parameters.items() if not each.flags]
    if positionals and slots and parameters[slots[0]].repeats:
        raw[slots[0]], positionals = positionals, []
    raw.update(zip(slots, positionals, strict=False))
    if len(positionals) > len(slots):
        return None
    if any(each.required and name not in raw for name, each in parameters.items()):
        return None
    return command, raw
