"""Run `outbox drill`, which rehearses a whole outage in a scratch folder."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx

from agentbus.errors import AgentBusError
from agentbus.relay.local_servers import LocalServers

_TIMEOUT_SECONDS = 30
_EXPECTED = {"records": 1, "applied": 1, "conflicts": 1}


def drill(say: Callable[[str], None]) -> dict[str, Any]:
    """Run the drill, narrate it through `say`, and return its counts. Raise if they are wrong."""
    with (
        tempfile.TemporaryDirectory(prefix="agentbus-drill-") as folder,
        LocalServers(Path(folder)) as servers,
        httpx.Client(trust_env=False, timeout=_TIMEOUT_SECONDS) as http,
    ):
        found = _simulate_outage(servers, http, say)
    if found != _EXPECTED:
        raise AgentBusError(
            f"the drill failed: it found {found}, not {_EXPECTED}",
            "Do not rely on the relay on this machine, and report this.",
            code="drill_failed",
        )
    return {"ok": True, **found}


def _simulate_outage(
    servers: LocalServers, http: httpx.Client, say: Callable[[str], None]
) -> dict[str, int]:
    """Write through the relay during an outage, restart both servers, and count the results."""
    hub, relay = servers.hub.url, servers.relay.url
    servers.hub.start()
    servers.relay.start()
    say(f"A practice hub runs at {hub}, behind a relay at {relay}.")
    read = {name: http.get(f"{relay}/tasks/{name}").json() for name in ("docs", "login")}

    servers.hub.kill()
    say("The practice hub stops. An agent goes on writing:")
    event = {"summary": "Drill", "event_type": "note", "author": "drill"}
    writes = [("POST", "/progress/", event)] + [
        ("PATCH", f"/tasks/{name}", {"status": "done", "expected_updated_at": task["updated_at"]})
        for name, task in read.items()
    ]
    receipts = []
    for method, path, body in writes:
        answer = http.request(method, relay + path, json=body)
        receipts.append(answer.json()["outbox_id"])
        say(f"  {method} {path}: {answer.status_code}, queued as {receipts[-1]}")

    servers.relay.kill()
    servers.hub.start()
    http.patch(f"{hub}/tasks/login", json={"status": "cancel"})
    servers.relay.start()
    say("The relay is killed. Someone else cancels the task `login`. Both servers restart:")
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while http.get(f"{relay}/edge/status").json()["pending"] and time.monotonic() < deadline:
        time.sleep(0.05)
    outcomes = [http.get(f"{relay}/edge/outbox/{id}").json() for id in receipts]
    for each in outcomes:
        why = f" ({each['last_error']})" if each["last_error"] else ""
        say(f"  {each['method']} {each['path']}: {each['status']}{why}")
    events = http.get(f"{hub}/progress/").json()
    return {
        "records": sum(each["summary"] == event["summary"] for each in events),
        "applied": sum(http.get(f"{hub}/tasks/{name}").json()["status"] == "done" for name in read),
        "conflicts": sum(each["status"] == "conflict" for each in outcomes),
    }
