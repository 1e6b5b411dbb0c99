"""Forwarding reads, and remembering what the hub's answers show."""

from __future__ import annotations

from urllib.parse import parse_qsl

from agentbus import redaction
from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.errors import AgentBusError
from agentbus.outbox import admission, upstream_cache
from agentbus.outbox.outcomes import Answer
from agentbus.outbox.replies import Reply, own_answer, passed_on, refusal
from agentbus.outbox.sender import Sender
from agentbus.outbox.writes import Request


async def read(sender: Sender, request: Request) -> Reply:
    upstream, rules, outcome = sender.upstream, sender.rules, None
    if await upstream.worth_trying():
        outcome = await upstream.open(request, rules, rules.timeout)
    if isinstance(outcome, Answer) and outcome.status < 500:
        await remember(sender, request, outcome)
        return passed_on(outcome)
    if name := _cache_name(sender, request):
        body, at = await sender.stored(
            lambda session: upstream_cache.get(session.store, upstream_cache.READ, name)
        )
        if body is not None:
            marked = (
                body | {"stale": True, "cached_at": iso(at)} if isinstance(body, dict) else body
            )
            return Reply(answer=own_answer(200, marked, x_agentbus_stale=iso(at)), result="refused")
    if isinstance(outcome, Answer):
        return passed_on(outcome)
    return refusal(503, "upstream_unreachable", f"The hub is unreachable: {upstream.problem}.")


def _cache_name(sender: Sender, request: Request) -> str | None:
    policy = sender.rules.policy
    if request.method != "GET" or not policy.caches(request.path) or _is_private(sender, request):
        return None
    return f"{request.path}?{request.query}"


def _is_private(sender: Sender, request: Request) -> bool:
    query = [{name: value} for name, value in parse_qsl(request.query, keep_blank_values=True)]
    return bool(
        admission.credential_header(request, sender.rules.policy) or redaction.scrub(query)[1]
    )


async def remember(sender: Sender, request: Request, answer: Answer) -> None:
    if not answer.ok or answer.rest or _is_private(sender, request):
        return
    name = _cache_name(sender, request)

    def learn(session: Session) -> None:
        upstream_cache.learn(session.store, sender.rules.policy, request.path, answer.json())
        if name and (body := answer.storable_json()) is not None:
            upstream_cache.put(session.store, upstream_cache.READ, name, body)

    try:
        await sender.stored(learn)
    except AgentBusError as error:  # the caller still gets the hub's answer
        sender.warn(f"an answer of the hub was not remembered: {error.message}.")
