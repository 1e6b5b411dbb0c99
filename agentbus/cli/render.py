"""Format messages, tables and findings as text for people."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from agentbus.bus.message import Message
from agentbus.cli.output import Output, inline
from agentbus.system import jsonio

if TYPE_CHECKING:
    from agentbus.upkeep.recovery.findings import Finding

_LATEST_LOCAL_TIME = 2**35  # `time.localtime` may overflow for later times.


class _Result(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


Item = TypeVar("Item", bound=_Result)


def message_line(message: Message, longest: int | None = None) -> str:
    """Return a message as one line, with at most `longest` characters of its content."""
    when = time.localtime(min(max(message.ts_ms // 1000, 0), _LATEST_LOCAL_TIME))
    today = when[:3] == time.localtime()[:3]
    clock = time.strftime("%H:%M:%S" if today else "%Y-%m-%d %H:%M:%S", when)
    named = message.correlation_id not in (None, message.id, message.in_reply_to)
    thread = f" [{message.correlation_id}]" if named else ""
    route = f"{message.sender} -> {message.to or '*'}"
    body = shorten(_body(message), longest)
    return inline(f"#{message.seq} {clock} {route} {message.type}{thread} {body}".rstrip())


def _body(message: Message) -> str:
    payload = message.payload
    if message.payload_error:
        return f"<{message.payload_error}>"
    if message.text is not None:
        return message.text
    return "" if payload is None else jsonio.dumps(payload).decode()


def messages(output: Output, found: Iterable[Message], longest: int | None = None) -> None:
    """Print each message as a line of text or of JSON."""
    for message in found:
        if output.as_json:
            output.json(message.to_dict())
        else:
            output.text(message_line(message, longest))


def shorten(text: str, longest: int | None) -> str:
    return text if longest is None or len(text) <= longest else text[: longest - 3] + "..."


def tally(counts: Mapping[str, int]) -> str:
    """Join the counts that are not zero, as in "2 QUEUED, 1 FAILED"."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"


def fields_text(title: str, fields: Mapping[str, object]) -> str:
    """Return a title, and below it one line for each field that has a value."""
    lines = [f"  {name:<12} {inline(str(value))}" for name, value in fields.items() if value]
    return "\n".join([inline(title), *lines])


def percent(progress: float | None) -> str | None:
    return None if progress is None else f"{progress:.0%}"


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return aligned columns, with "-" in each cell that is None."""
    from tabulate import tabulate

    cells = [["-" if cell is None else inline(str(cell)) for cell in row] for row in rows]
    return tabulate(cells, headers, tablefmt="plain", disable_numparse=True)


def listing(
    output: Output,
    items: Iterable[Item],
    headers: Sequence[str],
    cells: Callable[[Item], Sequence[object]],
    if_empty: str,
) -> None:
    """Print the items as JSON Lines or as a table. An empty table is replaced by `if_empty`."""
    if output.as_json:
        for item in items:
            output.json(item.to_dict())
    else:
        rows = [cells(item) for item in items]
        output.text(table(headers, rows) if rows else if_empty)


def findings(output: Output, found: Sequence[Finding], if_empty: str) -> None:
    """Print each finding of `recover` or `doctor`, with its remedy."""
    for each in found:
        head = inline(f"[{each.status}] {each.kind} {each.subject}: {each.problem}")
        done = "Applied: " if each.status == "repaired" else ""
        output.result(each.to_dict(), f"{head}\n  {done}{inline(each.remedy)}")
    if not (found or output.as_json):
        output.text(if_empty)
