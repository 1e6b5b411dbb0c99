"""Declare a command's parameters once, for both the fast parser and Typer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from agentbus.errors import InputError

Function = Callable[..., None]
Raw = Mapping[str, "str | bool | list[str] | None"]
"""This maps each parameter's name to what the user typed for it."""


class Parameter:
    """A parameter is positional if it has no `flags`, and is a switch if it has no `metavar`."""

    def __init__(
        self,
        flags: tuple[str, ...],
        metavar: str | None,
        help: str,
        default: str | None = None,
        required: bool = False,
        parse: Callable[[str], object] = str,
        repeats: bool = False,
    ) -> None:
        self.flags = flags
        self.metavar = metavar
        self.help = help
        self.default = default
        self.required = required
        self.parse = parse
        self.repeats = repeats

    def value(self, typed: str | bool | list[str] | None) -> object:
        """Convert what the user typed, or else the default, to the value that the command gets."""
        if self.repeats:
            return typed or []
        if self.metavar is None:
            return bool(typed)
        text = self.default if typed is None else str(typed)
        try:
            return None if text is None else self.parse(text)
        except InputError as error:
            name = self.flags[0] if self.flags else self.metavar
            raise InputError(f"{name}: {error.message}", error.hint) from None


def argument(
    metavar: str, help: str, *, required: bool = True, parse: Callable[[str], object] = str
) -> Any:
    """Declare a positional argument."""
    return Parameter((), metavar, help, None, required, parse)


def option(
    flags: str,
    metavar: str,
    help: str,
    *,
    default: str | None = None,
    required: bool = False,
    parse: Callable[[str], object] = str,
) -> Any:
    """Declare an option that takes a value. `flags` has its spellings, separated by spaces."""
    return Parameter(tuple(flags.split()), metavar, help, default, required, parse)


def repeated(flags: str, metavar: str, help: str) -> Any:
    """Declare an option that may be given several times. Its value is a list."""
    return Parameter(tuple(flags.split()), metavar, help, repeats=True)


def arguments(metavar: str, help: str, *, required: bool = True) -> Any:
    """Declare a list of positional arguments. The command can then have no other positional."""
    return Parameter((), metavar, help, required=required, repeats=True)


def flag(names: str, help: str) -> Any:
    """Declare an option that takes no value."""
    return Parameter(tuple(names.split()), None, help)


def trailing(help: str, *, required: bool = True) -> Any:
    """Declare the words after `--`, which neither parser reads. Name the parameter `argv`."""
    return Parameter((), "-- CMD...", help, required=required, repeats=True)


GLOBALS: dict[str, Parameter] = {
    "as_agent": option("--as", "NAME", "Act as this agent."),
    "as_json": flag("--json", "Print JSON Lines."),
    "state_dir": option("--dir", "PATH", "Use the bus in this state folder."),
}


class Command:
    """A command is a function whose keyword defaults declare its parameters.

    The function's docstring is the help: a summary, details, and examples that start with `$`.
    """

    def __init__(self, name: str, function: Function) -> None:
        self.name = name
        self.function = function
        self.own: dict[str, Parameter] = function.__kwdefaults__ or {}
        self.parameters = self.own | GLOBALS
        self.trailing = self.parameters.pop("argv", None)

    @property
    def paragraphs(self) -> list[str]:
        """Return the paragraphs of the help, without the examples. The first is the summary."""
        blocks = (self.function.__doc__ or "").split("\n\n")
        return [" ".join(block.split()) for block in blocks if not block.lstrip().startswith("$")]

    @property
    def examples(self) -> list[str]:
        lines = (line.strip() for line in (self.function.__doc__ or "").splitlines())
        return [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]


def integer(text: str) -> int:
    """Parse a whole number that is not negative, and that fits in a database column."""
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InputError(f"{text!r} is not a whole number", "Give digits only, at most 18.")
    return int(text)


def signed(text: str) -> int:
    """Parse a whole number that may be negative."""
    return -integer(text[1:]) if text.startswith("-") else integer(text)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number", "Write it like 0.4.") from None
