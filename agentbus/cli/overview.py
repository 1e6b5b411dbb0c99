"""Print the short help of `agentbus --help`, and the lists of commands as JSON.

The short help shows only the commands of a first day, so that it fits on one screen. Typer prints
every other help page, including that of `agentbus help --all`.
"""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator

from agentbus.cli import catalog
from agentbus.cli.output import Output
from agentbus.cli.spec import GLOBALS

ABOUT = (
    "agentbus runs coding agents on tasks, each in its own git worktree, and lets agents send each "
    "other messages. It needs no server."
)

# These summaries are shorter than the commands' own, so that each fits on one line.
FIRST_DAY = {
    "Get started": {
        "init": "Create the bus for this repository.",
        "demo": "Watch a plan being worked, reviewed and merged.",
        "setup": "Connect Claude Code, Codex or Gemini CLI to the bus.",
    },
    "Run tasks unattended": {
        "add": "Put a task, or a whole plan, in the queue.",
        "edit": "Change a task that has not started.",
        "work": "Run a coding client or a command on the queued tasks.",
        "review": "Have a client or a command review the finished tasks.",
        "report": "Tell what needs you, and what was merged.",
        "logs": "Print the output of a task's attempts.",
        "retry": "Try a failed or cancelled task again.",
    },
    "Do a task by hand": {
        "spawn": "Create a task with its own branch and worktree.",
        "start": "Begin work on your task.",
        "done": "Hand in your committed work for review.",
    },
    "Watch and review": {
        "status": "Show the tasks, and what is waiting for you.",
        "show": "Show one task with its history.",
        "diff": "Show what a task changes.",
        "approve": "Approve the work that was handed in.",
        "request-changes": "Send a task back to its worker.",
        "merge": "Merge an approved task into its target branch.",
    },
    "Exchange messages": {
        "send": "Send a message to one agent, or to everyone.",
        "poll": "Print the messages in your inbox.",
        "ack": "Mark messages as handled, so that they leave your inbox.",
    },
}

_MAX_WIDTH = 80
_MIN_WIDTH = 36
_NAME_WIDTH = 19


def print_short_help() -> None:
    """Print the short help, wrapped to the terminal if that is narrower than 80 columns."""
    width = max(_MIN_WIDTH, min(shutil.get_terminal_size().columns, _MAX_WIDTH))
    Output(as_json=False).text("\n".join(_lines(width)))


def print_commands_as_json(*, every: bool) -> None:
    """Print one line of JSON for each command of a first day, or for `every` command."""
    output = Output(as_json=True)
    first_day = {name for commands in FIRST_DAY.values() for name in commands}
    for section, commands in catalog.by_section().items():
        for each in commands:
            if every or each.name in first_day:
                summary = each.paragraphs[0]
                output.json({"command": each.name, "section": section, "summary": summary})


def _lines(width: int) -> Iterator[str]:
    options = {f"{each.flags[0]} {each.metavar or ''}": each.help for each in GLOBALS.values()}
    options["--version"] = "Print the version."
    yield from textwrap.wrap("Usage: agentbus [OPTIONS] COMMAND [ARGS]...", width)
    yield ""
    yield from textwrap.wrap(ABOUT, width)
    for title, rows in (FIRST_DAY | {"Global options": options}).items():
        yield f"\n{title}:"
        for name, summary in rows.items():
            head = f"  {name}".ljust(_NAME_WIDTH)
            yield from textwrap.wrap(
                summary, width, initial_indent=head, subsequent_indent=" " * _NAME_WIDTH
            )
    yield ""
    yield from textwrap.wrap("`agentbus help COMMAND` explains one command, with examples.", width)
    yield from textwrap.wrap("`agentbus help --all` lists every command.", width)
