from __future__ import annotations

import os

from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, flag, integer, option
from agentbus.errors import UnavailableError
from agentbus.workspace import Workspace


def setup(
    call: Call,
    *,
    target: str = argument(
        "TARGET", "`claude`, `codex`, `gemini`, or `git` for the guard of reservations."
    ),
    dry_run: bool = flag("--dry-run", "Show what would change."),
    remove: bool = flag("--remove", "Take our part out again."),
) -> None:
    """Add the hooks, the MCP server and a short guide to this project's files.

    It also allows the bus's own tools and commands, except those that run another command.
    What is there is kept, and running it again changes nothing.

    $ agentbus setup claude
    $ agentbus setup git --dry-run
    """
    from difflib import unified_diff

    from agentbus.agents.setup import set_up

    edits = set_up(Workspace.find(call.folder), target, call.warn, remove=remove, dry_run=dry_run)
    for edit in edits:
        lines = [f"{edit.path}: {'would be ' * dry_run}{edit.change}"]
        if dry_run:
            before, after = ((text or "").splitlines() for text in (edit.before, edit.after))
            lines += list(unified_diff(before, after, lineterm=""))[2:]
        call.result(edit.to_dict(), "\n".join(lines))
    if not (dry_run or remove or target == "git"):
        call.note(f"commit these files, then start {target} again and let it trust them.")


def prime(call: Call) -> None:
    """Print the short guide that an agent needs: its name, its task and the main commands.

    $ agentbus prime
    """
    text = call.bus.prime()
    call.result({"agent": call.bus.agent, "text": text}, text)


def mcp(call: Call) -> None:
    """Serve the bus's tools to an agent over MCP, on stdio.

    It keeps the agent's heartbeat and leases alive, and replays its queued writes.

    $ agentbus mcp
    """
    try:
        from agentbus.agents.mcp_server import serve
    except ImportError as error:
        raise UnavailableError(
            f"the MCP server needs the extra `mcp` ({error})",
            "In the agentbus checkout, run: pip install '.[mcp]'",
            code="missing_extra",
        ) from None
    from agentbus.agents.mcp_connection import Connections

    for name, value in list(os.environ.items()):
        if value == f"${{{name}:-}}":  # as `setup` wrote it, from a client that fills in nothing
            del os.environ[name]
    with Connections(call.folder, call.agent) as connections:
        serve(connections)


def ui(
    call: Call,
    *,
    port: int = option("--port", "N", "0 takes any free one.", default="18090", parse=integer),
) -> None:
    """Serve a live, read-only page about the bus, on loopback.

    $ agentbus ui
    """
    from agentbus.dashboard.app import serve

    with until_stopped():
        serve(call.bus, call.outbox, port, lambda url: call.result({"url": url}, f"Open {url}"))
