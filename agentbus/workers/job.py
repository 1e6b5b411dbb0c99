"""Describe what a supervisor does to each task, and check that before it takes the first task."""

from __future__ import annotations

import os
import shutil
import sys
import threading
from collections.abc import Callable, Sequence
from math import inf

from agentbus import usage, validate
from agentbus.bus.session import Session
from agentbus.clients import tables
from agentbus.clients.adapter import Installation
from agentbus.clients.reports import ClientProblem, ProblemKind
from agentbus.clients.tables import Client
from agentbus.errors import InputError, UnavailableError
from agentbus.record import Record, replace
from agentbus.system.arguments import filled, refuse_as_code, shell_scripts
from agentbus.system.git import environment
from agentbus.tasks.git import locations, worktrees
from agentbus.tasks.task import Task, TaskDefaults
from agentbus.usage import Usage
from agentbus.workers import command as commands
from agentbus.workspace import current_folder

CLIENT_IDLE_SECONDS = 15 * 60

OnTask = Callable[[Task], object]
"""This is called with the task after each attempt, on the thread of its supervisor."""


class Budget:
    """A budget limits what one `work` may spend. All of its supervisors share it."""

    def __init__(self, max_tokens: int | None = None, max_cost: float | None = None) -> None:
        if max_tokens is not None:
            validate.count(max_tokens, "number of tokens", least=1)
        if max_cost is not None and not (isinstance(max_cost, int | float) and 0 < max_cost < inf):
            raise InputError(f"{max_cost!r} is not a cost", "Give US dollars above 0, like 12.50.")
        self.max_tokens, self.max_cost = max_tokens, max_cost
        self.spent = Usage()
        self._lock = threading.Lock()

    def add(self, used: Usage) -> None:
        """Count what an attempt has used."""
        with self._lock:
            self.spent = usage.total([self.spent, used])

    @property
    def reached(self) -> str | None:
        """Return the limit that is reached, spelled as its flag, or None if none is."""
        if self.max_tokens is not None and self.spent.tokens >= self.max_tokens:
            return f"--max-tokens {self.max_tokens}"
        if self.max_cost is not None and (self.spent.cost_usd or 0) >= self.max_cost:
            return f"--max-cost {self.max_cost:g}"
        return None

    def require_measurable(self, client: Client | None) -> None:
        """Refuse a limit on something that the command does not report.

        Such a limit would only seem to hold.
        """
        adapter = client.adapter if client and client.prints_events else None
        who = client.name if client else "this command"
        if self.max_cost is not None and not (adapter and adapter.reports_cost):
            raise InputError(
                f"--max-cost cannot hold, since {who} reports no cost",
                "Use it with --client claude. For codex and gemini there is --max-tokens.",
            )
        if self.max_tokens is not None and not (adapter and adapter.reports_tokens):
            raise InputError(
                f"--max-tokens cannot hold, since {who} reports no tokens",
                "Use it with --client claude, codex or gemini.",
            )


class Job(Record):
    """A job is the command that `work`, `run` or `review` was given, with its limits."""

    command: Sequence[str]
    client: Client | None
    """This is None if the command is not a coding client that we know."""
    lease: float
    timeout: float | None
    idle_timeout: float | None
    task_defaults: TaskDefaults
    budget: Budget
    on_task: OnTask | None
    reviews: bool = False
    """The command reviews the tasks that are handed in, and does not work on any."""

    @property
    def client_name(self) -> str | None:
        return self.client.name if self.client else None


def for_reviews(job: Job) -> Job:
    """Return the job as a reviewer runs it.

    Its program is looked up now, so that a task cannot replace it. Each round is a new
    conversation, which must not be taken for the worker's.
    """
    program = commands.program(job.command[0]) or job.command[0]
    client = job.client and replace(job.client, resume_args=())
    return replace(job, command=[program, *job.command[1:]], client=client, reviews=True)


def choose(
    session: Session, command: Sequence[str] | None, client: str | None, worktree: str | None
) -> tuple[Sequence[str], Client | None]:
    """Return the command to run, and the client that it starts, if it starts one.

    A program that is given by its path may be in `worktree`.
    """
    if client is None:
        argv = commands.checked(command or (), worktree)
        in_scripts = map(tables.recognise_in_script, shell_scripts(argv))
        if known := tables.recognise(argv) or next(filter(None, in_scripts), None):
            session.warn(
                f"as a plain command, {known.name} may be denied every edit. "
                f"`--client {known.name}` allows what it needs, and reads its full report."
            )
        return argv, known
    if command:
        raise InputError(
            "both --client and a command are given",
            f"Keep one. Extra arguments go in config.toml: [clients.{client}] args = [...]",
        )
    named = tables.load(session.settings, client)
    if named.adapter.name == named.command[0] and not commands.program(named.command[0]):
        raise InputError(
            f"{named.command[0]} is not installed, or is not on PATH",
            f"Install it: npm install --global {named.adapter.package}",
            code="client_missing",
        )
    argv = commands.checked([*named.command, *named.options], worktree)
    refuse_as_code(argv, "{prompt}", "read the prompt from stdin")
    return named.command, named


def require_working(session: Session, client: Client | None) -> None:
    """Check that a named client can work here. No request goes to its model."""
    program = tables.program_of(client.adapter, client.command) if client else ()
    if not (client and client.from_table and client.adapter.name and program):
        return
    folder = _likely_folder(session)
    values = {"state": session.workspace.folder, "worktree": folder, "model": client.model}
    arguments = filled([*client.command[len(program) :], *client.options], values)
    if commands.takes_text(arguments):
        return  # With a prompt among its arguments, it would ask its model.
    # With no bus to find, our hooks do nothing during the check.
    env = client_environment() | {"AGENTBUS_DIR": os.devnull}
    program = [commands.program(program[0]) or program[0], *program[1:]]
    if problem := client.adapter.check_installation(
        Installation(program=program, folder=folder, env=env), arguments
    ):
        raise cannot_work(client.name, problem)


def cannot_work(client: str, problem: ClientProblem) -> UnavailableError:
    """Return the error for a client that cannot work until a person steps in."""
    return UnavailableError(
        f"{client} cannot work here: {problem.message}",
        f"{problem.remedy} No attempt was used.",
        code="client_account" if problem.kind == ProblemKind.ACCOUNT else "client_unusable",
        client=client,
    )


def client_environment() -> dict[str, str]:
    """Return our environment, with `agentbus` on PATH even if it is not on ours."""
    env = environment()
    if shutil.which("agentbus") is None:
        env["PATH"] = os.pathsep.join([*os.get_exec_path(), os.path.dirname(sys.executable)])
    return env


def _likely_folder(session: Session) -> str:
    """Return a folder that a client trusts if it trusts those in which the tasks run."""
    git, folder = worktrees.find_repository(session), session.workspace.folder
    if git is None:
        return current_folder() or folder
    if (parent := locations.folder(session, git)) != session.workspace.worktrees:
        os.makedirs(folder := parent, exist_ok=True)
    return git.path if folder.startswith(git.path + os.sep) else folder
