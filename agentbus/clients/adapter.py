"""What differs from one client to the next. The base class serves a client with plain output."""

from __future__ import annotations

import json
import re
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from agentbus.clients.reports import ClientProblem, OutputReader, ProblemKind, excerpt, last_line
from agentbus.errors import InputError
from agentbus.record import Record
from agentbus.system import process_tree
from agentbus.system.files import read_text

CHECK_SECONDS = 60
_MAX_SETTINGS_BYTES = 64 << 20


class RunResult(Record):
    status: int | None
    """None if it did not end in time, which proves nothing."""
    out: str
    err: str

    @property
    def error_line(self) -> str:
        text = last_line(self.err.splitlines()) or last_line(self.out.splitlines())
        return excerpt(text or f"it {process_tree.describe(self.status or 0)}")


class Installation(Record):
    """A client on this host, to be asked questions that reach no model."""

    program: Sequence[str]
    folder: str
    env: Mapping[str, str]

    def run(self, *words: str) -> RunResult:
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            argv = [*self.program, *words]
            with process_tree.ProcessTree(argv, cwd=self.folder, env=self.env, **streams) as tree:
                status = tree.wait(CHECK_SECONDS)
            for file in (out, err):
                file.seek(0)
            return RunResult(
                status=status,
                out=out.read().decode(errors="replace"),
                err=err.read().decode(errors="replace"),
            )


class Adapter:
    name = ""
    package = ""
    """Its name on npm."""
    reader = OutputReader
    reports_tokens = False
    reports_cost = False
    takes_allowed_tools = False

    def prints_events(self, arguments: Sequence[str]) -> bool:
        """Whether these arguments make it print JSON Lines."""
        return False

    def permission_args(
        self, allowed_tools: Sequence[str], scratch: str, worktree: str
    ) -> list[str]:
        """The arguments that allow tools for one run. Any file that they need goes in `scratch`."""
        return []

    def escape_prompt(self, prompt: str) -> str:
        """The prompt, in a form that the client passes to its model as it is."""
        return prompt

    def check_installation(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        """Find out why it cannot work here, if that shows without a request to the model."""
        return None

    def check_trust(self, project: str) -> ClientProblem | None:
        """Why it will not run the project's hooks. None too if this user has never run it."""
        return None

    def _check_start(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        """Given no prompt, a client that is in order gets as far as to complain of that."""
        result = installed.run(*arguments)
        if not result.status or result.out or re.search("(?i)stdin|prompt", result.error_line):
            return None
        refusal = re.search("(?m)^error: .*", result.err)
        return bad_arguments(self.name, excerpt(refusal[0]) if refusal else result.error_line)


def option_value(arguments: Sequence[str], *flags: str) -> str | None:
    """The last value that is given to an option, as `--flag VALUE` or `--flag=VALUE`."""
    found = None
    for word, following in zip(arguments, [*arguments[1:], None], strict=False):
        flag, equals, attached = word.partition("=")
        if word == "--":
            break
        if flag in flags:
            found = attached if equals else following
    return found


def read_settings(path: Path) -> dict[str, Any]:
    """Read a client's JSON file, which may have comments. One that cannot be read is empty."""
    with suppress(InputError, ValueError, TypeError, RecursionError):
        text = read_text(str(path), _MAX_SETTINGS_BYTES)
        strings_and_comments = r'(?s)("[^"\\]*(?:\\.[^"\\]*)*")|//[^\n]*|/\*.*?\*/'
        return dict(json.loads(re.sub(strings_and_comments, lambda hit: hit[1] or "", text)))
    return {}


def bad_arguments(client: str, message: str) -> ClientProblem:
    return ClientProblem(
        kind=ProblemKind.UNUSABLE,
        message=message,
        remedy=f"Correct its arguments or its settings, or else update {client}.",
    )
