from __future__ import annotations

from agentbus.api import Bus
from agentbus.cli import render
from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, option, trailing
from agentbus.clock import brief, seconds


def fleet(call: Call) -> None:
    """Count tasks by state, and agents by liveness and host; list the hosts' outboxes.

    $ agentbus fleet
    """
    totals = call.bus.fleet()
    parts = [f"Tasks: {render.tally(totals.tasks)}\nAgents: {render.tally(totals.liveness)}"]
    if totals.hosts:
        rows = ((h.host, h.agents, h.working, *h.liveness.values()) for h in totals.hosts)
        parts.append(render.table(("HOST", "AGENTS", "WORKING", *totals.liveness), rows))
    if totals.relays:
        headers = ("OUTBOX ON", "PENDING", "CONFLICTS", "HUB", "RELAY")
        cells = (
            (
                *(f"{each.host}:{each.folder}", each.pending, each.conflicts),
                "reachable" if each.reachable else "unreachable",
                f"{each.liveness} {brief(each.age_s)}",
            )
            for each in totals.relays
        )
        parts.append(render.table(headers, cells))
    call.result(totals.to_dict(), "\n\n".join(parts))


def lead(
    call: Call,
    *,
    role: str = argument("ROLE", "Any name for what only one process may do."),
    wait: float | None = option("--wait", "DUR", "Exit 8 if I do not lead by then.", parse=seconds),
    argv: list[str] = trailing("Its exit code is passed on."),
) -> None:
    """Wait until I am the only one in a role, then run a command.

    If the connection to PostgreSQL is lost, the command is stopped, and I wait my turn again.

    $ agentbus lead merger -- ./merge-loop.sh
    """
    with until_stopped():
        call.bus.lead(role, argv, wait)


def migrate(
    call: Call, *, to: str | None = option("--to", "URI", "By default, `AGENTBUS_DB_URI`.")
) -> None:
    """Copy this SQLite bus to PostgreSQL, and record in config.toml that it lives there now.

    The outbox stays here, and nothing is deleted. Processes that have the bus open stop with an
    error, so start them again with the URI.

    $ agentbus migrate --to postgresql://agents@db.example/agents
    """
    done = Bus.migrate(to, call.folder, on_warning=call.warn)
    kinds = {"messages": "message", "bus_tasks": "task", "bus_blobs": "blob"}
    copied = ", ".join(render.counted(done.counts[table], noun) for table, noun in kinds.items())
    call.result(
        done.to_dict(),
        f"Copied {copied} to the schema {done.schema}.\n"
        "Set AGENTBUS_DB_URI for every process, and commit config.toml.",
    )
