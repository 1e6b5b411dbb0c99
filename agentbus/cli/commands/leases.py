"""Define the commands for heartbeats and leases."""

from __future__ import annotations

from agentbus.bus.leases import Lease
from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, integer, number, option
from agentbus.clock import iso, positive_seconds

_KEY = argument("KEY", "Any name for the thing that the lease protects.")
TOKEN = option("--token", "N", "Refuse unless this is the current token.", parse=integer)


def heartbeat(
    call: Call,
    *,
    status: str | None = option("--status", "STATUS", "`idle`, `working` or `blocked`."),
    task: str | None = option("--task", "TASK", "The task that you are working on."),
    progress: float | None = option(
        "--progress", "P", "How far you have come, from 0 to 1.", parse=number
    ),
    watch_pid: int | None = option(
        "--watch-pid", "PID", "Keep sending heartbeats until this process ends.", parse=integer
    ),
    every: float = option(
        "--every", "DUR", "The interval, with --watch-pid.", default="10s", parse=positive_seconds
    ),
) -> None:
    """Report that you are alive, and renew the leases on your tasks.

    An option that you leave out keeps its last value. A worker's first heartbeat starts its task.

    $ agentbus heartbeat --status working --progress 0.4
    $ agentbus heartbeat --watch-pid $$ &
    """
    if watch_pid is not None:
        with until_stopped():
            call.bus.watch_process(watch_pid, status, task, progress, every=every)
        return
    beat = call.bus.heartbeat(status, task, progress).last
    on = f" on {beat.task}" if beat.task else ""
    done = "" if beat.progress is None else f", {beat.progress:.0%}"
    call.result(beat.to_dict(), f"{beat.agent} is {beat.status}{on}{done}")


def claim(
    call: Call,
    *,
    key: str = _KEY,
    lease: float = option(
        "--lease", "DUR", "How long the lease lasts.", default="60s", parse=positive_seconds
    ),
) -> None:
    """Take a lease on a key, and print its fencing token.

    It exits 3 while any agent holds the key, even you. When a lease expires, its holder can still
    renew it until another agent takes the key.

    $ agentbus claim deploy --lease 5m
    """
    _print_held(call, call.bus.claim(key, lease).lease)


def renew(
    call: Call,
    *,
    key: str = _KEY,
    token: int | None = TOKEN,
    lease: float | None = option(
        "--lease",
        "DUR",
        "How long it lasts from now. By default, as long as before.",
        parse=positive_seconds,
    ),
) -> None:
    """Extend your lease on a key, or exit 3 if you have lost it.

    $ agentbus renew deploy --token 7
    """
    _print_held(call, call.bus.renew(key, token, lease))


def release(call: Call, *, key: str = _KEY, token: int | None = TOKEN) -> None:
    """Give up your lease on a key.

    $ agentbus release deploy --token 7
    """
    lease = call.bus.release(key, token)
    call.result({**lease.to_dict(), "released": True}, f"{lease.holder} has released {key}")


def _print_held(call: Call, lease: Lease) -> None:
    text = (
        f"{lease.holder} holds {lease.key} until {iso(lease.lease_until_ms)}, token {lease.token}"
    )
    call.result(lease.to_dict(), text)
