"""Define the commands that show tasks, agents, leases and the log."""

from __future__ import annotations

from itertools import chain, islice
from typing import TYPE_CHECKING

from agentbus.cli import board, render, status_watch
from agentbus.cli.call import Call, until_stopped
from agentbus.cli.commands.tasks import TASK
from agentbus.cli.spec import flag, integer, option
from agentbus.clock import brief
from agentbus.errors import some_of
from agentbus.store.base import T

if TYPE_CHECKING:
    from agentbus.tasks.queue.client_holds import ClientHold
    from agentbus.tasks.views.merge_queue import MergeQueue
    from agentbus.tasks.views.status import Board, TaskStatus

_LIMIT = option("--limit", "N", "Show at most N. 0 shows all.", default="0", parse=integer)
_OFFSET = option("--offset", "N", "Skip this many.", default="0", parse=integer)
TYPE = option("--type", "TYPE", "Only messages of this type.")
SENDER = option("--from", "AGENT", "Only messages from this agent.")
TO = option("--to", "AGENT", "Only messages to this agent.")
CORRELATION = option("--correlation", "ID", "Only this thread or task.")
SINCE = option("--since", "WHEN", "Start this long ago, such as `10m`, or at an ISO 8601 time.")


def status(
    call: Call,
    *,
    state: str | None = option("--state", "STATE", "Only tasks in this state."),
    stale: bool = flag("--stale", "Only tasks that wait on a silent worker."),
    worker: str | None = option("--worker", "NAME", "Only this worker's tasks."),
    key: str | None = option("--key", "KEY", "Only tasks with this key."),
    limit: int = _LIMIT,
    offset: int = _OFFSET,
    watch: bool = flag("--watch", "Show it again whenever it changes."),
) -> None:
    """Show the tasks, their workers, the merge queue, and what is waiting for somebody to act.

    With a filter, a limit or `--json`, it lists every matching task, oldest first. With `--json`,
    `--watch` then prints a line for each task that changes, even if the task no longer matches.

    $ agentbus status
    $ agentbus status --state in_review --limit 20 --json
    """
    bus = call.bus
    listed = call.as_json or stale or limit or offset or (state, worker, key) != (None,) * 3

    def read_list() -> list[TaskStatus]:
        page = {"limit": limit and limit + 1, "offset": offset}
        return bus.status(state, stale=stale, worker=worker, key=key, **page)

    def print_list(rows: list[TaskStatus]) -> None:
        _print_list(call, _page(call, rows, limit, offset))

    def read_board() -> tuple[Board, MergeQueue, list[ClientHold]]:
        from agentbus.tasks.views.status import board_with_queue

        return *board_with_queue(bus.session), bus.client_holds()

    if not watch:
        if listed:
            print_list(read_list())
        else:
            _print_board(call, *read_board())
        for overlap in bus.overlaps():
            call.warn(f"{' and '.join(overlap.tasks)} each change {some_of(overlap.files)}.")
        return
    with until_stopped(), bus.persisting():
        if call.as_json:
            status_watch.changed_tasks(call, lambda: read_list()[: limit or None])
        elif listed:
            status_watch.task_list(call, read_list, print_list)
        else:
            status_watch.whole_board(call, read_board, lambda seen: _print_board(call, *seen))


def _page(call: Call, found: list[T], limit: int, offset: int) -> list[T]:
    """Return one page, and print a note if more follow. `found` has one extra item if they do."""
    if 0 < limit < len(found):
        call.note(f"more follow these {limit}. Go on with --offset {offset + limit}.")
    return found[: limit or None]


def _print_list(call: Call, rows: list[TaskStatus]) -> None:
    if call.as_json:
        for row in rows:
            call.json(row.to_dict())
    else:
        call.text(board.task_table(rows) if rows else "No task matches.")


def _print_board(call: Call, seen: Board, queue: MergeQueue, holds: list[ClientHold]) -> None:
    rows, counts = seen.rows, seen.counts
    tasks = board.task_table(rows) if rows else "No tasks yet. `agentbus spawn` or `add` makes one."
    sections = filter(None, [tasks, board.merge_queue_section(queue)])
    call.text("\n\n".join([*sections, board.attention(seen, holds)]))
    if len(rows) < sum(counts.values()):
        call.note(f"in all there are {render.tally(counts)}. --state lists the rest.")


def show(call: Call, *, task: str | None = TASK) -> None:
    """Show one task, with its history.

    $ agentbus show auth
    """
    detail = call.bus.show(task)
    call.result(detail.to_dict(), board.detail_text(detail))


def agents(
    call: Call,
    *,
    liveness: str | None = option("--liveness", "WORD", "Only `ok`, `warn`, `stale` or `dead`."),
    status: str | None = option("--status", "STATUS", "Only `idle`, `working` or `blocked`."),
    host: str | None = option(
        "--host", "NAME", "Only agents whose last heartbeat came from this host."
    ),
    limit: int = _LIMIT,
    offset: int = _OFFSET,
) -> None:
    """List the agents that send heartbeats, with their liveness and unacked messages.

    Liveness is OK at first. It becomes WARN after 30 s without a heartbeat, STALE after 100 s, and
    DEAD after 5 min.

    $ agentbus agents
    """
    found = call.bus.agents(
        liveness=liveness, status=status, host=host, limit=limit and limit + 1, offset=offset
    )
    render.listing(
        call,
        _page(call, found, limit, offset),
        ("AGENT", "LIVENESS", "HEARTBEAT", "STATUS", "TASK", "PROGRESS", "UNACKED", "HOST"),
        lambda each: (
            each.agent,
            each.liveness,
            f"{brief(each.age_s)} ago",
            each.status,
            each.task,
            render.percent(each.progress),
            each.unacked,
            each.host,
        ),
        "No matching agent has sent a heartbeat. `agentbus heartbeat` sends one.",
    )


def claims(call: Call) -> None:
    """List the leases, on keys and on tasks.

    $ agentbus claims
    """
    render.listing(
        call,
        call.bus.claims(),
        ("KEY", "HOLDER", "TOKEN", "LEASE"),
        lambda each: (
            each.key,
            each.holder,
            each.token,
            f"expired {brief(-each.remaining_s)} ago"
            if each.expired
            else f"{brief(each.remaining_s)} left",
        ),
        "There are no leases.",
    )


def log(
    call: Call,
    *,
    type: str | None = TYPE,
    sender: str | None = SENDER,
    to: str | None = TO,
    correlation: str | None = CORRELATION,
    since: str | None = SINCE,
    limit: int = option(
        "--limit", "N", "Show the last N. 0 shows all.", default="100", parse=integer
    ),
) -> None:
    """Print the messages of all agents, oldest first. Nothing is acked.

    $ agentbus log --correlation auth
    $ agentbus log --type task_done --since 2h --limit 0
    """
    found = call.bus.log(
        type=type,
        sender=sender,
        to=to,
        correlation_id=correlation,
        since=since,
        limit=limit and limit + 1,  # One extra message shows whether the list is cut.
    )
    head = list(islice(found, limit + 1))
    cut = 0 < limit < len(head)
    render.messages(call, chain(head[cut:], found))
    if cut:
        call.note(f"these are the last {limit}, and more came before. --limit 0 shows all.")


def tail(
    call: Call,
    *,
    type: str | None = TYPE,
    sender: str | None = SENDER,
    to: str | None = TO,
    correlation: str | None = CORRELATION,
    since: str | None = SINCE,
    limit: int | None = option(
        "--limit",
        "N",
        "Begin with the last N, or all for 0. By default 10, or all with --since.",
        parse=integer,
    ),
) -> None:
    """Print the last messages, and then each new message until you stop the command.

    $ agentbus tail --type state_change
    """
    if limit is None:
        limit = 10 if since is None else 0
    with until_stopped():
        found = call.bus.log(
            type=type,
            sender=sender,
            to=to,
            correlation_id=correlation,
            since=since,
            limit=limit,
            follow=True,
        )
        render.messages(call, found)
