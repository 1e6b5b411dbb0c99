"""Declare the commands that put tasks in the queue, and change them there."""

from __future__ import annotations

from agentbus.cli import render
from agentbus.cli.call import Call
from agentbus.cli.commands import tasks
from agentbus.cli.commands.tasks import perform
from agentbus.cli.spec import argument, integer, option, repeated, signed
from agentbus.errors import InputError
from agentbus.system.files import read_text, source_name
from agentbus.tasks.states import TaskState

_MAX_BATCH_BYTES = 64 << 20


def add(
    call: Call,
    *,
    task: str | None = argument("TASK", tasks.NEW_TASK_HELP, required=False),
    description: str | None = tasks.DESCRIPTION,
    priority: int = option(
        "--priority", "N", "Tasks with a higher number are taken first.", default="0", parse=signed
    ),
    after: list[str] = repeated("--after", "TASK", "Wait until that task is merged. Repeatable."),
    key: str | None = option(
        "--key", "KEY", "Tasks with the same key run one at a time, in order."
    ),
    max_attempts: int | None = option(
        "--max-attempts",
        "N",
        "How many attempts a task gets. Overrides `task.max_attempts`.",
        parse=integer,
    ),
    into: str | None = tasks.INTO,
    no_worktree: bool = tasks.NO_WORKTREE,
    no_review: bool = tasks.NO_REVIEW,
    batch: str | None = option(
        "--batch", "PATH", "Add JSON Lines of tasks, all or none; `-` is stdin."
    ),
) -> None:
    """Queue a task for `next` or `work`.

    Each line of a batch is an object with `task`. It may also have a key for each option, such as
    `"description"`, `"after"` or `"max_attempts"`, and `"worktree": false` or `"review": false`.
    The options on the command line apply to each line that does not have its own.

    $ agentbus add schema -d "Add the users table" --no-review
    $ agentbus add login -d "Add login" --after schema --priority 5
    $ agentbus add --batch tonight.jsonl
    """
    if (task is None) == (batch is None):
        raise InputError("give a task's name, or --batch", "See `agentbus add --help`.")
    fields = {
        "description": description,
        "priority": priority,
        "after": after,
        "key": key,
        "max_attempts": max_attempts,
        "into": into,
        "worktree": not no_worktree,
        "review": not no_review,
    }
    if batch is None:
        given = {name: value for name, value in fields.items() if value is not None}
        perform(call, lambda: call.bus.add(task or "", **given))  # type: ignore[arg-type]
        return
    text = read_text(batch, _MAX_BATCH_BYTES)
    added = call.bus.add_lines(text, source_name(batch), **fields)
    if call.as_json:
        for each in added:
            call.json(each.to_dict())
    else:
        queued = sum(each.state == TaskState.QUEUED for each in added)
        call.text(f"{render.counted(queued, 'task')} queued")
