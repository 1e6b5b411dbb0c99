"""Record the steps of a task's pull request as messages in the task's thread, and read them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from agentbus.bus import message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.record import Record
from agentbus.tasks import transitions
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY, Task

TYPE = "pull_request"
OPENING, OPENED, FAILED, UNKNOWN = "opening", "opened", "failed", "unknown"


class Request(Record):
    """This is what the log says about a task's pull request."""

    status: str | None = None
    """This is None if nobody has tried to open one since the task was created or retried."""
    url: str | None = None
    commit: str | None = None
    """The request was opened for this commit."""


def record(session: Session, task: Task, status: str, **details: object) -> None:
    """Store a step so that it survives a power cut. The reviewer is told of the final step."""
    to = task.reviewer if status in (OPENED, UNKNOWN) else LOG_ONLY
    payload = {"status": status, "branch": task.branch, "target": task.target, **details}
    session.store.transact(lambda: transitions.send(session, task, TYPE, to, payload), synced=True)


def of_task(session: Session, task: Task) -> Request:
    """Return the task's present request."""
    return among(_thread(session, task, TYPE, "state_change"))


def among(thread: Iterable[Message]) -> Request:
    """Return the present request, given the messages about a task in the order of the log."""
    request = Request()
    for each in thread:
        payload = _payload(each)
        if each.type == TYPE and payload.get("status") in (OPENING, OPENED, FAILED, UNKNOWN):
            url = payload.get("url")
            request = Request(
                status=payload["status"],
                url=url if isinstance(url, str) else None,
                commit=payload.get("commit") or request.commit,
            )
        elif each.type == "state_change" and payload.get("from") in (
            TaskState.FAILED,
            TaskState.CANCELLED,
        ):
            request = Request()
    return request


def handed_in(session: Session, task: Task) -> list[str]:
    """Return each commit of the task that was handed in or put up for review, oldest first."""
    thread = _thread(session, task, "task_done", "review_request")
    commits = (_payload(each).get("commit") for each in thread)
    return list(dict.fromkeys(each for each in commits if isinstance(each, str)))


def _thread(session: Session, task: Task, one_type: str, other_type: str) -> list[Message]:
    # `|| ''` keeps the planner off the index of types, where it would visit every task.
    select = (
        f"SELECT {message.COLUMNS} FROM messages "
        "WHERE correlation_id = ? AND type || '' IN (?, ?) ORDER BY seq"
    )
    rows = session.store.query(select, (task.name, one_type, other_type))
    return [message.load(session.store, row) for row in rows]


def _payload(each: Message) -> dict[str, Any]:
    return each.payload if isinstance(each.payload, dict) else {}
