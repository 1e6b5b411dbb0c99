"""Define the commands that send and read messages."""

from __future__ import annotations

from contextlib import suppress

from agentbus.bus.blobs import MAX_BYTES
from agentbus.cli import render
from agentbus.cli.call import Call
from agentbus.cli.spec import argument, integer, option
from agentbus.clock import seconds
from agentbus.errors import InputError, NotFoundError, WaitTimeoutError
from agentbus.system import jsonio
from agentbus.system.files import read_text, source_name

_MAX_FILE_BYTES = 2 * MAX_BYTES + 4  # This fits the largest payload, saved as UTF-16.
_ECHO_CHARACTERS = 200


def send(
    call: Call,
    *,
    text: str | None = argument(
        "TEXT", 'Sent as `{"text": TEXT}`. `-` reads stdin.', required=False
    ),
    to: str | None = option("--to", "AGENT", "The recipient. Without it, everyone."),
    type: str | None = option("--type", "TYPE", "Any word. The default is `note`."),
    payload: str | None = option("--payload", "JSON", "Any JSON value, instead of TEXT."),
    file: str | None = option(
        "--file", "PATH", "Read the JSON payload from this file. `-` reads stdin."
    ),
    id: str | None = option("--id", "ID", "Your own id, which makes a repeat harmless."),
    correlation: str | None = option("--correlation", "ID", "The thread or task it belongs to."),
    reply_to: str | None = option(
        "--reply-to", "ID", "The id or seq of the message that it answers."
    ),
    batch: str | None = option(
        "--batch", "PATH", "Send a file of JSON Lines, all or none. `-` reads stdin."
    ),
    wait: float = option(
        "--wait",
        "DUR",
        "How long to wait if the recipient's inbox is at `max_backlog`.",
        default="0",
        parse=seconds,
    ),
) -> None:
    """Send a message to one agent or to everyone, and print it.

    If you repeat an id with the same content, the first message is printed and nothing is sent.
    With other content, the command exits 3. If the recipient is unknown, you get a warning, and the
    message waits in its inbox.

    $ agentbus send "The schema is merged"
    $ agentbus send --to tester --type build --payload '{"commit": "4f2a"}' --id build-4f2a
    $ agentbus send --batch messages.jsonl
    """
    contents = [each for each in (text, payload, file) if each is not None]
    if batch is not None:
        if contents or any(each is not None for each in (to, type, id, correlation, reply_to)):
            raise InputError("--batch takes no other message options", "Put them in each line.")
        lines = _read(batch)
        render.messages(
            call, call.bus.send_lines(lines, source_name(batch), wait), _ECHO_CHARACTERS
        )
        return
    if len(contents) > 1 or not (contents or type):
        raise InputError(
            "more than one payload is given" if contents else "there is nothing to send",
            "Give one of TEXT, --payload JSON and --file PATH.",
        )
    value = None if text is None else {"text": _read(text).rstrip("\n") if text == "-" else text}
    if payload is not None:
        value = jsonio.parse_document(payload, "--payload")
    elif file is not None:
        value = jsonio.parse_document(_read(file), source_name(file))
    if reply_to and reply_to.isdecimal():
        with suppress(NotFoundError):
            reply_to = call.bus.message(reply_to).id
    sent = call.bus.send(
        "note" if type is None else type,
        value,
        to=to,
        id=id,
        correlation_id=correlation,
        in_reply_to=reply_to,
        wait=wait,
    )
    render.messages(call, [sent], _ECHO_CHARACTERS)


def _read(path: str) -> str:
    return read_text(path, _MAX_FILE_BYTES)


def poll(
    call: Call,
    *,
    limit: int = option(
        "--limit", "N", "Show at most N. 0 shows all.", default="100", parse=integer
    ),
    wait: float | None = option(
        "--wait", "DUR", "Wait this long for a message, and exit 8 if none comes.", parse=seconds
    ),
    ack: int | None = option(
        "--ack",
        "SEQ",
        "First ack up to this message, as `ack` does. 0 acks nothing.",
        parse=integer,
    ),
) -> None:
    """Print your unacked messages, including broadcasts, oldest first.

    Each poll prints them again until you ack them. With `--ack`, one command acks what you have
    handled and fetches what follows. The ack holds even if `--wait` then runs out.

    $ agentbus poll --as tester --wait 30s
    $ agentbus poll --as tester --ack 42 --wait 30s
    """
    found = call.bus.poll(limit and limit + 1, wait or 0, ack=ack)
    if not found and wait is not None:
        raise WaitTimeoutError(
            f"no message came for {call.bus.agent} within {wait:g}s",
            "Poll again, or wait longer with --wait.",
        )
    render.messages(call, found[: limit or None])
    if limit and len(found) > limit:
        last = found[limit - 1].seq
        call.note(f"more messages are waiting. Go on with --ack {last}, or raise --limit.")


def ack(
    call: Call,
    *,
    seq: int = argument("SEQ", "The seq of the last message that you handled.", parse=integer),
) -> None:
    """Mark your messages up to a seq as handled, so that they leave your inbox.

    This moves your cursor, which never goes back. A retried dead letter leaves the inbox only when
    you ack its own seq.

    $ agentbus ack 42 --as tester
    """
    agent, position = call.bus.agent, call.bus.ack(seq)
    call.result(
        {"agent": agent, "last_acked_seq": position}, f"{agent} has acked up to #{position}"
    )


def ask(
    call: Call,
    *,
    text: str = argument("TEXT", "The question."),
    to: str = option("--to", "AGENT", "Whom to ask.", required=True),
    wait: float = option(
        "--wait", "DUR", "Exit 8 if no answer comes in this time.", default="60s", parse=seconds
    ),
    id: str | None = option("--id", "ID", "Repeat an id to wait again without asking twice."),
) -> None:
    """Send a question, wait for the answer, and print it.

    Nothing is acked, so the answer also stays in your inbox.

    $ agentbus ask "Which port does the API use?" --to worker-api --wait 5m
    """
    render.messages(call, [call.bus.ask(text, to=to, wait=wait, id=id)])


def reply(
    call: Call,
    *,
    message: str = argument("ID", "The id or the seq of the message to answer."),
    text: str = argument("TEXT", "The answer."),
) -> None:
    """Answer a message's sender, in the same thread.

    $ agentbus reply 42 "Port 8080" --as worker-api
    """
    render.messages(call, [call.bus.reply(message, text)], _ECHO_CHARACTERS)
