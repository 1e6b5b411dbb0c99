"""Export and import envelopes as JSON Lines, to move them from one outbox to another."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

from agentbus import redaction, validate
from agentbus.bus.sending import new_id
from agentbus.bus.session import ORCHESTRATOR, Session
from agentbus.clock import moment_ms
from agentbus.errors import AgentBusError, InputError
from agentbus.outbox import enqueue, envelopes, views
from agentbus.outbox.config import Config
from agentbus.outbox.envelopes import DeliveryChanges, EnvelopeStatus, from_json, to_json
from agentbus.outbox.writes import Fields, Request, RouteClass, Source, Write
from agentbus.record import PublicRecord, Record, as_dict, field_names, replace
from agentbus.system import jsonio

_COUNTERS = ("attempts", "server_errors", "doubted_409s", "sent", "unknown_since_ms")


class ImportedEnvelopes(PublicRecord):
    """This reports how many envelopes an import added."""

    imported: int
    skipped: int
    """This many envelopes were left out, because the outbox already had them."""

    def to_dict(self) -> dict[str, Any]:
        """Return the report as `outbox import --json` prints it."""
        return as_dict(self)


class _Checked(Record):
    """A line of an export has passed the checks, and is ready to be stored."""

    id: str
    write: Write
    state: DeliveryChanges


def export(session: Session, status: str | None) -> Iterator[Fields]:
    """Yield each envelope with all that another outbox needs to send the same bytes and key."""
    for envelope in views.list_envelopes(session.store, status, None, None):
        row, write = envelope.delivery, envelope.write
        if write.route_class == RouteClass.UNREADABLE:
            session.warn(f"{row.id} is left out: its blob is missing or damaged.")
            continue
        wire = {name: getattr(row, name) for name in _COUNTERS} | {
            "key": row.wire_key,
            "key_is_free": row.reserved_key is None,
            "revisions": from_json(row.wire_revisions),
            "headers": write.headers,
            "body": write.body,
        }
        yield envelope.to_dict() | {"wire": wire}


def import_lines(session: Session, config: Config, text: str, source: str) -> ImportedEnvelopes:
    """Add the exported envelopes in `text`, either all of them or none.

    Each line must pass the current policy, as a new write would. `source` names the input in
    errors.
    """
    store, checked = session.store, []
    for number, line in jsonio.parse_lines(text, source):
        try:
            checked.append(_checked(line, config, store.now()))
        except (AgentBusError, AttributeError, KeyError, TypeError, ValueError) as error:
            cause = error.message if isinstance(error, AgentBusError) else "not an envelope"
            raise InputError(
                f"{source}, line {number}: {cause}",
                "Give lines that `outbox export` wrote, or remove that one. Nothing was imported.",
            ) from None

    def is_new(each: _Checked) -> bool:
        # The log still has the message of an envelope that was pruned.
        if store.row("SELECT 1 FROM messages WHERE id = ?", (each.id,)):
            return False
        return not (each.state["reserved_key"] and enqueue.find_duplicate(store, each.write))

    fresh = [
        (each, envelopes.store_blob(store, each.write, each.id)) for each in checked if is_new(each)
    ]
    imported = 0
    with store.synced_transaction():
        for each, draft in fresh:
            if is_new(each):
                envelopes.insert(session, each.write, draft, **each.state)
                imported += 1
    return ImportedEnvelopes(imported=imported, skipped=len(checked) - imported)


def _checked(line: Fields, config: Config, now: int) -> _Checked:
    """Validate one exported line, and remove any secrets from the state that it carries."""
    wire = line.get("wire") or {}
    headers = wire.get("headers", {"content-type": "application/json"})
    request = Request(
        method=line["method"].upper(),
        path=line["path"],
        query=line.get("query") or "",
        headers=tuple(
            (name.lower(), validate.label(value, "header")) for name, value in headers.items()
        ),
        body=_body(line.get("body"), wire.get("body")),
    ).with_key(line["idempotency_key"])
    given: Fields = {name: (line.get("source") or {}).get(name) for name in field_names(Source)}
    source = Source(**{name: v and validate.label(v, "source") for name, v in given.items()})
    observed = _scrubbed(line.get("observed") or {})
    write = enqueue.make_write(
        request, source, config, lambda entity: dict(observed.get(entity, {})), ORCHESTRATOR
    )
    status = EnvelopeStatus(line.get("status", EnvelopeStatus.QUEUED))
    successor = line.get("superseded_by")
    created, updated = (
        moment_ms(line[name], now) if line.get(name) else now
        for name in ("created_at", "updated_at")
    )
    state = {name: validate.count(wire[name], name) for name in _COUNTERS if wire.get(name)} | {
        "status": EnvelopeStatus.QUEUED if status == EnvelopeStatus.SENDING else status,
        "reserved_key": None if wire.get("key_is_free") else write.idempotency_key,
        "wire_key": _scrubbed(validate.label(wire.get("key", write.idempotency_key), "key")),
        "wire_revisions": to_json(
            _scrubbed([dict(each) for each in wire.get("revisions") or []]) or None
        ),
        "last_error": line.get("last_error")
        and _scrubbed(validate.text(line["last_error"], "error")),
        "response": to_json(line.get("response") and _scrubbed(dict(line["response"]))),
        "hub_versions": to_json(line.get("hub_versions") and _scrubbed(dict(line["hub_versions"]))),
        "superseded_by": successor and validate.label(successor, "envelope id"),
        "created_at_ms": created,
        "updated_at_ms": updated,
    }
    redacted = write.redacted or tuple(_scrubbed(list(map(str, line.get("redacted") or ()))))
    return _Checked(
        id=validate.label(line.get("id") or new_id(), "id"),
        write=replace(write, redacted=redacted),
        state=cast(DeliveryChanges, state),
    )


def _body(value: object, exact: object) -> bytes:
    """Return the exported body's exact bytes, unless somebody has edited its parsed copy."""
    with suppress(ValueError):
        if isinstance(exact, str) and exact and jsonio.loads(exact) == value:
            return exact.encode()
    return b"" if value is None else jsonio.encode_payload(value)


def _scrubbed(value: Any) -> Any:
    jsonio.check_values(value)
    return redaction.scrub(value)[0]
