"""List the commands that `setup` lets an agent run without asking, in each client's notation."""

from __future__ import annotations

import json
from typing import Any

# Clients allow a command by its prefix, whatever follows. So every command that can run another
# command is left out, including `merge` with its --check. An agent can still merge through the MCP
# tool `task`, which runs only the configured check.
ALLOWED = (
    *("prime", "poll", "ack", "send", "ask", "reply", "status", "show", "log", "logs", "thread"),
    *("search", "add", "next", "start", "progress", "blocked", "done", "fail", "approve"),
    *("request-changes", "heartbeat", "claim", "claims", "renew", "release", "reserve"),
    *("unreserve", "reservations", "outbox status", "outbox list", "outbox show"),
)


def for_claude() -> list[str]:
    """Return the entries for Claude Code's setting `permissions.allow`."""
    return ["mcp__agentbus", *(f"Bash(agentbus {each}:*)" for each in ALLOWED)]


def for_codex() -> str:
    """Return the lines of a Codex rules file."""
    patterns = (json.dumps(["agentbus", *each.split()]) for each in ALLOWED)
    return "\n".join(f'prefix_rule(pattern={each}, decision="allow")' for each in patterns)


def for_gemini() -> dict[str, Any]:
    """Return the rule for a Gemini CLI policy file.

    Gemini CLI's setting `tools.allowed` is not used, because it denies every other shell command.
    """
    import tomlkit

    prefixes = tomlkit.item([f"agentbus {each}" for each in ALLOWED]).multiline(True)
    rule = {"toolName": "run_shell_command", "decision": "allow", "priority": 0}
    return {"rule": [rule | {"commandPrefix": prefixes}]}
