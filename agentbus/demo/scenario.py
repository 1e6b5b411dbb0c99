"""Play the orchestrator in the demo, by running the commands that a person would type."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from agentbus.api import Bus
from agentbus.bus.session import ORCHESTRATOR
from agentbus.errors import AgentBusError

TASKS = {
    "greeting": "Write the greeting function",
    "command": "Add a command that greets",
    "docs": "Say how to use it",
}
_TIMEOUT_SECONDS = 60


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
        self._say("Workers build a tiny program in a scratch repository.")
        self._create_repository()
        for task, description in TASKS.items():
            self._show("agentbus", "spawn", task, "-d", description)
        self._say("\nEach worker is a process in its own worktree. They work in parallel.")
        with Bus.open(self._folder / ".worker-state", ORCHESTRATOR) as bus:
            self._work_and_review(bus)
            self._show("agentbus", "log", "--type", "question")
            self._show("agentbus", "log", "--type", "answer")
            self._show("agentbus", "log", "--type", "note")
            for task in TASKS:
                self._show("agentbus", "merge", task)
            self._survive_a_crash(bus)
            self._show("python", "hello.py", "world")
            self._show("agentbus", "snapshot", "--commit")
            self._show("agentbus", "status")
            self._show("git", "log", "--graph", "--oneline")
            return {row.task.name: row.task.state for row in bus.status()}

    def _create_repository(self) -> None:
        import tomlkit

        self._run("git", "init", "--quiet", "--initial-branch=main")
        self._run("git", "config", "user.name", "agentbus demo")
        self._run("git", "config", "user.email", "demo@example.invalid")
        (self._folder / "README.md").write_text("# hello\n")
        (self._folder / ".gitignore").write_text("__pycache__/\n")
        self._show("agentbus", "init")
        check = f"{shlex.quote(sys.executable)} -m compileall -q -l ."
        with open(self._folder / ".worker-state" / "config.toml", "a") as config:
            tomlkit.dump(tomlkit.document().add(tomlkit.key(["merge", "check"]), check), config)
        self._run("git", "add", "--all")
        self._run("git", "commit", "--quiet", "-m", "Start the project")

    def _work_and_review(self, bus: Bus) -> None:
        with ExitStack() as stack:
            workers = []
            for row in bus.status():
                argv = [sys.executable, "-m", "agentbus.demo.worker"]
                worker = subprocess.Popen(argv, cwd=row.task.worktree, env=self._env)
                stack.enter_context(worker)
                stack.callback(worker.kill)
                workers.append(worker)
            unapproved = set(TASKS)
            while unapproved:
                found = bus.poll(1, wait=_TIMEOUT_SECONDS)
                if not found:
                    raise _broken(f"no review was asked for {', '.join(sorted(unapproved))}")
                task = found[0].correlation_id or ""
                if found[0].type == "review_request" and self._review(task):
                    unapproved.remove(task)
                bus.ack(found[0].seq)
            if any(worker.wait(_TIMEOUT_SECONDS) for worker in workers):
                raise _broken("a worker failed")

    def _survive_a_crash(self, bus: Bus) -> None:
        self._say("\nThe last task is queued, for whichever supervised worker comes.")
        self._show("agentbus", "add", "tests", "-d", "Test the greeting", "--no-review")
        work = ("work", "--drain", "--lease", "1s", "--")
        agent = ("python", "-m", "agentbus.demo.worker")
        argv = _with_this_python("agentbus", "--as", "unlucky", *work, *agent)
        with subprocess.Popen(argv, cwd=self._folder, env=self._env) as worker:
            try:
                seq = 0
                while not bus.show("tests").status.progress:
                    before, seq = seq, bus.wait_for_news(seq, _TIMEOUT_SECONDS)
                    if seq == before:
                        raise _broken("the supervised worker did not start")
            finally:
                worker.kill()
        self._say("\nThe worker `unlucky` got half way, and was killed with SIGKILL.")
        self._show("agentbus", "--as", "lucky", *work, *agent)
        self._show("agentbus", "logs", "tests")

    def _review(self, task: str) -> bool:
        if task == "docs" and "example" not in self._run("git", "show", "feat/docs:README.md"):
            self._show("agentbus", "request-changes", task, "-m", "Add an example")
            return False
        self._show("agentbus", "approve", task)
        return True

    def _show(self, *argv: str) -> None:
        """Run a command, and print it with its output as a shell would show them."""
        lines = self._run(*argv).replace(f"{self._folder}/", "").rstrip().split("\n")
        if argv[1] in ("approve", "request-changes", "merge"):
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


def _broken(what: str) -> AgentBusError:
    return AgentBusError(
        f"the demo stopped: {what}", "Run it with --keep, and look at the bus that it leaves."
    )
