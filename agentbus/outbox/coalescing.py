"""Folding one author's unsent patches of an entity into one."""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.outbox import envelopes
from agentbus.outbox.conflicts import holds, moment, names_revision
from agentbus.outbox.enqueue import MAX_BODY_BYTES
from agentbus.outbox.envelopes import CANCELLED, QUEUED, Envelope
from agentbus.outbox.policy import Policy
from agentbus.outbox.writes import Fields, Write
from agentbus.record import replace
from agentbus.system import jsonio

_MOST_AT_ONCE = 200


def coalesce(session: Session, policy: Policy, first: Envelope) -> Envelope:
    """Within the open transaction. Returns the envelope that now stands first in line."""
    if not _is_foldable(first):
        return first
    store, (target,) = session.store, first.write.targets
    group, wanted, states = [first], target.wanted, [target.observed, target.wanted]
    later = f"AND position > ? ORDER BY position LIMIT {_MOST_AT_ONCE}"
    for row in envelopes.open_on(store, target.entity, later, (first.delivery.position,)):
        follower = envelopes.opened(store, row)
        if not (_is_foldable(follower) and _follows(policy, first.write, follower.write, states)):
            break
        more = follower.write.targets[0].wanted
        nested = any(isinstance(more[name], dict) for name in more.keys() & wanted.keys())
        if nested or len(jsonio.dumps(wanted | more)) > MAX_BODY_BYTES - 1024:
            break  # whether the hub merges or replaces a nested object is not ours to guess
        group.append(follower)
        wanted = wanted | more
        states.append(more)
    return _replace(session, policy, group, wanted) if len(group) > 1 else first


def _is_foldable(envelope: Envelope) -> bool:
    row, write = envelope.delivery, envelope.write
    untried = row.status == QUEUED and not row.sent and not row.retried
    return untried and write.coalesce and len(write.targets) == 1 and bool(write.body)


def _follows(policy: Policy, first: Write, follower: Write, states: list[Fields]) -> bool:
    """The follower gives up its own check, so it must not rest on an older or other view."""
    if any(
        getattr(follower, part) != getattr(first, part)
        for part in ("method", "path", "query", "headers")
    ):
        return False
    if follower.source.agent != first.source.agent:
        return False  # they would share one fate, and one could undo the other unseen
    if names_revision(policy, follower) and not names_revision(policy, first):
        return False
    for name, value in follower.targets[0].observed.items():
        known = [state for state in states if name in state]
        theirs, ours = moment(value), moment(states[0].get(name))
        newer = theirs is not None and ours is not None and theirs > ours
        if not newer and not any(holds(policy, state, {name: value}) for state in known):
            return False
    return True


def _replace(session: Session, policy: Policy, group: list[Envelope], wanted: Fields) -> Envelope:
    store, row, write = session.store, group[0].delivery, group[0].write
    merged = replace(
        write,
        body=jsonio.dumps(write.parsed_body | wanted).decode(),
        idempotency_key=policy.new_key(),
        targets=[replace(write.targets[0], wanted=wanted)],
        redacted=tuple(name for each in group for name in each.write.redacted),
    )
    successor = envelopes.insert(
        session,
        merged,
        envelopes.seal(store, merged),
        position=row.position,
        created_at_ms=row.created_at_ms,
        queued_at_ms=group[-1].delivery.queued_at_ms,
    )
    for each in group:
        store.execute(
            "UPDATE bus_outbox SET superseded_by = ? WHERE superseded_by = ?",
            (successor.id, each.id),
        )
        replaced = each.changed(superseded_by=successor.id)
        envelopes.settle(session, replaced, CANCELLED, f"merged into {successor.id}")
    return successor
