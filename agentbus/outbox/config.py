"""Load the outbox's settings and its route policy into one immutable record."""

from __future__ import annotations

import random

from agentbus import settings
from agentbus.bus.session import Session
from agentbus.errors import InputError
from agentbus.outbox import policy
from agentbus.outbox.policy import Policy
from agentbus.record import Record


class Config(Record):
    """The route policy and the `outbox.*` settings are read together. Times are in seconds."""

    policy: Policy
    redact: bool
    """If true, a write with a secret is stored scrubbed. Otherwise it is never stored."""
    timeout: float
    online_timeout: float
    lease: float
    backoff: float
    max_backoff: float
    max_attempts: int
    key_lifetime: float
    expire_after: float | None
    report_recovery: bool

    def backoff_after(self, attempts: int) -> float:
        """Return the seconds to wait after this many attempts, doubling each time, with jitter."""
        longest = min(self.backoff * 2.0 ** min(max(attempts - 1, 0), 60), self.max_backoff)
        return random.uniform(longest / 2, longest)


def load_config(session: Session) -> Config:
    """Read the current settings. Raise InputError if a setting or the route policy is invalid."""
    get, table = session.settings.get, session.settings.service()
    try:
        routes = policy.load(table)
    except InputError as error:
        where = f"[service] in {session.workspace.config}"
        raise InputError(f"{where}: {error.message}", error.hint, code="bad_setting") from None
    return Config(
        policy=routes,
        redact=get(settings.OUTBOX_SECRETS) == "redact",
        timeout=get(settings.OUTBOX_TIMEOUT),
        online_timeout=get(settings.OUTBOX_ONLINE_TIMEOUT),
        lease=get(settings.OUTBOX_LEASE),
        backoff=get(settings.OUTBOX_BACKOFF),
        max_backoff=get(settings.OUTBOX_MAX_BACKOFF),
        max_attempts=get(settings.OUTBOX_MAX_ATTEMPTS),
        key_lifetime=get(settings.OUTBOX_KEY_LIFETIME),
        expire_after=get(settings.OUTBOX_EXPIRE_AFTER),
        report_recovery=get(settings.OUTBOX_REPORT_RECOVERY),
    )
