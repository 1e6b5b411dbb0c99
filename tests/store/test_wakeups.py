import os
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from agentbus.store import wakeups
from tests.support import PATIENCE, eventually, finish


def pipes(site):
    return list((site.folder / "run" / "wake").glob("*/[0-9]*"))


def waiters(site):
    if "AGENTBUS_DB_URI" not in os.environ:
        return pipes(site)
    return site.sql("SELECT pid FROM pg_stat_activity WHERE starts_with(query, 'LISTEN agentbus')")


@pytest.mark.parametrize("to", [["--to", "a"], []], ids=["direct", "broadcast"])
def test_the_writer_wakes_a_waiter_that_would_not_poll_in_time(site, monkeypatch, to):
    monkeypatch.setattr(wakeups, "FIRST_POLL_SECONDS", 3600)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(site.open("a").poll, wait=2 * PATIENCE)
        eventually(lambda: waiters(site))
        site.run("send", "wake up", *to)
        assert len(waiting.result(PATIENCE)) == 1


def test_polling_finds_what_a_plain_sql_writer_stored(site):
    waiter = site.start("poll", "--wait", PATIENCE, "--json")
    eventually(lambda: waiters(site))
    site.insert("quiet")
    assert finish(waiter).one["id"] == "quiet"


def test_polling_slows_down_to_a_floor():
    intervals = list(islice(wakeups.poll_intervals(), 9))
    assert intervals[:3] == pytest.approx([0.2, 0.3, 0.45])
    assert intervals[-2:] == [2, 2]


@pytest.mark.engine("sqlite")
def test_a_killed_waiters_pipe_is_swept_by_the_next_writer(site):
    waiter = site.start("poll", "--wait", PATIENCE)
    eventually(lambda: waiters(site))
    waiter.kill()
    waiter.wait()
    site.open().send()
    assert pipes(site) == []


@pytest.mark.engine("sqlite")
def test_no_reader_holds_a_transaction_while_it_waits_or_prints(site):
    bus = site.open()
    bus.send_many([{"payload": "x" * 200, "to": "nobody"}] * 3000)
    site.start("poll", "--wait", PATIENCE)
    eventually(lambda: waiters(site))
    site.start("log", "--limit", "0").stdout.readline()  # and then it blocks on the full pipe
    bus.send(to="nobody")
    assert site.sql("PRAGMA wal_checkpoint(TRUNCATE)") == [(0, 0, 0)]
