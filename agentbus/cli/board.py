"""Format one task, or the board of `agentbus status`, as text for people."""

from __future__ import annotations

from typing import TYPE_CHECKING

from agentbus.cli.output import inline
from agentbus.cli.render import fields_text, message_line, percent, shorten, table
from agentbus.clock import brief
from agentbus.errors import some_of
from agentbus.tasks import states
from agentbus.tasks.states import TaskState

if TYPE_CHECKING:
    from agentbus.tasks.queue.client_holds import ClientHold
    from agentbus.tasks.task import Task
    from agentbus.tasks.views.merge_queue import MergeQueue
    from agentbus.tasks.views.status import Board, TaskDetail, TaskStatus


def task_line(task: Task) -> str:
    """Return one line with a task's name, its state and the reason for that state."""
    return inline(f"{task.name} is {task.state}" + (f": {task.reason}" if task.reason else ""))


def task_text(task: Task, *, whole: bool = False) -> str:
    """Return a task's main fields, one on each line. Long texts are cut unless `whole` is set."""
    longest = None if whole else 100
    fields = {
        "description": shorten(task.description, longest),
        "worker": task.worker,
        "branch": task.branch and f"{task.branch} -> {task.target}",
        "worktree": task.worktree,
        "priority": task.priority,
        "key": task.key,
        "attempts": task.attempts,
        "token": task.token if task.state in states.OPEN else None,
        "commit": task.commit and task.commit[:12],
        "merged as": task.merge_commit and task.merge_commit[:12],
        "reason": shorten(task.reason or "", longest),
    }
    return fields_text(f"{task.name} is {task.state}", fields)


def detail_text(detail: TaskDetail) -> str:
    """Return the text of `agentbus show`: all of a task's fields, and then its messages."""
    lines = [task_text(detail.task, whole=True)]
    row, task = detail.status, detail.task
    more = {
        "pull request": detail.pull_request,
        "feedback": task.feedback,
        "blocked": task.blocked,
        "last failure": task.failure,
        "used": _used(detail),
        "after": ", ".join(row.after),
        "liveness": _liveness(row),
        "now": _now(row),
        "next": _next_step(row),
    }
    lines += fields_text("", more).split("\n")[1:]
    return "\n".join([*lines, "", *map(message_line, detail.history)])


def task_table(rows: list[TaskStatus]) -> str:
    """Return the table of `agentbus status`, with one row for each task."""
    return table(
        ("TASK", "STATE", "FOR", "WORKER", "LIVENESS", "PROGRESS", "UNACKED", "NOTE"),
        (
            (
                row.task.name,
                row.task.state,
                brief(row.in_state_s),
                row.task.worker,
                _liveness(row),
                percent(row.progress),
                _unacked(row.mail.unacked, row.mail.oldest_age_s),
                shorten(_now(row) or row.task.reason or row.task.description, 56),
            )
            for row in rows
        ),
    )


def attention(board: Board, holds: list[ClientHold]) -> str:
    """Return the lines below the table, which list what is waiting for somebody to act."""
    rows, mailboxes = board.rows, board.mailboxes

    def waiting(state: str) -> list[str]:
        found = [row for row in rows if row.task.state == state and not row.waits_for]
        return [f"{row.task.name} ({brief(row.in_state_s)})" for row in found]

    lists = {
        "Waiting for review": waiting(TaskState.IN_REVIEW),
        "Ready to merge": waiting(TaskState.APPROVED),
        "Failed": waiting(TaskState.FAILED),
        "Held by a task that has ended": [
            f"{row.task.name} by {wait.text}"
            for row in rows
            for wait in row.waits_for
            if wait.failed
        ],
        "Asked to pause": board.paused,
        "Clients on hold": [each.text for each in holds],
        "Stale": [_stale(row) for row in rows if row.stale],
        "Unacked messages": [
            f"{box.agent} {_unacked(box.unacked, box.oldest_unacked_s)}"
            + ("" if box.known else " [never seen]")
            for box in mailboxes
            if box.unacked
        ],
        "Dead letters": [
            f"{box.agent} {box.dead_letters}" for box in mailboxes if box.dead_letters
        ],
    }
    return "\n".join(
        inline(f"{title}: {some_of(items, 20)}") for title, items in lists.items() if items
    )


def merge_queue_section(queue: MergeQueue) -> str:
    """Return the section on the merge queue, or "" if the queue is empty."""
    from agentbus.tasks.views import merge_queue_text

    lines = merge_queue_text.lines(queue)
    texts = [f"  {each.label:<12} {inline(each.text)}" for each in lines]
    return "\n".join(["Merge queue:", *texts]) if texts else ""


def _next_step(row: TaskStatus) -> str:
    from agentbus.tasks.views import merge_queue_text

    if row.merge_queue:
        return merge_queue_text.next_step(row.merge_queue)
    return states.NEXT_STEP[row.task.state].format(task=row.task.name)


def _used(detail: TaskDetail) -> str | None:
    parts = ["review " * bool(e.review) + e.usage.text for e in detail.usage_by_attempt]
    if len(parts) > 1:
        return f"{detail.usage.text} (by attempt: {'; '.join(parts)})"
    return parts[0] if parts else None


def _now(row: TaskStatus) -> str | None:
    """Say what a task is doing or waiting for at the moment, if anything is known."""
    if row.requested != row.reached and (row.requested or row.reached == "paused"):
        return f"asked to be {row.requested or 'running'}; is {row.reached or 'not supervised'}"
    if row.unattended:
        return f"unattended; `run {row.task.name}` resumes it"
    if row.waits_for:
        return f"waits for {', '.join(each.text for each in row.waits_for)}"
    return row.requested or row.task.note


def _liveness(row: TaskStatus) -> str | None:
    if row.task.state == TaskState.APPROVED:  # Its worker is at another task by now, or has left.
        return None
    if row.beat is None:
        return None if row.task.state in (TaskState.QUEUED, *states.ENDED) else "no heartbeat yet"
    blocked = ", blocked" if row.beat.status == "blocked" else ""
    return f"{row.beat.liveness} {brief(row.beat.age_s)}{blocked}"


def _unacked(count: int, oldest_s: float | None) -> str | None:
    return f"{count} for {brief(oldest_s or 0)}" if count else None


def _stale(row: TaskStatus) -> str:
    free = row.lease is None or row.lease.expired
    return row.task.name + (" (can be taken over)" if free else "")
