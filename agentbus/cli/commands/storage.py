"""Define the commands for blobs, exports and the history."""

from __future__ import annotations

import os
import sys

from agentbus.bus.blobs import MAX_BYTES
from agentbus.cli.call import Call, until_stopped, unwind_on_termination
from agentbus.cli.spec import argument, arguments, flag, option
from agentbus.errors import BusyError, InputError, UnreachableError, counted
from agentbus.system.files import read_input

_RECHECK_SECONDS = 2  # bus.jsonl can be deleted without any message that would wake us.


def blob_put(call: Call, *, path: str = argument("PATH", "The file. `-` reads stdin.")) -> None:
    """Store a file as a blob, and print the reference that `blob get` takes.

    $ agentbus blob put build.log
    """
    data = read_input(path, MAX_BYTES)
    ref = call.bus.put_blob(data)
    call.result({"ref": ref, "size": len(data)}, ref)


def blob_get(call: Call, *, ref: str = argument("REF", "`sha256-` and 64 hex digits.")) -> None:
    """Check a blob against its hash, and write it to stdout.

    A file or a pipe gets the exact bytes. On a terminal, control characters are escaped.

    $ agentbus blob get "$ref" > build.log
    """
    data = call.bus.get_blob(ref)
    if sys.stdout.isatty():
        call.text(data.decode(errors="backslashreplace"))
    else:
        call.raw(data)


def export(
    call: Call,
    *,
    follow: bool = flag("--follow", "Keep bus.jsonl up to date until stopped."),
    to: str | None = option("--to", "FILE", "Instead, copy the log and the archive to a new file."),
    inline: bool = flag(
        "--inline", "With --to, include the blobs, even prompts and upstream writes."
    ),
) -> None:
    """Bring bus.jsonl up to date, or write a copy of the log to another file.

    Every command updates bus.jsonl by itself. You need `--follow` only if other programs insert
    messages in plain SQL.

    $ agentbus export --follow &
    $ agentbus export --to everything.jsonl --inline
    """
    if inline and to is None:
        raise InputError("--inline needs --to", "Name the file to write.")
    if follow and to is not None:
        raise InputError("--follow is for bus.jsonl, and --to for a copy", "Keep one of them.")
    if to is not None:
        unwind_on_termination()
        with call.progress("Exporting") as progress:
            count = call.bus.export_to(to, inline=inline, progress=progress)
        call.result(
            {"path": os.path.abspath(to), "messages": count},
            f"Wrote {counted(count, 'message')} to {to}",
        )
        return
    seq = call.bus.export()
    path = os.path.join(call.bus.folder, "bus.jsonl")
    call.result({"path": path, "last_seq": seq}, f"{path} is complete up to #{seq}")
    with until_stopped(), call.bus.persisting():
        while follow:
            call.bus.wait_for_news(seq, _RECHECK_SECONDS)
            try:
                seq = call.bus.export()
            except (BusyError, UnreachableError) as error:
                call.warn(f"{error.message}. Still trying.")


def snapshot(
    call: Call, *, commit: bool = flag("--commit", "Commit the segment, and nothing else.")
) -> None:
    """Write the new messages to a segment, which is an immutable file in history/.

    Once it is committed, anyone who can read the repository can read these messages.

    $ agentbus snapshot --commit
    """
    made = call.bus.snapshot(commit=commit)
    written = f"Wrote {counted(made.messages, 'message')} to {', '.join(made.files)}"
    lines = [written] if made.files else []
    if made.commit:
        lines.append(f"Committed as {made.commit[:12]}")
    call.result(made.to_dict(), "\n".join(lines) or "The history is up to date.")


def import_history(
    call: Call,
    *,
    paths: list[str] = arguments(
        "FILE...", "By default, the new files in history/.", required=False
    ),
) -> None:
    """Add the messages in exported files to the log.

    They reach no inbox, and no message is added twice. Each malformed line is reported and skipped,
    and the command then exits 2.

    $ agentbus import
    $ agentbus import laptop.jsonl
    """
    with call.progress("Importing") as progress:
        done = call.bus.import_history(*paths, progress=progress)
    imported = counted(done.imported, "message")
    call.result(done.to_dict(), f"Imported {imported}; {done.duplicates:,} were here already")
    if done.malformed:
        raise InputError(
            f"{counted(done.malformed, 'line')} could not be read",
            "Any others are imported. Correct these, and import the file again.",
            code="malformed_lines",
        )
