"""Define `listen`, and the commands for its dead letters."""

from __future__ import annotations

from agentbus.cli import render
from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, integer, option
from agentbus.clock import positive_seconds, seconds

_MESSAGE = argument("ID", "The id or the seq of the message.")


def listen(
    call: Call,
    *,
    command: str = option("--exec", "CMD", "The handler, a shell command.", required=True),
    max_attempts: int = option(
        "--max-attempts", "N", "How often to try each message.", default="3", parse=integer
    ),
    backoff: float = option(
        "--backoff",
        "DUR",
        "The wait before the first retry. It doubles each time.",
        default="1s",
        parse=seconds,
    ),
    timeout: float | None = option(
        "--timeout",
        "DUR",
        "Stop a handler that runs longer, and count a failure.",
        parse=positive_seconds,
    ),
    idle: float | None = option(
        "--idle",
        "DUR",
        "Exit after this long without a message. 0 exits once the inbox is empty.",
        parse=seconds,
    ),
) -> None:
    """Run a command for each of your messages, and ack the message if the command exits 0.

    The command, or handler, gets the message as JSON on stdin. A message that keeps failing is set
    aside as a dead letter, so that later messages are still handled. `listen` sends heartbeats
    while it runs. An agent can have only one listener.

    $ agentbus listen --as tester --exec ./on-message.sh
    $ agentbus listen --as archiver --exec 'cat >> seen.jsonl' --idle 0
    """
    with until_stopped():
        call.bus.listen(
            command, max_attempts=max_attempts, backoff=backoff, timeout=timeout, idle=idle
        )


def dead_letters_list(
    call: Call, *, agent: str | None = option("--agent", "NAME", "Only this agent's dead letters.")
) -> None:
    """List the messages whose handler kept failing.

    $ agentbus dead-letters list
    """
    render.listing(
        call,
        call.bus.dead_letters(agent),
        ("SEQ", "AGENT", "FROM", "TYPE", "ATTEMPTS", "ERROR"),
        lambda each: (
            each.message.seq,
            each.agent,
            each.message.sender,
            each.message.type,
            each.attempts,
            render.shorten(each.error, 80),
        ),
        "There are no dead letters.",
    )


def dead_letters_retry(call: Call, *, message: str = _MESSAGE) -> None:
    """Put a dead letter back in its agent's inbox, under the same id.

    $ agentbus dead-letters retry 42
    """
    letter = call.bus.retry_dead_letter(message)
    call.result(letter.to_dict(), f"#{letter.message.seq} is back in the inbox of {letter.agent}")


def dead_letters_drop(call: Call, *, message: str = _MESSAGE) -> None:
    """Discard a dead letter. The message stays in the log.

    $ agentbus dead-letters drop 42
    """
    letter = call.bus.drop_dead_letter(message)
    call.result(letter.to_dict(), f"#{letter.message.seq} is dropped for {letter.agent}")
