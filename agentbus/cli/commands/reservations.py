"""Define the commands for file reservations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from agentbus.cli import render
from agentbus.cli.call import Call
from agentbus.cli.spec import arguments, flag, option
from agentbus.clock import brief, positive_seconds
from agentbus.errors import NotFoundError

if TYPE_CHECKING:
    from agentbus.tasks.reservations import Reservation


def reserve(
    call: Call,
    *,
    patterns: list[str] = arguments(
        "PATTERN...", "A path, a folder, or a quoted pattern with `*`, `?` or `**`."
    ),
    shared: bool = flag("--shared", "Allow overlaps with other shared reservations."),
    lease: float = option(
        "--lease",
        "DUR",
        "How long it lasts. Each heartbeat renews it.",
        default="30m",
        parse=positive_seconds,
    ),
) -> None:
    """Reserve files in every worktree, until your task ends.

    If a pattern overlaps another agent's reservation, the command names that agent and exits 3.

    $ agentbus reserve 'src/auth/**' docs/auth.md
    """
    _print(call, call.bus.reserve(*patterns, shared=shared, lease=lease), "")


def unreserve(
    call: Call,
    *,
    patterns: list[str] = arguments("PATTERN...", "By default, all of yours.", required=False),
) -> None:
    """Give up reservations.

    $ agentbus unreserve 'src/auth/**'
    """
    for each in call.bus.unreserve(*patterns):
        call.result(each.to_dict(), f"{each.holder} has released {each.pattern}")


def reservations(call: Call) -> None:
    """List the reservations of all agents.

    $ agentbus reservations
    """
    _print(call, call.bus.reservations(), "Nothing is reserved.")


def guard(call: Call) -> None:
    """Exit 3 if another agent has reserved a staged file.

    `agentbus setup git` makes git run this before each commit. `git commit --no-verify` skips it.

    $ agentbus guard
    """
    from agentbus.system.git import Git

    try:
        bus = call.bus
    except NotFoundError:
        return
    if bus.reservations():
        bus.require_unreserved(Git(".").staged())


def _print(call: Call, found: Iterable[Reservation], if_empty: str) -> None:
    render.listing(
        call,
        found,
        ("PATTERN", "HOLDER", "MODE", "TASK", "LEASE"),
        lambda each: (
            *(each.pattern, each.holder, "shared" if each.shared else "exclusive", each.task),
            f"{brief(each.remaining_s)} left" if each.remaining_s > 0 else "expired",
        ),
        if_empty,
    )
