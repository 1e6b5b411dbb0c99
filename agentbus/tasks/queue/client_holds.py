"""Hold back all workers of a client that has hit a usage limit, or whose account needs a person.

A hold is a lease on the key `@client/NAME`, so all hosts see it. Once the lease has expired, one
worker takes it and tries a task. That attempt is the probe, and the model's first answer ends the
hold. The latest `client_held` message says why the client is held.
"""

from __future__ import annotations

import time
from functools import partial
from typing import Any

from agentbus.bus import leases, log, sending
from agentbus.bus.leases import Lease
from agentbus.bus.session import Session, transactional
from agentbus.clients.reports import ClientProblem, ProblemKind
from agentbus.clock import exponential_backoff, iso
from agentbus.errors import UnavailableError
from agentbus.record import PublicRecord
from agentbus.settings import TASK_LIMIT_BACKOFF
from agentbus.tasks import readiness
from agentbus.tasks.task import LOG_ONLY

_PREFIX = "@client/"
_NOBODY = "@held"
"""This name holds the lease while no worker is probing."""
HELD, RESUMED = "client_held", "client_resumed"
_LONGEST_BACKOFF_SECONDS = 15 * 60
_ACCOUNT_SECONDS = 5 * 60
_LONGEST_WAIT_SECONDS = 400 * 86400


class ClientHold(PublicRecord):
    """A hold says why the workers of one client take no task."""

    client: str
    kind: str
    """A `limit` passes by itself. An `account` needs a person to log in or to add credit."""
    message: str
    """These are the client's own words."""
    remedy: str
    until_ms: int
    """The next probe is due at this time."""
    remaining_s: float
    prober: str | None
    """This worker is trying the client now."""
    failed_probes: int

    @property
    def needs_person(self) -> bool:
        """Return whether only a person can end the hold."""
        return self.kind == ProblemKind.ACCOUNT and self.prober is None

    @property
    def state(self) -> str:
        """Return the words that complete the sentence "The client is ..."."""
        if self.prober:
            return f"being tried again by {self.prober}"
        if self.kind == ProblemKind.ACCOUNT:
            return "held for its login or credit"
        layout = "%H:%M:%S" if self.remaining_s < 12 * 3600 else "%Y-%m-%d %H:%M"
        until = time.strftime(layout, time.localtime(self.until_ms / 1000))
        return f"at a limit until {until}"

    @property
    def text(self) -> str:
        return f"{self.client} is {self.state}: {self.message.rstrip('.')}. {self.remedy}".rstrip()

    def error(self) -> UnavailableError:
        """Return the error with which `run` or `work --drain` exits on this hold."""
        return UnavailableError(
            f"{self.client} cannot work: {self.message}",
            f"{self.remedy} Then start `work` or `run` again. No attempt was used.",
            code="client_account",
            client=self.client,
        )

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("client", "kind", "message", "remedy")}
        return fields | {"until": iso(self.until_ms), "prober": self.prober, "text": self.text}


def key_of(client: str) -> str:
    """Return the key of a hold's lease, which is also the thread of its messages."""
    return _PREFIX + client


def listed(session: Session) -> list[ClientHold]:
    """Return the holds that keep workers waiting, or that wait for a person."""
    found = (leases.current(session.store, key) for key in _keys(session))
    holds = [_hold(session, each) for each in found if each]
    return [each for each in holds if each.remaining_s > 0 or each.kind == ProblemKind.ACCOUNT]


def blocking(session: Session, client: str) -> ClientHold | None:
    """Return the hold that keeps the caller from running the client now. This only reads."""
    lease = leases.current(session.store, key_of(client))
    if lease is None or lease.expired or _is_ours(session, lease):
        return None
    return _hold(session, lease)


def needs_person(session: Session, client: str) -> ClientHold | None:
    """Return the hold on a client, if only a person can end it."""
    hold = blocking(session, client)
    return hold if hold and hold.needs_person else None


@transactional
def admit(session: Session, client: str, seconds: float) -> bool:
    """Return whether the caller may run the client. If a probe is due, the caller makes it."""
    store, key = session.store, key_of(client)
    lease = leases.current(store, key)
    if lease and lease.expired:
        token = leases.take(store, key, session.agent, seconds).token
        store.after_commit(partial(session.caller.hold, key, token))
    return lease is None or lease.expired or _is_ours(session, lease)


def end_probe(session: Session, client: str, *, passed: bool) -> None:
    """End the caller's probe, if it is making one.

    A probe that has passed ends the hold. Otherwise, any worker may make the next probe.
    """
    store, key = session.store, key_of(client)
    if key not in session.caller.held:
        return

    def end() -> None:
        lease = leases.current(store, key)
        if lease and _is_ours(session, lease):
            if passed:
                _end(session, key)
            else:
                leases.take(store, key, _NOBODY, 0)
            readiness.wake_workers(store)
        store.after_commit(partial(session.caller.hold, key, None))

    store.transact(end)


def impose(session: Session, client: str, problem: ClientProblem, owner: str) -> None:
    """Start or extend the hold on a client, in the open transaction.

    The hold lasts until the reset time that the client has named, or else for a backoff. The agent
    `owner` is told once if the account needs a person.
    """
    store, key = session.store, key_of(client)
    kind, message, remedy, resets_at = (
        problem.kind,
        problem.message,
        problem.remedy,
        problem.resets_at,
    )
    lease = leases.current(store, key)
    earlier = _hold(session, lease) if lease else None
    probed = lease is not None and _is_ours(session, lease)
    failed_probes = earlier.failed_probes + probed if earlier else 0
    first = session.settings.get(TASK_LIMIT_BACKOFF)
    seconds = exponential_backoff(first, failed_probes + 1, _LONGEST_BACKOFF_SECONDS)
    named = (resets_at or 0) - store.now() / 1000
    if kind == ProblemKind.ACCOUNT:
        seconds = _ACCOUNT_SECONDS
    elif seconds < named < _LONGEST_WAIT_SECONDS:
        seconds = named
    if earlier and earlier.remaining_s > 0 and not probed:
        # Workers that were running meet the same problem, and seldom know more about it.
        later = kind == earlier.kind == ProblemKind.LIMIT and named > earlier.remaining_s + 1
        if not (later or (kind, earlier.kind) == (ProblemKind.ACCOUNT, ProblemKind.LIMIT)):
            return
    lease = leases.take(store, key, _NOBODY, seconds)
    hold = ClientHold(
        client=client,
        kind=str(kind),
        message=message,
        remedy=remedy,
        until_ms=lease.lease_until_ms,
        remaining_s=lease.remaining_s,
        prober=None,
        failed_probes=failed_probes,
    )
    first_time = kind == ProblemKind.ACCOUNT and not (
        earlier and earlier.kind == ProblemKind.ACCOUNT
    )
    payload = hold.to_dict() | {"failed_probes": failed_probes}
    to = owner if first_time else LOG_ONLY
    sending.publish(session, [sending.notice(session, HELD, payload, to, key)])
    readiness.wake_workers(store)


def probe_account_now(session: Session, client: str) -> None:
    """Make the next probe of a held account due now.

    Whoever starts a new worker has probably just logged in.
    """

    def end_wait() -> None:
        if needs_person(session, client):
            leases.take(session.store, key_of(client), _NOBODY, 0)

    if blocking(session, client):
        session.store.transact(end_wait)


def end_all(session: Session) -> None:
    """End the holds on all clients, in the open transaction."""
    for key in _keys(session):
        _end(session, key)


def _end(session: Session, key: str) -> None:
    leases.discard(session.store, key)
    resumed = {"client": key.removeprefix(_PREFIX)}
    sending.publish(session, [sending.notice(session, RESUMED, resumed, LOG_ONLY, key)])


def _keys(session: Session) -> list[str]:
    rows = session.store.query(
        "SELECT task_id FROM task_claims WHERE task_id LIKE ? ORDER BY task_id", (f"{_PREFIX}%",)
    )
    return [key for (key,) in rows]


def _is_ours(session: Session, lease: Lease) -> bool:
    return lease.token == session.caller.held.get(lease.key)


def _hold(session: Session, lease: Lease) -> ClientHold:
    """Return the hold that a lease stands for, with the details from its latest message."""
    latest = log.latest(session.store, log.Filter(correlation_id=lease.key), 1)
    payload = latest[0].payload if latest and isinstance(latest[0].payload, dict) else {}
    return ClientHold(
        client=lease.key.removeprefix(_PREFIX),
        kind=payload.get("kind", ProblemKind.LIMIT.value),
        message=payload.get("message", "its message has been pruned"),
        remedy=payload.get("remedy", ""),
        until_ms=lease.lease_until_ms,
        remaining_s=lease.remaining_s,
        prober=None if lease.holder == _NOBODY or lease.expired else lease.holder,
        failed_probes=payload.get("failed_probes", 0),
    )
