import json
from pathlib import Path

import pytest

from agentbus import CheckFailedError, InputError, LeaseLostError, NotFoundError, RefusedError
from tests.support import commit, finish


def drained(bus):
    """The names in the order in which they are taken and finished."""
    order = []
    while task := bus.next():
        order.append(bus.done(task.name).name)
    return order


def test_priority_goes_first_and_then_age(site):
    for name, priority in (("old", 0), ("low", -1), ("high", 5), ("young", 0)):
        site.run("add", name, "--priority", priority)
    assert drained(site.open("w")) == ["high", "old", "young", "low"]
    assert site.json("next", code=8).error["code"] == "nothing_ready"


def test_a_dependent_starts_from_the_merged_work(repo):
    repo.run("add", "a")
    repo.run("add", "b", "--no-review")
    repo.run("add", "c", "--after", "a", "--after", "b", "--priority", "9")
    worker = repo.open("w")
    for name in "ab":
        commit(worker.next().worktree, name, name)
        worker.done(name)
    assert worker.next() is None
    assert "waits for a (IN_REVIEW)" in repo.run("status").out
    repo.open().approve("a")
    repo.open().merge("a")
    assert {"a", "b"} < {each.name for each in Path(worker.next().worktree).iterdir()}
    assert repo.warnings == []


def test_status_says_when_a_dependency_has_failed(site):
    owner = site.open()
    owner.add_many([{"task": "b", "after": "a"}, {"task": "a", "review": False}])
    owner.fail("a", "no")
    assert "Held by a task that has ended: b by a (FAILED)" in site.run("status").out
    assert site.json("show", "b").one["waits_for"][0]["failed"]
    assert owner.retry("a").state == "QUEUED"
    assert drained(site.open("w")) == ["a", "b"]


@pytest.mark.parametrize(
    ("tasks", "error"),
    [
        ([{"task": "a", "after": ["a"]}], InputError),
        ([{"task": "a", "after": ["b"]}, {"task": "b", "after": ["a"]}], InputError),
        ([{"task": "a", "key": "k", "after": ["b"]}, {"task": "b", "key": "k"}], InputError),
        ([{"task": "a"}, {"task": "b", "after": ["nothing"]}], NotFoundError),
        ([{"task": "a"}, {"task": "a"}], InputError),
        ([{"task": "a"}, {"task": "../b"}], InputError),
        ([{"task": "a", "priority": "high"}], InputError),
        ([{"task": "a", "reveiw": False}], InputError),
        ([["a"]], InputError),
    ],
)
def test_a_bad_batch_adds_nothing(site, tasks, error):
    with pytest.raises(error):
        site.open().add_many(tasks)
    assert site.open().status() == site.exported() == []


def test_a_batch_can_be_repeated_and_is_read_as_people_save_it(site):
    lines = [json.dumps({"task": "a", "description": "é"}), "", json.dumps({"task": "b"})]
    Path("tasks.jsonl").write_bytes("\r\n".join(lines).encode("utf-16"))
    first = site.json("add", "--batch", "tasks.jsonl", "--no-review").lines
    assert [(each["description"], each["needs_review"]) for each in first] == [
        ("é", False),
        ("", False),
    ]
    assert site.json("add", "--batch", "tasks.jsonl", "--no-review").lines == first
    site.run("add", "a", "-d", "other", code=3)


def test_tasks_that_share_a_key_run_one_at_a_time_and_in_order(site):
    owner, worker = site.open(), site.open("w")
    owner.add("first", key="db")
    owner.add("second", key="db", priority=9)
    assert worker.next().name == "first"
    assert worker.next() is None
    with pytest.raises(RefusedError, match="key db"):
        worker.start("second")
    worker.done("first")
    assert worker.next().name == "second"
    assert owner.request_changes("first", "again").state == "QUEUED"
    assert worker.next() is None
    worker.done("second")
    assert "again" in worker.next().feedback


def test_of_many_takers_each_task_has_one(site):
    site.open().add_many({"task": f"t{n}"} for n in range(5))
    results = site.together([["next", "--json", "--as", f"w{n % 2}"] for n in range(8)])
    assert sorted(each.code for each in results) == [0] * 5 + [8] * 3
    assert len({each.one["task"] for each in results if each.code == 0}) == 5


def test_a_waiter_gets_the_task_that_is_added(site):
    waiter = site.start("next", "--json", "--as", "w", "--wait", "60s")
    site.open().add("late")
    assert finish(waiter).one["task"] == "late"


def test_a_lapsed_task_carries_its_work_over_and_fails_after_its_attempts(repo, clock):
    repo.open().add("t", max_attempts=2)
    old, new = repo.open("same"), repo.open("same")
    first = old.next(lease=60)
    commit(first.worktree, "committed", "1")
    Path(first.worktree, "uncommitted").write_text("2")
    clock.advance(61)
    assert new.next() is None  # queued again, and backing off
    clock.advance(2)
    second = new.next(lease=60)
    assert second.worktree != first.worktree
    assert all(Path(second.worktree, name).exists() for name in ("committed", "uncommitted"))
    for refused in (old.done, old.renew, lambda name: old.fail(name, "x")):
        with pytest.raises(LeaseLostError):
            refused("t")
    repo.run("done", cwd=first.worktree, code=3)
    clock.advance(61)
    assert new.next() is None
    assert new.show("t").task.reason == "attempt 2 of 2: same lost its lease"
    assert new.show("t").task.state == "FAILED"


def test_a_spawned_task_is_never_reclaimed(site, clock):
    site.open().spawn("t")
    site.open("worker-t").start("t")
    clock.advance(86400)
    assert site.open("w").next() is None
    assert site.open("worker-t").done("t").state == "IN_REVIEW"


@pytest.mark.parametrize("jump", [8 * 3600, -8 * 3600])
def test_after_a_jump_of_the_clock_holders_get_two_beats(site, clock, jump):
    site.open().add_many([{"task": "alive"}, {"task": "dead"}])
    alive, dead, other = (site.open(name) for name in ("a", "d", "o"))
    alive.next(lease=60)
    dead.next(lease=60)
    clock.jump(jump)
    assert other.next() is None
    clock.advance(19)
    other.next()
    assert [row.task.worker for row in other.status()] == ["a", "d"]
    alive.heartbeat()
    clock.advance(1)
    other.next()
    clock.advance(2)
    assert other.next().name == "dead"
    assert alive.done("alive").state == "IN_REVIEW"


def test_next_keeps_no_task_whose_worktree_could_not_be_set_up(repo):
    repo.configure('spawn.setup = "false"')
    repo.open().add("t")
    with pytest.raises(CheckFailedError):
        repo.open("w").next()
    assert repo.open().show("t").task.state == "QUEUED"


def test_a_pause_holds_back_a_task_an_agent_or_everyone(site):
    owner, worker = site.open(), site.open("w")
    owner.add("t")
    worker.heartbeat()
    for target in (["t"], ["w"], ["--all"]):
        site.run("pause", *target)
        assert worker.next() is None
        assert f"Asked to pause: {target[0]}" in site.run("status").out
        site.run("resume", *target)
    site.run("pause", "nobody", code=7)
    assert worker.next().name == "t"


def test_a_worker_reports_its_progress_and_what_blocks_it(site):
    site.run("add", "t")
    site.run("next", "--as", "w")
    site.run("progress", "0.4", "half way", "--as", "w")
    assert all(each in site.run("status").out for each in ("40%", "half way"))
    site.run("progress", "40", "--as", "w", code=2)
    site.run("blocked", "no password", "--as", "w")
    assert site.open().poll()[-1].payload == {"text": "no password"}
    assert site.open().agents()[0].status == "blocked"


def test_merge_all_checks_each_on_top_of_the_last_and_passes_over_a_failure(repo):
    for name in "abc":
        repo.approved(name)
    check = "! { test -e a.txt && test -e b.txt; }"
    result = repo.json("merge", "--all", "--check", check, code=4)
    assert [each["state"] for each in result.lines] == ["COMPLETED", "WORKING", "COMPLETED"]


@pytest.mark.engine("sqlite")
def test_a_bad_option_beside_a_batch_is_not_blamed_on_a_line(site):
    words = ("add", "--batch", "-", "--max-attempts", "0")
    error = site.json(*words, stdin=b'{"task": "a"}', code=2).error
    assert error["message"] == "0 is not a valid number of attempts" and not site.open().status()


@pytest.mark.engine("sqlite")
def test_a_worker_takes_only_the_options_that_are_defaults(site):
    bus = site.open("w")
    bus.add_many([{"task": "own", "max_attempts": 2}, {"task": "plain"}])
    with pytest.raises(TypeError, match="priority"):
        bus.next(priority=1)
    assert [bus.next(max_attempts=5).max_attempts for _ in range(2)] == [2, 5]
