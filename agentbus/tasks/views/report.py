"""Gather what `report` tells: what needs a person, what was merged, and what time was lost."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from agentbus import usage
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.clock import Duration, iso, moment_ms
from agentbus.errors import GitError, NotFoundError
from agentbus.history.archive import all_messages
from agentbus.record import PublicRecord, as_dict, replace
from agentbus.store.base import batches, placeholders
from agentbus.tasks import attempt_usage, review_rounds, task_rows
from agentbus.tasks.attempt_usage import AttemptUsage
from agentbus.tasks.git import remote, worktrees
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.states import OPEN, TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.tasks.views import diffs, fleet, lost_time, needs
from agentbus.tasks.views.lost_time import LostTime
from agentbus.tasks.views.needs import Need
from agentbus.usage import Usage

DEFAULT_PERIOD = "24h"


class MergedTask(PublicRecord):
    """This describes one task that was completed in a report's period."""

    task: str
    description: str
    target: str | None
    merge_commit: str | None
    merged_at_ms: int
    seconds: float
    """This is the time from the task's first start to its merge."""
    reviews: int
    """This many rounds of supervised review ended with a verdict."""
    usage: Usage
    """This counts all of the task's attempts and reviews, also those before the period."""
    files: int | None = None
    """The three sizes are None if the task has no branch, or this clone lacks its commits."""
    insertions: int | None = None
    deletions: int | None = None
    left_target: bool = False
    """The target no longer has `merge_commit`, because it was reset or rewritten."""

    def to_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in as_dict(self).items() if name != "merged_at_ms"}
        return fields | {"merged_at": iso(self.merged_at_ms), "usage": self.usage.to_dict()}


class Report(PublicRecord):
    """A report tells what has happened in a period, and what waits for a person now."""

    since_ms: int
    until_ms: int
    needs: Sequence[Need]
    """These are all present needs, however old they are."""
    merged: Sequence[MergedTask]
    lost: Sequence[LostTime]
    usage_by_client: dict[str, Usage]
    """This counts every attempt and review that ended in the period, merged or not."""
    open: dict[str, int]
    """This counts the tasks in each state that is not final."""

    @property
    def usage(self) -> Usage:
        return usage.total(self.usage_by_client.values())

    @property
    def size(self) -> tuple[int, int]:
        """Return the insertions and the deletions of the merged tasks, summed."""
        merged = self.merged
        return sum(e.insertions or 0 for e in merged), sum(e.deletions or 0 for e in merged)

    def to_dict(self) -> dict[str, Any]:
        return {
            "since": iso(self.since_ms),
            "until": iso(self.until_ms),
            "needs": [each.to_dict() for each in self.needs],
            "merged": [each.to_dict() for each in self.merged],
            "insertions": self.size[0],
            "deletions": self.size[1],
            "lost": [each.to_dict() for each in self.lost],
            "usage": self.usage.to_dict(),
            "usage_by_client": {name: e.to_dict() for name, e in self.usage_by_client.items()},
            "open": self.open,
        }


def report(session: Session, since: Duration | None) -> Report:
    """Return the report for the period since `since`. The archive counts too."""
    store, is_merging = session.store, needs.is_merging(session)

    def read() -> tuple[Report, list[Task]]:
        now = store.now()
        start = moment_ms(DEFAULT_PERIOD if since is None else since, now)
        recent = "state = ? AND updated_at_ms >= ?", (TaskState.COMPLETED, start)
        tasks = task_rows.select(session, *recent, "updated_at_ms, number")
        usages = all_messages(session, 0, "type = ? AND ts_ms >= ?", (attempt_usage.TYPE, start))
        used, counts = attempt_usage.attempts_in(usages), fleet.task_counts(store)
        found = Report(
            since_ms=start,
            until_ms=now,
            needs=needs.listed(session, _clients_of(used), is_merging=is_merging),
            merged=_merged(session, tasks),
            lost=lost_time.between(session, start, now),
            usage_by_client=attempt_usage.by_client(used),
            open={state.value: counts[state] for state in OPEN if counts.get(state)},
        )
        return found, tasks

    found, tasks = store.read_in_snapshot(read)
    pairs = zip(found.merged, tasks, strict=True)
    gone = _taken_off(session, tasks)
    merged = [_with_size(session, replace(e, left_target=e.task in gone), t) for e, t in pairs]
    return replace(found, merged=merged)


def _taken_off(session: Session, tasks: Sequence[Task]) -> set[str]:
    """Return the tasks whose target has lost their merge. This fetches a remote's target."""
    by_target = defaultdict[str, list[BranchTask]](list)
    for task in tasks:
        if isinstance(task, BranchTask) and task.merge_commit:
            by_target[task.target].append(task)
    gone = set()
    for merged in by_target.values():
        try:
            lost = _lost_merges(session, merged)
            gone |= {each.name for each in merged if each.merge_commit in lost}
        except RemoteAwayError as error:
            session.warn(f"{merged[0].target} may have lost merges unnoticed: {error.message}.")
        except GitError:
            pass
    return gone


def _lost_merges(session: Session, merged: Sequence[BranchTask]) -> set[str]:
    """Return the merge commits of one target's tasks that this target does not have."""
    git, target = worktrees.repository(session, merged[0]), merged[0].target
    origin = remote.of_target(session, git, merged[0])
    if (tip := origin.tip(target) if origin else git.tip(target)) is None:
        return set()
    asked = "".join(f"{each.merge_commit}\n" for each in merged).encode()
    beyond = git.run("rev-list", "--ignore-missing", "--stdin", stdin=asked + f"^{tip}\n".encode())
    # Without a remote, a commit that this clone lacks may be on another host's own target.
    known = git.run("cat-file", "--batch-check", stdin=asked).splitlines() if origin else []
    return {*beyond.split(), *(line.split()[0] for line in known if line.endswith(" missing"))}


def _clients_of(used: Sequence[AttemptUsage]) -> str:
    """Return the options with which `work` would use the same clients as last time."""
    latest = {"--reviewer" if each.review else "--client": each.client for each in used}
    return " ".join(f"{flag} {name}" for flag, name in ({"--client": "NAME"} | latest).items())


def _merged(session: Session, tasks: Sequence[Task]) -> list[MergedTask]:
    threads = defaultdict[str | None, list[Message]](list)
    types = ("task_claim", review_rounds.ENDED, attempt_usage.TYPE)
    for names in batches([task.name for task in tasks]):
        # `|| ''` keeps the planner on the index of threads.
        about = f"correlation_id IN ({placeholders(names)}) AND type || '' IN (?, ?, ?)"
        for each in all_messages(session, 0, about, (*names, *types)):
            threads[each.correlation_id].append(each)
    return [_summed_up(task, threads[task.name]) for task in tasks]


def _summed_up(task: Task, thread: Sequence[Message]) -> MergedTask:
    # Imported history may have an older task of the same name.
    thread = [each for each in thread if each.ts_ms >= task.created_at_ms]
    starts = (each.ts_ms for each in thread if each.type == "task_claim")
    rounds = (e.payload for e in thread if e.type == review_rounds.ENDED)
    verdicts = (review_rounds.APPROVED, review_rounds.REJECTED)
    return MergedTask(
        task=task.name,
        description=task.description,
        target=task.target,
        merge_commit=task.merge_commit,
        merged_at_ms=task.updated_at_ms,
        seconds=max(0, task.updated_at_ms - next(starts, task.created_at_ms)) / 1000,
        reviews=sum(isinstance(e, dict) and e.get("result") in verdicts for e in rounds),
        usage=usage.total(each.usage for each in attempt_usage.attempts_in(thread)),
    )


def _with_size(session: Session, merged: MergedTask, task: Task) -> MergedTask:
    if task.branch:
        with suppress(GitError, NotFoundError):
            diff = diffs.of_task(session, task, patch=False)
            counts = diff.insertions, diff.deletions
            return replace(merged, files=len(diff.files), insertions=counts[0], deletions=counts[1])
    return merged
