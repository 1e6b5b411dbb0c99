"""Record the tokens and money that attempts use, as one `task_usage` message for each attempt."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from agentbus import usage
from agentbus.bus import message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.record import PublicRecord
from agentbus.store.base import batches, placeholders
from agentbus.tasks import transitions
from agentbus.tasks.task import LOG_ONLY, Task
from agentbus.usage import Usage

TYPE = "task_usage"


class AttemptUsage(PublicRecord):
    """This is what one attempt has used, and with which client."""

    attempt: int
    client: str
    usage: Usage
    review: int | None = None
    """The client was the reviewer of the attempt's work, in this round."""

    def to_dict(self) -> dict[str, Any]:
        review = {"review": self.review} if self.review else {}
        return {"attempt": self.attempt, "client": self.client, **self.usage.to_dict(), **review}


def record(
    session: Session, task: Task, client: str, used: Usage, review: int | None = None
) -> None:
    """Store what the task's present attempt or round of `review` has used, in the transaction."""
    part = AttemptUsage(attempt=task.attempts, client=client, usage=used, review=review)
    transitions.send(session, task, TYPE, LOG_ONLY, part.to_dict())


def attempts_in(messages: Iterable[Message]) -> list[AttemptUsage]:
    """Return the usage of each attempt that is recorded among the messages."""
    payloads = (each.payload for each in messages if (each.type, each.to) == (TYPE, LOG_ONLY))
    return [
        AttemptUsage(
            attempt=each.get("attempt", 0),
            client=str(each.get("client")),
            usage=Usage.of(each),
            review=each.get("review"),
        )
        for each in payloads
        if isinstance(each, dict)
    ]


def by_client(attempts: Iterable[AttemptUsage]) -> dict[str, Usage]:
    """Return the total usage of each client."""
    parts = defaultdict[str, list[Usage]](list)
    for each in attempts:
        parts[each.client].append(each.usage)
    return {client: usage.total(parts[client]) for client in sorted(parts)}


def by_task(session: Session, tasks: Sequence[str]) -> dict[str, Usage]:
    """Return the total usage of each of the named tasks that has any."""
    parts = defaultdict[str, list[Usage]](list)
    for batch in batches(tasks):
        # `|| ''` keeps the planner off the index of types, where it would visit every attempt.
        select = (
            f"SELECT {message.COLUMNS} FROM messages "
            f"WHERE correlation_id IN ({placeholders(batch)}) AND type || '' = ?"
        )
        for each in map(message.from_row, session.store.query(select, (*batch, TYPE))):
            parts[each.correlation_id or ""].append(Usage.of(each.payload))
    return {task: usage.total(listed) for task, listed in parts.items()}
