"""Check Gemini CLI, grant it permissions, and read its output."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from agentbus import usage
from agentbus.clients import reports
from agentbus.clients.adapter import (
    Adapter,
    Installation,
    bad_arguments,
    option_value,
    read_settings,
)
from agentbus.clients.reports import ClientProblem, Event, OutputReader, ProblemKind, Report
from agentbus.clock import Clock
from agentbus.usage import Usage

_LOGIN_REMEDY = "Run `gemini` and log in, or check the key and the billing of its account."
_TRUST_REMEDY = (
    "Run `gemini` in the repository, and choose to trust the folder. "
    "Or set GEMINI_CLI_TRUST_WORKSPACE=true."
)
_NO_LOGIN, _NO_PROMPT, _BAD_SETTINGS, _UNTRUSTED = 41, 42, 52, 55
# In its JSON modes, Gemini CLI exits with the HTTP status modulo 256.
_HTTP_STATUSES = {status % 256: status for status in (401, 402, 403, 429, 502, 503, 504)}
_DENIALS = ("policy_violation", "tool_not_registered")
_AT_SIGN_NOTE = (
    "\n\nA backslash was put before each at sign above, or your client would take it for a file's "
    "name. It is not part of the task. The file $AGENTBUS_DESCRIPTION_FILE has the exact text."
)


class GeminiReader(OutputReader):
    """This reader understands Gemini CLI's text, `json` and `stream-json` output."""

    def __init__(self, clock: Clock, *, events: bool = False) -> None:
        super().__init__(clock, events=events)
        self._partial_message = ""
        self._tools: dict[str, str] = {}

    def read_stderr(self, line: str) -> list[str]:
        if retry := re.match(r"Attempt \d+ failed(?: with status (\d+))?", line):
            status = int(retry[1]) if retry[1] else 429 if "quota" in line else None
            self.retrying = _problem_of(status, line[:300], self._now())
        transcript = super().read_stderr(line)
        return [] if re.match(r"\s+at .*[:(]", line) else transcript  # Hide stack traces.

    def flush(self) -> list[str]:
        text, self._partial_message = self._partial_message, ""
        self._note_message(text)
        return text.splitlines()

    def report(self, status: int) -> Report:
        """Return how the run ended, given the exit status.

        `--output-format json` prints one document over many lines, which can only be read here.
        """
        document = {} if self.events else _last_document(self._out)
        if "session_id" in document:
            with suppress(AttributeError, LookupError, TypeError):
                counts = [each["tokens"] for each in document["stats"]["models"].values()]
                self.usage = usage.total(
                    Usage.checked(each["prompt"], each["candidates"], each["cached"])
                    for each in counts
                )
                self._out.clear()
                self._out.append(str(document["response"]))
        elif self._ended and self._error:
            self._problem = _problem_of(_HTTP_STATUSES.get(status), self._error, self._now())
        return super().report(status)

    def _on_event(self, event: Event) -> list[str]:
        if (event.get("type"), event.get("role")) == ("message", "assistant"):
            self._note_model_answer()
            self._partial_message += event["content"]
            return []
        transcript = self.flush()
        match event.get("type"):
            case "init":
                self.conversation = str(event["session_id"])
            case "tool_use":
                self._note_model_answer()
                self.acted_last = True
                self._tools[event["tool_id"]] = event["tool_name"]
                transcript.append(reports.tool_call(event["tool_name"], event["parameters"]))
            case "tool_result":
                if (event.get("error") or {}).get("type") in _DENIALS:
                    self._deny(self._tools[event["tool_id"]])
                transcript += reports.tool_output(event.get("output") or "")
            case "error":
                transcript.append(f"[{event['message']}]")
            case "result":
                if event["status"] != "success":
                    self._error = str((event.get("error") or {}).get("message") or event["status"])
                self._ended, counts = True, event["stats"]
                self.usage = Usage.checked(
                    *map(counts.get, ("input_tokens", "output_tokens", "cached"))
                )
        return transcript

    def _on_exit(self, status: int) -> None:
        error = _last_document(self._err).get("error")
        given = error.get("message") if isinstance(error, dict) else None
        self._error = text = str(given or reports.last_line(self._err))
        named = re.fullmatch(r"An unexpected critical error occurred: ?.*\(Status: (\d+)\)", text)
        if not self.answered and (refused := self._err_line("Unknown arguments?: ")):
            self._error, self._problem = refused, bad_arguments("gemini", refused)
        else:
            http_status = int(named[1]) if named else _HTTP_STATUSES.get(status)
            refusal = _refusal_to_start(status, text)
            self._problem = refusal or _problem_of(http_status, text, self._now())


class Gemini(Adapter):
    """This adapter serves Gemini CLI."""

    name = "gemini"
    package = "@google/gemini-cli"
    reader = GeminiReader
    reports_tokens = takes_allowed_tools = True

    def prints_events(self, arguments: Sequence[str]) -> bool:
        return option_value(arguments, "--output-format", "-o") == "stream-json"

    def permission_args(
        self, allowed_tools: Sequence[str], scratch: str, worktree: str
    ) -> list[str]:
        """Write a policy file that allows the tools, and return the arguments that load it.

        Its rules have the lowest priority, so that the user's own rules still decide.
        """
        path = Path(scratch, "policy.toml")
        path.write_text("".join(map(_allowing_rule, allowed_tools)), encoding="utf-8")
        # The option replaces the user's policies, so they are named again.
        home = user_folder()
        named = [
            each
            for folder in (home, Path(worktree, ".gemini"))
            for each in read_settings(folder / "settings.json").get("policyPaths") or ()
        ]
        return [f"--policy={each}" for each in (path, home / "policies", *named)]

    def escape_prompt(self, prompt: str) -> str:
        """Escape each at sign, which Gemini CLI would take for the start of a file's name."""
        return prompt.replace("@", "\\@") + _AT_SIGN_NOTE if "@" in prompt else prompt

    def check_installation(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        """Start Gemini CLI without a prompt, and return any other problem that it reports.

        It checks its settings, the folder's trust and the login before it misses the prompt.
        """
        result = installed.run(*arguments)
        if result.status in (None, 0, _NO_PROMPT):
            return None
        reader = GeminiReader(Clock())
        for line in result.err.splitlines():
            reader.read_stderr(line)
        problem = reader.report(result.status or 0).problem
        return problem or ClientProblem(
            kind=ProblemKind.UNUSABLE, message=result.error_line, remedy="Fix what it reports."
        )

    def check_trust(self, project: str) -> ClientProblem | None:
        home = user_folder()
        if not home.is_dir() or os.environ.get("GEMINI_CLI_TRUST_WORKSPACE") == "true":
            return None
        with suppress(LookupError, TypeError):
            if not read_settings(home / "settings.json")["security"]["folderTrust"]["enabled"]:
                return None
        listed = os.environ.get("GEMINI_CLI_TRUSTED_FOLDERS_PATH") or home / "trustedFolders.json"
        # The rule with the longest path decides.
        for folder, level in sorted(read_settings(Path(listed)).items(), key=lambda r: -len(r[0])):
            covered = Path(folder).parent if level == "TRUST_PARENT" else Path(folder)
            if Path(project).is_relative_to(covered.resolve()):
                if level != "DO_NOT_TRUST":
                    return None
                break
        return ClientProblem(
            kind=ProblemKind.UNUSABLE,
            message="Gemini CLI does not trust this folder",
            remedy=_TRUST_REMEDY,
        )


def user_folder() -> Path:
    """Return the folder that holds the user's own settings for Gemini CLI."""
    return Path(os.environ.get("GEMINI_CLI_HOME") or Path.home(), ".gemini")


def _allowing_rule(tool: str) -> str:
    """Return the policy rule that allows one tool.

    `run_shell_command(make test)` allows the shell commands that begin with `make test`.
    """
    import tomlkit

    name, _, prefix = tool.removesuffix(")").partition("(")
    fields: dict[str, object] = {"toolName": name, "decision": "allow", "priority": 0}
    if prefix:
        fields["commandPrefix"] = prefix
    elif name == "run_shell_command":
        fields |= {"allowRedirection": True, "allowCommandSubstitution": True}
    return tomlkit.dumps({"rule": [fields]})


def _refusal_to_start(status: int, message: str) -> ClientProblem | None:
    """Return the problem that one of Gemini CLI's own exit statuses stands for, if any."""
    if status == _UNTRUSTED:
        return ClientProblem(
            kind=ProblemKind.UNUSABLE, message="it does not trust this folder", remedy=_TRUST_REMEDY
        )
    if status == _BAD_SETTINGS:
        return ClientProblem(
            kind=ProblemKind.UNUSABLE, message=message, remedy="Correct its settings."
        )
    return (
        ClientProblem(kind=ProblemKind.ACCOUNT, message=message, remedy=_LOGIN_REMEDY)
        if status == _NO_LOGIN
        else None
    )


def _problem_of(status: int | None, message: str, now: float) -> ClientProblem | None:
    """Return the problem that an HTTP status or an error message shows, if any."""
    kind = reports.kind_of_status(status)
    if kind == ProblemKind.LIMIT:
        return ClientProblem(
            kind=ProblemKind.LIMIT, message=message, resets_at=reset_time(message, now)
        )
    if kind or re.search(r"API key (not valid|expired)", message):  # A bad key has status 400.
        return ClientProblem(kind=ProblemKind.ACCOUNT, message=message, remedy=_LOGIN_REMEDY)
    return None


def reset_time(message: str, now: float) -> float | None:
    """Return the time that `reset after 2h3m4s` or `retry in 34.5s` in a message means, or None."""
    found = re.search(r"(?:reset after|retry in|retry after) ((?:\d+(?:\.\d+)?[hms])+)\b", message)
    parts = re.findall(r"([\d.]+)(.)", found[1]) if found else ()
    seconds = sum(float(number) * {"h": 3600, "m": 60, "s": 1}[unit] for number, unit in parts)
    return now + seconds if found else None


def _last_document(lines: Iterable[str]) -> Event:
    """Return the JSON object, printed over several lines, that ends the output, or else {}."""
    text = "\n".join(["", *lines])
    with suppress(ValueError, TypeError):
        return dict(json.loads(text[text.rindex("\n{\n") :]))
    return {}
