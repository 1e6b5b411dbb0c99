"""Give the tasks in review to supervised reviewers, round by round, or leave them to a person."""

from __future__ import annotations

from agentbus.bus import clock_jumps, leases
from agentbus.bus.session import Session, transactional
from agentbus.clock import exponential_backoff
from agentbus.record import replace
from agentbus.settings import REVIEW_MAX_ROUNDS, TASK_BACKOFF
from agentbus.store.base import Row
from agentbus.tasks import controls, readiness, review_rounds, task_rows, transitions
from agentbus.tasks.merging import entries
from agentbus.tasks.queue import client_holds, requeue
from agentbus.tasks.review_rounds import LEASE_PREFIX, Rounds
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import LOG_ONLY, PERSON_NOTE, Task

_LONGEST_BACKOFF_SECONDS = 600
_FOR_REVIEWERS = f"state = 'IN_REVIEW' AND COALESCE(reason, '') NOT LIKE ? AND {controls.UNPAUSED}"
_FREE = (
    f"{_FOR_REVIEWERS} AND NOT EXISTS "
    f"(SELECT 1 FROM task_claims WHERE task_id = '{LEASE_PREFIX}' || bus_tasks.task_id)"
)
_NOT_A_PERSONS = (f"{PERSON_NOTE}%",)


def take(
    session: Session, seconds: float, client: str | None, passed_over: set[Row]
) -> Task | None:
    """Start a round on the most urgent task in review, and return that task, or None.

    On the way, tasks that need a person are marked so. An idle reviewer takes no write lock. The
    caller keeps `passed_over`, which spares reading the same tasks throughout a hold on `client`.
    """
    reclaim(session)
    if not (is_held := bool(client and client_holds.blocking(session, client))):
        passed_over.clear()
    listing = f"SELECT task_id, updated_at_ms FROM bus_tasks WHERE {_FREE}"
    for row in session.store.query(f"{listing} ORDER BY priority DESC, 2", _NOT_A_PERSONS):
        if row in passed_over:
            continue
        seen = task_rows.load(session, row[0])
        rounds = review_rounds.of(session, seen)
        if not _why_a_person(session, seen, rounds) and (is_held or _backs_off(session, rounds)):
            passed_over.add(row)
            continue
        if task := _start_if_free(session, seen.name, seconds, client):
            return task
    return None


@transactional
def _start_if_free(session: Session, name: str, seconds: float, client: str | None) -> Task | None:
    for task in task_rows.select(session, f"task_id = ? AND {_FREE}", (name, *_NOT_A_PERSONS)):
        if _start(session, task, seconds, client):
            return task
    return None


def is_drained(session: Session) -> bool:
    """Return whether no review is running, and each task in review waits for a person."""
    return not (any_waiting(session) or any_running(session))


def any_waiting(session: Session) -> bool:
    """Return whether a task is in review that a supervised reviewer may take."""
    waiting = f"SELECT 1 FROM bus_tasks WHERE {_FOR_REVIEWERS} LIMIT 1"
    return session.store.row(waiting, _NOT_A_PERSONS) is not None


def any_running(session: Session) -> bool:
    """Return whether a round has started and has not ended, though its reviewer may be dead."""
    return bool(_leased(session, "TRUE"))


def _start(session: Session, task: Task, seconds: float, client: str | None) -> bool:
    """Start a round in the open transaction, and return whether that was possible."""
    store, rounds = session.store, review_rounds.of(session, task)
    if why := _why_a_person(session, task, rounds):
        transitions.save(session, replace(task, reason=PERSON_NOTE + why))
        told = {"text": why, "commit": task.commit}
        transitions.send(session, task, review_rounds.LEFT, task.reviewer, told)
        readiness.wake_workers(store)
        return False
    if _backs_off(session, rounds) or controls.in_force(store, None, session.agent):
        return False
    if client and not client_holds.admit(session, client, seconds):
        return False
    clock_jumps.notice(session)
    token = leases.claim(session, review_rounds.lease_key(task.name), seconds).token
    started = {"round": rounds.used + 1, "commit": task.commit, "token": token, "client": client}
    transitions.send(session, task, review_rounds.STARTED, LOG_ONLY, started)
    return True


def end(session: Session, name: str, failure: str, *, counts: bool, text: str = "") -> str:
    """End the task's round in the open transaction, and return the round's result.

    If the reviewer has given no verdict, `failure` says why. An approved task joins the merge queue
    only now, so that the reviewer can change its mind for as long as it runs.
    """
    task = task_rows.load(session, name)
    running = review_rounds.of(session, task).running
    leases.discard(session.store, review_rounds.lease_key(name))
    readiness.wake_workers(session.store)
    if running is None:
        return review_rounds.STOPPED
    stands = not running.outdated and task.commit == running.commit
    if running.approved is not None:
        result = review_rounds.APPROVED if running.approved else review_rounds.REJECTED
    elif counts and stands and task.state == TaskState.IN_REVIEW:
        result, text = review_rounds.FAILED, failure
        most = session.settings.get(REVIEW_MAX_ROUNDS)
        reason = f"review {running.number} of {most}: {failure}"
        transitions.save(session, replace(task, reason=reason))
    else:
        result, text = review_rounds.STOPPED, failure
    ended = {"round": running.number, "commit": running.commit, "result": result, "text": text}
    transitions.send(session, task, review_rounds.ENDED, LOG_ONLY, ended)
    if running.approved and stands and task.state == TaskState.APPROVED:
        entries.request(session, task, entries.overrides_of(None), unattended=True)
    return result


def can_retry(session: Session, task: Task) -> bool:
    """Return whether the task waits for a person only because it has used up its rounds."""
    if not task.awaits_person:
        return False
    return review_rounds.why_only_a_person(task, review_rounds.of(session, task)) is None


def retry(session: Session, task: Task) -> Task:
    """Give a task for which `can_retry` holds back to the reviewers, in the open transaction."""
    task = replace(task, reason=None, last_command="retry", updated_at_ms=session.store.now())
    transitions.save(session, task)
    transitions.send(session, task, review_rounds.RETRIED, LOG_ONLY, {"commit": task.commit})
    readiness.wake_workers(session.store)
    return task


def _why_a_person(session: Session, task: Task, rounds: Rounds) -> str | None:
    always = review_rounds.why_only_a_person(task, rounds)
    return always or review_rounds.why_no_more_rounds(session, rounds)


def _backs_off(session: Session, rounds: Rounds) -> bool:
    """Return whether the wait after a round without a verdict is still going on."""
    if rounds.failure is None:
        return False
    first = session.settings.get(TASK_BACKOFF)
    seconds = exponential_backoff(first, rounds.used, _LONGEST_BACKOFF_SECONDS)
    return 0 <= session.store.now() - rounds.failed_at_ms < seconds * 1000


def reclaim(session: Session) -> None:
    """End the rounds whose supervisors have let their leases expire."""
    expired = "lease_until_ms <= ?", session.store.now()
    if not _leased(session, *expired):
        return

    def end_all() -> None:
        clock_jumps.notice(session)
        for name, holder in _leased(session, *expired):
            if requeue.had_time_to_renew(session, review_rounds.lease_key(name)):
                end(session, name, f"{holder} lost its lease", counts=True)

    session.store.transact(end_all)


def _leased(session: Session, condition: str, *params: object) -> list[tuple[str, str]]:
    """Return the task and the holder of each review's lease that meets an SQL condition."""
    return session.store.query(
        "SELECT bus_tasks.task_id, claimed_by FROM task_claims JOIN bus_tasks "
        f"ON bus_tasks.task_id = SUBSTR(task_claims.task_id, {len(LEASE_PREFIX) + 1}) "
        f"WHERE task_claims.task_id LIKE ? AND {condition}",
        (f"{LEASE_PREFIX}%", *params),
    )
