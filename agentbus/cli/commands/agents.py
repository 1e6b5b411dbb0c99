"""Define the commands that connect coding clients, and `ui`."""

from __future__ import annotations

import os

from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, flag, integer, option
from agentbus.errors import UnavailableError
from agentbus.workspace import Workspace


def setup(
    call: Call,
    *,
    target: str = argument("TARGET", "`claude`, `codex`, `gemini`, or `git` for the commit guard."),
    dry_run: bool = flag("--dry-run", "Show what would change."),
    remove: bool = flag("--remove", "Remove what `setup` added."),
) -> None:
    """Connect a coding client to the bus, or install the commit guard.

    For a client, it adds hooks, the MCP server and a short guide to this project's files. It also
    lets the client use agentbus's tools and commands without asking, except commands that can run
    another command. The rest of each file is kept, and a second run changes nothing.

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
    """Print a short guide for an agent, with its name, its task and the main commands.

    $ agentbus prime
    """
    text = call.bus.prime()
    call.result({"agent": call.bus.agent, "text": text}, text)


def mcp(call: Call) -> None:
    """Offer the bus to a coding client as MCP tools, on stdio.

    While it runs, it sends the agent's heartbeats, renews its leases, and replays the outbox.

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
        # Some clients pass on the placeholder that `setup` wrote, without filling it in.
        if value == f"${{{name}:-}}":
            del os.environ[name]
    with Connections(call.folder, call.agent) as connections:
        serve(connections)


def ui(
    call: Call,
    *,
    port: int = option(
        "--port", "N", "The port. 0 takes any free port.", default="18090", parse=integer
    ),
) -> None:
    """Serve a live, read-only dashboard of the bus on 127.0.0.1.

    $ agentbus ui
    """
    from agentbus.dashboard.app import serve

    with until_stopped():
        serve(call.bus, call.outbox, port, lambda url: call.result({"url": url}, f"Open {url}"))
