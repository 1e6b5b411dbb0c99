import json
import re
import signal

import pytest

from agentbus.workers.background_merges import BackgroundMerges
from tests.support import commit, eventually, finish
from tests.tasks.merging.scenes import GATE, RULE, open_gate, runs, states, use_check

sqlite_only = pytest.mark.engine("sqlite")
AGENT = ["--", "sh", "-c", 'echo "$AGENTBUS_ATTEMPT" > "$AGENTBUS_TASK"']


def add(repo, *names):
    repo.open().add_many([{"task": name, "review": False} for name in names])


def queued(repo, count):
    eventually(lambda: len(list(repo.open().log(type="merge_queued"))) == count)


def test_a_worker_takes_its_next_task_while_the_check_runs(repo):
    use_check(repo, f"{GATE}; {RULE}")
    add(repo, "a", "b", "bad", "c")
    repo.open().add("last", after=["c"], review=False)
    worker = repo.fork("-m", "agentbus", "--json", "work", "--drain", *AGENT)
    queued(repo, 4)
    assert worker.poll() is None
    open_gate(repo)
    printed = [json.loads(line) for line in finish(worker).out.splitlines()]
    assert sorted((each["task"], each["state"], each["attempts"]) for each in printed) == [
        ("a", "COMPLETED", 1),
        ("b", "COMPLETED", 1),
        ("bad", "FAILED", 3),
        ("bad", "QUEUED", 1),
        ("bad", "QUEUED", 2),
        ("c", "COMPLETED", 1),
        ("last", "COMPLETED", 1),
    ]
    assert any("b bad c" in each for each in runs(repo))
    assert "bad is broken" in repo.open().show("bad").task.feedback
    assert "bad is broken" in repo.run("logs", "bad").out
    assert [each.name for each in (repo.folder / "worktrees").iterdir()] == ["bad"]


def test_the_next_work_goes_on_with_the_queue_of_a_killed_one(repo):
    use_check(repo, GATE)
    add(repo, *"ab")
    worker = repo.fork("-m", "agentbus", "work", *AGENT)
    queued(repo, 2)
    eventually(lambda: runs(repo))
    worker.kill()
    finish(worker)
    open_gate(repo)
    assert repo.run("work", "--drain", "--", "false").out.count("COMPLETED") == 2
    assert runs(repo)[-1] == "a b"
    results = [each.payload["result"] for each in repo.open().log(type="check_ended")]
    assert results == ["aborted", "passed"]
    assert [row.task.attempts for row in repo.open().status()] == [1, 1]


@sqlite_only
def test_a_drain_ends_although_a_task_changed_just_as_it_began_to_wait_for_it(repo, monkeypatch):
    use_check(repo, GATE)
    add(repo, "a")
    killed = repo.fork("-m", "agentbus", "work", *AGENT)
    eventually(lambda: runs(repo))
    killed.kill()
    finish(killed)
    open_gate(repo)
    watch = BackgroundMerges._watch

    def watch_too_late(*arguments):
        repo.open().cancel("a")
        watch(*arguments)

    monkeypatch.setattr(BackgroundMerges, "_watch", watch_too_late)
    repo.open().work(["false"], drain=True)
    assert repo.open().show("a").task.state == "CANCELLED"


def test_another_process_does_not_merge_a_task_with_a_weaker_check(repo):
    add(repo, "a", "bad")
    gate = f"until test -e {repo.root.parent}/go; do sleep 0.02; done"
    env = {"AGENTBUS_MERGE_CHECK": f"{gate}; test ! -e bad", "AGENTBUS_MERGE_BATCH": "1"}
    strict = repo.fork("-m", "agentbus", "work", "--drain", "--max-attempts", "1", *AGENT, env=env)
    queued(repo, 2)
    repo.approved("by-hand")
    lax = [repo.fork("-m", "agentbus", *each) for each in (["merge", "by-hand"], ["work", *AGENT])]
    queued(repo, 3)
    open_gate(repo)
    assert (finish(strict).code, finish(lax[0]).code) == (0, 0)
    assert states(repo) == {"a": "COMPLETED", "bad": "FAILED", "by-hand": "COMPLETED"}


@sqlite_only
def test_a_killed_worker_finishes_its_batch_and_starts_no_other(repo):
    use_check(repo, GATE)
    repo.configure("merge.batch = 1")
    add(repo, *"ab")
    worker = repo.fork("-m", "agentbus", "--as", "w", "work", *AGENT)
    queued(repo, 2)
    eventually(lambda: runs(repo))
    repo.open().kill("w")
    eventually(lambda: not repo.sql("SELECT 1 FROM bus_supervisors"))
    open_gate(repo)
    assert finish(worker).code == 0
    assert states(repo) == {"a": "COMPLETED", "b": "APPROVED"}


@sqlite_only
def test_a_refused_merge_is_reported_once_and_the_next_work_tries_it_again(repo):
    add(repo, "a")
    (repo.root / "a").write_text("mine")
    assert repo.run("work", "--drain", *AGENT).out.count("would overwrite") == 1
    assert re.search(r"Refused +a .*would overwrite", repo.run("status").out)
    (repo.root / "a").unlink()
    assert "a is COMPLETED" in repo.run("work", "--drain", "--", "false").out


@sqlite_only
def test_a_batch_that_passes_just_after_a_signal_is_reported_and_cleaned_up(repo):
    use_check(repo, GATE)
    repo.configure("merge.strategy = 'squash'")
    add(repo, "a")
    worker = repo.fork("-m", "agentbus", "work", *AGENT)
    eventually(lambda: runs(repo))
    worker.send_signal(signal.SIGTERM)
    eventually(lambda: not repo.sql("SELECT 1 FROM bus_supervisors"))
    open_gate(repo)
    assert "a is COMPLETED" in finish(worker).out
    assert (repo.git("branch"), repo.git("log", "-1", "--format=%s")) == ("* main", "chore: task a")


@sqlite_only
def test_without_a_check_each_task_starts_from_the_last_ones_work(repo):
    add(repo, *"abc")
    script = 'echo "$AGENTBUS_TASK" >> list'
    repo.run("work", "--drain", "--max-attempts", "1", "--", "sh", "-c", script)
    assert (repo.root / "list").read_text() == "a\nb\nc\n"


@sqlite_only
def test_one_worker_completes_tasks_that_all_change_one_line(repo):
    use_check(repo, GATE)
    add(repo, *"abcd")
    script = 'echo "$AGENTBUS_TASK" > shared.txt'
    worker = repo.fork("-m", "agentbus", "work", "--drain", "--", "sh", "-c", script)
    queued(repo, 4)
    open_gate(repo)
    assert finish(worker).code == 0
    assert states(repo) == dict.fromkeys("abcd", "COMPLETED")
    assert [row.task.attempts for row in repo.open().status()] == [1, 2, 2, 2]


@sqlite_only
def test_work_never_drops_the_check_that_a_task_was_held_for(repo):
    add(repo, "a")
    worktree = repo.open("w").next().worktree
    commit(worktree, "a", "x")
    repo.run("done", cwd=worktree, env={"AGENTBUS_MERGE_CHECK": "false"}, code=4)
    repo.open("w").release("a")
    repo.run("work", "--drain", *AGENT)
    assert states(repo) == {"a": "APPROVED"}


@sqlite_only
def test_a_slip_in_the_settings_neither_ends_work_nor_empties_the_queue(repo):
    use_check(repo)
    commit(repo.root, "bad", "x")
    repo.approved("a")
    repo.run("merge", "a", code=4)
    worker = repo.fork("-m", "agentbus", "work", *AGENT)
    eventually(lambda: len(list(repo.open().log(type="merge_deferred"))) == 2)
    config, bus = repo.folder / "config.toml", repo.open()
    good = config.read_text()
    config.write_text(f"{good}merge.batch = 'many'\n")
    repo.git("rm", "-q", "bad")
    repo.git("commit", "-qm", "Fix")
    assert b"merge.batch" in worker.stderr.readline()
    config.write_text(good)
    eventually(lambda: bus.show("a").task.state == "COMPLETED")
