"""Describe the merge queue in words, for `status`, `show`, `recover` and the page.

Each list has a limit, however long the queue is.
"""

from __future__ import annotations

from collections.abc import Sequence

from agentbus.clock import brief
from agentbus.errors import some_of
from agentbus.record import Record
from agentbus.tasks.merging.entries import Cause
from agentbus.tasks.views.merge_queue import CHECKING, WAITING, MergeQueue, QueuedMerge

_MOST_NAMES = 16
_MOST_LINES = 10
_LONGEST_REASON = 300
_NO_URL = "has no known URL. If its branch has no request, open one by hand."
_AFTER_REQUEST = "A running `work` then completes the task, and so does `agentbus merge --all`."


class Line(Record):
    """A line tells one fact about the queue. Its label says of which kind that fact is."""

    label: str
    text: str


def lines(queue: MergeQueue) -> list[Line]:
    """Return the lines that describe the queue, or none if it is empty."""
    texts = {
        "Checking": _checking(queue),
        "Waiting": [
            f"for {target or 'no branch'}: {_with_times(tasks)}"
            for target, tasks in _by_target(queue.in_state(WAITING)).items()
        ],
        "Red target": [
            f"{_reason(tasks[-1])}. Held: {_with_times(tasks)}. {red_target_remedy(target)}"
            for target, tasks in _by_target(queue.in_state(Cause.TARGET_RED)).items()
        ],
        "Refused": [
            f"{_with_times([each])}: {_reason(each)}. {next_step(each)}"
            for each in queue.in_state(Cause.REFUSED)
        ],
        "Pull request": [
            f"{_with_times([each])} {each.url or _NO_URL}"
            for each in queue.in_state(Cause.PULL_REQUEST)
        ],
    }
    found = []
    for label, all_of_kind in texts.items():
        found += [Line(label=label, text=text) for text in all_of_kind[:_MOST_LINES]]
        if (rest := len(all_of_kind) - _MOST_LINES) > 0:
            more = f"and {rest:,} more. `agentbus status --state approved --json` lists all."
            found.append(Line(label=label, text=more))
    if texts["Pull request"]:
        found.append(Line(label="Next", text=f"Have each pull request merged. {_AFTER_REQUEST}"))
    if queue.stalled:
        advice = "Nothing is merging. `agentbus merge --all` merges every approved task."
        found.append(Line(label="Stalled", text=advice))
    return found


def next_step(merge: QueuedMerge) -> str:
    """Return what happens next to a task in the queue, or what somebody must do for it."""
    return {
        CHECKING: f"Wait for the check, which has run for {brief(merge.seconds)}.",
        WAITING: "A running `work` or `merge` merges it. `agentbus status` says if none will.",
        Cause.TARGET_RED: red_target_remedy(merge.target),
        Cause.PULL_REQUEST: f"Have its pull request merged. {_AFTER_REQUEST}",
        Cause.REFUSED: f"Put that right, then run `agentbus merge {merge.task}`.",
    }[merge.state]


def red_target_remedy(target: str | None) -> str:
    """Return the remedy for the tasks whose target fails the check by itself."""
    return (
        f"Make {target} pass, with a commit or a task. A running `work` then goes on merging, "
        "and so does `agentbus merge --all`."
    )


def _checking(queue: MergeQueue) -> list[str]:
    if (check := queue.check) is None:
        return []
    if not check.tasks:
        return [f"{check.target} by itself, for {brief(check.seconds)}"]
    names = some_of(list(check.tasks), _MOST_NAMES)
    return [f"{names} on {check.target}, for {brief(check.seconds)}"]


def _by_target(tasks: Sequence[QueuedMerge]) -> dict[str | None, list[QueuedMerge]]:
    grouped: dict[str | None, list[QueuedMerge]] = {}
    for each in tasks:
        grouped.setdefault(each.target, []).append(each)
    return grouped


def _with_times(tasks: Sequence[QueuedMerge]) -> str:
    return some_of([f"{each.task} ({brief(each.seconds)})" for each in tasks], _MOST_NAMES)


def _reason(merge: QueuedMerge) -> str:
    reason = merge.reason or ""
    return reason if len(reason) <= _LONGEST_REASON else reason[: _LONGEST_REASON - 3] + "..."
