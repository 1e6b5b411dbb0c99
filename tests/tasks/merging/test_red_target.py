import signal
import threading
from pathlib import Path

import pytest

from agentbus.tasks.merging.schedule import RETRY_MS
from tests.support import commit, eventually, git
from tests.tasks.merging.scenes import approve, merge_all, runs, states, use_check

sqlite_only = pytest.mark.engine("sqlite")
AGENT = ["sh", "-c", 'echo x > "$AGENTBUS_TASK"']


def told(repo):
    return [each for each in repo.open().poll() if each.type == "target_red"]


def fix(repo, name, file):
    task = repo.open().spawn(name, review=False)
    Path(task.worktree, file).unlink()
    git(task.worktree, "commit", "-qam", "Fix")
    return repo.open(inside=task.worktree)


def test_a_red_target_holds_the_queue_until_it_moves_and_uses_no_attempt(repo):
    use_check(repo)
    commit(repo.root, "bad", "x")
    repo.open().add_many([{"task": name, "review": False, "max_attempts": 1} for name in "ab"])
    worker = repo.fork("-m", "agentbus", "work", "--", *AGENT)
    eventually(lambda: sum("by itself" in (r.task.reason or "") for r in repo.open().status()) == 2)
    assert states(repo) == dict.fromkeys("ab", "APPROVED")
    repo.git("rm", "-q", "bad")
    repo.git("commit", "-qm", "Fix")
    eventually(lambda: states(repo) == dict.fromkeys("ab", "COMPLETED"))
    worker.send_signal(signal.SIGTERM)
    assert [row.task.attempts for row in repo.open().status()] == [1, 1]
    assert [each.payload["output"] for each in told(repo)] == ["bad is broken\n"]


@sqlite_only
def test_commands_end_on_a_red_target_and_say_why(repo):
    use_check(repo)
    commit(repo.root, "bad", "x")
    approve(repo, "a")
    error = repo.json("merge", "a", code=4).error
    assert (error["code"], error["output"]) == ("target_red", "bad is broken\n")
    repo.open().add_many([{"task": name, "review": False} for name in "bc"])
    assert "main fails by itself" in repo.run("run", "b", "--", *AGENT, code=1).err
    assert "main fails by itself" in repo.run("work", "--drain", "--", *AGENT).out
    assert (states(repo), len(told(repo))) == (dict.fromkeys("abc", "APPROVED"), 1)


@sqlite_only
@pytest.mark.parametrize("size", [1, 16])
def test_a_task_that_mends_the_target_is_merged_and_the_queue_goes_on(repo, size):
    use_check(repo)
    repo.configure(f"merge.batch = {size}")
    commit(repo.root, "bad", "x")
    approve(repo, "a", "bad2")
    assert merge_all(repo) == dict.fromkeys(["a", "bad2"], "target_red")
    assert fix(repo, "fix", "bad").done().state == "COMPLETED"
    assert states(repo) == {"a": "COMPLETED", "bad2": "WORKING", "fix": "COMPLETED"}


@sqlite_only
def test_the_mending_task_is_found_among_others_that_fail(repo):
    use_check(repo, "test -f fix.txt && test ! -f bad.txt")
    approve(repo, "bad", "a", "fix", "b")
    assert merge_all(repo) == {"bad": "check_failed", "a": None, "fix": None, "b": None}


@sqlite_only
def test_two_tasks_that_mend_the_target_only_together_are_merged(repo):
    use_check(repo, "test -f a.txt && test -f b.txt")
    approve(repo, *"ab")
    repo.run("merge", "a", code=4)
    repo.run("merge", "b")
    assert states(repo) == dict.fromkeys("ab", "COMPLETED")


@sqlite_only
def test_a_target_that_recovers_without_moving_is_noticed(repo):
    use_check(repo, 'test -e "$outside/service"')
    repo.open().add("a", review=False)
    reported = []
    worker = threading.Thread(
        target=repo.open("w").work, args=(AGENT,), kwargs={"on_task": reported.append}, daemon=True
    )
    worker.start()
    eventually(lambda: reported)
    assert runs(repo) == ["a", ""]
    (repo.root.parent / "service").touch()
    eventually(lambda: repo.clock.advance(RETRY_MS / 1000) or len(reported) == 2)
    repo.open().kill("w")
    worker.join()
    assert [task.state for task in reported] == ["APPROVED", "COMPLETED"]


@sqlite_only
def test_a_check_that_is_written_for_one_task_blames_that_task(repo):
    repo.configure("""merge.batch = 1\nmerge.check = 'test -f "$AGENTBUS_TASK.txt"'""")
    repo.approved("a", "wrong.txt")
    assert merge_all(repo) == {"a": "check_failed"}
