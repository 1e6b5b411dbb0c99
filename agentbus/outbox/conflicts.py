"""Decide whether replaying a `replace` write would overwrite somebody else's change.

A write records the revision that its author observed. The entity may have a newer revision only
because of this outbox's own earlier writes, which need not be a conflict. To recognise that case,
the outbox keeps a chain for each entity: the consecutive revisions that its own writes produced.
"""

from __future__ import annotations

from datetime import UTC, datetime
from enum import Enum, auto

from agentbus.outbox import upstream_cache
from agentbus.outbox.envelopes import Envelope
from agentbus.outbox.policy import Policy
from agentbus.outbox.writes import Fields, Target, Write, changes_in
from agentbus.store.base import Store

_MAX_CHAIN = 200


class Comparison(Enum):
    """Comparing an entity with a queued write gives one of these results."""

    UNCHANGED = auto()
    """The entity is as the author saw it, apart from earlier writes that this one may follow."""
    AS_WANTED = auto()
    """The entity has changed, but already has the wanted values, so nothing needs sending."""
    CHANGED = auto()
    """The entity has changed in another way, or cannot be read. The write is in conflict."""


def compare_with_upstream(
    store: Store, policy: Policy, envelope: Envelope, target: Target, current: Fields | None
) -> Comparison:
    """Compare a target with `current`, which is the upstream's entity, or None if unreadable."""
    if current is None:
        return Comparison.CHANGED
    row = envelope.delivery
    if has_values(policy, current, target.observed):
        return Comparison.UNCHANGED
    wanted = target.wanted
    if row.unknown_since_ms is not None:
        # An unanswered attempt may have set fields that the upstream does not show.
        wanted = {name: value for name, value in wanted.items() if name in current}
    as_wanted = bool(wanted) and has_values(policy, current, wanted)
    if as_wanted and row.unknown_since_ms is not None:
        return Comparison.AS_WANTED
    chain = upstream_cache.get(store, upstream_cache.Kind.OWN_WRITES, target.entity)[0]
    if (
        chain
        # An older write must not undo a newer write from this outbox.
        and chain["position"] < row.position
        and has_values(policy, current, chain["revisions"][-1])
        and any(
            has_values(policy, revision, target.observed)
            for revision in _acceptable_revisions(policy, envelope.write, chain)
        )
    ):
        return Comparison.UNCHANGED
    return Comparison.AS_WANTED if as_wanted else Comparison.CHANGED


def names_revision(policy: Policy, write: Write) -> bool:
    """Return whether the body names a revision. If it does not, the relay has supplied one."""
    changes = changes_in(write.parsed_body, write.items)
    return any(change.get(field) is not None for change in changes for field in policy.revisions)


def _acceptable_revisions(policy: Policy, write: Write, chain: Fields) -> list[Fields]:
    """Return the revisions in the chain on which the write may be based without a conflict."""
    revisions: list[Fields] = chain["revisions"]
    if not names_revision(policy, write):
        return revisions  # Sent live, it would also have followed any earlier write.
    return revisions[-1 - _streak(write, chain) :]


def _streak(write: Write, chain: Fields) -> int:
    """Return how many of the chain's latest writes in a row are by the author of `write`."""
    return int(chain["streak"]) if chain.get("author") == write.source.agent else 0


def record_own_write(
    store: Store,
    policy: Policy,
    envelope: Envelope,
    target: Target,
    before: Fields | None,
    after: Fields,
) -> None:
    """Add a delivered write's revision to its entity's chain, or start a new chain with it.

    `before` and `after` are the entity on each side of the write. `before` is None if the entity
    was not read first, as with a live write.
    """
    earlier = upstream_cache.get(store, upstream_cache.Kind.REVISION, target.entity)[0] or {}
    known = upstream_cache.get(store, upstream_cache.Kind.OWN_WRITES, target.entity)[0] or {}
    chain, streak = known.get("revisions", []), _streak(envelope.write, known)
    result = upstream_cache.revision_of(after, policy)
    if not result:
        return
    start = upstream_cache.revision_of(before, policy)
    if before is None:
        start = earlier if has_values(policy, earlier, target.observed) else target.observed
        if any(has_values(policy, revision, target.observed) for revision in chain):
            start = chain[-1]
        # If a state field has changed that this write did not set, somebody else has written.
        untouched = {
            k: v for k, v in start.items() if k in policy.aliases and k not in target.wanted
        }
        if not has_values(policy, after, untouched):
            start = result
    if not (chain and has_values(policy, start, chain[-1])):
        chain, streak = [start], 0
    own = {
        "position": envelope.delivery.position,
        "revisions": [*chain, result][-_MAX_CHAIN:],
        "author": envelope.write.source.agent,
        "streak": streak + 1,
    }
    upstream_cache.put(store, upstream_cache.Kind.OWN_WRITES, target.entity, own)
    upstream_cache.put(store, upstream_cache.Kind.REVISION, target.entity, result)


def refreshed_revisions(
    policy: Policy, envelope: Envelope, current: dict[str, Fields | None]
) -> list[Fields] | None:
    """Return the current revisions to put in the body in place of outdated ones, or None.

    The list has an item for each target. An upstream that enforces revisions would otherwise refuse
    a write that follows this outbox's own earlier writes.
    """
    write = envelope.write
    changes = changes_in(write.parsed_body, write.items)
    fresh = [
        {
            field: entity[own]
            for field, own in policy.revisions.items()
            if change.get(field) is not None
            and own in (entity := current[target.entity] or {})
            and not has_values(policy, entity, {own: change[field]})
        }
        for change, target in zip(changes, write.targets, strict=False)
    ]
    return fresh if any(fresh) else None


def has_values(policy: Policy, entity: Fields, fields: Fields) -> bool:
    """Return whether the entity has all these values, allowing for aliases and time formats."""
    return all(
        name in entity
        and _normalized(policy, name, entity[name]) == _normalized(policy, name, value)
        for name, value in fields.items()
    )


def parse_timestamp(value: object) -> datetime | None:
    """Return the time in an ISO 8601 string, by default in UTC, or None for any other value."""
    if not (isinstance(value, str) and ":" in value):
        return None
    try:
        parsed = datetime.fromisoformat(value)
    except ValueError:
        return None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def _normalized(policy: Policy, name: str, value: object) -> object:
    """Return a form of the value in which equivalent spellings compare as equal."""
    if isinstance(value, str):
        return parse_timestamp(value) or policy.aliases.get(name, {}).get(value, value)
    return value, isinstance(value, bool)  # Without the flag, 1 would equal True.
