"""List each client's project files and hooks, which `setup` adds and `doctor` checks."""

from __future__ import annotations

import re
from typing import Any

Hook = dict[str, Any]

FILES = {
    "claude": (".claude/settings.json", ".mcp.json", "CLAUDE.md"),
    "codex": (
        ".codex/hooks.json",
        ".codex/config.toml",
        ".codex/rules/agentbus.rules",
        "AGENTS.md",
    ),
    "gemini": (".gemini/settings.json", ".gemini/agentbus.toml", "GEMINI.md"),
}
"""`setup` writes to these files of each client, which are relative to the project's root.

The first file holds the client's hooks, and the last holds the instructions for its model.
"""

LOCAL_ALTERNATIVES = {".claude/settings.json": ".claude/settings.local.json"}
"""The client also reads the second file of each pair, so a copy of the first can go there."""

OUR_COMMAND = r"\bagentbus\b.* hook\b"
"""This pattern matches the command of an agentbus hook, even if the user has adjusted it."""

_DAY_SECONDS = 86400
_HOOK = {"type": "command", "command": "agentbus hook", "timeout": 10}
_WAIT = {"type": "command", "command": "agentbus hook --wait"}
_WAKES_CLAUDE = _WAIT | {"asyncRewake": True, "timeout": _DAY_SECONDS}
_WAKES_CODEX = _WAIT | {"async": True, "timeout": _DAY_SECONDS}
_IN_MILLISECONDS = _HOOK | {"timeout": 10_000}

WANTED: dict[str, dict[str, list[Hook]]] = {
    "claude": {
        "SessionStart": [_HOOK, _WAKES_CLAUDE],
        "UserPromptSubmit": [_HOOK],
        "PostToolUse": [_HOOK],
        "PostToolUseFailure": [_HOOK],
        "Stop": [_HOOK, _WAKES_CLAUDE],
        "StopFailure": [_HOOK, _WAKES_CLAUDE],
    },
    "codex": {
        "SessionStart": [_HOOK, _WAKES_CODEX],
        "UserPromptSubmit": [_HOOK],
        "PostToolUse": [_HOOK],
        "Stop": [_HOOK, _WAKES_CODEX],
        "SessionEnd": [_HOOK | {"timeout": 3}],
    },
    "gemini": {
        event: [_IN_MILLISECONDS]
        for event in ("SessionStart", "BeforeAgent", "AfterTool", "AfterAgent")
    },
}
"""Each client needs these hooks, which are listed by the client's own names for its events."""


def ours_in(groups: list[Hook]) -> list[Hook]:
    """Return the agentbus hooks among the groups that a client's file lists for one event."""
    listed = (hook for group in groups for hook in group.get("hooks", ()))
    return [hook for hook in listed if re.search(OUR_COMMAND, str(hook.get("command")))]


def missing_from(groups: list[Hook], wanted: list[Hook]) -> list[Hook]:
    """Return the wanted hooks that `groups` lacks. A hook that the user adjusted is not missing."""
    waiting = {"--wait" in hook["command"] for hook in ours_in(groups)}
    return [hook for hook in wanted if ("--wait" in hook["command"]) not in waiting]
