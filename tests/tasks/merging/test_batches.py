import shlex
import signal

import pytest

from agentbus.tasks.merging.target import Target
from tests.support import AGENTBUS, commit, eventually, finish
from tests.tasks.git.scenes import files_on
from tests.tasks.merging.scenes import (
    GATE,
    RULE,
    approve,
    merge_all,
    open_gate,
    runs,
    states,
    use_check,
)

sqlite_only = pytest.mark.engine("sqlite")


@sqlite_only
@pytest.mark.parametrize(
    ("config", "expected"),
    [("", ["a", "b", "c"]), ("merge.batch = 2", ["a b", "c"]), (None, ["a b c"])],
)
def test_tasks_are_checked_together_up_to_the_batch_size(repo, config, expected):
    if config is not None:
        (repo.folder / "config.toml").write_text(f"{config}\nmerge.timeout = '1m'\n")
        repo.git("commit", "-qam", "Configure")
    use_check(repo)
    approve(repo, *"abc")
    assert merge_all(repo) == dict.fromkeys("abc")
    assert runs(repo) == expected
    merged = [row.task.merge_commit for row in repo.open().status()]
    assert merged == repo.git("rev-list", "--merges", "--reverse", "main").split()
    assert repo.git("branch") == "* main"


def test_each_culprit_gets_its_own_output_and_the_others_are_merged(repo):
    use_check(repo, f'{RULE} && git rev-parse "HEAD^{{tree}}" >> "$outside/passed"')
    approve(repo, "a", "bad1", "b", "c", "bad2")
    errors = merge_all(repo)
    assert errors == dict.fromkeys("abc") | dict.fromkeys(["bad1", "bad2"], "check_failed")
    for name in ("bad1", "bad2"):
        assert states(repo)[name] == "WORKING"
        assert repo.open(f"worker-{name}").poll()[-1].payload["output"] == f"{name}.txt is broken\n"
    assert files_on(repo) == {"a.txt", "b.txt", "c.txt"}
    moves = repo.git("log", "--walk-reflogs", "--grep-reflog=merge", "--format=%T", "main").split()
    assert moves and set(moves) <= set((repo.root.parent / "passed").read_text().split())


@sqlite_only
def test_of_two_tasks_that_fail_only_together_the_earlier_is_merged(repo):
    use_check(repo, "test ! -f a.txt || test ! -f c.txt")
    approve(repo, *"abc")
    assert merge_all(repo) == {"a": None, "b": None, "c": "check_failed"}


@sqlite_only
@pytest.mark.parametrize(("rule", "second"), [("true", "conflict"), ("! grep 1 shared.txt", None)])
def test_a_conflict_counts_only_against_work_that_is_merged(repo, rule, second):
    use_check(repo, rule)
    repo.approved("first", "shared.txt", "1\n")
    repo.approved("second", "shared.txt", "2\n")
    repo.approved("third")
    errors = merge_all(repo)
    assert (errors["second"], errors["third"], runs(repo)[0]) == (second, None, "first third")


@sqlite_only
def test_a_task_that_is_cancelled_during_the_check_leaves_the_batch(repo):
    use_check(repo, shlex.join([*AGENTBUS, "cancel", "b"]))
    approve(repo, *"abc")
    assert merge_all(repo) == {"a": None, "b": "illegal_transition", "c": None}
    assert (runs(repo), files_on(repo)) == (["a b c", "a c"], {"a.txt", "c.txt"})


@sqlite_only
@pytest.mark.parametrize("obstacle", ["would_overwrite", "setup_failed"])
def test_a_task_that_is_refused_does_not_stop_the_others(repo, obstacle):
    approve(repo, *"abc")
    use_check(repo)
    if obstacle == "would_overwrite":
        (repo.root / "b.txt").write_text("mine")
    else:
        repo.configure("spawn.setup = 'test ! -f b.txt'")
    assert merge_all(repo) == {"a": None, "b": obstacle, "c": None}
    assert states(repo)["b"] == "APPROVED"


@sqlite_only
def test_merge_takes_no_task_that_nobody_has_asked_for(repo):
    approve(repo, *"ab")
    repo.open().merge("b")
    repo.run("work", "--drain", "--", "true")
    assert states(repo) == {"a": "APPROVED", "b": "COMPLETED"}


def waiting(repo, count):
    eventually(lambda: len(list(repo.open().log(type="merge_queued"))) == count)


def test_commands_that_wait_share_a_batch_and_each_gets_its_own_outcome(repo):
    use_check(repo, f"{GATE}; {RULE}")
    approve(repo, "first", "a", "bad", "own")
    worktree = repo.open().spawn("direct", review=False).worktree
    commit(worktree, "direct.txt", "x")
    started = [repo.fork("-m", "agentbus", "merge", "first")]
    eventually(lambda: runs(repo))
    for arguments in (["a"], ["bad"], ["own", "--check", "test -f own.txt"]):
        started.append(repo.fork("-m", "agentbus", "merge", *arguments))
    started.append(repo.fork("-m", "agentbus", "done", cwd=worktree))
    waiting(repo, 5)
    open_gate(repo)
    results = [finish(each) for each in started]
    assert [each.code for each in results] == [0, 0, 4, 0, 0]
    assert "bad.txt is broken" in results[2].err
    assert runs(repo)[1] == "a bad direct"
    assert "test -f own.txt" in repo.open().show("own").task.reason
    told = [each for each in repo.open().poll() if each.type == "state_change"]
    assert [(each.sender, each.payload["to"]) for each in told] == [("worker-direct", "COMPLETED")]


@sqlite_only
def test_an_interrupted_merge_leaves_the_queue(repo):
    use_check(repo, GATE)
    approve(repo, *"ab")
    first = repo.fork("-m", "agentbus", "merge", "a")
    eventually(lambda: runs(repo))
    second = repo.fork("-m", "agentbus", "merge", "b")
    waiting(repo, 2)
    second.send_signal(signal.SIGTERM)
    finish(second)
    open_gate(repo)
    assert finish(first).code == 0
    repo.run("work", "--drain", "--", "true")
    assert states(repo) == {"a": "COMPLETED", "b": "APPROVED"}


KILLED_BATCH = """
import os, sys
from agentbus import Bus
from agentbus.tasks.merging import target, verdicts

module = next(each for each in (target, verdicts) if hasattr(each, sys.argv[1]))
setattr(module, sys.argv[1], lambda *_, **__: os.kill(os.getpid(), 9))
list(Bus.open().merge_all())
"""


@sqlite_only
@pytest.mark.parametrize("strategy", ["merge", "squash", "rebase"])
@pytest.mark.parametrize("before", ["advance", "complete"])
def test_a_killed_batch_is_merged_once_by_the_next_process(repo, strategy, before):
    repo.configure(f"merge.strategy = '{strategy}'")
    approve(repo, *"ab")
    assert finish(repo.fork("-c", KILLED_BATCH, before)).code == -9
    if before == "complete":  # A second merge would undo this, or conflict with it.
        commit(repo.root, "b.txt", "edited")
    repo.run("work", "--drain", "--", "true")
    assert states(repo) == dict.fromkeys("ab", "COMPLETED")
    added = ("log", "--first-parent", "-m", "--diff-filter=A", "--format=", "--name-only")
    assert repo.git(*added, "--", "?.txt").split() == ["b.txt", "a.txt"]
    assert (repo.root / "b.txt").read_text() == ("edited" if before == "complete" else "b\n")
    assert repo.git("branch") == "* main"


@sqlite_only
def test_a_pass_on_a_retry_is_recorded_as_flaky(repo):
    use_check(repo, 'test -e "$outside/tried" || ! touch "$outside/tried"')
    repo.configure("merge.retries = 1")
    approve(repo, *"ab")
    assert (merge_all(repo), runs(repo)) == (dict.fromkeys("ab"), ["a b", "a b"])
    assert "flaky" in repo.open().show("b").task.reason
    results = [each.payload["result"] for each in repo.open().log(type="check_ended")]
    assert results == ["failed", "flaky"]


@sqlite_only
def test_a_retry_does_not_pass_on_what_the_failed_check_has_written(repo):
    use_check(repo, "test ! -f a.txt || test -e mended || ! touch mended")
    repo.configure("merge.retries = 2")
    approve(repo, "a")
    assert (merge_all(repo), runs(repo)) == ({"a": "check_failed"}, ["a", "a", "a", ""])


@sqlite_only
def test_a_task_that_has_failed_before_is_checked_by_itself(repo):
    use_check(repo)
    approve(repo, "a", "bad")
    merge_all(repo)
    assert runs(repo) == ["a bad", "a", "bad"]
    repo.open("worker-bad").done("bad")
    repo.open().approve("bad")
    approve(repo, "b", "c")
    assert merge_all(repo) == {"bad": "check_failed", "b": None, "c": None}
    assert runs(repo)[3:] == ["bad", "", "b c"]


def fail_after_the_move(monkeypatch, error):
    """Let the next move of the target happen, and then raise `error`, or else deny the move."""
    move = Target._move

    def moved(*arguments):
        monkeypatch.setattr(Target, "_move", move)
        move(*arguments)
        monkeypatch.setenv("AGENTBUS_MERGE_STRATEGY", "merge")
        if error:
            raise error
        return False

    monkeypatch.setattr(Target, "_move", moved)


def commits_about(repo, name):
    return repo.git("log", "--first-parent", "--format=%h", f"--grep=task {name}").split()


@sqlite_only
def test_a_strategy_that_changes_during_a_killed_merge_does_not_merge_twice(repo, monkeypatch):
    approve(repo, "a")
    require_mergeable = Target.require_mergeable

    def edit_the_strategy(target):
        monkeypatch.setattr(Target, "require_mergeable", require_mergeable)
        repo.configure("merge.strategy = 'squash'")

    monkeypatch.setattr(Target, "require_mergeable", edit_the_strategy)
    fail_after_the_move(monkeypatch, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        merge_all(repo)
    assert merge_all(repo) == {"a": None} and len(commits_about(repo, "a")) == 1


@sqlite_only
def test_a_merge_that_finds_its_target_moved_by_a_build_of_the_task_completes(repo, monkeypatch):
    repo.configure("merge.strategy = 'squash'")
    approve(repo, "a")
    fail_after_the_move(monkeypatch, None)
    assert merge_all(repo) == {"a": None} and len(commits_about(repo, "a")) == 1
