"""Declare the commands that put tasks in the queue, and change them there."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from agentbus.cli import plan_view
from agentbus.cli.call import Call
from agentbus.cli.commands import tasks
from agentbus.cli.commands.tasks import perform
from agentbus.cli.spec import argument, flag, option, repeated, signed
from agentbus.errors import InputError, NotFoundError, RefusedError, counted
from agentbus.system.files import read_text, source_name
from agentbus.tasks.states import TaskState

if TYPE_CHECKING:
    from agentbus.plans.results import AddedPlan

_MAX_BATCH_BYTES = 64 << 20
_PRIORITY_HELP = "Tasks with a higher number are taken first."


def add(
    call: Call,
    *,
    task: str | None = argument("TASK", tasks.NEW_TASK_HELP, required=False),
    description: str | None = tasks.DESCRIPTION,
    priority: int = option("--priority", "N", _PRIORITY_HELP, default="0", parse=signed),
    after: list[str] = repeated("--after", "TASK", "Wait until that task is merged. Repeatable."),
    key: str | None = option(
        "--key", "KEY", "Tasks with the same key run one at a time, in order."
    ),
    max_attempts: int | None = tasks.MAX_ATTEMPTS,
    into: str | None = tasks.INTO,
    no_worktree: bool = tasks.NO_WORKTREE,
    no_review: bool = tasks.NO_REVIEW,
    batch: str | None = option(
        "--batch", "PATH", "Add JSON Lines or a JSON array of tasks, all or none; `-` is stdin."
    ),
    plan: str | None = option("--plan", "PATH", "Add the open items of a plan; `-` is stdin."),
    dry_run: bool = flag("--dry-run", "Show the tasks and their order, and add nothing."),
) -> None:
    """Queue a task, or all the tasks of a plan, for `next` or `work`.

    A plan is Markdown with a checklist or task headings, a file of spec-kit, beads or task-master,
    or the output of `gh issue list --json`. Adding it again adds only what is new. The other
    options are the defaults for its tasks, and a description is appended to each of them.

    Each line of a batch is an object with `task`. It may also have a key for each option, such as
    `"description"`, `"after"` or `"max_attempts"`, and `"worktree": false` or `"review": false`.
    The options on the command line apply to each line that does not have its own.

    $ agentbus add schema -d "Add the users table" --no-review
    $ agentbus add login -d "Add login" --after schema --priority 5
    $ agentbus add --plan plan.md --dry-run
    $ agentbus add --batch tonight.jsonl
    """
    if [task, batch, plan].count(None) != 2:
        raise InputError("give a task's name, --plan or --batch", "See `agentbus add --help`.")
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
    given: dict[str, Any] = {name: value for name, value in fields.items() if value is not None}
    if plan is not None:
        result = _add_plan(call, plan, dry_run=dry_run, **given)
        plan_view.show_plan(call, result, plan, dry_run=dry_run)
    elif batch is not None:
        _add_batch(call, batch, given, dry_run)
    elif dry_run:
        plan_view.show(call, [call.bus.preview(task or "", **given)], dry_run=True)
    else:
        perform(call, lambda: call.bus.add(task or "", **given))
        if description is None and os.path.isfile(task or ""):
            call.warn(f"{task} is queued as one task. To add its items, give --plan {task}.")


def edit(
    call: Call,
    *,
    task: str = argument("TASK", "A task that is QUEUED, FAILED or CANCELLED."),
    description: str | None = tasks.DESCRIPTION,
    priority: int | None = option("--priority", "N", _PRIORITY_HELP, parse=signed),
    after: list[str] = repeated(
        "--after", "TASK", "Wait for that task, in place of the present ones. Repeatable."
    ),
    no_after: bool = flag("--no-after", "Wait for no other task."),
    plan: str | None = option("--plan", "PATH", "Take the values from the task's item in a plan."),
) -> None:
    """Change the description, priority or dependencies of a task that no worker has.

    What you leave out stays as it is. A FAILED or CANCELLED task still needs `retry` afterwards.

    $ agentbus edit login -d "Add login by email" --priority 5
    $ agentbus edit login --after schema --after mailer
    $ agentbus edit auth-add-login --plan auth.md
    """
    if after and no_after:
        raise InputError("--after and --no-after contradict each other", "Give one of them.")
    fields = {
        "description": description,
        "priority": priority,
        "after": after if after or no_after else None,
    }
    given: dict[str, Any] = {name: value for name, value in fields.items() if value is not None}
    if plan is not None:
        given = {**_changes_in_plan(call, task, plan), **given}
    elif not given:
        raise InputError(
            "nothing to change is given", "Give -d, --priority, --after, --no-after or --plan."
        )
    perform(call, lambda: call.bus.edit(task, **given))


def _add_plan(call: Call, path: str, **arguments: Any) -> AddedPlan:
    from agentbus.plans.items import MAX_BYTES

    text = read_text(path, MAX_BYTES)
    return call.bus.add_plan(text, None if path == "-" else path, **arguments)


def _add_batch(call: Call, path: str, defaults: Mapping[str, Any], dry_run: bool) -> None:
    text, source = read_text(path, _MAX_BATCH_BYTES), source_name(path)
    if dry_run:
        plan_view.show(call, call.bus.preview_lines(text, source, **defaults), dry_run=True)
        return
    added = call.bus.add_lines(text, source, **defaults)
    if call.as_json:
        for each in added:
            call.json(each.to_dict())
    else:
        queued = sum(each.state == TaskState.QUEUED for each in added)
        call.text(f"{counted(queued, 'task')} queued")


def _changes_in_plan(call: Call, task: str, path: str) -> Mapping[str, Any]:
    """Return the values in which the task's item differs from the task."""
    items = _add_plan(call, path, dry_run=True, worktree=False).items
    item = next((each for each in items if each.task == task and each.line), None)
    if item is None or item.action == "added":
        raise NotFoundError(
            f"no item of {source_name(path)} has the task {task}",
            "`agentbus add --plan` adds the plan's new items, and names the tasks that differ.",
        )
    if item.reason:
        raise RefusedError(
            f"the item of {task} {item.reason}", f"To drop the task, run `agentbus cancel {task}`."
        )
    changes = item.changes or {}
    if new := {x.task for x in items if x.action == "added"} & set(changes.get("after", ())):
        raise RefusedError(
            f"{task} is to wait for {min(map(str, new))}, which is not added yet",
            "Run `agentbus add --plan` first.",
        )
    return changes
