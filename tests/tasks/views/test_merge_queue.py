"""Check what `status`, `show`, `stats` and `recover` say about the merge queue."""

import json

import pytest

from agentbus import CheckFailedError
from agentbus.cli import board
from agentbus.tasks.merging import checks, verdicts
from agentbus.tasks.merging.entries import Cause
from agentbus.tasks.task import REQUEST_NOTE
from tests.support import commit, eventually, finish
from tests.tasks.merging.test_pull_requests import URL, Forge
from tests.tasks.views.queue_scenes import checking, defer, queued

sqlite_only = pytest.mark.engine("sqlite")


def section(bus):
    return board.merge_queue_section(bus.merge_queue())


def test_status_shows_the_batch_and_who_waits_for_how_long(site, clock):
    bus = site.open()
    assert "Merge queue" not in site.run("status").out
    queued(site, "a", "b", "c", "d")
    bus.spawn("unasked")
    site.open("worker-unasked").done("unasked")
    bus.approve("unasked")
    clock.advance(180)
    with checking(site, "a", "b"):
        clock.advance(120)
        seen = bus.board()
        assert section(bus).splitlines() == [
            "Merge queue:",
            "  Checking     a, b on main, for 2m",
            "  Waiting      for no branch: c (5m), d (5m)",
        ]
        assert "Ready to merge: unasked (5m)\n" in board.attention(seen, [])
        assert "DEAD" not in board.task_table(seen.rows) and not any(r.stale for r in seen.rows)
        rows = {row.task.name: row.to_dict() for row in bus.status()}
        assert rows["unasked"]["merge_queue"] is None and rows["unasked"]["waits_for"] == []
        assert rows["b"]["merge_queue"] == {
            "task": "b",
            "target": None,
            "state": "checking",
            "seconds": 120,
            "position": None,
            "batch": ["a", "b"],
            "reason": None,
            "url": None,
        }
        last = site.json("show", "d").one
        assert (last["merge_queue"]["position"], last["waits_for"][0]["kind"]) == (2, "merge")
        shown = site.run("show", "a").out
        assert "waits for its merge check" in shown and "agentbus merge" not in shown
    text = site.run("status").out
    assert "Checking" not in text and "Nothing is merging. `agentbus merge --all`" in text
    with checks.merge_lock(bus.session, 5):
        checks.started(bus.session, "main", [])
        assert "Checking     main by itself, for 0s" in section(site.open())
        checks.ended(bus.session, "main", [], None, is_retry=False)
        assert not site.open().merge_queue().stalled


@sqlite_only
def test_the_section_does_not_grow_with_the_queue(site):
    names = [f"t{n}" for n in range(30)]
    queued(site, *names)
    for name in names[:12]:
        defer(site, name, Cause.PULL_REQUEST, f"{REQUEST_NOTE}: {URL}\x1b[2J")
    text = section(site.open())
    assert text.count(URL) == 10 and text.count("and 2 more") == 2 and "\x1b" not in text


@sqlite_only
def test_watch_prints_a_task_again_when_its_check_starts(site):
    queued(site, "a")
    watch = site.start("status", "--watch", "--json")
    assert json.loads(watch.stdout.readline())["merge_queue"]["state"] == "waiting"
    with checking(site, "a"):
        assert json.loads(watch.stdout.readline())["merge_queue"]["state"] == "checking"


@sqlite_only
def test_a_task_that_is_merged_by_hand_shows_its_check(repo, tmp_path):
    repo.approved("t")
    check = f"while [ ! -e {tmp_path}/go ]; do sleep 0.02; done"
    merging, bus = repo.fork("-m", "agentbus", "merge", "t", "--check", check), repo.open()
    eventually(lambda: bus.merge_queue().check)
    text = repo.run("status").out
    assert "Checking     t on main, for " in text and "Ready to merge" not in text
    assert bus.recover() == []
    (tmp_path / "go").touch()
    assert finish(merging).code == 0 and section(bus) == ""


@sqlite_only
def test_a_red_target_is_shown_once_until_it_moves(repo):
    repo.approved("a")
    repo.approved("b")
    bus = repo.open()
    assert all(isinstance(e, CheckFailedError) for _, e in bus.merge_all(check="test -e mended"))
    text = section(bus)
    assert text.count("main fails by itself") == 1 and "Held: a (0s), b (0s). Make main" in text
    assert bus.show("a").status.waits_for[0].text == "main to pass the check"
    found = bus.recover()
    assert [each.subject for each in found] == ["a", "b"]
    assert all(each.remedy.startswith("Make main pass") for each in found)
    commit(repo.root, "mended", "")
    text = section(bus)
    assert "Red target" not in text and "for main: a (0s), b (0s)" in text and "Stalled" in text
    assert bus.recover() == []


@sqlite_only
def test_an_open_pull_request_is_shown_and_is_no_unfinished_merge(repo):
    Forge(repo)
    bus = repo.open()
    commit(bus.spawn("t", review=False).worktree, "t.txt", "t")
    repo.open("worker-t").done("t")
    repo.clock.advance(7200)
    text = repo.run("status").out
    assert f") {URL}\n" in text and "Ready to merge" not in text and "Stalled" not in text
    assert bus.show("t").status.merge_queue.url == URL
    assert "agentbus merge t" not in repo.run("show", "t").out
    assert bus.recover() == []


@sqlite_only
def test_what_a_running_work_will_merge_is_neither_stalled_nor_unfinished(site):
    bus = site.open()
    bus.add("t")
    site.open("w").next()
    site.sql("UPDATE bus_tasks SET state = 'APPROVED', needs_review = 0")
    site.sql("DELETE FROM task_claims")
    assert [each.kind for each in bus.recover()] == ["unfinished_merge"]
    assert bus.merge_queue().stalled
    bus.pause(all=True)
    site.start("work", "--", "true")
    eventually(lambda: not bus.merge_queue().stalled)
    assert bus.recover() == [] and bus.show("t").task.state == "APPROVED"
    queued(site, "with-its-own-check", overrides="other")
    assert bus.merge_queue().stalled


@sqlite_only
@pytest.mark.parametrize("strategy", ["squash", "rebase"])
def test_recover_records_a_merge_that_died_after_the_target_moved(repo, monkeypatch, strategy):
    monkeypatch.setenv("AGENTBUS_MERGE_STRATEGY", strategy)
    repo.approved("t")
    commit(repo.root, "other", "")
    bus = repo.open()

    def die(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(verdicts, "complete", die)
        bus.merge("t")
    tip = repo.git("rev-parse", "main")
    assert [(f.subject, f.status) for f in bus.recover(repair=True)] == [("t", "repaired")]
    assert bus.show("t").task.merge_commit == tip == repo.git("rev-parse", "main")


def test_stats_count_flaky_checks_and_no_inbox_gets_the_queues_messages(repo, monkeypatch):
    monkeypatch.setenv("AGENTBUS_MERGE_RETRIES", "1")
    repo.approved("t")
    mark = repo.root.parent / "ran"
    repo.open().merge("t", check=f"test -e {mark} || {{ touch {mark}; seq 9000; false; }}")
    assert repo.open().stats().checks == {"passed": 0, "failed": 1, "flaky": 1}
    assert "Merge checks: 1 failed, 1 flaky" in repo.run("stats").out
    assert len(repo.json("log", "--correlation", "@merge").lines) == 4
    assert "check_" not in repo.run("poll").out


@sqlite_only
def test_the_guide_names_the_next_task_and_not_the_one_that_waits_for_its_merge(site):
    bus, worker = site.open(), site.open("w")
    bus.spawn("first", to="w")
    worker.done("first")
    bus.approve("first")
    bus.spawn("second", to="w")
    assert "Your task is second" in worker.prime()
