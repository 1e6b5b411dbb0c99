"""Parse the command line, run the command, and turn any failure into an exit code."""

from __future__ import annotations

import gc
import os
import sys
from typing import NoReturn

from agentbus.cli import catalog, fast_parser
from agentbus.cli.call import Call
from agentbus.cli.output import Output
from agentbus.cli.spec import Command, Raw
from agentbus.errors import AgentBusError, InputError, UnavailableError

INTERRUPTED = 130
# With Python's default, the garbage collector takes a tenth of the time of a large import.
_ALLOCATIONS_PER_COLLECTION = 20_000


def run() -> NoReturn:
    """Run `agentbus` with this process's arguments, and exit."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    code = main(sys.argv[1:])
    # Everything is closed and flushed, so skip Python's shutdown. It would slow `send` by a tenth.
    os._exit(code)


def main(argv: list[str]) -> int:
    """Run one command line, and return its exit code."""
    output = Output("--json" in argv[: argv.index("--") if "--" in argv else None])
    try:
        parsed = _parse(argv)
        return _run(*parsed) if parsed else 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return 0  # The reader, such as `head`, has read all that it wants.
    except Exception as error:
        if os.environ.get("AGENTBUS_DEBUG"):
            raise
        explained = _explain(error)
        output.error(explained)
        # A client rejects the user's prompt if its hook exits 2.
        return 0 if _means_hook(argv) else explained.exit_code


def _means_hook(argv: list[str]) -> bool:
    """Return whether the command is `hook`, even if an unknown option stands before it."""
    commands = {name.split()[0] for _, _, names in catalog.SECTIONS for name in names}
    words = fast_parser.command_first(argv)[0]
    if words and words[0] in commands:
        return words[0] == "hook"
    return "hook" in argv


def _parse(argv: list[str]) -> tuple[Command, Raw] | None:
    """Try the fast parser and then Typer. Return None if Typer has answered, as with --help."""
    words, arguments = fast_parser.command_first(argv)
    if words == ["help"]:
        # `help X` means `X --help`. The flag --all matters only when no command is named.
        rest = [each for each in arguments if each not in ("help", "--all")]
        every = ["--all"] if "--all" in arguments else []
        words, arguments = fast_parser.command_first([*rest, "--help"])
        arguments += [] if words else every
    arguments, trailing = fast_parser.without_trailing(words, arguments)
    parsed = fast_parser.parse(words, arguments) or _parse_slowly(words, arguments)
    return parsed and (parsed[0], {**parsed[1], "argv": trailing})


def _parse_slowly(words: list[str], arguments: list[str]) -> tuple[Command, Raw] | None:
    from agentbus.cli import typer_parser

    if not arguments and " ".join(words) in ("", *catalog.GROUPS):
        arguments = ["--help"]
    parsed = typer_parser.parse(words, arguments)
    sys.stdout.flush()
    return parsed


def _run(command: Command, raw: Raw) -> int:
    values = {name: each.value(raw.get(name)) for name, each in command.own.items()}
    agent, folder = (raw.get(name) for name in ("as_agent", "state_dir"))
    call = Call(
        None if agent is None else str(agent),
        None if folder is None else str(folder),
        bool(raw.get("as_json")),
    )
    try:
        command.function(call, **values)
    finally:
        call.close()
    return call.exit_code


def _explain(error: Exception) -> AgentBusError:
    """Turn any exception into an error that has a message, a hint and an exit code."""
    if isinstance(error, AgentBusError):
        return error
    if isinstance(error, MemoryError):
        return InputError(
            "there is not enough memory for this much data",
            "Split the input, ask for less with --limit, or allow more memory.",
            code="too_large",
        )
    if isinstance(error, RuntimeError) and "start new thread" in str(error):
        return UnavailableError(
            "the system allows this process no more threads",
            "Lower --concurrency, or raise the limits on memory and processes.",
        )
    if isinstance(error, OSError):
        return UnavailableError(str(error), "Check free space and permissions, then try again.")
    return AgentBusError(
        f"internal error: {error!r}",
        "This is a bug in agentbus. Set AGENTBUS_DEBUG=1 to see the traceback, and report it.",
    )
