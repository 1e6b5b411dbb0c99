"""Define the `turn` commands and `recover`."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING

from agentbus.cli import render
from agentbus.cli.call import Call
from agentbus.cli.spec import argument, flag, integer, option, repeated
from agentbus.errors import InputError
from agentbus.system.files import decode_exactly, read_input, source_name

if TYPE_CHECKING:
    from agentbus.journal.turns import Turn

_MAX_PROMPT_BYTES = 32 << 20
_ID = argument("ID", "The turn's id.")


def turn_submit(
    call: Call,
    *,
    prompt: str | None = argument("PROMPT", "The prompt's text. `-` reads stdin.", required=False),
    file: str | None = option("--file", "PATH", "Read the prompt from this file."),
    id: str | None = option(
        "--id", "ID", "Your own id for the turn, which makes a repeat harmless."
    ),
    to: str | None = option("--to", "AGENT", "The agent that will work on it. By default, you."),
    session: str | None = option("--session", "ID", "The client session that it belongs to."),
    model: str | None = option("--model", "NAME", "The model that will answer."),
    workspace: str | None = option(
        "--workspace", "PATH", "Where the work happens. By default, the current folder."
    ),
    attachment: list[str] = repeated("--attachment", "REF", "A path or a blob. Repeatable."),
    typed: bool = flag("--typed", "A person typed it, so recovery never delivers it again."),
    pid: int | None = option("--pid", "PID", "The process that works on it.", parse=integer),
) -> None:
    """Record a prompt durably on disk before any work on it starts, and print the new turn.

    $ agentbus turn submit "Add login" --id turn-7 --session s1 --model large
    """
    if (prompt is None) == (file is None):
        raise InputError("give a prompt, or --file", "See `agentbus turn submit --help`.")
    if path := "-" if prompt == "-" else file:
        prompt = decode_exactly(read_input(path, _MAX_PROMPT_BYTES), source_name(path))
    turn = call.bus.submit_turn(
        prompt or "",
        id=id,
        to=to,
        session_id=session,
        model=model,
        workspace=workspace,
        attachments=attachment,
        typed=typed,
        pid=pid,
    )
    _print_state(call, turn)


def turn_mark(
    call: Call,
    *,
    id: str = _ID,
    event: str = argument(
        "EVENT", "In order: `worker_started`, `assistant_started`, `completed`. Or `interrupted`."
    ),
    reason: str | None = option("--message -m --reason", "REASON", "Why it was interrupted."),
) -> None:
    """Record a turn's next event.

    $ agentbus turn mark turn-7 worker_started
    $ agentbus turn mark turn-7 interrupted -m "The model timed out"
    """
    _print_state(call, call.bus.mark_turn(id, event, reason))


def turn_list(
    call: Call,
    *,
    state: str | None = option(
        "--state", "STATE", "Only turns with this last event, or `pending` for all open turns."
    ),
    agent: str | None = option("--agent", "NAME", "Only this agent's turns."),
    session: str | None = option("--session", "ID", "Only this client session's turns."),
    task: str | None = option("--task", "TASK", "Only this task's turns."),
    limit: int = option(
        "--limit", "N", "Show the last N. 0 shows all.", default="100", parse=integer
    ),
) -> None:
    """List turns, oldest first.

    $ agentbus turn list --state pending
    """
    newest = call.bus.turns(state, agent=agent, session_id=session, task=task)
    render.listing(
        call,
        list(islice(newest, limit or None))[::-1],
        ("TURN", "STATE", "AGENT", "TASK", "SUBMITTED", "PROMPT"),
        lambda each: (
            *(each.id, each.state, each.submission.agent, each.submission.task, each.events[0].ts),
            render.shorten(each.submission.prompt or "", 40),
        ),
        "No turn matches.",
    )
    if next(newest, None):
        call.note(f"these are the last {limit}, and more came before. --limit 0 shows all.")


def turn_show(call: Call, *, id: str = _ID) -> None:
    """Show one turn, with its events and its prompt.

    $ agentbus turn show turn-7
    """
    turn = call.bus.turn(id)
    given = turn.submission
    fields = {
        "agent": given.agent,
        "task": given.task,
        "session": given.session_id,
        "model": given.model,
        "workspace": given.workspace,
        "attachments": ", ".join(map(str, given.attachments)),
        "reason": turn.reason,
    }
    events = "\n".join(f"{each.ts} {each.type.removeprefix('turn_')}" for each in turn.events)
    prompt = "<blob_missing>" if given.prompt is None else given.prompt
    head = render.fields_text(f"{turn.id} is {turn.state}", fields)
    call.result(turn.to_dict(), f"{head}\n\n{events}\n\n{prompt}")


def recover(call: Call, *, repair: bool = flag("--repair", "Apply the safe remedies.")) -> None:
    """Report what crashes have left behind. Without `--repair`, nothing is changed.

    $ agentbus recover
    $ agentbus recover --repair
    """
    found = call.bus.recover(repair=repair)
    render.findings(call, found, "Nothing to recover.")
    if not call.as_json and any(each.status == "repairable" for each in found):
        call.note("`agentbus recover --repair` does what is marked repairable.")


def _print_state(call: Call, turn: Turn) -> None:
    call.result(turn.to_dict(), f"{turn.id} is {turn.state}")
