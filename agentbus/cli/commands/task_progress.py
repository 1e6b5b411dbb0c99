from __future__ import annotations

from agentbus.cli.call import Call, unwind_on_termination
from agentbus.cli.spec import argument, number, option, trailing

_TASK = option("--task", "TASK", "By default, the one that I work on.")


def progress(
    call: Call,
    *,
    fraction: float = argument("FRACTION", "From 0 to 1.", parse=number),
    text: str | None = argument("TEXT", "What is going on.", required=False),
    task: str | None = _TASK,
) -> None:
    """Say how far my task has come. `status` shows it.

    $ agentbus progress 0.4 "Writing the tests"
    """
    reported = call.bus.progress(fraction, text, task=task)
    call.result(
        reported.to_dict() | {"progress": fraction}, f"{reported.name} is at {fraction:.0%}"
    )


def blocked(
    call: Call, *, why: str = argument("WHY", "What I am waiting for."), task: str | None = _TASK
) -> None:
    """Tell the task's owner that I cannot go on. The next `progress` lifts it.

    $ agentbus blocked "I need the staging password"
    """
    reported = call.bus.blocked(why, task=task)
    call.result(reported.to_dict(), f"{reported.name} is blocked, and {reported.reviewer} is told")


def step(
    call: Call,
    *,
    key: str = argument("KEY", "The step's name within the task."),
    task: str | None = _TASK,
    argv: list[str] = trailing("If it fails, its exit code is passed on."),
) -> None:
    """Run a command once for my task, and print its stored output in later attempts.

    A crash inside the step, before its result is stored, repeats the step.

    $ agentbus step open-ticket -- ./open-ticket.sh
    """
    unwind_on_termination()
    done = call.bus.step_command(key, argv, task=task)
    if call.as_json:
        call.json(done.to_dict())
    else:
        call.raw(done.data)
