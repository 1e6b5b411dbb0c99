import shutil

import pytest

from agentbus import InputError, RefusedError
from tests.support import eventually

PROMPT = "Refactor the private thing\r\n"


def summary(findings):
    return sorted((each.kind, each.status) for each in findings)


def test_a_turn_is_exact_private_and_goes_one_way(site):
    submit = ("turn", "submit", "-", "--id", "t1", "--model", "m", "--attachment", "a.png")
    first = site.json(*submit, stdin=PROMPT.encode()).one
    assert (first["prompt"], first["model"], first["attachments"]) == (PROMPT, "m", ["a.png"])
    assert site.json(*submit, stdin=PROMPT.encode()).one == first
    site.run(*submit, stdin=b"another", code=3)
    assert "private" not in site.export.read_text()
    bus = site.open()
    assert bus.poll() == []
    with pytest.raises(RefusedError):
        bus.mark_turn("t1", "completed")
    with pytest.raises(InputError):
        bus.mark_turn("t1", "interrupted")
    for event in ("worker_started", "worker_started", "assistant_started"):
        bus.mark_turn("t1", event)
    endings = [
        ["turn", "mark", "t1", "completed"],
        ["turn", "mark", "t1", "interrupted", "-m", "x"],
    ]
    assert sorted(each.code for each in site.together(endings)) == [0, 3]
    assert len(site.json("turn", "show", "t1").one["events"]) == 4
    assert site.json("turn", "list", "--state", "pending").lines == []


def test_recovery_run_twice_and_at_once_returns_a_prompt_once(site):
    owner = site.launch(["sleep", "600"])
    bus = site.open("a")
    bus.submit_turn(PROMPT, id="sent", pid=owner.pid)
    bus.submit_turn("By hand", id="typed", pid=owner.pid, typed=True, to="b")
    assert summary(bus.recover(repair=True)) == [("pending_turn", "live")] * 2
    owner.kill()
    owner.wait()
    before = site.exported()
    assert [each["status"] for each in site.json("recover").lines] == ["repairable"] * 2
    assert site.exported() == before
    assert {each.code for each in site.together([["recover", "--repair"]] * 4)} == {0}
    assert summary(bus.recover(repair=True)) == [("interrupted_turn", "manual")]
    (mail,) = bus.poll()
    assert (mail.payload["recovered"], mail.payload["text"]) == (True, PROMPT)
    assert site.open("b").poll() == []
    assert [each["type"] for each in site.exported()].count("turn_interrupted") == 2
    assert "private" not in site.export.read_text()


def test_a_turn_is_dead_only_once_its_agent_is(site, clock):
    bus = site.open("a")
    bus.submit_turn("p")
    assert summary(bus.recover()) == [("pending_turn", "manual")]
    bus.heartbeat()
    assert summary(bus.recover()) == [("pending_turn", "live")]
    clock.jump(8 * 3600)
    assert summary(bus.recover(repair=True)) == [("pending_turn", "manual")]
    clock.advance(20)
    assert summary(bus.recover(repair=True)) == [("pending_turn", "repaired")]


def test_an_orphaned_task_stays_visible_and_can_be_resumed(repo):
    repo.run("spawn", "t", "-d", "Do it")
    supervisor = repo.start("run", "t", "--", "sh", "-c", "touch half; exec sleep 600")
    eventually((repo.folder / "worktrees/t/half").exists)
    bus = repo.open()
    assert summary(bus.recover(repair=True)) == [("pending_turn", "live")]
    supervisor.kill()
    supervisor.wait()
    assert summary(bus.recover(repair=True)) == [
        ("orphaned_task", "repaired"),
        ("pending_turn", "repaired"),
    ]
    assert summary(bus.recover()) == [("orphaned_task", "manual")]
    assert repo.open("worker-t").poll()[-1].payload["text"] == "Do it"
    assert repo.json("run", "t", "--", "mv", "half", "whole").one["state"] == "IN_REVIEW"


def test_recovery_frees_only_dead_leases(site, clock):
    site.open().add("queued")
    site.open("w").next(lease=60)
    site.open().spawn("spawned")
    site.open("worker-spawned").start("spawned")
    site.open("gone").claim("lost")
    site.open("alive").claim("late")
    clock.advance(3600)
    site.open("alive").heartbeat()
    site.open().recover(repair=True)
    assert [each.key for each in site.open().claims()] == ["late", "spawned"]
    assert site.open().show("queued").task.state == "QUEUED"


def test_recovery_reports_malformed_events_and_what_git_was_left_with(repo):
    bus, worktrees = repo.open(), repo.folder / "worktrees"
    repo.insert("junk", "{", to="@journal")
    shutil.rmtree(bus.spawn("missing").worktree)
    repo.git("merge", "--no-ff", "-m", "By a merge that died", repo.approved("landed").commit)
    repo.git("worktree", "add", "-b", "feat/half", worktrees / "half")
    repo.git("worktree", "add", "--detach", worktrees / "@merge-1")
    (worktrees / "stray").mkdir()
    manual = ["malformed_event", "missing_worktree", "stray_worktree", "unfinished_spawn"]
    found = summary(bus.recover(repair=True))
    assert found == sorted(
        [(kind, "manual") for kind in manual] + [("unfinished_merge", "repaired")] * 2
    )
    assert [kind for kind, _ in summary(bus.recover())] == manual
    assert bus.show("landed").task.state == "COMPLETED"
