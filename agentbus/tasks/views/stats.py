"""Work out the throughput of the bus, and how long tasks stay in each state."""

from __future__ import annotations

from collections import Counter, defaultdict
from statistics import median
from typing import Any

from agentbus.bus.session import Session
from agentbus.clock import Duration, iso, moment_ms
from agentbus.history.archive import Archive, all_messages
from agentbus.record import PublicRecord, as_dict
from agentbus.tasks import attempt_usage
from agentbus.tasks.states import ENDED, OPEN, TaskState
from agentbus.tasks.task import LOG_ONLY
from agentbus.usage import Usage, total


class Stay(PublicRecord):
    """This sums up the times that tasks have spent in one state."""

    visits: int
    median_s: float
    longest_s: float
    total_s: float


class Stats(PublicRecord):
    """These are the figures that `stats` prints."""

    since: str | None
    hours: float
    messages: int
    by_type: dict[str, int]
    ended: dict[str, int]
    states: dict[str, Stay]
    """A task that is still in a state counts with its time there so far."""
    usage_by_client: dict[str, Usage]
    checks: dict[str, int]
    """This counts the runs of the merge check that `passed`, `failed` or were `flaky`."""

    @property
    def usage(self) -> Usage:
        return total(self.usage_by_client.values())

    def per_hour(self, count: int) -> float:
        """Return a count as an hourly rate over the period."""
        return round(count / self.hours, 2) if self.hours else 0.0

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self) | {
            "states": {state: as_dict(stay) for state, stay in self.states.items()},
            "usage": self.usage.to_dict(),
            "usage_by_client": {
                name: each.to_dict() for name, each in self.usage_by_client.items()
            },
            "messages_per_hour": self.per_hour(self.messages),
            "completed_per_hour": self.per_hour(self.ended[TaskState.COMPLETED]),
        }


def stats(session: Session, since: Duration | None) -> Stats:
    """Return the figures for the period since `since`, or for all time. The archive counts too."""
    store = session.store
    now = store.now()
    start = 0 if since is None else moment_ms(since, now)
    count = "SELECT type, COUNT(*), MIN(ts_ms) FROM messages WHERE ts_ms >= ? GROUP BY type"
    rows = store.query(count, (start,)) + Archive(session).query(count, (start,))
    by_type: Counter[str] = Counter()
    for type, messages, _ in rows:
        by_type[str(type)] += messages
    first = min((at for *_, at in rows if isinstance(at, int)), default=now)
    ended, stays = {state.value: 0 for state in ENDED}, defaultdict[str, list[float]](list)
    current: dict[str | None, tuple[str, int]] = {}
    for each in all_messages(session, 0, "type = ?", ("state_change",), resolve=False):
        state = each.payload.get("to") if isinstance(each.payload, dict) else None
        earlier = current.pop(each.correlation_id, None)
        if earlier and each.ts_ms >= start:
            stays[earlier[0]].append(max(0, each.ts_ms - earlier[1]) / 1000)
        if state in OPEN:
            current[each.correlation_id] = (state, each.ts_ms)
        elif state in ENDED and each.ts_ms >= start:
            ended[state] += 1
    here = {name for (name,) in store.query("SELECT task_id FROM bus_tasks")}
    for task, (state, at) in current.items():
        if task in here:  # Imported history can leave open a task that this bus lacks.
            stays[state].append(max(0, now - at) / 1000)
    used = all_messages(
        session, 0, "type = ? AND ts_ms >= ?", (attempt_usage.TYPE, start), resolve=False
    )
    return Stats(
        since=iso(start or first) if rows else None,
        hours=max(0, now - (start or first)) / 3_600_000,
        messages=by_type.total(),
        by_type=dict(by_type.most_common()),
        ended=ended,
        states={
            s.value: Stay(
                visits=len(t), median_s=median(t), longest_s=max(t), total_s=round(sum(t), 3)
            )
            for s in OPEN
            if (t := stays[s])
        },
        usage_by_client=attempt_usage.by_client(attempt_usage.attempts_in(used)),
        checks=_check_results(session, start),
    )


def _check_results(session: Session, start: int) -> dict[str, int]:
    """Count the merge checks since `start` by their result. A pass on a retry is `flaky`."""
    condition = "type = 'check_ended' AND to_agent || '' = ? AND ts_ms >= ?"
    ended = all_messages(session, 0, condition, (LOG_ONLY, start))
    results = Counter(
        each.payload.get("result") for each in ended if isinstance(each.payload, dict)
    )
    return {result: results[result] for result in ("passed", "failed", "flaky")}
