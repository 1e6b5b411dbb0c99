"""Run the `notify` command when a person is needed, and when the queue has drained.

An event follows from the state of the bus, so any process can find it. The process that first
stores a message with the event's id runs the command, and no other does.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from hashlib import sha256
from typing import Any

from agentbus import redaction
from agentbus.bus import message, sending
from agentbus.bus.session import Session, transactional
from agentbus.clients.reports import excerpt
from agentbus.clock import iso
from agentbus.errors import AgentBusError
from agentbus.history import archive
from agentbus.record import Record, replace
from agentbus.settings import NOTIFY
from agentbus.system import jsonio, shell
from agentbus.system.git import environment
from agentbus.tasks import supervisor_rows
from agentbus.tasks.lifecycle import reviewing
from agentbus.tasks.merging import entries
from agentbus.tasks.queue import take
from agentbus.tasks.task import LOG_ONLY
from agentbus.tasks.views import fleet, needs, report_text
from agentbus.workspace import checkout_of, host_name

TIMEOUT_SECONDS = 10.0
_LOOK_SECONDS = 1.0
_QUIET_MS = 30_000  # A lease expires without a message, so a quiet bus is read this often.
_TOO_OLD_MS = 86_400_000  # Whoever sets `notify` today wants no notice of last month's failures.
_LAST_START = (
    "SELECT seq FROM messages WHERE type = 'review_started' OR (type = 'task_claim' AND "
    "correlation_id IN (SELECT task_id FROM bus_tasks WHERE from_queue = 1)) "
    "ORDER BY seq DESC LIMIT 1"
)

HasReviewers = Callable[[Session], bool]


class Event(Record):
    """An event is one thing of which a person is told once."""

    key: str
    at_ms: int
    fields: dict[str, Any]

    @property
    def id(self) -> str:
        return f"notify:{sha256(self.key.encode(errors='replace')).hexdigest()[:32]}"


class Notifier:
    """A notifier looks for new events in a thread while its `with` block runs, and once after.

    No error of its own, and no failure of the command, ever leaves it.
    """

    def __init__(self, owner: Session, has_reviewers: HasReviewers | None = None) -> None:
        """Only a notifier that is given `has_reviewers` tells that work has drained or stopped."""
        self._owner, self._has_reviewers = owner, has_reviewers
        self._stop, self._ended = threading.Event(), threading.Event()
        self._looked_at: object = None
        self._last_error: str | None = None
        self.stopped_because: str | None = None
        """The supervisors have ended early for this reason, of which a person must be told."""

    def __enter__(self) -> Notifier:
        threading.Thread(target=self._serve, name="agentbus-notify", daemon=True).start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stop.set()
        if error and not isinstance(error, Exception):
            return  # Whoever has pressed Ctrl-C needs no notice.
        self._ended.wait(TIMEOUT_SECONDS + 5)
        if error and self._has_reviewers:
            self.stopped_because = str(error.message if isinstance(error, AgentBusError) else error)
        self._stop.clear()
        self.look(lambda: self._owner)

    def _serve(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._ended.set)
            opened: list[Session] = []

            def session() -> Session:  # Without the setting, no connection is ever opened.
                if not opened:
                    opened.append(stack.enter_context(closing(self._owner.for_another_thread())))
                    opened[0].store.reconnect_seconds = 0
                return opened[0]

            while not self._stop.wait(_LOOK_SECONDS):
                self.look(session)

    def look(self, open_session: Callable[[], Session]) -> None:
        """Run the command for each event that nobody has told of yet."""
        try:
            if command := self._owner.settings.get_quickly(NOTIFY):
                self._tell_all(open_session(), command)
        except (AgentBusError, OSError) as error:
            if str(error) != self._last_error:
                self._owner.warn(f"notify could not look for events: {error}")
            self._last_error = str(error)

    def _tell_all(self, session: Session, command: str) -> None:
        if self.stopped_because:  # The bus may be what has failed, so this is not stored.
            fields = {"event": "stopped", "text": f"work has stopped: {self.stopped_because}"}
            _run(session, command, Event(key="", at_ms=session.clock.now_ms(), fields=fields))
        reviewed = (self._has_reviewers or _any_reviewer)(session)
        state = message.newest_seq(session.store), reviewed, session.store.now() // _QUIET_MS
        if state == self._looked_at:
            return
        for event in self._untold(session, reviewed=reviewed):
            # After a timeout the other events wait for the next look, so that no exit takes long.
            if self._stop.is_set() or (
                _claim(session, event) and not _run(session, command, event)
            ):
                return
        self._looked_at = state

    def _untold(self, session: Session, *, reviewed: bool) -> list[Event]:
        def read() -> list[Event]:
            approved = entries.approved(session)
            found = list(map(_of_need, needs.arisen(session, approved, reviewed=reviewed)))
            if self._has_reviewers and not self.stopped_because:
                found += _drained(session, approved, len(found), reviewed=reviewed)
            return found

        oldest = session.store.now() - _TOO_OLD_MS
        events = [each for each in session.store.read_in_snapshot(read) if each.at_ms > oldest]
        ids = [each.id for each in events]
        told = archive.ids_in(session.store, ids) | archive.ids_in(archive.Archive(session), ids)
        return [each for each in events if each.id not in told]


def _any_reviewer(session: Session) -> bool:
    return bool(supervisor_rows.present(session, reviews=True))


def _of_need(need: needs.Need) -> Event:
    reason = excerpt(need.reason)
    text = f"{report_text.headline(need)}: {reason}"
    fields = {"event": need.kind, **need.to_dict(), "reason": reason, "text": text}
    del fields["kind"]
    key = f"{need.kind} {need.subject} {need.since_ms}"
    return Event(key=key, at_ms=need.since_ms, fields=fields)


def _drained(
    session: Session, approved: Sequence[entries.Entry], waiting: int, *, reviewed: bool
) -> Iterator[Event]:
    """Yield an event if no work is to come. It is the same event until more work has started."""
    if not take.is_drained(session) or (reviewed and not reviewing.is_drained(session)):
        return
    if any((e.queued or e.merges_itself) and not e.deferral for e in approved):
        return
    if last := session.store.value(_LAST_START):
        counts = {state: n for state, n in fleet.task_counts(session.store).items() if n}
        rest = (
            f"{waiting:,} thing{' needs' if waiting == 1 else 's need'}"
            if waiting
            else "nothing needs"
        )
        fields = {
            "event": "drained",
            "needs": waiting,
            "counts": counts,
            "command": "agentbus report",
        }
        text = f"the queue has drained, and {rest} you"
        yield Event(
            key=f"drained {last}", at_ms=session.store.now(), fields=fields | {"text": text}
        )


@transactional
def _claim(session: Session, event: Event) -> bool:
    """Store that the event is being told, and return False if another process has done so."""
    if archive.ids_in(session.store, [event.id]):
        return False
    payload = {name: event.fields.get(name) for name in ("event", "subject")}
    told = sending.notice(session, "notified", payload, LOG_ONLY, "@notify")
    sending.publish(session, [replace(told, id=event.id)])
    return True


def _run(session: Session, command: str, event: Event) -> bool:
    """Run the command for one event, and return False if it had to be stopped."""
    folder = session.workspace.folder
    text = redaction.scrub_text(event.fields["text"])
    fields = event.fields | {
        "text": text,
        "at": iso(event.at_ms),
        "dir": folder,
        "host": host_name(),
    }
    variables = {
        "AGENTBUS_DIR": folder,
        "AGENTBUS_EVENT": fields["event"],
        "AGENTBUS_EVENT_TEXT": excerpt(text),
    }
    try:
        outcome = shell.run(
            command,
            env=environment() | variables,
            timeout=TIMEOUT_SECONDS,
            cwd=checkout_of(folder) or folder,
            stdin=jsonio.dump_line(fields),
        )
    except (OSError, UnicodeError) as error:
        outcome = shell.Outcome(failure=f"could not be started ({error})", output="")
    if outcome.failure:
        said = f": {excerpt(outcome.output, end=True)}" if outcome.output.strip() else ""
        session.warn(f"the notify command {outcome.failure}{said}. It was to say: {text}")
    return not outcome.timed_out
