"""Find secrets and malformed lines in the history, and in what the next snapshot will write."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from agentbus import redaction
from agentbus.bus.session import Session
from agentbus.history.archive import Archive
from agentbus.system import jsonio
from agentbus.upkeep.recovery.findings import Finding, FindingStatus

_REMEDY = "If it is a secret, revoke it: committed history is as public as the repository."


def find(session: Session) -> Iterator[Finding]:
    """Yield a finding for each message that seems to hold a secret, and each malformed line."""
    reported = set()
    for place, line in _lines(session):
        try:
            fields = jsonio.loads(line)
            id, payload = str(fields["id"]), fields.get("payload")
        except (ValueError, LookupError, TypeError):
            if line.strip():
                remedy = "Correct or delete it. `import` skips it."
                yield Finding(
                    kind="malformed_line",
                    subject=place,
                    problem="it is not a message",
                    remedy=remedy,
                    status=FindingStatus.NOTICE,
                )
            continue
        # The `token` in a task_claim is a fencing token, which is no secret.
        if fields.get("type") != "task_claim" and id not in reported:
            with suppress(RecursionError):
                if found := redaction.scrub({"payload": payload})[1]:
                    reported.add(id)
                    problem = f"what looks like a secret is in {', '.join(found[:5])}"
                    yield Finding(kind="secret", subject=place, problem=problem, remedy=_REMEDY)


def _lines(session: Session) -> Iterator[tuple[str, bytes]]:
    """Yield each line, with its place, of the segments, bus.jsonl and the newer archive rows."""
    workspace = session.workspace
    for path in (*sorted(Path(workspace.history).glob("*.jsonl")), Path(workspace.export)):
        with suppress(OSError), path.open("rb") as file:
            whole = (line for line in file if line.endswith(b"\n") or path.name != "bus.jsonl")
            yield from ((f"{path}:{number}", line) for number, line in enumerate(whole, 1))
    recorded = session.store.value("SELECT MAX(last_seq) FROM bus_segments") or 0
    for each in Archive(session).messages(recorded, "TRUE", (), resolve=False):
        yield f"{workspace.archive}, message {each.seq}", each.to_line()
