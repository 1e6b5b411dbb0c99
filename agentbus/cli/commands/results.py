"""Declare the commands that show what the work has led to: `report` and `diff`."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from agentbus.cli.call import Call
from agentbus.cli.commands.tasks import TASK
from agentbus.cli.output import inline
from agentbus.cli.spec import flag, option
from agentbus.errors import InputError

if TYPE_CHECKING:
    from agentbus.tasks.views.diffs import Diff

_SCREEN = (120, 40)
"""Output that goes to no terminal gets this many columns and lines."""
_FEWEST_LINES = 24


def report(
    call: Call,
    *,
    since: str | None = option(
        "--since", "WHEN", "Start this long ago, or at an ISO 8601 time. The default is 24h."
    ),
    markdown: bool = flag("--markdown", "Print all of it, as Markdown."),
) -> None:
    """Tell the night on one screen: what needs you, what was merged, and what time was lost.

    Each thing that needs you comes with its reason and the command to run next. Those are listed
    however old they are. The rest is for the period.

    $ agentbus report
    $ agentbus report --since 3d --markdown
    """
    import shutil

    from agentbus.cli import report_view

    if markdown and call.as_json:
        raise InputError("both --markdown and --json are given", "Keep one of them.")
    found = call.bus.report(since)
    if call.as_json:
        call.json(found.to_dict())
    elif markdown:
        call.text(report_view.markdown(found))
    else:
        width, height = shutil.get_terminal_size(_SCREEN) if _is_terminal() else _SCREEN
        call.text(report_view.screen(found, width, max(height, _FEWEST_LINES) - 1))


def diff(
    call: Call,
    *,
    task: str | None = TASK,
    stat: bool = flag("--stat", "Print only how many lines it changes in each file."),
) -> None:
    """Show what a task changes, also after it has been merged.

    For a task that is handed in, this is the commit that an approval applies to. Before that, it is
    the work so far, committed or not. Into a file or a pipe, the patch is written byte for byte.

    $ agentbus diff auth
    $ agentbus diff auth --stat
    """
    found = call.bus.diff(task, stat=stat)
    if call.as_json:
        call.json(found.to_dict())
    elif not found.files:
        call.note(f"{found.task} {'changes no file' if found.head else 'has no changes'}.")
    elif found.patch is None:
        call.text(_stat_text(found))
    elif _is_terminal():
        call.text(found.patch.decode(errors="replace"))
    else:
        call.raw(found.patch)


def _stat_text(found: Diff) -> str:
    names = [inline(f"{e.old_path} => {e.path}" if e.old_path else e.path) for e in found.files]
    width = min(max(map(len, names)), 60)
    sizes = ("binary" if e.binary else f"+{e.insertions:,} -{e.deletions:,}" for e in found.files)
    lines = (f"{name:<{width}} | {size}" for name, size in zip(names, sizes, strict=True))
    return "\n".join([*lines, found.size])


def _is_terminal() -> bool:
    return bool(sys.stdout and sys.stdout.isatty())
