"""Define a turn and its states, and read turns from their events. Nothing here writes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from enum import StrEnum
from typing import Any

from agentbus import validate
from agentbus.bus import message
from agentbus.bus.message import COLUMNS, Message, as_text
from agentbus.errors import InputError, NotFoundError
from agentbus.record import PublicRecord, as_dict, field_names, replace
from agentbus.store.base import Params, Store

ADDRESS = "@journal"


class TurnState(StrEnum):
    """A turn is in the state of its latest event. Each member equals the name of that event."""

    SUBMITTED = "submitted"
    """The prompt is stored on disk, and no work on it has started."""
    WORKER_STARTED = "worker_started"
    """The process that works on the prompt has started."""
    ASSISTANT_STARTED = "assistant_started"
    """The model, or the command that stands in for it, has begun to answer."""
    COMPLETED = "completed"
    """The work on the prompt has finished. No other state can follow."""
    INTERRUPTED = "interrupted"
    """The work stopped early, and `Turn.reason` says why. No other state can follow."""


class TurnOrigin(StrEnum):
    """A turn's origin says where its prompt came from, and so how recovery treats the prompt."""

    SENT = "sent"
    """A program submitted the prompt. Recovery puts it back in the agent's inbox."""
    TYPED = "typed"
    """A person typed the prompt into a client. Recovery never sends it again."""
    SUPERVISED = "supervised"
    """The supervisor of `run` or `work` made the prompt for an attempt on a task."""


STEPS = (
    TurnState.SUBMITTED,
    TurnState.WORKER_STARTED,
    TurnState.ASSISTANT_STARTED,
    TurnState.COMPLETED,
)
"""A turn that is not interrupted passes through these states, in this order."""
EVENTS = tuple(TurnState)
TERMINAL = (TurnState.COMPLETED, TurnState.INTERRUPTED)
PENDING = "pending"
"""This filter matches every turn that has not ended. It is not a state."""

_SUBMISSIONS = f"to_agent = '{ADDRESS}' AND id = 'turn:' || correlation_id || ':submitted'"
_UNENDED = (
    "NOT EXISTS (SELECT 1 FROM messages AS ending "
    "WHERE ending.id = 'turn:' || messages.correlation_id || ':end')"
)


class Submission(PublicRecord):
    """A submission holds what is known about a turn before work starts. It is stored in a blob."""

    prompt: str | None
    """The prompt is None if the submission's blob is lost."""
    agent: str
    origin: TurnOrigin = TurnOrigin.SENT
    session_id: str | None = None
    model: str | None = None
    workspace: str | None = None
    attachments: tuple[str, ...] = ()
    task: str | None = None
    process: dict[str, Any] | None = None
    """The turn is over when this process ends. The keys are `host`, `pid` and `started`."""


class Turn(PublicRecord):
    """A turn is one prompt and the work on it."""

    id: str
    submission: Submission
    events: list[Message]
    """These are the turn's messages to the journal, oldest first."""

    @property
    def state(self) -> TurnState:
        """Return the state that the latest event has put the turn in."""
        return TurnState(self.events[-1].type.removeprefix("turn_"))

    @property
    def ended(self) -> bool:
        """Return whether the turn is completed or interrupted."""
        return self.state in TERMINAL

    @property
    def reason(self) -> str | None:
        """Return the reason that was given when the turn ended, or None if there is none."""
        payload = self.events[-1].payload
        return payload.get("reason") if isinstance(payload, dict) and self.ended else None

    def to_dict(self) -> dict[str, Any]:
        return {
            "turn": self.id,
            "state": self.state.value,
            "reason": self.reason,
            **as_dict(self.submission),
            "origin": _plain(self.submission.origin),
            "attachments": list(self.submission.attachments),
            "events": [
                {"event": each.type.removeprefix("turn_"), "ts": each.ts, "seq": each.seq}
                for each in self.events
            ],
        }


def event_id(turn: str, event: str) -> str:
    """Return the message id of one of a turn's events.

    `completed` and `interrupted` share an id. Since message ids are unique, a turn ends only once.
    """
    return f"turn:{turn}:{'end' if event in TERMINAL else event}"


def find(store: Store, id: str) -> Turn | None:
    """Return the turn with this id, or None if there is none."""
    ids = [event_id(id, step) for step in STEPS]
    rows = store.query(f"SELECT {COLUMNS} FROM messages WHERE id IN (?, ?, ?, ?)", ids)
    found = {each.id: each for each in (message.load(store, row) for row in rows)}
    events = [found[each] for each in ids if each in found and _is_event(found[each])]
    if not events or events[0].id != ids[0]:
        return None
    return Turn(id=id, submission=_submission(events[0]), events=events)


def load(store: Store, id: str) -> Turn:
    """Return the turn with this id, or raise NotFoundError."""
    turn = find(store, validate.label(id, "turn id"))
    if turn is None:
        raise NotFoundError(f"there is no turn {id}", "`agentbus turn list` gives the ids.")
    return turn


def newest_first(store: Store, state: str | None = None) -> Iterator[Turn]:
    """Yield the turns, newest first. `state` selects a state, or with PENDING all unended turns."""
    if state not in (None, PENDING, *EVENTS):
        raise InputError(
            f"{state!r} is not a turn's state", f"Use one of: {', '.join((PENDING, *EVENTS))}."
        )
    turns = _matching(store, "TRUE" if state in (None, *TERMINAL) else _UNENDED, ())
    return (turn for turn in turns if state in (None, PENDING, turn.state))


def latest_of_each_agent(store: Store) -> Iterator[Turn]:
    """Yield the most recent turn of each agent."""
    latest = "SELECT MAX(seq) FROM messages WHERE type = ? GROUP BY from_agent"
    return _matching(store, f"seq IN ({latest})", (f"turn_{TurnState.SUBMITTED}",))


def malformed(store: Store) -> Iterator[tuple[Message, str]]:
    """Yield each message to the journal that is no event or is out of order, with its problem."""
    for rows in message.pages(store, 0, "to_agent = ?", (ADDRESS,)):
        for each in map(message.from_row, rows):
            event = each.type.removeprefix("turn_")
            if not _is_event(each):
                yield each, "is not an event of a turn"
            elif event != TurnState.SUBMITTED:
                before = (
                    TurnState.SUBMITTED
                    if event == TurnState.INTERRUPTED
                    else STEPS[STEPS.index(event) - 1]
                )
                earlier = (event_id(each.correlation_id or "", before), each.seq)
                if not store.row("SELECT 1 FROM messages WHERE id = ? AND seq < ?", earlier):
                    yield each, f"comes without an earlier `{before}`"


def _matching(store: Store, condition: str, params: Params) -> Iterator[Turn]:
    """Yield the turns whose `submitted` event meets an SQL condition, newest first."""
    before = validate.MAX_INTEGER
    while rows := store.query(
        f"SELECT seq, correlation_id FROM messages WHERE {_SUBMISSIONS} AND seq < ? "
        f"AND {condition} ORDER BY seq DESC LIMIT {message.PAGE}",
        (before, *params),
    ):
        yield from filter(None, (find(store, as_text(id)) for _, id in rows))
        before = rows[-1][0]


def _plain(value: object) -> object:
    return value.value if isinstance(value, StrEnum) else value


def _is_event(each: Message) -> bool:
    """Return whether a message has the type and the id of a turn's event."""
    event = each.type.removeprefix("turn_")
    return event in EVENTS and each.id == event_id(each.correlation_id or "", event)


def _submission(event: Message) -> Submission:
    """Read the submission from a turn's first event, and ignore any unknown fields."""
    given = event.payload if isinstance(event.payload, dict) else {}
    if not isinstance(given.get("prompt"), str):
        return Submission(prompt=None, agent=event.sender)
    known = {name: given[name] for name in field_names(Submission) if name in given}
    known["agent"] = event.sender
    with suppress(KeyError, ValueError):  # Another program may have stored an origin of its own.
        known["origin"] = TurnOrigin(known["origin"])
    submission = Submission(**known)
    return replace(submission, attachments=tuple(submission.attachments or ()))
