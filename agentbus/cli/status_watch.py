"""Repeat the output of `status` for `--watch`.

A terminal is redrawn every second, so that ages stay current. A pipe gets only real changes.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from agentbus.cli.call import Call
from agentbus.store.base import T

if TYPE_CHECKING:
    from agentbus.tasks.queue.client_holds import ClientHold
    from agentbus.tasks.views.merge_queue import MergeQueue
    from agentbus.tasks.views.status import Board, TaskStatus

    WholeBoard = tuple[Board, MergeQueue, list[ClientHold]]

_REDRAW_SECONDS = 1
_CLEAR_SCREEN = b"\x1b[H\x1b[2J"


def whole_board(
    call: Call, read: Callable[[], WholeBoard], show: Callable[[WholeBoard], None]
) -> None:
    """Keep showing the whole board, with the merge queue and the holds of clients."""
    _keep_showing(call, read, show, _board_facts)


def task_list(
    call: Call, read: Callable[[], list[TaskStatus]], show: Callable[[list[TaskStatus]], None]
) -> None:
    """Keep showing a filtered list of tasks."""
    _keep_showing(call, read, show, lambda rows: list(map(_facts, rows)))


def changed_tasks(call: Call, read: Callable[[], list[TaskStatus]]) -> None:
    """Print a line of JSON for each task that changes.

    A task that leaves the list gets a line too, so that a reader does not keep its outdated state.
    """
    shown: dict[str, object] = {}
    for rows in _readings(call, read):
        facts = {row.task.name: _facts(row) for row in rows}
        for name in shown:
            if name not in facts:
                call.json(call.bus.show(name).status.to_dict())
        for row in rows:
            if facts[row.task.name] != shown.get(row.task.name):
                call.json(row.to_dict())
        shown = facts


def _keep_showing(
    call: Call, read: Callable[[], T], show: Callable[[T], None], facts_of: Callable[[T], object]
) -> None:
    """Redraw a terminal at each reading. Write to a pipe only when the facts have changed."""
    on_screen, shown = sys.stdout.isatty(), None
    for seen in _readings(call, read):
        facts = facts_of(seen)
        if on_screen:
            call.raw(_CLEAR_SCREEN)
            show(seen)
        elif facts != shown:
            call.raw(b"" if shown is None else b"\n")
            show(seen)
        shown = facts


def _readings(call: Call, read: Callable[[], T]) -> Iterator[T]:
    """Yield `read()` at once, and again after each new message or second."""
    seq = 0
    while True:
        yield read()
        seq = call.bus.wait_for_news(seq, _REDRAW_SECONDS)


def _board_facts(seen: WholeBoard) -> object:
    board, queue, holds = seen
    inboxes = {box.agent: (box.unacked, box.dead_letters) for box in board.mailboxes}
    held = [(each.client, each.kind, each.prober) for each in holds]
    check = queue.check
    merging = check and (check.target, check.tasks), queue.stalled
    return list(map(_facts, board.rows)), board.counts, inboxes, board.paused, held, merging


def _facts(row: TaskStatus) -> object:
    """Return the parts of a task's row that do not change merely because time passes."""
    liveness = row.beat and row.beat.liveness
    waits = [(each.kind, each.task, each.failed) for each in row.waits_for]
    control = row.requested, row.reached
    merge = row.merge_queue
    place = merge and (merge.state, merge.position, merge.batch)
    return row.task, liveness, row.stale, row.progress, row.mail.unacked, waits, control, place
