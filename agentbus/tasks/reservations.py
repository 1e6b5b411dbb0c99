"""Reserve files. A reservation is a lease on a pattern of paths, which holds in every worktree."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

from agentbus.bus import leases, roster
from agentbus.bus.session import Session, transactional
from agentbus.clock import brief, iso
from agentbus.errors import InputError, NotFoundError, RefusedError, some_of
from agentbus.record import PublicRecord, replace
from agentbus.store.base import Store
from agentbus.tasks import fencing, path_patterns, task_rows, transitions
from agentbus.tasks.states import OPEN, WITH_WORKER
from agentbus.workspace import checkout_of, current_folder

_TABLES = "bus_reservations AS reserved JOIN task_claims AS lease ON lease.task_id = lease_key"


class Reservation(PublicRecord):
    """A reservation tells other agents to keep off the files that match its pattern."""

    pattern: str
    holder: str
    shared: bool
    task: str | None
    lease_until_ms: int
    remaining_s: float

    @property
    def key(self) -> str:
        """Return the key of the lease behind the reservation."""
        return f"@files/{self.holder}:{self.pattern}"

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("pattern", "holder", "shared", "task")}
        return fields | {"lease_until": iso(self.lease_until_ms), "expired": self.remaining_s <= 0}

    def __str__(self) -> str:
        task = f" for {self.task}" if self.task else ""
        return f"{self.holder} has reserved {self.pattern}{task}"


def listed(store: Store) -> list[Reservation]:
    """Return all reservations, including those that have expired."""
    return _select(store, "TRUE")


def _select(store: Store, condition: str, *params: object) -> list[Reservation]:
    rows = store.query(
        f"SELECT pattern, claimed_by, shared, reserved.task_id, lease_until_ms FROM {_TABLES} "
        f"WHERE {condition} ORDER BY pattern, claimed_by",
        params,
    )
    now = store.now()
    return [
        Reservation(
            pattern=pattern,
            holder=holder,
            shared=bool(shared),
            task=task,
            lease_until_ms=until,
            remaining_s=(until - now) / 1000,
        )
        for pattern, holder, shared, task, until in rows
    ]


def reserve(
    session: Session, given: Sequence[str], seconds: float, *, shared: bool
) -> list[Reservation]:
    """Reserve all of the patterns, or none. Reserving a pattern again renews it."""
    store, wanted = session.store, _from_root(session, given)
    if not wanted:
        raise InputError("no pattern is given", "Give one in quotes, like 'src/auth/**'.")
    roster.register(session)

    def reserve_all() -> list[Reservation]:
        task, made = _own_task(session), []
        for other in _clashing(session, wanted, shared=shared):
            if other.remaining_s > 0:
                raise _held(other, f"{other}, for another {brief(other.remaining_s)}")
            leases.end_reservation(store, other.key)
        for pattern in wanted:
            new = Reservation(
                pattern=pattern,
                holder=session.agent,
                shared=shared,
                task=task,
                lease_until_ms=0,
                remaining_s=seconds,
            )
            leases.end_reservation(store, new.key)
            lease = leases.take(store, new.key, session.agent, seconds)
            store.execute(
                "INSERT INTO bus_reservations (lease_key, pattern, shared, task_id) "
                "VALUES (?, ?, ?, ?)",
                (new.key, pattern, int(shared), task),
            )
            made.append(replace(new, lease_until_ms=lease.lease_until_ms))
        return made

    return store.transact(reserve_all)


def _clashing(session: Session, wanted: Sequence[str], *, shared: bool) -> Iterator[Reservation]:
    """Yield the others' reservations that are in the way.

    Only their deadlines are read. Each heartbeat moves some, which would repeat the transaction.
    """
    select = f"SELECT pattern, claimed_by, shared, lease_key FROM {_TABLES} ORDER BY 1, 2"
    for pattern, holder, is_shared, key in session.store.query(select):
        clashes = holder not in _names(session) and not (shared and is_shared)
        if clashes and any(path_patterns.overlap(each, pattern) for each in wanted):
            yield from _select(session.store, "lease_key = ?", key)


@transactional
def unreserve(session: Session, given: Sequence[str]) -> list[Reservation]:
    """End the caller's reservations of these patterns, or all of them if none is given."""
    mine = {each.pattern: each for each in _select(session.store, "claimed_by = ?", session.agent)}
    wanted = [p if p in mine else _from_root(session, [p])[0] for p in given] or list(mine)
    if missing := [each for each in wanted if each not in mine]:
        raise NotFoundError(
            f"{session.agent} has not reserved {some_of(missing)}",
            "`agentbus reservations` lists them.",
        )
    for pattern in wanted:
        leases.end_reservation(session.store, mine[pattern].key)
    return [mine[pattern] for pattern in wanted]


def require_free(session: Session, paths: Sequence[str]) -> None:
    """Refuse paths that another agent has reserved, unless the caller shares that reservation."""
    live = [each for each in listed(session.store) if each.remaining_s > 0]
    mine = [each.pattern for each in live if each.holder in _names(session)]
    for other in live:
        files = [
            path
            for path in paths
            if path_patterns.covers(other.pattern, path)
            and not any(path_patterns.covers(pattern, path) for pattern in mine)
        ]
        if files:
            raise _held(other, f"{other}, which covers {some_of(files)}")


def _names(session: Session) -> tuple[str | None, ...]:
    """Return the names that count as the caller's.

    A client keeps its own reservations while it acts as the worker of a worktree.
    """
    return session.agent, session.caller.client


def _held(other: Reservation, message: str) -> RefusedError:
    """Return the error for files that the reservation `other` covers."""
    return RefusedError(
        message,
        "It is shared: join with `agentbus reserve --shared`."
        if other.shared
        else f"Ask for it with `agentbus send --to {other.holder}`, or work on other files.",
        code="reserved",
        holder=other.holder,
        pattern=other.pattern,
    )


def _own_task(session: Session) -> str | None:
    """Return the task whose end should also end the caller's new reservations, if any."""
    here = task_rows.find(session, session.caller.task) if session.caller.task else None
    if here and here.worker == session.agent:
        fencing.require_current_token(session, here, None)
        transitions.require_state(here, "reserve", *OPEN)
        return here.name
    mine = [
        each for each in task_rows.open_tasks(session, session.agent) if each.state in WITH_WORKER
    ]
    return mine[0].name if len(mine) == 1 else None


def _from_root(session: Session, given: Sequence[str]) -> list[str]:
    """Return the patterns relative to the root of the checkout, without repeats."""
    project = os.path.dirname(session.workspace.folder)
    here = current_folder() or project
    root = checkout_of(here) or (project if here.startswith(project + os.sep) else here)
    return list(dict.fromkeys(path_patterns.from_root(each, root, here) for each in given))
