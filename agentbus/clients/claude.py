"""Check Claude Code, grant it permissions, and read its output."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from agentbus import usage
from agentbus.clients import reports
from agentbus.clients.adapter import (
    Adapter,
    Installation,
    bad_arguments,
    option_value,
    read_settings,
)
from agentbus.clients.reports import ClientProblem, Event, OutputReader, ProblemKind
from agentbus.clock import Clock
from agentbus.record import replace
from agentbus.usage import Usage

_LOGIN_REMEDY = "Log in with `claude auth login`, or check the key and the credit of its account."
_ERRORS = {
    "rate_limit": ProblemKind.LIMIT,
    "overloaded": ProblemKind.LIMIT,
    "authentication_failed": ProblemKind.ACCOUNT,
    "billing_error": ProblemKind.ACCOUNT,
}
# Claude Code's error messages begin like this. Its text output has no error codes to go by.
_MESSAGES = {
    ProblemKind.LIMIT: r"You.ve (hit|reached) your|You.re out of .*usage"
    r"|Claude AI usage limit reached"
    r"|API Error: (Request rejected \(429\)|Repeated 529|(429|50[234]|529)\b|Rate limit reached"
    r"|400 You have reached your specified .*usage limits)",
    ProblemKind.ACCOUNT: r"Not logged in|Invalid API key|Credit balance is too low"
    r"|Failed to authenticate|OAuth token (has expired|revoked)|API Error: 40[123]\b",
}
_LIMIT_EVENT = '{"type":"rate_limit_event"'
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class ClaudeReader(OutputReader):
    """This reader understands Claude Code's text, `json` and `stream-json` output."""

    def __init__(self, clock: Clock, *, events: bool = False) -> None:
        super().__init__(clock, events=events)
        self._api_error: str | None = None
        self._rejected: Event | None = None
        self._by_message: dict[str, Usage] = {}
        self._cut_line = ""

    def read_stdout(self, line: str) -> list[str]:
        """Take in one line of stdout, after separating any rate limit event from it.

        Some versions of Claude Code write that event into the middle of another line.
        """
        line, self._cut_line = self._cut_line + line, ""
        at = line.find(_LIMIT_EVENT, 1) if self.events else -1
        if at > 0 and not reports.events_in(line):
            with suppress(ValueError):
                _, end = json.JSONDecoder().raw_decode(line, at)
                transcript, rest = super().read_stdout(line[at:end]), line[:at] + line[end:]
                if reports.events_in(rest):
                    return transcript + super().read_stdout(rest)
                self._cut_line = rest
                return transcript
        return super().read_stdout(line)

    def _on_event(self, event: Event) -> list[str]:
        match event.get("type"), event.get("subtype"):
            case "system", "init":
                self.conversation = str(event["session_id"])
            case "system", "api_retry":
                text = f"{event.get('error')} (status {event.get('error_status')})"
                self.retrying = self._problem_of(event.get("error"), event["error_status"], text)
                return [f"[trying again after {text}]"]
            case "rate_limit_event", _:
                info = event["rate_limit_info"]
                self._rejected = info if info["status"] == "rejected" else None
            case "assistant", _:
                return self._on_assistant(event)
            case "user", _:
                results = _blocks(event["message"]["content"], "tool_result")
                return reports.tool_output("\n".join(_text(each["content"]) for each in results))
            case "result", _:
                return self._on_result(event)
        return []

    def _is_retry(self, event: Event) -> bool:
        return event.get("subtype") == "api_retry"

    def _on_assistant(self, event: Event) -> list[str]:
        message = event["message"]
        if event.get("error") or message.get("model") == "<synthetic>":
            self._api_error = event.get("error")
            return []
        self._note_model_answer()
        self._api_error = self._rejected = None
        # A run that is stopped prints no result, so these are all that is known of its usage.
        self._by_message[message.get("id")] = _usage_of(message.get("usage") or {})
        self.usage = usage.total(self._by_message.values())
        text = _text(message["content"])
        self._note_message(text)
        calls = _blocks(message["content"], "tool_use")
        self.acted_last |= bool(calls)
        return [*text.splitlines(), *(reports.tool_call(c["name"], c["input"]) for c in calls)]

    def _on_result(self, event: Event) -> list[str]:
        text = str(event.get("result") or "; ".join(event.get("errors") or ()))
        transcript = [] if text == self.last_message else text.splitlines()
        if event["is_error"]:
            self._error = text or str(event.get("terminal_reason") or event.get("subtype"))
            self._problem = self._problem_of(self._api_error, event.get("api_error_status"), text)
        else:
            self._error = self._problem = None
            self._note_message(text)
            self.structured = event.get("structured_output")
        self._ended = True
        for denial in event.get("permission_denials") or ():
            self._deny(str(denial["tool_name"]))
        cost = event.get("total_cost_usd")
        self.usage = _usage_of(event["usage"], cost)
        self.answered = self.answered or self.usage.output_tokens > 0
        models = [_model_usage_of(each) for each in (event.get("modelUsage") or {}).values()]
        self.total = replace(usage.total(models), cost_usd=self.usage.cost_usd)
        return transcript

    def _on_exit(self, status: int) -> None:
        error_line, text = reports.last_line(self._err), reports.last_line(self._out)
        if refused := self._err_line("error: (unknown option|option .* invalid)"):
            self._error, self._problem = refused, bad_arguments("claude", refused)
        elif not self.events:
            self._error = text or error_line
            self._problem = self._problem_of(None, None, self._error)
        elif self._rejected:
            self._problem = self._problem_of(None, None, error_line or "its limit is reached")

    def _problem_of(self, error: str | None, status: object, message: str) -> ClientProblem | None:
        """Return the problem that an error code, HTTP status or message shows, if any."""
        kind = (
            (ProblemKind.LIMIT if self._rejected else None)
            or _ERRORS.get(error or "")
            or reports.kind_of_status(status)
            or reports.kind_of_message(_MESSAGES, message)
        )
        if kind == ProblemKind.LIMIT:
            given = (self._rejected or {}).get("resetsAt")
            at = given if isinstance(given, int | float) else reset_time(message, self._now())
            return ClientProblem(kind=ProblemKind.LIMIT, message=message, resets_at=at)
        return ClientProblem(kind=kind, message=message, remedy=_LOGIN_REMEDY) if kind else None


class Claude(Adapter):
    """This adapter serves Claude Code."""

    name = "claude"
    package = "@anthropic-ai/claude-code"
    reader = ClaudeReader
    reports_tokens = reports_cost = takes_allowed_tools = True

    def prints_events(self, arguments: Sequence[str]) -> bool:
        return option_value(arguments, "--output-format") in ("json", "stream-json")

    def permission_args(
        self, allowed_tools: Sequence[str], scratch: str, worktree: str
    ) -> list[str]:
        # With `=`, the option cannot swallow the arguments that follow it.
        return [f"--allowedTools={each}" for each in allowed_tools]

    def answer_args(self, schema: str, scratch: str) -> list[str]:
        return [f"--json-schema={schema}"]

    def check_installation(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        if broken := self._check_start(installed, arguments):
            return broken
        if option_value(arguments, "--settings"):  # That file may say where the key is.
            return None
        with suppress(ValueError, LookupError, TypeError):
            if json.loads(installed.run("auth", "status").out)["loggedIn"] is False:
                return ClientProblem(
                    kind=ProblemKind.ACCOUNT, message="it is not logged in", remedy=_LOGIN_REMEDY
                )
        return None

    def check_trust(self, project: str) -> ClientProblem | None:
        chosen = os.environ.get("CLAUDE_CONFIG_DIR")
        known = read_settings(Path(chosen or Path.home(), ".claude.json"))
        if not (known or Path(chosen or Path.home() / ".claude").is_dir()):
            return None
        for folder in (Path(project), *Path(project).parents):
            with suppress(LookupError, TypeError):
                if known["projects"][str(folder)]["hasTrustDialogAccepted"]:
                    return None
        problem = "Claude Code does not trust this folder, so only `claude -p` runs its hooks"
        remedy = "Run `claude` in the repository, and choose to trust the folder."
        return ClientProblem(kind=ProblemKind.UNUSABLE, message=problem, remedy=remedy)


def reset_time(message: str, now: float) -> float | None:
    """Return the time at which a message says that a limit ends, or None if it names none.

    It understands `resets 2pm (Asia/Shanghai)`, `resets Jan 3, 9:30am` and a spend limit's date.
    """
    with suppress(ValueError, LookupError, OSError):
        if day := re.search(r"regain access on (\d{4}-\d\d-\d\d) at (\d\d:\d\d) UTC", message):
            return datetime.fromisoformat(f"{day[1]}T{day[2]}").replace(tzinfo=UTC).timestamp()
        pattern = r"resets (?:(\w{3}) (\d+),? (?:at )?)?(\d+)(?::(\d\d))?([ap])m(?: \((.+?)\))?"
        if not (found := re.search(pattern, message)):
            return None
        month, date, hour, minute, half, zone = found.groups()
        today = datetime.fromtimestamp(now, ZoneInfo(zone) if zone else None)
        hours = int(hour) % 12 + (12 if half == "p" else 0)
        at = today.replace(hour=hours, minute=int(minute or 0), second=0, microsecond=0)
        if month:
            at = at.replace(month=_MONTHS.index(month.lower()) + 1, day=int(date))
        # A time that has only just passed was rounded down, and does not mean tomorrow.
        if at < today - timedelta(hours=1):
            at = at.replace(year=at.year + 1) if month else at + timedelta(days=1)
        return at.timestamp()
    return None


def _blocks(content: Any, type: str) -> list[Event]:
    return [] if isinstance(content, str) else [each for each in content if each["type"] == type]


def _text(content: Any) -> str:
    if isinstance(content, str):
        return content
    return "\n".join(each["text"] for each in _blocks(content, "text"))


def _usage_of(counts: Event, cost: object = None) -> Usage:
    cached = counts.get("cache_read_input_tokens") or 0
    fresh = (counts.get("input_tokens") or 0) + (counts.get("cache_creation_input_tokens") or 0)
    return Usage.checked(fresh + cached, counts.get("output_tokens"), cached, cost)


def _model_usage_of(counts: Event) -> Usage:
    cached = counts.get("cacheReadInputTokens") or 0
    fresh = counts["inputTokens"] + (counts.get("cacheCreationInputTokens") or 0)
    return Usage.checked(fresh + cached, counts["outputTokens"], cached)
