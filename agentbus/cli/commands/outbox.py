"""Define `relay` and the `outbox` commands."""

from __future__ import annotations

import os

from agentbus import settings
from agentbus.cli import render
from agentbus.cli.call import Call, until_stopped, unwind_on_termination
from agentbus.cli.envelope_view import envelope_text, status_text
from agentbus.cli.spec import argument, arguments, flag, integer, option
from agentbus.clock import seconds
from agentbus.errors import (
    AgentBusError,
    ConflictError,
    InputError,
    RefusedError,
    UnavailableError,
    counted,
)
from agentbus.outbox.envelopes import OPEN, Envelope
from agentbus.system import jsonio
from agentbus.system.files import read_text, source_name, write_atomically
from agentbus.workspace import Workspace

_MAX_IMPORT_BYTES = 64 << 20
_SOME_DIED = "some writes will not be delivered. See `agentbus outbox list --status dead`."
_SEE_CONFLICTS = "See `agentbus outbox list --status conflict`."

_ID = argument("ID", "The envelope's id, which its receipt calls `outbox_id`.")
_UPSTREAM = option("--upstream", "URL", "The upstream's URL. By default, the `upstream` setting.")
_STATUS = option(
    "--status",
    "STATUS",
    "Include only envelopes with this status: `queued`, `sending`, `pending` (either of those), "
    "`acked`, `conflict`, `dead` or `cancelled`.",
)
_SESSION = option("--session", "ID", "Include only the writes of this session.")
_TURN = option("--turn", "ID", "Include only the writes of this turn.")
_REASON = option("--message -m", "REASON", "The reason, which is recorded with the envelope.")


def relay(
    call: Call,
    *,
    upstream: str | None = _UPSTREAM,
    port: int = option(
        "--port",
        "N",
        "The port to listen on. 0 takes any free port.",
        default="18080",
        parse=integer,
    ),
    host: str = option(
        "--host",
        "ADDRESS",
        "The address to listen on. Any address but loopback needs `AGENTBUS_RELAY_TOKEN`.",
        default="127.0.0.1",
    ),
) -> None:
    """Proxy a REST service, and queue writes while it is down.

    The service is called the upstream, and the built-in route policy is for State Hub. Give the
    relay's URL to the programs that call the upstream. Those of State Hub read it from
    `API_BASE`. The relay replays the queued writes when the upstream returns.

    $ agentbus relay --upstream http://127.0.0.1:18000
    """
    from agentbus.relay.server import serve

    def ready(url: str, upstream_url: str) -> None:
        text = f"Relaying to {upstream_url}. Use API_BASE={url}"
        call.result({"url": url, "upstream": upstream_url}, text)

    with until_stopped():
        serve(call.outbox, upstream, host, port, on_ready=ready)


def outbox_enqueue(
    call: Call,
    *,
    method: str = argument("METHOD", "The HTTP method, such as `POST` or `PATCH`."),
    path: str = argument("PATH", "The path, such as `/progress/`. It may include a query."),
    body: str | None = option("--body", "JSON", "The request's body. `-` reads it from stdin."),
    key: str | None = option(
        "--key", "KEY", "An idempotency key. Repeating it queues no second write."
    ),
    session: str | None = option(
        "--session", "ID", "The session that the write belongs to. By default, `AGENTBUS_SESSION`."
    ),
    turn: str | None = option(
        "--turn", "ID", "The turn that the write belongs to. By default, `AGENTBUS_TURN`."
    ),
) -> None:
    """Queue a write without sending it.

    A running relay sends it, and so does `outbox replay`.

    $ agentbus outbox enqueue POST /progress/ --body '{"summary": "Built", "author": "ci"}'
    """
    text = read_text("-", 1 << 20) if body == "-" else body
    value = None if text is None else jsonio.parse_document(text, "--body")
    envelope = call.outbox.enqueue(method, path, value, key=key, session_id=session, turn_id=turn)
    receipt = {"queued": envelope.status in OPEN, "outbox_id": envelope.id}
    call.result(envelope.to_dict() | receipt, envelope_text(envelope))


def outbox_status(
    call: Call,
    *,
    session: str | None = _SESSION,
    turn: str | None = _TURN,
    check: bool = flag("--check", "Exit 1 if any write is pending or in conflict."),
) -> None:
    """Count the writes that are pending, in conflict or dead.

    $ agentbus outbox status --session "$AGENTBUS_SESSION" --check
    """
    counts = call.outbox.status(session_id=session, turn_id=turn)
    call.result(counts.to_dict(), status_text(counts))
    if os.environ.get("API_BASE") and not os.path.exists(Workspace(call.outbox.folder).relay_mark):
        call.warn(
            f"no relay has used {call.outbox.folder}. If API_BASE is a relay, its writes are not "
            "counted here: name its folder with --dir, or GET $API_BASE/edge/status."
        )
    if check and counts.dead:
        call.warn(_SOME_DIED)
    if check and not counts.settled:
        raise AgentBusError(
            f"undelivered writes remain: {counts.pending} pending, {counts.conflicts} in conflict",
            _SEE_CONFLICTS if counts.conflicts else "Send them with `agentbus outbox replay`.",
            code="unsettled",
        )


def outbox_list(
    call: Call,
    *,
    status: str | None = _STATUS,
    session: str | None = _SESSION,
    turn: str | None = _TURN,
) -> None:
    """List the writes in the outbox, oldest first.

    $ agentbus outbox list --status conflict
    """
    render.listing(
        call,
        call.outbox.list(status, session_id=session, turn_id=turn),
        ("ID", "STATUS", "WRITE", "AUTHOR", "ATTEMPTS", "NOTE"),
        lambda each: (
            each.id,
            each.status,
            f"{each.write.method} {each.write.path}",
            each.write.source.agent,
            each.delivery.attempts,
            render.shorten(each.delivery.last_error or "", 60),
        ),
        "No envelope matches." if status or session or turn else "The outbox is empty.",
    )


def outbox_show(call: Call, *, id: str = _ID) -> None:
    """Show one write, and the state of its delivery.

    For a conflict, it also compares the write's values with the upstream's.

    $ agentbus outbox show "$id"
    """
    _print(call, call.outbox.show(id))


def outbox_replay(call: Call, *, upstream: str | None = _UPSTREAM) -> None:
    """Send the pending writes now, without waiting for their backoff.

    The command exits 5 if any write is still pending. Otherwise it exits 6 if any is in conflict.

    $ agentbus outbox replay --upstream http://127.0.0.1:18000
    """
    unwind_on_termination()
    with call.progress("Replaying") as progress:
        done = call.outbox.replay(upstream, progress=progress)
    counts = f"{done.sent} sent, {done.pending} pending, {done.conflicts} in conflict"
    call.result(done.to_dict(), f"{counts}, {done.dead} dead")
    if done.dead:
        call.warn(_SOME_DIED)
    if done.pending:
        waiting = "behind a conflict" if done.conflicts else "on another process that is sending"
        raise UnavailableError(
            f"{counted(done.pending, 'write')} still pending: "
            + (done.problem or f"waiting {waiting}"),
            "Nothing is lost. " + (_SEE_CONFLICTS if done.conflicts else "Replay again later."),
            code="pending",
        )
    if done.conflicts:
        raise ConflictError(f"{counted(done.conflicts, 'write')} in conflict", _SEE_CONFLICTS)


def outbox_retry(
    call: Call,
    *,
    ids: list[str] = arguments(
        "ID...", "The envelopes' ids, which their receipts call `outbox_id`.", required=False
    ),
    status: str | None = option(
        "--status",
        "STATUS",
        "Retry every envelope with this status: `dead`, `conflict` or `cancelled`.",
    ),
    force: bool = flag(
        "--force",
        "Send a write even if it overwrites a change, or may have been delivered already.",
    ),
) -> None:
    """Queue conflicting, dead or cancelled writes again.

    Give either ids or `--status`. Each write keeps its place in the queue.

    With one id, the command prints the envelope. With several ids or `--status`, it skips the
    envelopes that may not be retried, and prints the reason for each. It then exits 3 if it skipped
    an envelope that you named by its id.

    $ agentbus outbox retry "$id" --force
    $ agentbus outbox retry --status dead
    """
    if len(ids) == 1 and status is None:
        _print(call, call.outbox.retry(ids[0], force=force))
        return
    done = call.outbox.retry_many(ids or None, status=status, force=force)
    lines = [f"Skipped: {reason}" for reason in done.skipped.values()]
    lines += [f"Queued {counted(len(done.retried), 'write')} again, skipped {len(lines)}"]
    call.result(done.to_dict(), "\n".join(lines))
    if ids and done.skipped:
        raise RefusedError(
            f"{counted(len(done.skipped), 'envelope')} could not be retried",
            "Any others are queued. `agentbus outbox retry ID` says what to do about each.",
        )


def outbox_cancel(call: Call, *, id: str = _ID, reason: str | None = _REASON) -> None:
    """Withdraw a write that is no longer wanted.

    Later writes to the same entity no longer wait for it.

    $ agentbus outbox cancel "$id" -m "The upstream's version is right"
    """
    _print(call, call.outbox.cancel(id, reason))


def outbox_dead(call: Call, *, id: str = _ID, reason: str | None = _REASON) -> None:
    """Give up on a write, and keep it listed as failed.

    The write's author gets a message, unless you are the author.

    $ agentbus outbox dead "$id"
    """
    _print(call, call.outbox.dead(id, reason))


def outbox_prune(
    call: Call,
    *,
    older_than: float = option(
        "--older-than",
        "DUR",
        "Delete only the envelopes that ended at least this long ago.",
        default="14d",
        parse=seconds,
    ),
) -> None:
    """Delete old acked, dead and cancelled writes, with their bodies.

    $ agentbus outbox prune
    """
    pruned = call.outbox.prune(older_than)
    call.result({"pruned": pruned}, f"Dropped {counted(pruned, 'envelope')}")


def outbox_export(
    call: Call,
    *,
    path: str | None = argument(
        "PATH", "The file to create. By default, the output goes to stdout.", required=False
    ),
    status: str | None = _STATUS,
) -> None:
    """Write the envelopes as JSON Lines, for `outbox import`.

    $ agentbus outbox export > outbox.jsonl
    """
    lines = map(jsonio.dump_line, call.outbox.export(status))
    if path is None or path == "-":
        for line in lines:
            call.raw(line)
        return
    path = os.path.abspath(path)
    if os.path.exists(path):
        raise InputError(f"{path} exists", "Name a new file, or redirect stdout.")
    write_atomically(path, lines, scratch=os.path.dirname(path))
    call.result({"path": path}, f"Wrote {path}")


def outbox_import(
    call: Call,
    *,
    path: str = argument("PATH", "A file that `outbox export` wrote. `-` reads stdin."),
) -> None:
    """Add the envelopes that `outbox export` wrote.

    Each is checked again against the route policy, and for secrets. If any fails, none is added.

    $ agentbus outbox import unsent.jsonl
    """
    text = read_text(path, _MAX_IMPORT_BYTES)
    done = call.outbox.import_lines(text, source_name(path))
    imported = counted(done.imported, "envelope")
    call.result(done.to_dict(), f"Imported {imported}; {done.skipped} were here already")


def outbox_drill(call: Call) -> None:
    """Rehearse an outage, to check that the relay works here.

    The drill runs its own relay and a stand-in for State Hub in a scratch folder. It does not touch
    your bus or your upstream.

    $ agentbus outbox drill
    """
    from agentbus.relay.drill import drill

    unwind_on_termination()
    settings.forget_environment()
    outcome = drill(call.note if call.as_json else call.text)
    call.result(outcome, "The drill passed: one record, one update applied, one conflict.")


def _print(call: Call, envelope: Envelope) -> None:
    call.result(envelope.to_dict(), envelope_text(envelope))
