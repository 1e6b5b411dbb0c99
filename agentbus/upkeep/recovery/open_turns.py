"""Find the turns that a crash has left open, and send their prompts to their agents again."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from agentbus.bus import clock_jumps, heartbeats, roster, sending
from agentbus.bus.leases import HEARTBEAT_SECONDS
from agentbus.bus.session import Session, transactional
from agentbus.journal import recording, turns
from agentbus.journal.turns import Turn, TurnOrigin, TurnState
from agentbus.record import replace
from agentbus.system import process_tree
from agentbus.tasks import states, supervisor_rows, task_rows
from agentbus.upkeep.recovery.findings import Finding, FindingStatus, repairable
from agentbus.workspace import host_name

_RESEND_REMEDY = "Mark it interrupted, and put its prompt back in the inbox of {}."


def find(session: Session) -> Iterator[Finding]:
    """Yield findings for open turns, interrupted turns that need attention, and bad events."""
    store = session.store
    for turn in turns.newest_first(store, turns.PENDING):
        yield _pending(session, turn)
    for turn in turns.latest_of_each_agent(store):
        if turn.state == TurnState.INTERRUPTED and not _was_followed_up(session, turn):
            remedy = f"Read it with `agentbus turn show {turn.id}`, and submit it again if wanted."
            yield Finding(
                kind="interrupted_turn",
                subject=turn.id,
                problem=turn.reason or "interrupted",
                remedy=remedy,
            )
    for event, problem in turns.malformed(store):
        remedy = "Look at what wrote it. It stays in the log, and harms no other turn."
        yield Finding(
            kind="malformed_event",
            subject=str(event.seq),
            problem=f"message {event.seq} {problem}",
            remedy=remedy,
        )


def _pending(session: Session, turn: Turn) -> Finding:
    """Return the finding for an open turn, which is repairable only if its work has stopped."""
    agent, alive = turn.submission.agent, _is_running(session, turn)
    finding = partial(Finding, kind="pending_turn", subject=turn.id)
    if alive:
        return finding(
            problem=f"{agent} is working on it ({turn.state})",
            remedy="Let it finish.",
            status=FindingStatus.LIVE,
        )
    if alive is None:
        remedy = f"If it is over, run `agentbus turn mark {turn.id} interrupted -m WHY`."
        return finding(
            problem=f"nothing shows whether {agent} is still working on it", remedy=remedy
        )
    remedy = (
        _RESEND_REMEDY.format(agent) if _should_resend(session, turn) else "Mark it interrupted."
    )
    problem = f"{agent} went away while the turn was {turn.state}"
    if turn.submission.prompt is None:
        problem += ", and the prompt's blob is lost"
    return repairable(
        "pending_turn", turn.id, problem, remedy, partial(_interrupt, session, turn.id)
    )


def _is_running(session: Session, turn: Turn) -> bool | None:
    """Return whether a turn is still being worked on, or None if that cannot be known.

    The evidence is the turn's supervisor, or else its process, or else its agent's heartbeat.
    """
    store, submission = session.store, turn.submission
    if submission.origin == TurnOrigin.SUPERVISED:
        supervisor = supervisor_rows.of_task(store, submission.task) if submission.task else None
        ours = (
            supervisor
            and supervisor.agent_id == submission.agent
            and supervisor.turn_id in (None, turn.id)
        )
        return bool(supervisor and ours and not supervisor_rows.is_gone(session, supervisor))
    process = submission.process
    if isinstance(process, dict) and process.get("host") == host_name():
        started = process_tree.started_at(process["pid"])
        return started is not None and abs(started - process["started"]) < 1.5
    heartbeat = heartbeats.last(store, submission.agent)
    if heartbeat is None:
        return False if submission.agent in roster.retired(store) else None
    silence = min(heartbeat.age_s, (store.now() - turn.events[-1].ts_ms) / 1000)
    if heartbeats.liveness(silence) != "DEAD":
        return True
    return None if clock_jumps.seconds_since_jump(session) < 2 * HEARTBEAT_SECONDS else False


def _should_resend(session: Session, turn: Turn) -> bool:
    """Return whether the prompt of an interrupted turn goes back to its agent's inbox.

    A typed prompt does not, because the person may have moved on. Nor does the prompt of a task
    from the queue, because the queue retries its own tasks.
    """
    submission = turn.submission
    task = task_rows.find(session, submission.task) if submission.task else None
    if task and submission.origin == TurnOrigin.SUPERVISED:
        waits = task.state in states.WITH_WORKER and task.worker == submission.agent
        return waits and not task.from_queue
    return submission.origin == TurnOrigin.SENT and submission.prompt is not None


def _was_followed_up(session: Session, turn: Turn) -> bool:
    """Return whether an interrupted turn needs no more attention."""
    if turn.submission.origin == TurnOrigin.SUPERVISED:
        return True  # The state of its task shows what became of the work.
    recovered = (turns.event_id(turn.id, "recovered"),)
    return bool(session.store.row("SELECT 1 FROM messages WHERE id = ?", recovered))


@transactional
def _interrupt(session: Session, id: str) -> None:
    """Mark a turn as interrupted if its work has stopped, and resend its prompt if that is due."""
    store = session.store
    turn = turns.load(store, id)
    if turn.ended or _is_running(session, turn) is not False:
        return
    submission = turn.submission
    recording.mark(session, id, TurnState.INTERRUPTED, f"{submission.agent} went away")
    if _should_resend(session, turn):
        payload = {
            "recovered": True,
            "turn": id,
            "interrupted_at": turn.state.value,
            "text": submission.prompt,
            **{name: turn.to_dict()[name] for name in ("session_id", "attachments", "task")},
        }
        notice = sending.notice(session, "turn_recovered", payload, submission.agent, id)
        notice = replace(notice, id=turns.event_id(id, "recovered"))
        sending.publish(session, [sending.in_blob(store, notice)])
