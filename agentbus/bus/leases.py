"""Take, renew and release leases on keys, and check their fencing tokens.

An expired lease still belongs to its holder until another agent takes it. Triggers on the table
task_claims issue the tokens (see schema/), so a lease that is taken in plain SQL has one too.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from agentbus import validate
from agentbus.bus import roster
from agentbus.bus.message import as_integer, as_text
from agentbus.bus.session import Session, transactional
from agentbus.clock import brief, iso
from agentbus.errors import LeaseLostError, NotFoundError, RefusedError
from agentbus.record import PublicRecord, replace
from agentbus.store.base import Params, Store

HEARTBEAT_SECONDS = 10.0
_TOKEN = "SELECT token FROM bus_tokens WHERE task_id = ?"
_RENEWALS_PER_LEASE = 3  # Two renewals can fail before the lease expires.


class Lease(PublicRecord):
    """A lease gives one agent a key until a deadline."""

    key: str
    holder: str
    token: int
    lease_until_ms: int
    lease_ms: int
    remaining_s: float
    """This many seconds were left when the lease was read. Zero or less means expired."""

    @property
    def expired(self) -> bool:
        return self.remaining_s <= 0

    def to_dict(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "holder": self.holder,
            "token": self.token,
            "lease_until": iso(self.lease_until_ms),
            "expired": self.expired,
        }


def renewal_interval(lease_seconds: float, longest: float = HEARTBEAT_SECONDS) -> float:
    """Return the seconds between renewals of a lease of this length, at most `longest`."""
    return min(longest, max(0.01, lease_seconds / _RENEWALS_PER_LEASE))


def listed(store: Store) -> list[Lease]:
    """Return all leases, including expired ones, ordered by key."""
    return _select(store, "ORDER BY task_id", ())


def current(store: Store, key: str) -> Lease | None:
    """Return the lease on a key, even if it has expired, or None if there is none."""
    return next(iter(_select(store, "WHERE task_id = ?", (key,))), None)


def token_of(store: Store, key: str) -> int | None:
    """Return the token of the lease on a key. Unlike the lease, it stays the same on renewal."""
    token: int | None = store.value(_TOKEN, (key,))
    return token


def of_tasks(store: Store, condition: str, params: Params) -> dict[str, Lease]:
    """Return the leases on the names of the tasks that meet an SQL condition, by key."""
    clause = f"WHERE task_id IN (SELECT task_id FROM bus_tasks WHERE {condition})"
    return {lease.key: lease for lease in _select(store, clause, params)}


def with_token(store: Store, token: int) -> Lease | None:
    """Return the lease that has this token, or None if that lease has ended."""
    return next(iter(_select(store, "WHERE token = ?", (token,))), None)


def _select(store: Store, clause: str, params: Params) -> list[Lease]:
    rows = store.query(
        "SELECT task_id, claimed_by, token, lease_until_ms, lease_ms "
        f"FROM task_claims JOIN bus_tokens USING (task_id) {clause}",
        params,
    )
    now = store.now()
    return [
        Lease(
            key=as_text(key),
            holder=as_text(holder),
            token=token,
            lease_until_ms=as_integer(until),
            lease_ms=as_integer(length),
            remaining_s=(as_integer(until) - now) / 1000,
        )
        for key, holder, token, until, length in rows
    ]


def claim(session: Session, key: str, seconds: float) -> Lease:
    """Take a lease on a key for the caller. Raise RefusedError if it has an unexpired lease."""
    store = session.store
    validate.label(key, "key")
    roster.register(session)

    def take_if_free() -> Lease:
        with store.prefetched(partial(current, store, key), store.draw_token):
            held = current(store, key)
        if held and not held.expired:
            raise RefusedError(
                f"{key} is held by {held.holder} for another {brief(held.remaining_s)}",
                "Wait until it is released or expires. Its holder extends it with `renew`.",
                code="claim_held",
                holder=held.holder,
                lease_until=iso(held.lease_until_ms),
            )
        lease = take(store, key, session.agent, seconds)
        store.after_commit(partial(session.caller.hold, key, lease.token))
        return lease

    return store.transact(take_if_free)


def take(store: Store, key: str, holder: str, seconds: float) -> Lease:
    """Give `holder` a new lease on a key in the open transaction, replacing any current lease."""
    now, length = store.now(), round(seconds * 1000)
    discard(store, key)
    token = store.draw_token()
    store.execute(
        "INSERT INTO task_claims (task_id, claimed_by, claimed_at_ms, lease_until_ms) "
        "VALUES (?, ?, ?, ?)",
        (key, holder, now, now + length),
    )
    return Lease(
        key=key,
        holder=holder,
        token=token or store.value(_TOKEN, (key,)),
        lease_until_ms=now + length,
        lease_ms=length,
        remaining_s=length / 1000,
    )


@transactional
def renew(
    session: Session, key: str, token: int | None = None, seconds: float | None = None
) -> Lease:
    """Extend the caller's lease from now, by `seconds` or else by the lease's current length."""
    return extend(session.store, require_held(session, key, token), seconds)


def extend(store: Store, lease: Lease, seconds: float | None = None) -> Lease:
    """Extend a lease that the open transaction has read, without any check."""
    key, length = lease.key, lease.lease_ms if seconds is None else round(seconds * 1000)
    until = store.now() + length
    store.execute("UPDATE task_claims SET lease_until_ms = ? WHERE task_id = ?", (until, key))
    if length != lease.lease_ms:
        store.execute("UPDATE bus_tokens SET lease_ms = ? WHERE task_id = ?", (length, key))
    return replace(lease, lease_until_ms=until, lease_ms=length, remaining_s=length / 1000)


def renew_reservations(store: Store, holder: str) -> None:
    """Extend each of an agent's reservations by its own length, in the open transaction."""
    store.execute(
        "UPDATE task_claims SET lease_until_ms = ? + "
        "(SELECT lease_ms FROM bus_tokens WHERE bus_tokens.task_id = task_claims.task_id) "
        "WHERE task_id IN (SELECT lease_key FROM bus_reservations) AND claimed_by = ?",
        (store.now(), holder),
    )


def end_reservation(store: Store, key: str) -> None:
    """Delete a reservation and its lease, in the open transaction."""
    discard(store, key)
    store.execute("DELETE FROM bus_reservations WHERE lease_key = ?", (key,))


@transactional
def release(session: Session, key: str, token: int | None = None) -> Lease:
    """End the caller's lease on a key, and return it with no time remaining."""
    lease = require_held(session, key, token)
    discard(session.store, key)
    session.forget_lease(key)
    return replace(lease, remaining_s=0)


def discard(store: Store, key: str) -> None:
    """End the lease on a key in the open transaction, whoever holds it."""
    store.execute("DELETE FROM task_claims WHERE task_id = ?", (key,))


def require_held(session: Session, key: str, token: int | None = None) -> Lease:
    """Return the lease on a key, or raise an error unless the caller holds it.

    This is the fencing check: a token that the caller has must be the current one. Call it in the
    same transaction as the write that it guards.
    """
    return require_ours(session, key, current(session.store, validate.label(key, "key")), token)


def require_ours(session: Session, key: str, lease: Lease | None, token: int | None) -> Lease:
    """Do the check of `require_held` on a key's lease that the open transaction has read."""
    token = session.caller.token_for(key, token)
    if token is not None and (lease is None or lease.token != token):
        raise stale_token_error(key, token, lease)
    if lease is None:
        raise NotFoundError(
            f"nobody holds {key}", "Take it with `agentbus claim`.", code="no_claim"
        )
    if lease.holder != session.agent:
        raise LeaseLostError(
            f"{key} is held by {lease.holder}, not by {session.agent}",
            f"Stop working on it. If you are {lease.holder}, say so with --as.",
            key=key,
        )
    return lease


def stale_token_error(key: str, token: int, lease: Lease | None) -> LeaseLostError:
    """Return the error for a token that is not current. `lease` is the key's lease, if any."""
    now = f"{lease.holder} holds it under token {lease.token}" if lease else "that lease has ended"
    return LeaseLostError(
        f"token {token} for {key} is stale: {now}",
        "Stop working on it. To continue, take a new lease and use its token.",
        code="stale_token",
        key=key,
    )
