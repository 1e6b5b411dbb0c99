import json
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from agentbus import Bus, Outbox, RefusedError
from agentbus.bus import sending
from tests.support import eventually, finish

sqlite_only = pytest.mark.engine("sqlite")
DAY = 86400


def live(site):
    return [id for (id,) in site.sql("SELECT id FROM messages ORDER BY seq")]


def test_it_keeps_what_is_needed_and_says_for_whom(site, clock):
    bus, reader, gone = site.open(), site.open("reader"), site.open("gone")
    gone.poll()
    bus.send_many([{"id": "read", "to": "reader"}, {"id": "to all"}])
    reader.ack(2)
    bus.send(id="unread", to="reader")
    bus.add("open")
    bus.submit_turn("p", id="pending")
    bus.submit_turn("p", id="ends late")
    clock.advance(31 * DAY)
    bus.mark_turn("ends late", "interrupted", "why")
    before = live(site)
    plan = bus.prune(dry_run=True)
    assert (plan.archived, live(site)) == (1, before)
    holders = {"gone", "reader", "open", "pending", "ends late"}
    assert {name for _, name in plan.held_by} == holders
    site.run("agents", "forget", "gone")
    assert bus.prune().archived == 2
    assert live(site) == before[2:]
    site.assert_export_equals_table()
    assert [each.id for each in reader.poll()] == ["unread"]
    clock.advance(31 * DAY)
    assert bus.prune().archived == 2
    assert [each.kind for each in bus.recover()] == ["pending_turn"]
    assert bus.snapshot().messages == len(before)


@sqlite_only
def test_it_keeps_envelopes_dead_letters_and_what_is_not_exported(site):
    bus = site.open("a")
    with Outbox.open(site.folder) as outbox:
        outbox.enqueue("POST", "/progress/", {})
    bus.send(to="a")
    bus.listen(lambda message: 1 / 0, max_attempts=1, idle=0)
    bus.export()
    site.export.unlink()
    site.export.mkdir()
    bus.ack(bus.send(to="a").seq)
    site.clock.advance(60)
    assert {kind for kind, _ in bus.prune(0).held_by} == {"envelope", "dead letter", "export"}
    assert len(live(site)) == 3


@sqlite_only
def test_it_returns_the_space_and_the_bus_goes_on(site):
    bus = site.open()
    last = bus.send_many([{"text": "x" * 500}] * 5000)[-1].seq
    bus.ack(last)
    bus.prune(0)
    assert (site.folder / "bus.db").stat().st_size < 500_000 and site.exported() == []
    assert site.json("send", "next").one["seq"] == last + 1
    site.assert_export_equals_table()


def test_blobs_are_collected_but_not_from_under_a_sender(site, clock):
    bus = site.open()
    archived = bus.send("note", "x" * 5000)
    bus.ack(archived.seq)
    stray, mentioned = bus.put_blob(b"stray"), bus.put_blob(b"mentioned")
    bus.send("note", {"log": mentioned})
    assert bus.prune(0).blobs == 1
    session = bus.session
    slow = sending.in_blob(session.store, sending.draft("slow", "note", "written, not yet named"))
    clock.advance(2 * DAY)
    assert bus.prune(DAY).blobs == 2 and not session.store.has_blob(stray)
    sending.publish(session, [slow])
    assert bus.poll()[-1].payload == slow.payload and bus.get_blob(mentioned)
    assert bus.thread(archived.id)[0].payload == archived.payload


def test_a_worker_applies_the_retention(site):
    site.run("send", "old", "--to", "orchestrator", "--id", "old")
    site.run("ack", "1")
    site.start("work", "--", "true", env={"AGENTBUS_RETENTION": "1ms"})
    eventually(lambda: "old" not in live(site))


def test_a_full_inbox_refuses_a_send_or_makes_it_wait(site):
    site.configure("max_backlog = 2")
    bus, slow = site.open(), site.open("slow")
    first = bus.send(to="slow", id="first")
    with pytest.raises(RefusedError):
        bus.send_many([{"to": "slow"}] * 2)
    bus.send(to="slow")
    assert site.json("send", "x", "--to", "slow", code=3).error["code"] == "backlog_full"
    assert bus.send(to="slow", id="first") == first
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(bus.send, to="slow", wait=60)
        slow.ack(first.seq)
        assert waiting.result().to == "slow" and slow.unacked() == 2


WRITER = """
import itertools, sys, time
from agentbus import Bus

with Bus.open(agent=sys.argv[1]) as bus:
    for n in itertools.count():
        sent = bus.send("note", [n] * (3000 if n % 7 == 0 else 1), to=bus.agent)
        print(sent.id, n, flush=True)
        bus.ack(sent.seq)
        time.sleep(0.03)
"""
UPKEEP = """
import itertools, os, sys
from agentbus import Bus

with Bus.open() as bus:
    for n in itertools.count():
        print(flush=True)
        bus.prune(0) if sys.argv[1] == "prune" else bus.backup(f"backups/{os.getpid()}-{n}")
"""


@sqlite_only
def test_prune_and_backup_killed_beside_live_writers_lose_nothing(site, tmp_path):
    chance, writers = random.Random(7), []
    for name in range(8):
        with open(tmp_path / f"told-{name}", "w") as told:
            writers.append(site.python(WRITER, f"w{name}", stdout=told))
    eventually(lambda: len(live(site)) > 200 + len(writers))
    for job, whole_rounds in [("prune", 0), ("prune", 1), ("backup", 0)] * 5:
        victim = site.fork("-c", UPKEEP, job)
        for _ in range(1 + whole_rounds):
            victim.stdout.readline()
        time.sleep(chance.random() / 4)  # to fall at any point of it
        victim.kill()
        assert finish(victim)[::2] == (-9, "")
    for writer in writers:
        writer.kill()
        assert writer.wait() == -9
    told = [
        line.split() for path in tmp_path.glob("told-*") for line in path.read_text().splitlines()
    ]
    site.run("backup", "backups/last")
    site.run("export", "--to", "all.jsonl", "--inline")
    kept = {each["id"]: each["payload"] for each in map(json.loads, open("all.jsonl"))}  # noqa: SIM115
    assert len(told) > 200 and len(live(site)) < len(told)
    assert all(kept[id][0] == int(n) for id, n in told)
    whole = [each for each in (site.root / "backups").iterdir() if each.suffix != ".partial"]
    for number, backup in enumerate(whole[:4]):
        Bus.restore(backup, tmp_path / f"restored-{number}")
        assert {each.status for each in Bus.doctor(tmp_path / f"restored-{number}")} <= {"notice"}
    site.run("prune", "--older-than", "0")
    site.assert_export_equals_table()


def test_a_failure_that_was_acked_by_hand_holds_nothing_back(site, clock, monkeypatch):
    bus = site.open()
    sent = bus.send(to="orchestrator")
    monkeypatch.setattr(clock, "sleep", sys.exit)
    with pytest.raises(SystemExit):
        bus.listen(lambda _: 1 / 0)
    bus.ack(sent.seq)
    clock.advance(DAY)
    assert bus.prune(60).archived == 1
