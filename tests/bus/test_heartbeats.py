import sqlite3
from contextlib import closing

import pytest

from agentbus.store import sqlite
from tests.support import PATIENCE, eventually


def last_beat(site):
    return site.sql("SELECT ts_ms FROM heartbeats")[0][0]


@pytest.mark.parametrize(
    ("silence", "liveness"),
    [(-600, "OK"), (29.9, "OK"), (30, "WARN"), (99.9, "WARN"), (100, "STALE"), (300, "DEAD")],
)
def test_liveness_goes_by_the_age_of_the_last_beat(site, clock, silence, liveness):
    bus = site.open("a")
    bus.heartbeat()
    clock.advance(silence)
    assert [(each.liveness, each.age_s) for each in bus.agents()] == [(liveness, max(0, silence))]


def test_a_bare_beat_keeps_what_was_said_before(site):
    site.run("heartbeat", "--as", "a", "--status", "working", "--task", "t", "--progress", "0.4")
    site.run("heartbeat", "--as", "a")
    site.open().send(to="a")
    wanted = {"agent": "a", "status": "working", "task": "t", "progress": 0.4, "unacked": 1}
    assert wanted.items() <= site.json("agents").one.items()


@pytest.mark.parametrize("bad", ["--status=busy", "--progress=1.1", "--progress=nan"])
def test_a_bad_report_is_refused(site, bad):
    site.run("heartbeat", bad, code=2)


def test_the_thread_beats_while_its_owner_is_blocked(site, clock):
    watcher = (
        "import sys, time\nfrom agentbus import Bus\nbus = Bus.open()\n"
        "while bus.agents()[0].age_s: time.sleep(0.01)"
    )
    with site.open("a").heartbeat(every="10ms"):
        clock.ms -= 3_600_000
        eventually(lambda: last_beat(site) == clock.ms)
        clock.advance(7200)
        assert site.python(watcher).wait() == 0


def test_an_update_and_a_stop_do_not_wait_for_the_next_beat(site):
    bus = site.open("a")
    with bus.heartbeat(every="1d") as heartbeat:
        heartbeat.update("blocked")
        eventually(lambda: bus.agents()[0].status == "blocked")
        heartbeat.update(progress=1)
    assert bus.agents()[0].progress == 1


def test_the_thread_renews_leases_and_reports_a_lost_one(site, clock):
    bus, told = site.open("a"), []
    bus.claim("kept")
    bus.claim("lost")
    with bus.heartbeat(every="10ms", on_lost=told.append) as heartbeat:
        site.sql("UPDATE task_claims SET claimed_by = 'thief' WHERE task_id = 'lost'")
        assert heartbeat.lost.wait(PATIENCE)
        clock.advance(3600)
        eventually(lambda: [lease.expired for lease in bus.claims()] == [False, True])
    assert told == ["lost"]


@pytest.mark.engine("sqlite")
def test_the_thread_survives_a_busy_database(site, clock, monkeypatch):
    monkeypatch.setattr(sqlite, "BUSY_SECONDS", 0.05)
    with site.open("a").heartbeat(every="10ms") as heartbeat:
        with closing(sqlite3.connect(site.folder / "bus.db", timeout=PATIENCE)) as blocker:
            blocker.execute("BEGIN IMMEDIATE")
            eventually(lambda: site.warnings)
            clock.advance(5)
        heartbeat.nudge()
        eventually(lambda: last_beat(site) == clock.ms)
    assert len(site.warnings) == 1


def test_watch_pid_beats_until_that_process_ends(site):
    watched = site.launch(["cat"])
    watcher = site.start("heartbeat", "--as", "a", "--watch-pid", watched.pid, "--every", "10ms")
    eventually(site.open().agents)
    first = last_beat(site)
    eventually(lambda: last_beat(site) > first)
    watched.kill()
    watched.wait()
    assert watcher.wait(PATIENCE) == 0
    assert [line["type"] for line in site.exported()] == ["agent_started", "agent_stopped"]
    site.run("heartbeat", "--watch-pid", watched.pid, code=7)
