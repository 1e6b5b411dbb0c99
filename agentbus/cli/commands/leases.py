from __future__ import annotations

from agentbus.bus.leases import Lease
from agentbus.cli.call import Call, until_stopped
from agentbus.cli.spec import argument, integer, number, option
from agentbus.clock import iso, positive_seconds

_KEY = argument("KEY", "Any name for what is claimed.")
TOKEN = option("--token", "N", "Refuse unless this is the current token.", parse=integer)


def heartbeat(
    call: Call,
    *,
    status: str | None = option("--status", "STATUS", "`idle`, `working` or `blocked`."),
    task: str | None = option("--task", "TASK", "What I am working on."),
    progress: float | None = option("--progress", "P", "From 0 to 1.", parse=number),
    watch_pid: int | None = option(
        "--watch-pid", "PID", "Go on beating until this process ends.", parse=integer
    ),
    every: float = option(
        "--every", "DUR", "The interval, with --watch-pid.", default="10s", parse=positive_seconds
    ),
) -> None:
    """Say that I am alive, and renew the leases on my tasks.

    What is left out stays as it was. A worker's first beat starts its task.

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
    lease: float = option("--lease", "DUR", "For how long.", default="60s", parse=positive_seconds),
) -> None:
    """Take a lease on a key, and print its fencing token.

    It exits 3 while anyone holds the key, under my own name too. An expired lease is lost only
    once someone else takes it.

    $ agentbus claim deploy --lease 5m
    """
    _print_held(call, call.bus.claim(key, lease).lease)


def renew(
    call: Call,
    *,
    key: str = _KEY,
    token: int | None = TOKEN,
    lease: float | None = option(
        "--lease", "DUR", "For how long from now; by default as before.", parse=positive_seconds
    ),
) -> None:
    """Extend my lease. Exits 3 if it was lost.

    $ agentbus renew deploy --token 7
    """
    _print_held(call, call.bus.renew(key, token, lease))


def release(call: Call, *, key: str = _KEY, token: int | None = TOKEN) -> None:
    """Give up my lease.

    $ agentbus release deploy --token 7
    """
    lease = call.bus.release(key, token)
    call.result({**lease.to_dict(), "released": True}, f"{lease.holder} has released {key}")


def _print_held(call: Call, lease: Lease) -> None:
    text = (
        f"{lease.holder} holds {lease.key} until {iso(lease.lease_until_ms)}, token {lease.token}"
    )
    call.result(lease.to_dict(), text)
