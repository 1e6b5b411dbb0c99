"""Work out from the log how long work has stood still, for a client's limit or a red target."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from agentbus.bus.session import Session
from agentbus.clock import moment_ms
from agentbus.errors import InputError
from agentbus.history.archive import all_messages
from agentbus.record import PublicRecord, as_dict
from agentbus.store.base import batches, placeholders
from agentbus.tasks.merging.entries import Cause
from agentbus.tasks.queue import client_holds

_Period = tuple[tuple[str, str], int, int]
"""A period has a cause with its subject, and a start and an end in epoch milliseconds."""


class LostTime(PublicRecord):
    """This is the time in which one client could not work, or one target took no merges."""

    cause: str
    """This is `limit`, `account` or `target_red`."""
    subject: str
    """This names the client or the target."""
    seconds: float
    times: int
    """The time was lost in this many separate periods."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


def between(session: Session, start: int, now: int) -> list[LostTime]:
    """Return the time lost between two moments, the longest first. Overlaps count once."""
    periods = defaultdict[tuple[str, str], list[tuple[int, int]]](list)
    for key, began, ended in (*_holds(session, now), *_red_targets(session, now)):
        if max(began, start) < min(ended, now):
            periods[key].append((max(began, start), min(ended, now)))
    found = []
    for (cause, subject), spans in periods.items():
        total = times = 0
        reached = start - 1
        for began, ended in sorted(spans):
            times += began > reached
            total += max(0, ended - max(began, reached))
            reached = max(reached, ended)
        found.append(LostTime(cause=cause, subject=subject, seconds=total / 1000, times=times))
    return sorted(found, key=lambda each: -each.seconds)


def _holds(session: Session, now: int) -> Iterator[_Period]:
    """Yield the holds on clients. A limit ends by itself, and an account only when it works."""
    latest: dict[str | None, tuple[str, str, int, int]] = {}
    for each in all_messages(
        session, 0, "type IN (?, ?)", (client_holds.HELD, client_holds.RESUMED)
    ):
        if earlier := latest.pop(each.correlation_id, None):
            kind, client, began, until = earlier
            yield (kind, client), began, min(until, each.ts_ms) if kind == "limit" else each.ts_ms
        if each.type == client_holds.HELD:
            with suppress(InputError, LookupError, TypeError):
                fields = each.payload
                until = moment_ms(fields["until"], now)
                latest[each.correlation_id] = (fields["kind"], fields["client"], each.ts_ms, until)
    in_force = {hold.client for hold in client_holds.listed(session)}
    for kind, client, began, until in latest.values():
        yield (kind, client), began, now if kind != "limit" and client in in_force else until


def _red_targets(session: Session, now: int) -> Iterator[_Period]:
    """Yield the time for which each task has waited for a red target."""
    deferrals = all_messages(session, 0, "type = 'merge_deferred'")
    red = [each for each in deferrals if _cause(each.payload) == Cause.TARGET_RED]
    for names in batches(list({each.correlation_id for each in red})):
        among = f"IN ({placeholders(names)})"
        listed = f"SELECT task_id, target FROM bus_tasks WHERE task_id {among}"
        targets: dict[str | None, str] = dict(session.store.query(listed, names))
        thread = f"correlation_id {among} AND type || '' IN ('merge_deferred', 'state_change')"
        held_at: dict[str | None, int] = {}
        for each in all_messages(session, red[0].seq - 1, thread, names):
            if (task := each.correlation_id) not in targets:
                continue  # The message is from the imported history of another bus.
            if _cause(each.payload) == Cause.TARGET_RED:
                held_at.setdefault(task, each.ts_ms)
            elif task in held_at:
                yield (Cause.TARGET_RED.value, targets[task]), held_at.pop(task), each.ts_ms
        for task, began in held_at.items():
            yield (Cause.TARGET_RED.value, targets[task]), began, now


def _cause(payload: object) -> object:
    return payload.get("cause") if isinstance(payload, dict) else None
