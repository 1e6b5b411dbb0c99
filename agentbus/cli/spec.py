"""How a command is declared, once, for both the short lane and Typer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from agentbus.errors import InputError

Function = Callable[..., None]
Raw = Mapping[str, "str | bool | list[str] | None"]
"""Arguments as typed, by parameter name."""


class Parameter:
    """A positional argument if it has no `flags`, and a switch if it has no `metavar`."""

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
    return Parameter(tuple(flags.split()), metavar, help, default, required, parse)


def repeated(flags: str, metavar: str, help: str) -> Any:
    return Parameter(tuple(flags.split()), metavar, help, repeats=True)


def arguments(metavar: str, help: str, *, required: bool = True) -> Any:
    """The only positional argument, any number of times."""
    return Parameter((), metavar, help, required=required, repeats=True)


def flag(names: str, help: str) -> Any:
    return Parameter(tuple(names.split()), None, help)


def trailing(help: str, *, required: bool = True) -> Any:
    """The words after `--`, which neither lane sees. The parameter is called `argv`."""
    return Parameter((), "-- CMD...", help, required=required, repeats=True)


GLOBALS: dict[str, Parameter] = {
    "as_agent": option("--as", "NAME", "Act as this agent."),
    "as_json": flag("--json", "Print JSON Lines."),
    "state_dir": option("--dir", "PATH", "Use the bus in this state folder."),
}


class Command:
    """A function's docstring is its help: a summary, details, and examples that start with `$`."""

    def __init__(self, name: str, function: Function) -> None:
        self.name = name
        self.function = function
        self.own: dict[str, Parameter] = function.__kwdefaults__ or {}
        self.parameters = self.own | GLOBALS
        self.trailing = self.parameters.pop("argv", None)

    @property
    def paragraphs(self) -> list[str]:
        blocks = (self.function.__doc__ or "").split("\n\n")
        return [" ".join(block.split()) for block in blocks if not block.lstrip().startswith("$")]

    @property
    def examples(self) -> list[str]:
        lines = (line.strip() for line in (self.function.__doc__ or "").splitlines())
        return [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]


def integer(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 19):
        raise InputError(f"{text!r} is not a whole number", "Give digits only, at most 18.")
    return int(text)


def signed(text: str) -> int:
    return -integer(text[1:]) if text.startswith("-") else integer(text)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number", "Write it like 0.4.") from None
