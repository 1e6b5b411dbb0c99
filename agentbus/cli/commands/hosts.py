"""Define the commands for a bus that several hosts share."""

from __future__ import annotations

from agentbus.api import Bus
from agentbus.cli import render
from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, option, trailing
from agentbus.clock import brief, seconds
from agentbus.errors import counted


def fleet(call: Call) -> None:
    """Count the tasks by state and the agents by liveness and host, and list each host's outbox.

    $ agentbus fleet
    """
    totals = call.bus.fleet()
    parts = [f"Tasks: {render.tally(totals.tasks)}\nAgents: {render.tally(totals.liveness)}"]
    if totals.hosts:
        rows = ((h.host, h.agents, h.working, *h.liveness.values()) for h in totals.hosts)
        parts.append(render.table(("HOST", "AGENTS", "WORKING", *totals.liveness), rows))
    if totals.relays:
        headers = ("OUTBOX ON", "PENDING", "CONFLICTS", "UPSTREAM", "RELAY")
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
    role: str = argument("ROLE", "Any name for a job that only one process may do at a time."),
    wait: float | None = option(
        "--wait", "DUR", "Exit 8 if not the leader after this long.", parse=seconds
    ),
    argv: list[str] = trailing("`lead` exits with this command's exit code."),
) -> None:
    """Wait until no other process leads a role, and then run a command as its leader.

    On PostgreSQL, a leader that is frozen or cut off loses the role. Its command is then stopped,
    and `lead` waits to become the leader again.

    $ agentbus lead merger -- ./merge-loop.sh
    """
    with until_stopped():
        call.bus.lead(role, argv, wait)


def migrate(
    call: Call,
    *,
    to: str | None = option("--to", "URI", "The database. By default, `AGENTBUS_DB_URI`."),
) -> None:
    """Copy this SQLite bus to PostgreSQL, and record the move in config.toml.

    The outbox stays on this host, and nothing is deleted. Processes that have the bus open stop
    with an error, so start them again with `AGENTBUS_DB_URI` set.

    $ agentbus migrate --to postgresql://agents@db.example/agents
    """
    done = Bus.migrate(to, call.folder, on_warning=call.warn)
    kinds = {"messages": "message", "bus_tasks": "task", "bus_blobs": "blob"}
    copied = ", ".join(counted(done.counts[table], noun) for table, noun in kinds.items())
    call.result(
        done.to_dict(),
        f"Copied {copied} to the schema {done.schema}.\n"
        "Set AGENTBUS_DB_URI for every process, and commit config.toml.",
    )
