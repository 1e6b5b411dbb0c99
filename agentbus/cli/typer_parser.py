"""Use Typer for help, usage errors and shell completion. Typer parses, but runs no command."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup

from agentbus import __version__
from agentbus.cli import catalog, overview
from agentbus.cli.spec import GLOBALS, Command, Parameter, Raw
from agentbus.errors import InputError

EXAMPLES = (
    "agentbus init",
    'agentbus spawn auth -d "Add login"',
    'agentbus send "Use the v2 API" --to worker-auth',
    "agentbus poll --as worker-auth --wait 30s",
    "agentbus status",
)
_HELP_FLAGS = ["--help", "-h"]
_CONTEXT = {"help_option_names": _HELP_FLAGS}
_ALSO_GROUPS = ("agents",)
_FIRST_WORDS = [name.split()[0] for _, _, names in catalog.SECTIONS for name in names]


def _without_types(parameters: list[Any]) -> list[Any]:
    """Hide the types in the help, where `<bool>` would suggest that a flag takes a value."""
    for each in parameters:
        if isinstance(each, TyperArgument):
            vars(each)["display_type_rich"] = lambda ctx: None
        elif getattr(each, "is_flag", False):
            each.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Root(_Group):
    """The top command lists the others in the catalog's order, and has a short and a full help."""

    lists_all = False
    as_json = False

    def format_help(self, ctx: Any, formatter: Any) -> None:
        if self.as_json:
            overview.print_commands_as_json(every=self.lists_all)
        elif self.lists_all:
            super().format_help(ctx, formatter)
            return
        else:
            overview.print_short_help()
        raise typer.Exit  # Typer would add an empty line.

    def list_commands(self, ctx: Any) -> list[str]:
        names = super().list_commands(ctx)
        return sorted(names, key=_FIRST_WORDS.index)


def parse(words: list[str], arguments: list[str]) -> tuple[Command, Raw] | None:
    """Return the command and its arguments, or None if Typer has answered, as with --help."""
    app = build()
    if not words and set(arguments) & set(_HELP_FLAGS):
        app.lists_all, app.as_json = "--all" in arguments, "--json" in arguments
        arguments = [each for each in arguments if each != "--all"]
    return parse_with(app, words, arguments)


def parse_with(app: Any, words: list[str], arguments: list[str]) -> tuple[Command, Raw] | None:
    """Parse with an app from `build`, and raise Typer's usage errors as InputError."""
    try:
        parsed = app.main([*words, *arguments], prog_name="agentbus", standalone_mode=False)
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        path = context.command_path if context else " ".join(["agentbus", *words])
        message = " ".join(error.format_message().split())
        command = catalog.find(" ".join(words))
        dashes = "Your own command goes last, after `--`. " if command and command.trailing else ""
        more = ", or `agentbus help --all` for every command" if path == "agentbus" else ""
        raise InputError(message, f"{dashes}See `{path} --help`{more}.", code="usage") from None
    return parsed if isinstance(parsed, tuple) else None


def build() -> Any:
    """Build the Typer app, with every command of the catalog."""
    app = typer.Typer(
        cls=_Root,
        help=overview.ABOUT,
        epilog=_epilog(EXAMPLES),
        context_settings=_CONTEXT,
        rich_markup_mode="markdown",
    )
    version = typer.Option(
        False,
        "--version",
        help="Print the version.",
        is_eager=True,
        callback=_print_version,
    )
    app.callback()(_with_signature(lambda **_: None, GLOBALS, version=(bool, version)))
    groups: dict[str, typer.Typer] = {}
    for title, commands in catalog.by_section().items():
        for command in commands:
            group, _, name = command.name.rpartition(" ")
            if command.name in _ALSO_GROUPS:
                groups[name] = _command_with_subcommands(command)
                summary = _with_subcommands(name, command.paragraphs[0])
                app.add_typer(groups[name], name=name, short_help=summary, rich_help_panel=title)
                continue
            if group and group not in groups:
                groups[group] = typer.Typer(cls=_Group, help=catalog.GROUPS[group])
                groups[group].callback()(_with_signature(lambda **_: None, GLOBALS))
                summary = _with_subcommands(group, catalog.GROUPS[group])
                app.add_typer(groups[group], name=group, short_help=summary, rich_help_panel=title)
            groups.get(group, app).command(
                name,
                cls=_Command,
                help="\n\n".join(command.paragraphs + _about_trailing(command)),
                epilog=_epilog(command.examples),
                rich_help_panel=None if group else title,
            )(_with_signature(_returning(command), command.parameters))
    return typer.main.get_command(app)


def _with_subcommands(group: str, summary: str) -> str:
    """Add the names of a group's commands to its summary, so that `help --all` names them too."""
    names = (name.partition(" ") for _, _, names in catalog.SECTIONS for name in names)
    inner = [name for first, _, name in names if first == group and name]
    return f"{summary} Commands: {', '.join(inner)}."


def _command_with_subcommands(command: Command) -> typer.Typer:
    group = typer.Typer(
        cls=_Group, help="\n\n".join(command.paragraphs), epilog=_epilog(command.examples)
    )
    group.callback(invoke_without_command=True)(
        _with_signature(_returning(command), command.parameters)
    )
    return group


def _about_trailing(command: Command) -> list[str]:
    trailing = command.trailing
    return [f"`{trailing.metavar}` comes last. {trailing.help}"] if trailing else []


def _returning(command: Command) -> Callable[..., object]:
    return lambda **raw: (command, raw)


def _with_signature(
    function: Callable[..., object], parameters: dict[str, Parameter], **extra: tuple[Any, Any]
) -> Callable[..., object]:
    """Give `function` the signature from which Typer reads these parameters."""
    declared = {name: _declare(name, each) for name, each in parameters.items()} | extra
    signature = inspect.Signature(
        [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=info, annotation=kind)
            for name, (kind, info) in declared.items()
        ]
    )
    function.__dict__["__signature__"] = signature
    return function


def _declare(name: str, parameter: Parameter) -> tuple[Any, Any]:
    """Return a parameter's type and default for Typer.

    Values stay text, so that both parsers leave the conversion to `Parameter.value`.
    """
    help = parameter.help
    panel = "Global options" if name in GLOBALS else None
    if parameter.metavar is None:
        return bool, typer.Option(False, *parameter.flags, help=help, rich_help_panel=panel)
    if parameter.repeats and not parameter.flags:
        given = ... if parameter.required else None
        name = (parameter.metavar or "").rstrip(".")  # Typer adds the dots itself.
        return list[str] | None, typer.Argument(given, metavar=name, help=help)
    if parameter.repeats:
        return list[str] | None, typer.Option(
            None, *parameter.flags, metavar=parameter.metavar, help=help
        )
    default = ... if parameter.required else parameter.default
    if not parameter.flags:
        return str | None, typer.Argument(default, metavar=parameter.metavar, help=help)
    return str | None, typer.Option(
        default, *parameter.flags, metavar=parameter.metavar, help=help, rich_help_panel=panel
    )


def _epilog(examples: list[str] | tuple[str, ...]) -> str:
    return "**Examples**\n\n" + "\n".join(f"- `{example}`" for example in examples)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"agentbus {__version__}")
        raise typer.Exit
