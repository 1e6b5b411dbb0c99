"""What a user can see of a stored bus, in a form that does not depend on when or where."""

import hashlib
import json
import shutil
from pathlib import Path

from agentbus import Outbox
from tests.support import PROJECT, FakeClock

HERE = Path(__file__).parent
HOST = "example"
SCHEMA = "released_bus"


def checksums():
    files = sorted(PROJECT.glob("schema/*/*.sql"))
    return {
        str(path.relative_to(PROJECT)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in files
    }


def observe(site, fixture, now_ms):
    """`site` gets a copy of the fixture's folder."""
    shutil.copytree(fixture / "state", site.folder)
    site.clock = FakeClock()
    site.clock.ms = now_ms
    bus = site.open("orchestrator")
    outbox = site.enter_context(Outbox.open(site.folder, clock=site.clock))
    lists = {
        "log": bus.log(limit=0),
        "inbox": site.open("reader").poll(0),
        "archived": (hit.message for hit in bus.search("ancient")),
        "tasks": bus.status(),
        "claims": bus.claims(),
        "agents": bus.agents(),
        "dead letters": bus.dead_letters(),
        "reservations": bus.reservations(),
        "turns": (bus.turn(each.id) for each in bus.turns()),
        "envelopes": outbox.list(),
    }
    seen = {name: [each.to_dict() for each in items] for name, items in lists.items()}
    seen["paused"] = bus.paused()
    seen["step"] = site.open("worker-open").step("count", lambda: "run again", task="open")
    return json.loads(json.dumps(seen).replace(str(site.folder), "FOLDER"))
