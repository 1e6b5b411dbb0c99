"""A caller's request, now: forward it if the hub is there, else queue it, else say why not."""

from __future__ import annotations

from urllib.parse import parse_qsl

from agentbus import redaction
from agentbus.bus.session import Session
from agentbus.clock import iso
from agentbus.errors import AgentBusError, InputError, RefusedError
from agentbus.outbox import attempts, enqueue, envelopes, upstream_cache
from agentbus.outbox.attempts import THROTTLED, Attempt
from agentbus.outbox.envelopes import ACKED, DEAD, QUEUED, SENDING, Envelope
from agentbus.outbox.outcomes import Answer, NoAnswer
from agentbus.outbox.policy import TRANSIENT, require_safe_path
from agentbus.outbox.sender import Result, Sender
from agentbus.outbox.writes import OWN_HEADERS, Fields, Request, Source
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


_READS = ("GET", "HEAD", "OPTIONS")
_MAY_HAVE_LANDED = " The request was sent, so it may have landed."


async def handle(sender: Sender, request: Request, source: Source) -> Reply:
    try:
        require_safe_path(request.path, request.query)
        if request.method in _READS:
            return await read(sender, request)
        return await _write(sender, request, source)
    except AgentBusError as error:
        reason = f"{error.message}. {error.hint}"
        if isinstance(error, InputError | RefusedError):
            status = 409 if isinstance(error, RefusedError) else 400
            return refusal(status, error.code, reason, **error.details)
        sender.warn(reason)
        return refusal(503, "storage_failed", reason)


async def call(sender: Sender, request: Request, source: Source) -> Fields:
    """Like `handle`, for a caller that is not speaking HTTP."""
    reply = await handle(sender, request, source)
    answer, result, outbox_id = reply.answer, reply.result, reply.outbox_id
    if answer.rest:
        await answer.rest.aclose()
    return {
        "result": "queued" if answer.is_receipt else result,
        "status": answer.status,
        "body": answer.json(),
        "outbox_id": outbox_id,
    }


async def _write(sender: Sender, request: Request, source: Source) -> Reply:
    online = await sender.upstream.worth_trying()
    stored = await sender.stored(_store, sender, request, source, online)
    if isinstance(stored, Reply):
        if online:
            sender.upstream.news.set()  # what it waits behind may go now
        return stored
    if isinstance(stored, InputError):
        return await _forward_only(sender, request, stored, online)
    async with sender.renewing(stored):
        outcome, after = await sender.send(stored, request.with_key(stored.earlier.wire_key))
    envelope, result = (
        stored.envelope,
        Result(attempt=stored, outcome=outcome, before={}, after=after),
    )
    recording = sender.stored(_record_or_warn, sender, result)
    # A success need not wait: whatever comes next is stored after it.
    final = result.landed or await recording == DEAD
    transient = envelope.write.route_class == TRANSIENT
    if isinstance(outcome, Answer) and (outcome.status < 500 or transient):
        # A rejection that is not on the disk will be replayed, so it must not pass for the end.
        if final or transient:
            return passed_on(outcome, envelope.id)
        return _receipt(envelope, "backlogged")
    if isinstance(outcome, NoAnswer) and transient:
        return _not_queued("it is transient, and is never replayed.", outcome)
    return _receipt(envelope, "unreachable")


def _store(
    session: Session, sender: Sender, request: Request, source: Source, online: bool
) -> Attempt | Reply | InputError:
    """An attempt to make now, or the reply, or why the request can only be forwarded."""
    store = session.store
    sender.reread_rules(session)
    rules = sender.rules
    try:
        write = enqueue.admit(session, request, source, rules)
    except InputError as error:
        ahead = online and envelopes.first_ahead(store, enqueue.entities_of(request, rules.policy))
        if ahead:
            reason = f"{error.message}, and it would overtake the queued write {ahead.id}."
            return refusal(503, "not_queueable", f"{reason} Try again once that is settled.")
        return error

    def place(envelope: Envelope) -> Attempt | Reply:
        row, hold = envelope.delivery, attempts.queue_hold(store)
        throttled = hold and hold.hold == THROTTLED and hold.next_retry_ms > store.now()
        if online and not (
            throttled or envelopes.first_ahead(store, row.entity_list, row.position)
        ):
            return attempts.begin(session, rules, sender.id, envelope, sending=True)
        wait = "backlogged" if online else "unreachable"
        if write.route_class != TRANSIENT:
            return _receipt(envelope, wait)
        _fail_openly(session, envelope, f"the hub was {wait}")
        return refusal(503, "not_queueable", f"it is transient, and the hub is {wait}.")

    placed = enqueue.store_once(session, write, place)
    return _repeated(session, placed, online) if isinstance(placed, Envelope) else placed


def _record_or_warn(session: Session, sender: Sender, result: Result) -> str:
    """Return the envelope's status."""
    try:
        return _record(session, sender, result).status
    except AgentBusError as error:
        sender.warn(
            f"the outcome of {result.attempt.envelope.id} was not recorded: {error.message}. "
            "It stays in the outbox, under the same key."
        )
        return SENDING


def _record(session: Session, sender: Sender, result: Result) -> Envelope:
    attempt, outcome, after = result.attempt, result.outcome, result.after
    rejected = isinstance(outcome, Answer) and 300 <= outcome.status < 500
    transient = attempt.envelope.write.route_class == TRANSIENT
    with session.store.transaction():
        if isinstance(outcome, Answer) and outcome.ok:
            if not after:  # a new entity's first revision
                upstream_cache.learn(
                    session.store, sender.rules.policy, attempt.earlier.path, outcome.json()
                )
        elif (rejected or transient) and attempts.still_ours(session.store, attempt):
            reason = outcome.reason
            return _fail_openly(session, attempts.with_outcome(attempt, outcome), reason)
        return sender.record(session, result)


def _fail_openly(session: Session, envelope: Envelope, reason: str) -> Envelope:
    """The caller is told that it failed, so it must never land later, and its key is free."""
    envelope = envelope.changed(reserved_key=None)
    return envelopes.settle(session, envelope, DEAD, f"{reason}; its caller was told", tell=False)


def _repeated(session: Session, first: Envelope, online: bool) -> Reply:
    """The answer to a key that was sent before, without troubling the hub again."""
    envelope = enqueue.standing_for(session.store, first)
    if envelope.status in (QUEUED, SENDING):
        return _receipt(first, "backlogged" if online else "unreachable")
    if envelope.status != ACKED:
        reason = f"this write is {envelope.status}: {envelope.delivery.last_error}"
        return refusal(409, envelope.status, reason, outbox_id=envelope.id)
    summary = envelope.response or {}
    if not 200 <= summary.get("status", 0) < 300:
        summary = {"status": 200}  # it was acked because the hub was already as wanted
    body = summary.get("body") or {"id": summary.get("id")}
    answer = own_answer(summary["status"], body, idempotent_replayed="true")
    return passed_on(replace(answer, body=b"") if answer.status == 204 else answer, first.id)


def _receipt(envelope: Envelope, upstream: str) -> Reply:
    write = envelope.write
    fields: Fields = {
        "queued": True,
        "outbox_id": envelope.id,
        "idempotency_key": write.idempotency_key,
        "upstream": upstream,
    }
    if write.redacted:
        fields["redacted"] = write.redacted
    return Reply(answer=own_answer(202, fields), result="queued", outbox_id=envelope.id)


def _not_queued(why: str, failure: NoAnswer | None) -> Reply:
    sent = failure is not None and failure.sent
    reason = f"The hub is unreachable, and the request cannot be queued: {why}"
    reason += _MAY_HAVE_LANDED if sent else ""
    return refusal(503, "not_queueable", reason, may_have_landed=sent)


async def _forward_only(sender: Sender, request: Request, why: InputError, online: bool) -> Reply:
    rules = sender.rules
    outcome = await sender.upstream.open(request, rules, rules.online_timeout) if online else None
    if not isinstance(outcome, Answer):
        return _not_queued(f"{why.message}. {why.hint}", outcome)
    await remember(sender, request, outcome)
    return passed_on(outcome)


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
        enqueue.credential_header(request, sender.rules.policy) or redaction.scrub(query)[1]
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
