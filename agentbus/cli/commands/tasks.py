"""Declare the commands that move a task from `spawn` to `merge`."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from agentbus.cli.board import task_line, task_text
from agentbus.cli.call import Call, unwind_on_termination
from agentbus.cli.commands.leases import TOKEN
from agentbus.cli.spec import argument, flag, integer, option, trailing
from agentbus.clock import positive_seconds
from agentbus.errors import AgentBusError, InputError
from agentbus.tasks.task import Task

TASK = argument("TASK", "By default, the task whose worktree you are in.", required=False)
NEW_TASK_HELP = "A new name: letters, digits, dashes, underscores, dots."
DESCRIPTION = option("--description -d", "TEXT", "What the worker should do.")
INTO = option("--into", "BRANCH", "The branch to merge into. By default, the current one.")
NO_WORKTREE = flag("--no-worktree", "Make no branch and no worktree.")
NO_REVIEW = flag("--no-review", "Merge the task as soon as it is handed in, without a review.")
CLIENT = option(
    "--client", "NAME", "The coding client: `claude`, `codex`, `gemini`, or one from config.toml."
)
MAX_ATTEMPTS = option(
    "--max-attempts",
    "N",
    "How many attempts a task gets. Overrides `task.max_attempts`.",
    parse=integer,
)
LEASE = option(
    "--lease", "DUR", "How long the lease lasts. Overrides `task.lease`.", parse=positive_seconds
)


def perform(call: Call, step: Callable[[], Task]) -> None:
    """Run a command that changes one task, and print the task as it is afterwards."""
    unwind_on_termination()
    try:
        task = step()
    except AgentBusError as error:
        moved = error.details.get("task")  # A conflict or a failed check moves the task too.
        if isinstance(moved, dict):
            call.result(moved, f"{moved['task']} is {moved['state']}")
        raise
    call.result(task.to_dict(), task_text(task))


def _perform_all(
    call: Call, results: Iterable[tuple[Task, AgentBusError | None]], if_none: str
) -> None:
    """Print each task of an `--all` command, and then raise the first error among them."""
    unwind_on_termination()
    errors = []
    for task, error in results:
        call.result(task.to_dict(), task_line(task))
        errors.append(error)
    if not errors:
        call.note(if_none)
    if failures := list(filter(None, errors)):
        for later in failures[1:]:
            call.warn(f"{later.message}.")
        raise failures[0]


def spawn(
    call: Call,
    *,
    task: str = argument("TASK", NEW_TASK_HELP),
    description: str | None = DESCRIPTION,
    to: str | None = option("--to", "WORKER", "The worker. The default is `worker-TASK`."),
    from_ref: str | None = option(
        "--from", "REF", "Start the branch at this commit, and not at the target."
    ),
    into: str | None = INTO,
    branch: str | None = option(
        "--branch", "NAME", "Its branch. The default is `branch.prefix` followed by TASK."
    ),
    no_worktree: bool = NO_WORKTREE,
    no_review: bool = NO_REVIEW,
    client: str | None = CLIENT,
    argv: list[str] = trailing(
        "A command to run on the task, instead of a client.", required=False
    ),
) -> None:
    """Create a task with its own branch and worktree, and assign it.

    If `spawn.setup` is set, that command runs in the new worktree first. If you give a client or a
    command, it is started on the task in the background, as by `run`.

    $ agentbus spawn auth -d "Add login"
    $ agentbus spawn typo -d "Fix the README" --to docs-bot --no-review
    $ agentbus spawn auth -d "Add login" --client claude
    """
    perform(
        call,
        lambda: call.bus.spawn(
            task,
            description or "",
            to=to,
            from_ref=from_ref,
            into=into,
            branch=branch,
            worktree=not no_worktree,
            review=not no_review,
            command=argv or None,
            client=client,
        ),
    )
    if argv or client:
        call.note(f"its command runs in the background. See `agentbus logs {task} -f`.")


def start(
    call: Call,
    *,
    task: str | None = TASK,
    take_over: bool = flag("--take-over", "Take the task from a worker whose lease has expired."),
    lease: float | None = LEASE,
    token: int | None = TOKEN,
) -> None:
    """Start work on a task, and take its lease.

    A take-over gives you a new worktree with the work so far. Commands from the old worktree are
    refused from then on.

    $ agentbus start
    $ agentbus start auth --take-over --as night-shift
    """
    perform(call, lambda: call.bus.start(task, take_over=take_over, token=token, lease=lease))


def done(
    call: Call,
    *,
    task: str | None = TASK,
    skip_rebase: bool = flag("--skip-rebase", "Hand the branch in as it is."),
    token: int | None = TOKEN,
) -> None:
    """Hand in a task: rebase its commits on the target, and ask for review.

    If a rebase would lose or copy something, the target is merged into the branch instead.
    Uncommitted work exits 3. A conflict exits 6 and leaves the rebase or merge in progress: edit
    the files, `git add` them, and run `done` again. If a supervisor runs a client on the task, the
    supervisor hands it in when the client has exited.

    $ git commit -am "Add login" && agentbus done
    """
    perform(call, lambda: call.bus.done(task, skip_rebase=skip_rebase, token=token))


def approve(
    call: Call,
    *,
    task: str | None = TASK,
    commit: str | None = option("--commit", "ID", "Refuse unless this commit is under review."),
) -> None:
    """Approve the commit that `done` handed in.

    A task's own worker cannot approve it. `agentbus diff` shows what the commit changes.

    $ agentbus approve auth
    """
    perform(call, lambda: call.bus.approve(task, commit=commit))


def request_changes(
    call: Call,
    *,
    task: str | None = TASK,
    message: str = option("--message -m", "TEXT", "What to change.", required=True),
) -> None:
    """Send a task back to its worker, and say what to change.

    $ agentbus request-changes auth -m "Hash the passwords"
    """
    perform(call, lambda: call.bus.request_changes(task, message))


def merge(
    call: Call,
    *,
    task: str | None = TASK,
    check: str | None = option(
        "--check", "CMD", "The command that must pass. Overrides `merge.check`."
    ),
    all: bool = flag("--all", "Merge every approved task, in batches, oldest first."),
) -> None:
    """Merge the approved commit, if the check passes on the merged tree.

    The target branch changes only after the check has passed. A failing check exits 4 and a
    conflict exits 6, and both send the task back to its worker. If the target fails the check by
    itself, the task stays APPROVED. A merged task's worktree and branch are removed.

    With the strategy `pull-request`, this opens the request, or completes the task once that is
    merged.

    $ agentbus merge auth --check "make test"
    $ agentbus merge --all
    """
    if not all:
        perform(call, lambda: call.bus.merge(task, check=check))
        return
    if task is not None:
        raise InputError("both a task and --all are given", "Keep one of them.")
    _perform_all(call, call.bus.merge_all(check=check), "no task is approved.")


def fail(
    call: Call,
    *,
    task: str | None = TASK,
    message: str = option("--message -m", "REASON", "Why it failed.", required=True),
    token: int | None = TOKEN,
) -> None:
    """End a task as FAILED. Its branch and worktree are kept.

    $ agentbus fail -m "The API has no such endpoint"
    """
    perform(call, lambda: call.bus.fail(task, message, token=token))


def cancel(
    call: Call,
    *,
    task: str | None = TASK,
    message: str | None = option("--message -m", "REASON", "Why it is no longer wanted."),
) -> None:
    """End a task as CANCELLED. Its branch and worktree are kept.

    $ agentbus cancel auth
    """
    perform(call, lambda: call.bus.cancel(task, message))


def retry(
    call: Call,
    *,
    task: str | None = TASK,
    to: str | None = option("--to", "WORKER", "Assign it to this worker, who gets a new worktree."),
    all: bool = flag("--all", "Retry every FAILED task, and every review with no verdict."),
) -> None:
    """Assign or queue a failed or cancelled task again, with its work so far.

    A task that has used up its rounds of review goes back to the supervised reviewers instead.

    $ agentbus retry auth --to night-shift
    $ agentbus retry --all
    """
    if not all:
        perform(call, lambda: call.bus.retry(task, to=to))
        return
    if task is not None or to is not None:
        raise InputError("--all takes neither a task nor --to", "Keep one of them.")
    _perform_all(call, call.bus.retry_all(), "no task is FAILED.")
