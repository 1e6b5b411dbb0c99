"""What a live caller is told: the hub's answer, or one of our own."""

from __future__ import annotations

from agentbus.outbox.outcomes import Answer
from agentbus.outbox.writes import OWN_HEADERS, Fields
from agentbus.record import Record, replace
from agentbus.system import jsonio


class Reply(Record):
    answer: Answer
    result: str
    """committed, queued, conflict, rejected (by the hub) or refused (by us)."""
    outbox_id: str | None = None


def own_answer(status: int, fields: Fields, **headers: str) -> Answer:
    named = [(name.replace("_", "-"), value) for name, value in headers.items()]
    return Answer(
        status=status,
        headers=[("content-type", "application/json"), *named],
        body=jsonio.dumps(fields),
    )


def refusal(status: int, error: str, reason: str, **more: object) -> Reply:
    fields = {"queued": False, "error": error, "reason": reason, **more}
    return Reply(
        answer=own_answer(status, fields), result="conflict" if error == "conflict" else "refused"
    )


def passed_on(answer: Answer, outbox_id: str | None = None) -> Reply:
    if outbox_id:
        answer = replace(answer, headers=[*answer.headers, (f"{OWN_HEADERS}outbox-id", outbox_id)])
    result = "committed" if answer.ok else "conflict" if answer.status in (409, 412) else "rejected"
    return Reply(answer=answer, result=result, outbox_id=outbox_id)
