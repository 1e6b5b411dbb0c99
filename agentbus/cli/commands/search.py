"""Define the commands that search and summarise the log."""

from __future__ import annotations

import math

from agentbus.cli import render
from agentbus.cli.call import Call
from agentbus.cli.commands.views import CORRELATION, SENDER, SINCE, TO, TYPE
from agentbus.cli.output import inline
from agentbus.cli.spec import argument, arguments, integer, option
from agentbus.clock import brief
from agentbus.record import replace


def search(
    call: Call,
    *,
    words: list[str] = arguments(
        "WORDS...", "A match contains all of them. No word is an operator."
    ),
    type: str | None = TYPE,
    sender: str | None = SENDER,
    to: str | None = TO,
    correlation: str | None = CORRELATION,
    since: str | None = SINCE,
    limit: int = option(
        "--limit", "N", "Show the best N. 0 shows all.", default="20", parse=integer
    ),
) -> None:
    """Find the messages that contain some words, with the best match first.

    Blobs and the archive are searched too.

    $ agentbus search login timeout --since 7d
    """
    with call.progress("Indexing") as progress:
        hits = call.bus.search(
            " ".join(words),
            type=type,
            sender=sender,
            to=to,
            correlation_id=correlation,
            since=since,
            limit=limit and limit + 1,
            progress=progress,
        )
    for hit in hits[: limit or None]:
        head = render.message_line(replace(hit.message, payload=None, payload_error=None))
        call.result(hit.to_dict(), f"{head}  {inline(hit.snippet)}")
    if 0 < limit < len(hits):
        call.note("more match. Add words, or raise --limit.")
    elif not (hits or call.as_json):
        call.note("nothing matches.")


def thread(
    call: Call, *, id: str = argument("ID", "A message's id or seq, or a task's name.")
) -> None:
    """Print a whole conversation, oldest first.

    $ agentbus thread 42
    """
    render.messages(call, call.bus.thread(id))


def stats(call: Call, *, since: str | None = SINCE) -> None:
    """Show throughput, the tokens and cost of clients, and how long tasks stay in each state.

    $ agentbus stats --since 7d
    """
    found = call.bus.stats(since)
    completed = found.per_hour(found.ended["COMPLETED"])
    stays = (
        (state, stay.visits, brief(stay.median_s), brief(stay.longest_s), brief(stay.total_s))
        for state, stay in found.states.items()
    )
    lines = [
        f"Over {brief(found.hours * 3600)}:",
        f"Messages: {found.messages:,} ({found.per_hour(found.messages):,g} an hour)",
        f"By type: {render.tally(dict(list(found.by_type.items())[:10]))}",
        f"Tasks ended: {render.tally(found.ended)} ({completed:,g} completed an hour)",
    ]
    if any(found.checks.values()):
        lines.append(f"Merge checks: {render.tally(found.checks)}")
    if found.usage_by_client:
        each = "; ".join(f"{name} {used.text}" for name, used in found.usage_by_client.items())
        lines.append(f"Used: {found.usage.text} ({each})")
    if found.states:
        lines += ["", render.table(("STATE", "VISITS", "MEDIAN", "LONGEST", "TOTAL"), stays)]
    call.result(found.to_dict(), "\n".join(lines))


def query(
    call: Call,
    *,
    sql: str = argument("SQL", "One SELECT. On SQLite, an archive is `archive.messages`."),
    limit: int = option(
        "--limit", "N", "Show at most N rows. 0 shows all.", default="1000", parse=integer
    ),
) -> None:
    """Run a read-only SQL query on the bus's database.

    $ agentbus query "SELECT type, COUNT(*) FROM messages GROUP BY type"
    """
    table = call.bus.query(sql, limit and limit + 1)
    names, rows = table.columns, table.rows
    columns = [f"{name}:{n}" if name in names[:n] else name for n, name in enumerate(names)]
    shown = [[_plain(value) for value in row] for row in rows[: limit or None]]
    if call.as_json:
        for row in shown:
            call.json(dict(zip(columns, row, strict=True)))
    elif shown:
        call.text(render.table(columns, shown))
    if len(shown) < len(rows):
        call.note("more rows match. --limit 0 shows all.")


def _plain(value: object) -> object:
    """Convert a value from either database to one that JSON can represent."""
    if isinstance(value, bytes):
        return value.hex()
    if type(value).__name__ == "Decimal":
        return int(str(value)) if str(value).lstrip("-").isdigit() else _plain(float(str(value)))
    finite = not isinstance(value, float) or math.isfinite(value)
    return value if finite and isinstance(value, str | int | float | dict | None) else str(value)
