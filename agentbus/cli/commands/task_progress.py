"""Define the commands that a worker runs while it does a task."""

from __future__ import annotations

from agentbus.cli.call import Call, unwind_on_termination
from agentbus.cli.spec import argument, number, option, trailing

_TASK = option("--task", "TASK", "By default, the task that you work on.")


def progress(
    call: Call,
    *,
    fraction: float = argument("FRACTION", "How far you have come, from 0 to 1.", parse=number),
    text: str | None = argument("TEXT", "What you are doing.", required=False),
    task: str | None = _TASK,
) -> None:
    """Report how far your task has come, for `status` to show.

    $ agentbus progress 0.4 "Writing the tests"
    """
    reported = call.bus.progress(fraction, text, task=task)
    call.result(
        reported.to_dict() | {"progress": fraction}, f"{reported.name} is at {fraction:.0%}"
    )


def blocked(
    call: Call, *, why: str = argument("WHY", "What you are waiting for."), task: str | None = _TASK
) -> None:
    """Tell the task's owner that you cannot continue. Your next `progress` clears the report.

    $ agentbus blocked "I need the staging password"
    """
    reported = call.bus.blocked(why, task=task)
    call.result(reported.to_dict(), f"{reported.name} is blocked, and {reported.reviewer} is told")


def step(
    call: Call,
    *,
    key: str = argument("KEY", "The step's name within the task."),
    task: str | None = _TASK,
    argv: list[str] = trailing("If this command fails, `step` exits with its exit code."),
) -> None:
    """Run a command only once for your task. Later attempts get its stored output.

    If the attempt crashes before the step's result is stored, the command runs again.

    $ agentbus step open-ticket -- ./open-ticket.sh
    """
    unwind_on_termination()
    done = call.bus.step_command(key, argv, task=task)
    if call.as_json:
        call.json(done.to_dict())
    else:
        call.raw(done.data)
