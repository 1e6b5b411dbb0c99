"""Define the adapter, which holds everything that differs between clients in unattended work."""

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
    """A result holds the exit status and the output of one short run of a client."""

    status: int | None
    """The status is None if the run timed out, which does not show that anything is wrong."""
    out: str
    err: str

    @property
    def error_line(self) -> str:
        """Return the last line of stderr, or else of stdout, or else how the client exited."""
        text = last_line(self.err.splitlines()) or last_line(self.out.splitlines())
        return excerpt(text or f"it {process_tree.describe(self.status or 0)}")


class Installation(Record):
    """An installation is a client on this host, with the folder and environment to run it in."""

    program: Sequence[str]
    folder: str
    env: Mapping[str, str]

    def run(self, *words: str) -> RunResult:
        """Run the client with these arguments and no input, for at most CHECK_SECONDS.

        This is for checks, so the arguments must not cause a request to the model.
        """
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
    """An adapter knows how to check one client, grant it permissions and read its output.

    Each built-in client has a subclass. This base class serves a client that prints plain text.
    """

    name = ""
    """This is the name of the client's program, and of its table in builtin.toml."""
    package = ""
    """This is the name of the client's package on npm."""
    reader = OutputReader
    """This class reads the output of one run."""
    reports_tokens = False
    """This is true if the client's events count tokens, which `--max-tokens` needs."""
    reports_cost = False
    """This is true if the client's events give a cost, which `--max-cost` needs."""
    takes_allowed_tools = False
    """This is true if `permission_args` passes `allowed_tools` on to the client."""

    def prints_events(self, arguments: Sequence[str]) -> bool:
        """Return whether these arguments make the client print JSON Lines."""
        return False

    def permission_args(
        self, allowed_tools: Sequence[str], scratch: str, worktree: str
    ) -> list[str]:
        """Return the arguments that allow the client to use tools during one run.

        Any file that the arguments refer to is written to the folder `scratch`.
        """
        return []

    def answer_args(self, schema: str, scratch: str) -> list[str]:
        """Return the arguments that make the client end with an answer that fits a JSON schema."""
        return []

    def escape_prompt(self, prompt: str) -> str:
        """Return the prompt in a form in which the client will not interpret any part of it."""
        return prompt

    def check_installation(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        """Return why the client cannot work here, or None if no problem shows.

        The check must make no request to the model.
        """
        return None

    def check_trust(self, project: str) -> ClientProblem | None:
        """Return why the client will not run the project's hooks, or None if it will.

        Also return None if this user has never run the client.
        """
        return None

    def _check_start(
        self, installed: Installation, arguments: Sequence[str]
    ) -> ClientProblem | None:
        """Start the client without a prompt, and return a problem if it rejects its arguments.

        A client that is set up correctly gets as far as complaining about the missing prompt.
        """
        result = installed.run(*arguments)
        if not result.status or result.out or re.search("(?i)stdin|prompt", result.error_line):
            return None
        refusal = re.search("(?m)^error: .*", result.err)
        return bad_arguments(self.name, excerpt(refusal[0]) if refusal else result.error_line)


def option_value(arguments: Sequence[str], *flags: str) -> str | None:
    """Return the last value that is given to an option, as `--flag VALUE` or `--flag=VALUE`."""
    found = None
    for word, following in zip(arguments, [*arguments[1:], None], strict=False):
        flag, equals, attached = word.partition("=")
        if word == "--":
            break
        if flag in flags:
            found = attached if equals else following
    return found


def read_settings(path: Path) -> dict[str, Any]:
    """Read a client's JSON settings, which may have comments. Return {} if that fails."""
    with suppress(InputError, ValueError, TypeError, RecursionError):
        text = read_text(str(path), _MAX_SETTINGS_BYTES)
        strings_and_comments = r'(?s)("[^"\\]*(?:\\.[^"\\]*)*")|//[^\n]*|/\*.*?\*/'
        return dict(json.loads(re.sub(strings_and_comments, lambda hit: hit[1] or "", text)))
    return {}


def bad_arguments(client: str, message: str) -> ClientProblem:
    """Return the problem of a client that has rejected its command line."""
    return ClientProblem(
        kind=ProblemKind.UNUSABLE,
        message=message,
        remedy=f"Correct its arguments or its settings, or else update {client}.",
    )
