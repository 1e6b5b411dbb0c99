"""Record each run of the merge check in the log, and tell which check is running now."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress

from agentbus.bus import log, sending
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.errors import BusyError, NotFoundError, UnavailableError
from agentbus.record import Record
from agentbus.system.shell import Outcome
from agentbus.tasks.task import LOG_ONLY

THREAD = "@merge"
_STARTED, _ENDED = "check_started", "check_ended"


class RunningCheck(Record):
    """This check has started, and its process is still merging."""

    target: str
    tasks: Sequence[str]
    """These tasks are being checked. There are none while the target is checked by itself."""
    agent: str
    started_at_ms: int


def merge_lock(session: Session, seconds: float) -> AbstractContextManager[None]:
    """Return the lock that lets one process at a time, on any host, build and check merges."""
    return session.lock("merge", seconds, "another merge")


def started(session: Session, target: str, tasks: Sequence[str]) -> None:
    """Record that the check is starting on these tasks."""
    _log(session, _STARTED, {"target": target, "tasks": list(tasks)})


def ended(
    session: Session, target: str, tasks: Sequence[str], failed: Outcome | None, *, is_retry: bool
) -> int:
    """Record a check's result, and return the seq of that message."""
    result = "failed" if failed else "flaky" if is_retry else "passed"
    payload: dict[str, object] = {"target": target, "tasks": list(tasks), "result": result}
    if failed:
        payload |= {"text": failed.failure, "output": failed.output}
    return _log(session, _ENDED, payload).seq


def output_of(session: Session, seq: int | None) -> str:
    """Return the output of the failed check that `ended` has recorded, unless it is pruned."""
    with suppress(NotFoundError):
        payload = log.find(session.store, seq or 0).payload
        return str(payload.get("output", "")) if isinstance(payload, dict) else ""
    return ""


def running(session: Session) -> RunningCheck | None:
    """Return the check that is running now, or None."""
    check = _without_result(session)
    return check if check and is_merging(session) else None


def end_interrupted(session: Session) -> None:
    """Record that the last check has no result, if a kill or an error cut it short.

    Hold the merge lock.
    """
    if check := _without_result(session):
        _log(session, _ENDED, {"target": check.target, "tasks": check.tasks, "result": "aborted"})


def _without_result(session: Session) -> RunningCheck | None:
    for latest in log.latest(session.store, log.Filter(correlation_id=THREAD, to=LOG_ONLY), 1):
        payload = log.find(session.store, latest.seq).payload if latest.type == _STARTED else None
        if isinstance(payload, dict):
            return RunningCheck(
                target=payload["target"],
                tasks=payload["tasks"],
                agent=latest.sender,
                started_at_ms=latest.ts_ms,
            )
    return None


def is_merging(session: Session) -> bool:
    """Return whether a process has the merge lock."""
    try:
        with merge_lock(session, 0):
            return False
    except UnavailableError as error:
        return isinstance(error, BusyError)


def _log(session: Session, type: str, payload: Mapping[str, object]) -> Message:
    session.require_locks()
    return sending.publish(session, [sending.notice(session, type, payload, LOG_ONLY, THREAD)])[0]
