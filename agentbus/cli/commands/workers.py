"""Declare the commands of the queue and its workers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from agentbus.bus.session import ORCHESTRATOR
from agentbus.cli.board import task_line, task_text
from agentbus.cli.call import Call, until_stopped, unwind_on_termination
from agentbus.cli.commands import tasks
from agentbus.cli.commands.tasks import TASK
from agentbus.cli.spec import argument, flag, integer, number, option, trailing
from agentbus.clock import positive_seconds, seconds
from agentbus.errors import CommandFailedError, LeaseLostError, WaitTimeoutError
from agentbus.tasks import states
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

if TYPE_CHECKING:
    from agentbus.tasks.lifecycle.pause import Requested


_LEASE = option(
    "--lease",
    "DUR",
    "If this process dies, others take its task after this long.",
    default="60s",
    parse=positive_seconds,
)
_TIMEOUT = option("--timeout", "DUR", "How long one attempt may run.", parse=positive_seconds)
_IDLE_TIMEOUT = option(
    "--idle-timeout",
    "DUR",
    "How long the command may print nothing. The default is 15m with --client, "
    "and otherwise no limit.",
    parse=positive_seconds,
)
_COMMAND = trailing(
    "A command to run instead of a client. In its arguments, `{description}`, "
    "`{description_file}` and `{task}` are filled in.",
    required=False,
)
_CONCURRENCY = option(
    "--concurrency", "N", "How many tasks to run at once.", default="1", parse=integer
)
_DRAIN = flag("--drain", "Exit when no task is left that can run without a person.")
_MAX_TOKENS = option(
    "--max-tokens", "N", "Take no more tasks once this run has used N tokens.", parse=integer
)
_MAX_COST = option(
    "--max-cost", "USD", "Take no more tasks once this run has cost USD dollars.", parse=number
)
_TARGET = argument("TARGET", "The name of a task or of an agent.", required=False)
_AGENT = option("--agent", "NAME", "Mean this agent, even if a task has the same name.")
_ALL = flag("--all", "Apply to every task and every worker.")


def next_task(
    call: Call,
    *,
    wait: float = option(
        "--wait", "DUR", "Wait this long for a task to be ready.", default="0", parse=seconds
    ),
    lease: float | None = tasks.LEASE,
    max_attempts: int | None = tasks.MAX_ATTEMPTS,
) -> None:
    """Take and start the next ready task from the queue.

    Exits 8 if no task is ready. Run `heartbeat` regularly to renew the lease. If the lease expires,
    the task is queued again.

    $ agentbus next --as builder --wait 5m
    """
    unwind_on_termination()
    task = call.bus.next(wait, lease=lease, max_attempts=max_attempts)
    if task is None:
        raise _nothing_ready()
    if task.worker == ORCHESTRATOR and task.needs_review:
        call.warn("the orchestrator cannot approve its own work. Name a worker with --as.")
    call.result(task.to_dict(), task_text(task, whole=True))


def run(
    call: Call,
    *,
    task: str | None = argument(
        "TASK",
        "By default, the task whose worktree you are in, or else the next ready one.",
        required=False,
    ),
    client: str | None = tasks.CLIENT,
    lease: float = _LEASE,
    timeout: float | None = _TIMEOUT,
    idle_timeout: float | None = _IDLE_TIMEOUT,
    max_attempts: int | None = tasks.MAX_ATTEMPTS,
    argv: list[str] = _COMMAND,
) -> None:
    """Run a coding client or a command on one task, until it is handed in or has FAILED.

    When the command succeeds, its uncommitted files are committed and the task is handed in, as by
    `done`. `agentbus logs` shows the command's output.

    $ agentbus run auth --timeout 30m --client claude
    $ agentbus run auth -- ./agent.sh {description_file}
    """
    unwind_on_termination()

    def retrying(each: Task) -> None:
        if each.state in states.WITH_WORKER:
            call.note(task_line(each))

    ended = call.bus.run(
        task,
        argv,
        client=client,
        lease=lease,
        timeout=timeout,
        idle_timeout=idle_timeout,
        max_attempts=max_attempts,
        on_task=retrying,
    )
    if ended is None:
        raise _nothing_ready()
    call.result(ended.to_dict(), task_text(ended))
    see = f"See `agentbus logs {ended.name}`."
    if ended.state == TaskState.FAILED or (
        ended.state == TaskState.APPROVED and not (ended.needs_review or ended.awaits_request)
    ):
        raise CommandFailedError(f"{ended.name} did not finish: {ended.reason}", see)
    if ended.state not in (TaskState.IN_REVIEW, TaskState.APPROVED, TaskState.COMPLETED):
        raise LeaseLostError(f"{ended.name} is no longer run here", see)


def work(
    call: Call,
    *,
    client: str | None = tasks.CLIENT,
    reviewer: str | None = option(
        "--reviewer", "NAME", "Have this client review each task, as `review --client` does."
    ),
    concurrency: int = _CONCURRENCY,
    drain: bool = _DRAIN,
    lease: float = _LEASE,
    timeout: float | None = _TIMEOUT,
    idle_timeout: float | None = _IDLE_TIMEOUT,
    max_attempts: int | None = tasks.MAX_ATTEMPTS,
    max_tokens: int | None = _MAX_TOKENS,
    max_cost: float | None = _MAX_COST,
    argv: list[str] = _COMMAND,
) -> None:
    """Run a coding client or a command on one queued task after another.

    It prints each attempt's result. Ctrl-C or SIGTERM hands the running tasks back. When a client
    hits a usage limit, its workers wait, and no attempt is used.

    $ agentbus work --drain --concurrency 8 --client claude --reviewer codex
    $ agentbus work --drain --client codex --max-tokens 5000000
    $ agentbus work --drain -- ./agent.sh {description_file}
    """
    with until_stopped():
        call.bus.work(
            argv,
            client=client,
            reviewer=reviewer,
            concurrency=concurrency,
            drain=drain,
            lease=lease,
            timeout=timeout,
            idle_timeout=idle_timeout,
            max_attempts=max_attempts,
            max_tokens=max_tokens,
            max_cost=max_cost,
            on_task=lambda task: call.result(task.to_dict(), task_line(task)),
        )


def review(
    call: Call,
    *,
    client: str | None = tasks.CLIENT,
    concurrency: int = _CONCURRENCY,
    drain: bool = _DRAIN,
    lease: float = _LEASE,
    timeout: float | None = _TIMEOUT,
    idle_timeout: float | None = _IDLE_TIMEOUT,
    max_tokens: int | None = _MAX_TOKENS,
    max_cost: float | None = _MAX_COST,
    argv: list[str] = trailing(
        "A command to run instead of a client. In its arguments, `{description}`, "
        "`{description_file}`, `{diff_file}` and `{task}` are filled in.",
        required=False,
    ),
) -> None:
    """Have a coding client or a command review one task after another, and merge what it approves.

    It runs in a temporary checkout of the commit that was handed in. A command gives its verdict
    with `agentbus approve` or `agentbus request-changes -m TEXT`. No verdict is no approval. After
    `review.max_rounds` rounds, the task waits for a person.

    $ agentbus review --client codex
    $ agentbus review --drain -- ./reviewer.sh {diff_file}
    """
    with until_stopped():
        call.bus.review(
            argv,
            client=client,
            concurrency=concurrency,
            drain=drain,
            lease=lease,
            timeout=timeout,
            idle_timeout=idle_timeout,
            max_tokens=max_tokens,
            max_cost=max_cost,
            on_task=lambda task: call.result(task.to_dict(), task_line(task)),
        )


def logs(
    call: Call,
    *,
    task: str | None = TASK,
    follow: bool = flag("--follow -f", "Keep printing until the task is handed in or has ended."),
    raw: bool = flag("--raw", "Print a client's output exactly as it came."),
) -> None:
    """Print what a task's command has printed, over all its attempts on this host.

    For a client, it is a readable summary of what the agent said and ran.

    $ agentbus logs auth -f
    """
    from agentbus.workers.logs import without_colours

    printed = False
    with until_stopped():
        for data in call.bus.raw_logs(task, follow=follow) if raw else ():
            if call.as_json:
                call.json({"line": data.decode(errors="replace").rstrip("\r\n")})
            else:
                call.raw(data)
            printed = True
        for line in () if raw else call.bus.logs(task, follow=follow):
            call.result({"line": line}, without_colours(line))
            printed = True
    if not printed:
        call.note("no command has run for this task on this host.")


def pause(
    call: Call, *, target: str | None = _TARGET, agent: str | None = _AGENT, all: bool = _ALL
) -> None:
    """Freeze running commands, and start no new ones, until `resume`.

    A paused command keeps its lease, and its time does not count towards `--timeout`.

    $ agentbus pause auth
    $ agentbus pause --all
    """
    _request(call, call.bus.pause, target, agent, all)


def resume(
    call: Call, *, target: str | None = _TARGET, agent: str | None = _AGENT, all: bool = _ALL
) -> None:
    """End a pause.

    `--all` ends every pause, and every wait for a client's usage limit or login.

    $ agentbus resume --all
    """
    _request(call, call.bus.resume, target, agent, all)


def kill(
    call: Call, *, target: str | None = _TARGET, agent: str | None = _AGENT, all: bool = _ALL
) -> None:
    """Stop running commands, and the processes that they have started.

    A killed task is FAILED. A killed agent hands its task back, and its `work` or `run` exits.

    $ agentbus kill auth
    $ agentbus kill --all
    """
    _request(call, call.bus.kill, target, agent, all)


def _request(
    call: Call, ask: Callable[..., Requested], target: str | None, agent: str | None, all: bool
) -> None:
    asked = ask(target, agent=agent, all=all)
    text = f"Asked for {asked.name or 'everything'} to be {asked.requested}."
    if asked.supervisors:
        text += " `agentbus status` shows when that is reached."
    call.result(asked.to_dict(), text)


def _nothing_ready() -> WaitTimeoutError:
    return WaitTimeoutError(
        "no task is ready",
        "`agentbus status` says what the queued tasks wait for, and what is paused.",
        code="nothing_ready",
    )
