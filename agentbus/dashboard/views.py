"""Build the JSON that the dashboard shows. Each list has a limit, however large the bus is."""

from __future__ import annotations

from itertools import islice
from typing import Any

from agentbus.api import Bus
from agentbus.api.outbox import Outbox
from agentbus.bus import log
from agentbus.bus.message import Message
from agentbus.record import as_dict
from agentbus.system import jsonio
from agentbus.tasks import attempt_usage
from agentbus.tasks.views import merge_queue_text
from agentbus.tasks.views.status import TaskStatus, board_with_queue
from agentbus.usage import Usage

_LISTED = 100
_TEXT = 400


def state(bus: Bus, outbox: Outbox) -> dict[str, Any]:
    """Return everything on the page except the messages."""
    board, queue = board_with_queue(bus.session)
    conflicts = islice(outbox.list("conflict"), _LISTED)
    rows = board.rows[: 3 * _LISTED]
    used = attempt_usage.by_task(bus.session, [row.task.name for row in rows])
    return {
        "folder": bus.folder,
        "counts": board.counts,
        "tasks": [_task(row, used.get(row.task.name)) for row in rows],
        "merge_queue": [as_dict(each) for each in merge_queue_text.lines(queue)],
        "holds": [each.text for each in bus.client_holds()],
        "agents": [each.to_dict() for each in bus.agents(limit=_LISTED)],
        "mailboxes": [each.to_dict() for each in board.mailboxes[:_LISTED]],
        "reservations": [each.to_dict() for each in bus.reservations()[:_LISTED]],
        "outbox": outbox.status().to_dict(),
        "conflicts": [
            {
                "id": each.id,
                "write": f"{each.write.method} {each.write.path}",
                "author": each.write.source.agent,
                "reason": each.delivery.last_error,
            }
            for each in conflicts
        ],
    }


def feed(bus: Bus, wanted: log.Filter) -> list[dict[str, Any]]:
    """Return the latest messages that match a filter, newest first."""
    return [_message(each) for each in log.latest(bus.session.store, wanted, _LISTED)]


def _task(row: TaskStatus, used: Usage | None) -> dict[str, Any]:
    task = row.task
    waits = ", ".join(each.text for each in row.waits_for)
    note = (waits and f"waits for {waits}") or row.requested or task.note or task.reason
    return {
        "task": task.name,
        "state": task.state,
        "worker": task.worker,
        "description": task.description[:_TEXT],
        "note": note and note[:_TEXT],
        "progress": row.progress,
        "stale": row.stale,
        "used": used.text if used else None,
    }


def _message(each: Message) -> dict[str, Any]:
    payload = each.payload
    if each.payload_ref or each.payload_error:
        text = each.payload_error or f"(in the blob {str(each.payload_ref)[:15]}…)"
    elif isinstance(payload, dict):
        said = {name: value for name, value in payload.items() if value is not None}
        text = ", ".join(f"{name}: {_plain(value)}" for name, value in said.items())
        text = _plain(said["text"]) if list(said) == ["text"] else text
    else:
        text = "" if payload is None else _plain(payload)
    fields = {"seq": each.seq, "ts": each.ts, "from": each.sender, "to": each.to, "type": each.type}
    return fields | {
        "about": None if each.correlation_id == each.id else each.correlation_id,
        "text": text[:_TEXT],
    }


def _plain(value: object) -> str:
    return value if isinstance(value, str) else jsonio.dumps(value).decode()
