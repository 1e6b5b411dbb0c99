"""Check Codex, give it access to the bus, and read its output."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
import threading
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from agentbus import settings
from agentbus.clients import hooks, reports
from agentbus.clients.adapter import (
    CHECK_SECONDS,
    Adapter,
    Installation,
    bad_arguments,
    option_value,
)
from agentbus.clients.reports import ClientProblem, Event, OutputReader, ProblemKind
from agentbus.system import process_tree
from agentbus.usage import Usage

_LOGIN_REMEDY = "Log in with `codex login`, or check the key and the credit of its account."
# Codex's errors have no code, so they are recognised by how their message begins.
_MESSAGES = {
    ProblemKind.LIMIT: r"You.ve hit your usage limit|We.re currently experiencing high demand"
    r"|Selected model is at capacity|(stream disconnected before completion: )?Rate limit reached",
    ProblemKind.ACCOUNT: r"Quota exceeded|Missing environment variable"
    r"|Your access token could not be refreshed"
    r"|To use Codex with your ChatGPT plan|Your workspace is out of credits",
}
_STATUS = r"(?:exceeded retry limit, last status:|unexpected status) (\d+)"


class CodexReader(OutputReader):
    """This reader understands the text and `--json` output of `codex exec`."""

    def _on_event(self, event: Event) -> list[str]:
        match event.get("type"):
            case "thread.started":
                self.conversation = str(event["thread_id"])
            case "item.started":
                return self._on_start(event["item"])
            case "item.completed":
                return self._on_item(event["item"])
            case "error":
                inner = re.fullmatch(r"Reconnecting\.\.\. [^(]*\((.*)\)", event["message"], re.S)
                self.retrying = _problem_of(inner[1] if inner else event["message"], self._now())
                return [f"[{event['message']}]"]
            case "turn.failed":
                self._error = _unwrap_error(str(event["error"]["message"]))
                self._problem, self._ended = _problem_of(self._error, self._now()), True
            case "turn.completed":
                self._ended, counts = True, event["usage"]
                names = ("input_tokens", "output_tokens", "cached_input_tokens")
                self.total = Usage.checked(*map(counts.get, names))
        return []

    def _is_retry(self, event: Event) -> bool:
        return event.get("type") == "error"

    def _on_start(self, item: Event) -> list[str]:
        self._note_model_answer()
        if item["type"] == "command_execution":
            return [f"$ {item['command']}"]
        if item["type"] == "mcp_tool_call":
            return [reports.tool_call(f"{item['server']}.{item['tool']}", item["arguments"])]
        return []

    def _on_item(self, item: Event) -> list[str]:
        if item["type"] == "error":  # An item of this type is only a warning.
            return [f"[{item['message']}]"]
        self._note_model_answer()
        self.acted_last |= item["type"] in ("command_execution", "file_change", "mcp_tool_call")
        match item["type"], item.get("status"):
            case "agent_message", _:
                self._note_message(text := str(item["text"]))
                return text.splitlines()
            case "command_execution", status:
                if status == "declined":
                    self._deny("exec_command")
                return reports.tool_output(item["aggregated_output"])
            case "file_change", status:
                if status != "completed":
                    self._deny("apply_patch")
                return [f"> {each['kind']} {each['path']} ({status})" for each in item["changes"]]
            case "mcp_tool_call", _:
                parts = (item.get("result") or {}).get("content") or [item.get("error") or {}]
                texts = (each.get("text") or each.get("message") or "" for each in parts)
                return reports.tool_output("\n".join(texts))
        return []

    def _on_exit(self, status: int) -> None:
        # In text mode, stderr also repeats the agent's output, but Codex's own error comes last.
        lines = [line for line in self._err if line.strip()]
        if lines[-2:-1] == ["tokens used"]:
            del lines[-2:]
        last = reports.last_line(lines)
        if status == 2 and (refused := self._err_line("error: ")):
            self._error, self._problem = refused, bad_arguments("codex", refused)
        elif last.startswith("Not inside a trusted directory"):
            remedy = 'Work in a git repository, or give it args = ["--skip-git-repo-check"].'
            self._problem = ClientProblem(kind=ProblemKind.UNUSABLE, message=last, remedy=remedy)
        elif last.startswith("ERROR: "):
            self._error = _unwrap_error(last.removeprefix("ERROR: "))
            self._problem = _problem_of(self._error, self._now())


class Codex(Adapter):
    """This adapter serves Codex."""

    name = "codex"
    package = "@openai/codex"
    reader = CodexReader
    reports_tokens = True

    def prints_events(self, arguments: Sequence[str]) -> bool:
        return "--json" in arguments

    def permission_args(
        self, allowed_tools: Sequence[str], scratch: str, worktree: str
    ) -> list[str]:
        """Return the arguments that give Codex the agentbus MCP server, if `mcp` is installed.

        Codex's sandbox has no network, so only the MCP server can reach a bus on PostgreSQL.
        """
        if find_spec("mcp") is None:
            return []
        import tomlkit

        server: dict[str, Any] = {
            "command": sys.executable,
            "args": ["-P", "-m", "agentbus", "mcp"],
            "env_vars": settings.PASSED_TO_MCP,
            "default_tools_approval_mode": "approve",
            "required": True,  # Otherwise the first request would lack the tools.
            "startup_timeout_sec": 120,
        }
        return [
            f"--config=mcp_servers.agentbus.{key}={tomlkit.item(value).as_string()}"
            for key, value in server.items()
        ]

    def answer_args(self, schema: str, scratch: str) -> list[str]:
        path = Path(scratch, "schema.json")
        path.write_text(schema)
        return [f"--output-schema={path}"]

    def check_installation(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        if broken := self._check_start(installed, arguments):
            return broken
        if option_value(arguments, "--sandbox", "-s") == "workspace-write" and not any(
            each.startswith(("--dangerously-bypass-approvals", "--yolo")) for each in arguments
        ):
            result = installed.run("sandbox", "--", "true")
            if result.status not in (None, 0, 2):  # Another version may not know this command.
                remedy = "Fix what it reports, until `codex sandbox -- true` passes."
                return ClientProblem(
                    kind=ProblemKind.UNUSABLE,
                    message=f"its sandbox does not start: {result.error_line}",
                    remedy=remedy,
                )
        if any(re.search("provider|^--oss$|^--profile|^-p$", each) for each in arguments):
            return None  # These choose a service that may need no login.
        found = ask_app_server(installed, "account/read", {})
        keyed = any(map(installed.env.get, ("CODEX_API_KEY", "OPENAI_API_KEY")))
        if found.get("requiresOpenaiAuth") and not (found.get("account") or keyed):
            return ClientProblem(
                kind=ProblemKind.ACCOUNT, message="it is not logged in", remedy=_LOGIN_REMEDY
            )
        return None

    def check_trust(self, project: str) -> ClientProblem | None:
        """Return a problem unless Codex trusts both the project and each hook's current text."""
        home = Path(os.environ.get("CODEX_HOME") or Path.home() / ".codex")
        if not home.is_dir():
            return None
        config: dict[str, Any] = {}
        with suppress(OSError, ValueError):
            config = tomllib.loads((home / "config.toml").read_text(encoding="utf-8"))
        remedy = "Run `codex` in the repository, and choose to trust the folder and its hooks."
        with suppress(AttributeError, LookupError, TypeError):
            if config.get("projects", {}).get(project, {}).get("trust_level") != "trusted":
                return ClientProblem(
                    kind=ProblemKind.UNUSABLE,
                    message="Codex does not trust this folder",
                    remedy=remedy,
                )
            if not _trusts_our_hooks(project, config):
                return ClientProblem(
                    kind=ProblemKind.UNUSABLE,
                    message="Codex does not trust these hooks as they are now",
                    remedy=remedy,
                )
        return None


def _trusts_our_hooks(project: str, config: dict[str, Any]) -> bool:
    """Return whether Codex trusts the agentbus hooks of a project.

    Only Codex can tell whether its stored hashes still match the hooks. If it gives no answer, any
    stored hash for the project counts as trust.
    """
    if program := shutil.which("codex"):
        found = ask_app_server(
            Installation(program=[program], folder=project, env=os.environ),
            "hooks/list",
            {"cwds": [project]},
        )
        listed = [hook for entry in found.get("data", ()) for hook in entry["hooks"]]
        if ours := [
            hook for hook in listed if re.search(hooks.OUR_COMMAND, str(hook.get("command")))
        ]:
            return all(hook["trustStatus"] in ("trusted", "managed") for hook in ours)
    return any(key.startswith(f"{project}/") for key in config.get("hooks", {}).get("state", ()))


def ask_app_server(installed: Installation, method: str, params: Event) -> dict[str, Any]:
    """Send one request to `codex app-server`, and return its result, or {} if it gives none."""
    hello = {"clientInfo": {"name": "agentbus", "version": "1"}}
    requests = (
        {"id": 1, "method": "initialize", "params": hello},
        {"method": "initialized"},
        {"id": 2, "method": method, "params": params},
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    argv = [*installed.program, "app-server"]
    with process_tree.ProcessTree(argv, cwd=installed.folder, env=installed.env, **pipes) as tree:
        deadline = threading.Timer(CHECK_SECONDS, tree.stop)
        deadline.start()
        assert tree.stdin and tree.stdout
        try:
            with suppress(OSError), tree.stdin, tree.stdout:
                tree.stdin.write("".join(f"{json.dumps(each)}\n" for each in requests).encode())
                tree.stdin.flush()
                for line in tree.stdout:
                    for event in reports.events_in(line.decode(errors="replace")):
                        if event.get("id") == 2:
                            return dict(event.get("result") or {})
        finally:
            deadline.cancel()
    return {}


def reset_time(message: str, now: float) -> float | None:
    """Return the time at which a message says that a limit ends, or None if it names none.

    It understands the local times in `try again at 1:58 PM` and `at Dec 28th, 2026 12:18 AM`.
    """
    found = re.search(r"(?i)try again at (?:(\w{3} \d+)\w\w, (\d{4}) )?(\d+:\d\d [AP]M)", message)
    if not found:
        return None
    day = f"{found[1]} {found[2]}" if found[1] else f"{datetime.fromtimestamp(now):%b %d %Y}"
    with suppress(ValueError):
        return datetime.strptime(f"{day} {found[3]}", "%b %d %Y %I:%M %p").timestamp()
    return None


def _unwrap_error(message: str) -> str:
    """Return the text of an error, for which Codex sometimes gives the service's whole JSON."""
    with suppress(ValueError, LookupError, TypeError):
        return str(json.loads(message)["error"]["message"])
    return message


def _problem_of(message: str, now: float) -> ClientProblem | None:
    """Return the problem that an error message shows, if any."""
    status = re.match(_STATUS, message)
    kind = reports.kind_of_status(status and int(status[1]))
    kind = kind or reports.kind_of_message(_MESSAGES, message)
    if kind == ProblemKind.LIMIT:
        return ClientProblem(
            kind=ProblemKind.LIMIT, message=message, resets_at=reset_time(message, now)
        )
    return ClientProblem(kind=kind, message=message, remedy=_LOGIN_REMEDY) if kind else None
