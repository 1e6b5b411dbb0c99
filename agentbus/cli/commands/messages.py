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

_MAX_FILE_BYTES = 2 * MAX_BYTES + 4  # the largest payload, saved as UTF-16
_ECHO_CHARACTERS = 200


def send(
    call: Call,
    *,
    text: str | None = argument("TEXT", 'Sent as `{"text": TEXT}`; `-` is stdin.', required=False),
    to: str | None = option("--to", "AGENT", "The recipient. Without it, everyone."),
    type: str | None = option("--type", "TYPE", "Any word. The default is `note`."),
    payload: str | None = option("--payload", "JSON", "Any JSON value, instead of TEXT."),
    file: str | None = option("--file", "PATH", "Read the JSON payload here; `-` is stdin."),
    id: str | None = option("--id", "ID", "Your own id, which makes a repeat harmless."),
    correlation: str | None = option("--correlation", "ID", "The thread or task it belongs to."),
    reply_to: str | None = option("--reply-to", "ID", "The id or seq of what it answers."),
    batch: str | None = option("--batch", "PATH", "Send JSON Lines, all or none; `-` is stdin."),
    wait: float = option(
        "--wait", "DUR", "For room under `max_backlog`.", default="0", parse=seconds
    ),
) -> None:
    """Publish a message, and print it.

    Sending an id again with the same content prints the first message; with other content it
    exits 3. An unknown recipient gets a warning, and the message waits for it.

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
        "--limit", "N", "At most this many; 0 is all.", default="100", parse=integer
    ),
    wait: float | None = option("--wait", "DUR", "Wait for one; exit 8 if none.", parse=seconds),
    ack: int | None = option(
        "--ack",
        "SEQ",
        "First ack up to this message, as `ack` does. 0 acks nothing.",
        parse=integer,
    ),
) -> None:
    """Print my unacked messages and broadcasts, oldest first.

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
        call.note(
            f"more than these {limit} are waiting. Go on with --ack {last}, or raise --limit."
        )


def ack(
    call: Call, *, seq: int = argument("SEQ", "The last message that I handled.", parse=integer)
) -> None:
    """Move my cursor up to a message, never back.

    Every earlier message in my inbox counts as handled too, except a retried dead letter.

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
    wait: float = option("--wait", "DUR", "Exit 8 after this long.", default="60s", parse=seconds),
    id: str | None = option("--id", "ID", "Repeat an id to wait again without asking twice."),
) -> None:
    """Send a question, and print its answer when it comes.

    My cursor stays where it is, so the answer is in my inbox too.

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
