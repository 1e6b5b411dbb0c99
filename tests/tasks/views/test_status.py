import json

import pytest

from agentbus.tasks import task_rows
from tests.support import PATIENCE, eventually


def test_status_answers_at_a_glance(site, clock):
    clock.advance(-7300)
    bus = site.open()
    for name in ("silent", "busy", "finished"):
        bus.spawn(name, f"About {name}")
        site.open(f"worker-{name}").start(name)
    site.open("worker-finished").done("finished")
    site.run("heartbeat", "--as", "worker-busy", "--progress", "0.5")

    text = site.run("status").out
    rows = {line.split()[0]: line.split() for line in text.splitlines() if line}
    assert {"WORKING", "worker-busy", "OK", "50%"} <= set(rows["busy"])
    assert "DEAD" in rows["silent"]
    assert "Stale: silent (can be taken over)\n" in text
    assert "Waiting for review: finished (2h)" in text
    assert "orchestrator 5 for 2h" in text
    assert site.json("status", "--stale").one["task"] == "silent"
    assert site.json("status", "--state", "in-review").one["task"] == "finished"
    site.run("status", "--state", "sleeping", code=2)


def test_show_gives_the_history(site):
    site.open().spawn("job")
    site.open().send("note", correlation_id="job")
    history = site.json("show", "job").one["history"]
    assert [each["type"] for each in history] == ["state_change", "task_assign", "note"]
    assert "agentbus start job" in site.run("show", "job").out


def test_watch_prints_again_on_a_change(site):
    site.open().spawn("job")
    watch = site.start("status", "--watch", "--json")
    assert json.loads(watch.stdout.readline())["state"] == "ASSIGNED"
    site.open().cancel("job")
    assert json.loads(watch.stdout.readline())["state"] == "CANCELLED"
    watch.terminate()
    assert watch.wait(PATIENCE) == 0


def _with_a_cancel_in_the_middle(site, monkeypatch):
    """A bus whose next read of a task is followed at once by somebody's cancel of it."""
    reader, other = site.open(), site.open()
    other.spawn("job")
    load = task_rows.select

    def select(*args):
        found = load(*args)
        if found:
            monkeypatch.setattr(task_rows, "select", load)
            other.cancel("job")
        return found

    monkeypatch.setattr(task_rows, "select", select)
    return reader


@pytest.mark.parametrize(
    "look",
    [lambda bus: bus.status()[0], lambda bus: bus.board().rows[0], lambda b: b.show("job").status],
    ids=["status", "board", "show"],
)
def test_a_row_is_of_one_moment(site, monkeypatch, look):
    reader = _with_a_cancel_in_the_middle(site, monkeypatch)
    row = look(reader)
    assert (row.task.state, row.mail.unacked) == ("ASSIGNED", 1)
    assert look(reader).task.state == "CANCELLED"


def test_the_board_lists_a_task_once_though_it_moves_meanwhile(site, monkeypatch):
    board = _with_a_cancel_in_the_middle(site, monkeypatch).board()
    assert [row.task.state for row in board.rows] == ["ASSIGNED"]
    assert (board.counts["ASSIGNED"], board.counts["CANCELLED"]) == (1, 0)
    assert [(box.agent, box.unacked) for box in board.mailboxes] == [("worker-job", 1)]


def test_watch_prints_again_when_all_is_paused(site):
    watch = site.start("status", "--watch")
    assert b"No tasks yet" in watch.stdout.readline()
    site.run("pause", "--all")
    eventually(lambda: b"Asked to pause: --all" in watch.stdout.readline())


def test_a_json_watch_gives_only_what_changed_and_what_left_the_list(site):
    bus = site.open()
    bus.add_many([{"task": "stays"}, {"task": "goes"}])
    watch = site.start("status", "--watch", "--json", "--state", "queued")

    def line():
        row = json.loads(watch.stdout.readline())
        return row["task"], row["state"]

    assert [line(), line()] == [("stays", "QUEUED"), ("goes", "QUEUED")]
    bus.cancel("goes")
    assert line() == ("goes", "CANCELLED")
    bus.add("comes")
    assert line() == ("comes", "QUEUED")
