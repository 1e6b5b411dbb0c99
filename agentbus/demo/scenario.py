"""Play the orchestrator in the demo, by running the commands that a person would type."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agentbus.api import Bus
from agentbus.bus.session import ORCHESTRATOR
from agentbus.errors import AgentBusError
from agentbus.tasks.states import TaskState

PLAN = Path(__file__).with_name("plan.md")
_WORK = ("work", "--drain", "--concurrency", "3", "--client", "coder", "--reviewer", "critic")


def play(say: Callable[[str], None], *, keep: bool) -> dict[str, object]:
    """Run the demo in a temporary folder, and return each task's final state.

    `say` prints the narration. The folder is removed afterwards, unless `keep` is set.
    """
    folder = Path(tempfile.mkdtemp(prefix="agentbus-demo-")).resolve()
    try:
        states = _Demo(folder, say).play()
    finally:
        if keep:
            say(f"\nThe scratch repository is kept in {folder}")
        else:
            shutil.rmtree(folder, ignore_errors=True)
    return {"dir": str(folder) if keep else None, "tasks": states}


class _Demo:
    def __init__(self, folder: Path, say: Callable[[str], None]) -> None:
        self._folder = folder
        self._say = say
        # The demo must not use the user's own bus, git hooks or signing key.
        self._env = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("AGENTBUS_", "GIT_"))
        } | {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}

    def play(self) -> dict[str, str]:
        self._say("In a scratch repository, two scripts play the clients `coder` and `critic`.")
        self._create_repository()
        self._say("\nIn the evening, you queue a plan.")
        self._show("cat", "plan.md")
        self._show("agentbus", "add", "--plan", "plan.md")
        self._say("\nAt night, one agent crashes, one is sent back, and one has a question.")
        self._show("agentbus", *_WORK)
        self._say("\nIn the morning, the report says what needs you.")
        self._show("agentbus", "report")
        self._show("agentbus", "diff", "greeter-add-a-command")
        self._say("\nYou answer the question, and the rest of the plan is merged.")
        self._show("agentbus", "request-changes", "greeter-add-a-licence", "-m", "Use MIT.")
        self._show("agentbus", *_WORK)
        self._show("git", "log", "--first-parent", "--oneline")
        self._show("python", "hello.py")
        with Bus.open(self._folder / ".worker-state", ORCHESTRATOR) as bus:
            states = {row.task.name: row.task.state.value for row in bus.status()}
        if unmerged := [name for name, state in states.items() if state != TaskState.COMPLETED]:
            raise _broken(f"{', '.join(unmerged)} was not merged")
        return states

    def _create_repository(self) -> None:
        self._run("git", "init", "--quiet", "--initial-branch=main")
        self._run("git", "config", "user.name", "agentbus demo")
        self._run("git", "config", "user.email", "demo@example.invalid")
        shutil.copy(PLAN, self._folder)
        (self._folder / ".gitignore").write_text("__pycache__/\n")
        self._run("agentbus", "init")
        script = [sys.executable, "-m", "agentbus.demo.agents"]
        values = {
            "merge.check": "git diff --check HEAD~",
            "task.backoff": "100ms",
            **{f"clients.{name}.command": [*script, name] for name in ("coder", "critic")},
        }
        with open(self._folder / ".worker-state" / "config.toml", "a") as config:
            config.writelines(f"{key} = {_toml(value)}\n" for key, value in values.items())
        self._run("git", "add", "--all")
        self._run("git", "commit", "--quiet", "-m", "Start the project")

    def _show(self, *argv: str) -> None:
        """Run a command, and print it with its output as a shell would show them."""
        lines = self._run(*argv).rstrip().split("\n")
        if argv[1] == "request-changes":
            del lines[1:]  # The first line gives the new state, which is all that matters here.
        self._say("\n".join([f"\n$ {shlex.join(argv)}", *lines]))

    def _run(self, program: str, *args: str) -> str:
        done = subprocess.run(
            _with_this_python(program, *args),
            cwd=self._folder,
            env=self._env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode != 0:
            raise _broken(f"`{program} {args[0]}` failed: {done.stderr.strip()}")
        return done.stdout


def _with_this_python(*argv: str) -> list[str]:
    """Replace `agentbus` and `python` with this interpreter, since PATH may have neither."""
    ours = {"agentbus": [sys.executable, "-m", "agentbus"], "python": [sys.executable]}
    return [word for each in argv for word in ours.get(each, [each])]


def _toml(value: Any) -> str:
    import tomlkit

    return str(tomlkit.item(value).as_string())


def _broken(what: str) -> AgentBusError:
    return AgentBusError(
        f"the demo stopped: {what}", "Run it with --keep, and look at the bus that it leaves."
    )
