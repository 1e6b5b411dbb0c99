"""Generate the reference pages in docs/ from the commands, the settings and the library."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from agentbus import Bus, Outbox, settings
from agentbus.cli import catalog
from agentbus.cli.spec import GLOBALS, Command, Parameter
from agentbus.tasks.task import DEFAULTS, OPTIONS, Task

DOCS = Path(__file__).parent.parent / "docs"
_GENERATED = "<!-- Generated from the code by `make docs`. -->"
# These members are for agentbus's own entry points, so the library does not document them.
_INTERNAL = {"session"}


def pages() -> dict[str, str]:
    """Return the text of each generated page, by file name."""
    sources = {"commands.md": _commands(), "settings.md": _settings(), "methods.md": _methods()}
    return {name: "\n\n".join([_GENERATED, *blocks]) + "\n" for name, blocks in sources.items()}


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def _written(parameter: Parameter) -> str:
    """Return a parameter as it is typed, such as `--to AGENT`."""
    return " ".join(filter(None, [", ".join(parameter.flags), parameter.metavar]))


def _parameters(parameters: Iterable[Parameter]) -> str:
    rows = [
        (
            f"`{_written(each)}`",
            each.help + (f" Default: `{each.default}`." if each.default else ""),
        )
        for each in parameters
    ]
    return _table(("Argument", "Meaning"), rows)


def _usage(command: Command) -> str:
    """Return a command with its positional arguments and its required options."""
    words = [
        _written(each).split(", ")[-1] if each.required else f"[{each.metavar}]"
        for each in command.own.values()
        if each.required or not each.flags
    ]
    return " ".join(["agentbus", command.name, *words])


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield "These options work before or after any command. See also [conventions](conventions.md)."
    yield _parameters(GLOBALS.values())
    for title, commands in catalog.by_section().items():
        yield f"## {title}"
        for command in commands:
            yield f"### {command.name}"
            yield f"`{_usage(command)}`"
            yield from command.paragraphs
            if command.own:
                yield _parameters(command.own.values())
            yield "\n".join(["```sh", *command.examples, "```"])


def _settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "A flag outranks the environment, which outranks `.worker-state/config.toml` in the main "
        "checkout. The file is committed, so it holds no secrets. `AGENTBUS_DB_URI` (or "
        "`STATE_DB_URI`), `AGENTBUS_HOST`, `AGENTBUS_UPSTREAM_TOKEN` and `AGENTBUS_RELAY_TOKEN` "
        "come from the environment only."
    )
    yield _table(
        ("Key", "Variable", "Default", "Meaning"),
        [
            (
                f"`{each.key}`",
                ", ".join(f"`{name}`" for name in each.variables),
                f"`{each.default_toml}`",
                each.about,
            )
            for each in settings.ALL
        ],
    )


def _methods() -> Iterator[str]:
    yield "# Methods of `Bus` and `Outbox`"
    yield "[The library](library.md) shows them in use."
    parts = sorted(Bus.__mro__[:-1], key=lambda part: (len(part.__mro__), part.__name__))
    for part in (*parts, Outbox):
        public = [name for name in vars(part) if name[0] != "_" and name not in _INTERNAL]
        if public:
            yield "## " + (inspect.getdoc(inspect.getmodule(part)) or "").rstrip(".")
        for name in public:
            member = getattr(part, name)
            about = " ".join((inspect.getdoc(member) or "").split())
            yield f"`{name}{'' if isinstance(member, property) else _signature(member)}`: {about}"


_TASK_OPTIONS = {"Unpack[TaskOptions]": OPTIONS, "Unpack[TaskDefaults]": DEFAULTS}


def _signature(function: object) -> str:
    """Return a method's parameters without their types, followed by its return type."""
    assert callable(function)
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty, default=... if callable(each.default) else each.default)
        if each.default is not each.empty
        else each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    last = list(signature.parameters.values())[-1]
    if options := _TASK_OPTIONS.get(last.annotation):
        kind, blank = last.KEYWORD_ONLY, inspect.signature(Task).parameters
        parameters[-1:] = [inspect.Parameter(n, kind, default=blank[n].default) for n in options]
    listed = str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    return f"{listed} -> {signature.return_annotation}"


if __name__ == "__main__":
    for page, text in pages().items():
        (DOCS / page).write_text(text)
