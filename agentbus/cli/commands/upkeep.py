"""Define the commands that prune, back up and check a bus."""

from __future__ import annotations

from itertools import islice

from agentbus.api import Bus
from agentbus.cli import render
from agentbus.cli.call import Call, unwind_on_termination
from agentbus.cli.spec import argument, flag, option
from agentbus.clock import seconds
from agentbus.errors import AgentBusError, counted

_HOLDERS_SHOWN = 15


def prune(
    call: Call,
    *,
    older_than: float = option(
        "--older-than", "DUR", "Only messages older than this.", default="30d", parse=seconds
    ),
    dry_run: bool = flag("--dry-run", "Count the messages, but move none."),
) -> None:
    """Move old messages to archive.db, and free their disk space.

    It keeps messages that are unacked, not yet exported, or needed by an open task, turn or
    envelope, and it says what each was kept for. `search` and `thread` still find archived
    messages.

    $ agentbus prune --older-than 30d --dry-run
    """
    with call.progress("Pruning") as progress:
        done = call.bus.prune(older_than, dry_run=dry_run, progress=progress)
    moved = counted(done.archived, "message")
    lines = [
        f"Would archive {moved}"
        if dry_run
        else f"Archived {moved}, and removed {counted(done.blobs, 'blob')}"
    ]
    if done.kept:
        held = ((*holder, count) for holder, count in islice(done.held_by.items(), _HOLDERS_SHOWN))
        lines += [
            f"Old but still needed: {done.kept:,}",
            render.table(("FOR", "WHICH", "MESSAGES"), held),
        ]
    if any(kind == "agent" for kind, _ in done.held_by):
        lines.append(
            "An agent's messages can be pruned once it acks them with `agentbus ack SEQ`. "
            "If it has left for good, run `agentbus agents forget NAME`."
        )
    call.result(done.to_dict(), "\n".join(lines))


def agents_forget(call: Call, *, name: str = argument("NAME", "An agent that has left.")) -> None:
    """Stop listing an agent, and let `prune` archive its unacked messages.

    If the agent returns, it continues from its cursor.

    $ agentbus agents forget old-bot
    """
    unacked = call.bus.forget(name)
    call.result({"agent": name, "unacked": unacked}, f"Forgot {name}, with {unacked:,} unacked")


def backup(call: Call, *, path: str = argument("PATH", "A new folder.")) -> None:
    """Copy the bus, its blobs and its archive to a new folder. Other agents can keep writing.

    $ agentbus backup ~/backups/bus-monday
    """
    unwind_on_termination()
    made = call.bus.backup(path)
    call.result(made.to_dict(), f"Backed up through #{made.last_seq} to {made.path}")


def restore(call: Call, *, path: str = argument("PATH", "A folder that `backup` made.")) -> None:
    """Verify a backup, and replace this bus with it. The replaced bus is kept.

    Stop the agents first. Messages that were sent after the backup stay in the log, but are in no
    inbox.

    $ agentbus restore ~/backups/bus-monday
    """
    done = Bus.restore(path, call.folder, on_warning=call.warn)
    kept = f"\nWhat it replaced is in {done.replaced}" if done.replaced else ""
    call.result(done.to_dict(), f"Restored through #{done.last_seq}{kept}")


def doctor(call: Call, *, fix: bool = flag("--fix", "Apply the safe remedies.")) -> None:
    """Check the database, the files, the clients' hooks, and everything that `recover` checks.

    It exits 1 if it finds a problem. If bus.db is corrupt, `--fix` sets the file aside and rebuilds
    the log, but `restore` is better if you have a recent backup.

    $ agentbus doctor
    """
    found = Bus.doctor(call.folder, fix=fix, on_warning=call.warn)
    problems = [each for each in found if each.status in ("repairable", "manual")]
    render.findings(call, found, "No problem found.")
    if problems:
        fixable = any(each.status == "repairable" for each in problems)
        raise AgentBusError(
            f"found {counted(len(problems), 'problem')}",
            "`agentbus doctor --fix` does what is repairable."
            if fixable
            else "Follow the remedy under each.",
            code="unhealthy",
        )
    if found and not call.as_json:
        call.text("No problem remains." if fix else "No problem found.")
