"""Store a bus of the current format, for later releases to open: `python -m tests.released`."""

import json
import os
import re
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx

from agentbus import Bus, Clock, Outbox
from agentbus.relay.local_servers import Server
from agentbus.store import migrations
from scripts import postgres
from tests.released.observing import HERE, HOST, SCHEMA, checksums, observe
from tests.support import Site, eventually, isolate_environment


def talk(site):
    bus, reader = site.open("orchestrator"), site.open("reader")
    reader.ack(bus.send("note", {"text": "ancient", "pad": "x" * 5000}, to="reader").seq)
    bus.prune(0)
    foreign = {"seq": 4096, "id": "foreign", "ts": "2026-01-01T00:00:00.000Z", "from": "clone"}
    segment = site.folder / "history" / "20260101T000000Z-000004096-000000000000.jsonl"
    segment.parent.mkdir(exist_ok=True)
    segment.write_text(json.dumps(foreign | {"type": "note", "payload": "ancient too"}) + "\n")
    bus.import_history()
    bus.send("note", "poison", to="reader")
    reader.listen(lambda _: 1 / 0, max_attempts=1, idle=0)
    first = bus.send("note", {"text": "Grüße\n", "large": 2**70}, id="chosen")
    reader.reply(first.id, "Hello")
    bus.send("report", ["y" * 5000], to="reader")
    reader.unacked()  # which tallies the backlog
    reader.claim("deploy", lease="1h")
    bus.submit_turn("A private prompt", id="turn-1")


def work(site):
    bus = site.open("orchestrator")
    site.approved("merged")
    bus.merge("merged")
    site.submitted("reviewed")
    bus.spawn("open", "Still at work")
    worker = site.open("worker-open")
    worker.start("open")
    worker.heartbeat("working", "open", 0.5)
    worker.step("count", lambda: 42, task="open")
    worker.reserve("src/**")
    bus.add("queued", "Waits", after=["open"], key="schema", priority=3)
    bus.pause("queued")
    bus.spawn("orphan", worktree=False)
    supervisor = site.start("run", "orphan", "--", "sh", "-c", "echo started; sleep 60")
    eventually(lambda: "started" in "".join(bus.logs("orphan")))
    supervisor.kill()


def write_to_the_hub(site):
    outbox = site.enter_context(Outbox.open(site.folder, "author"))
    with ExitStack() as stack:
        hub = Server(stack, ["agentbus.relay.practice_hub", str(site.root.parent)], os.environ)
        hub.start()
        outbox.enqueue("PATCH", "/tasks/1", {"status": "done", "expected_status": "blocked"})
        outbox.replay(hub.url)
        relay = Server(stack, ["agentbus", "relay", "--upstream", hub.url, "--port"], os.environ)
        relay.start()
        httpx.post(f"{relay.url}/progress/", json={"summary": "Landed"}, trust_env=False)
        httpx.get(f"{relay.url}/state/summary", trust_env=False)
        eventually(lambda: site.sql("SELECT 1 FROM bus_relays"))
    outbox.enqueue("POST", "/progress/", {"summary": "Unsent"})


def store_sqlite(scratch, fixture):
    with Site(scratch / "project", Clock()) as site:
        os.chdir(site.root)
        site.init_repository()
        for part in (talk, work, write_to_the_hub):
            part(site)
        site.open().snapshot()
    # Only a bus on PostgreSQL fills this one.
    site.sql("INSERT INTO bus_exports VALUES (?, ?, 1, 1)", HOST, str(site.folder))
    left_out = shutil.ignore_patterns(".gitignore", "run", "worktrees", "workers", "logs")
    shutil.copytree(site.folder, fixture / "state", ignore=left_out)


def store_postgres(scratch, fixture, server):
    Bus.migrate(server.uri, scratch / "project" / ".worker-state")
    Bus.open(scratch / "project" / ".worker-state").close()
    arguments = ("--inserts", "--no-owner", "--no-privileges", "-n", SCHEMA, server.uri)
    dump = server.run("pg_dump", *arguments)
    # Comments, and what only psql or this version of the server would understand.
    (fixture / "postgres.sql").write_text(re.sub(r"(?m)^(--|\\|SET |$).*\n", "", dump))


def main():
    fixture = HERE / f"format-{migrations.latest()}"
    if fixture.exists():
        sys.exit(f"{fixture.name} is stored already, and a released fixture is never replaced")
    isolate_environment()
    os.environ |= {"AGENTBUS_HOST": HOST, "AGENTBUS_DB_SCHEMA": SCHEMA}
    with tempfile.TemporaryDirectory() as folder, postgres.running() as server:
        scratch = Path(folder).resolve()
        store_sqlite(scratch, fixture)
        expected = {"now_ms": Clock().now_ms(), "migrations": checksums()}
        with Site(scratch / "sqlite", None) as site:
            expected["sqlite"] = observe(site, fixture, expected["now_ms"])
        os.environ["AGENTBUS_DB_URI"] = server.uri
        store_postgres(scratch, fixture, server)
        with Site(scratch / "postgres", None) as site:
            expected["postgres"] = observe(site, fixture, expected["now_ms"])
    (fixture / "expected.json").write_text(json.dumps(expected) + "\n")


main()
