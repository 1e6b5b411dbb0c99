import os
import shlex
from pathlib import Path

import pytest

from agentbus import CheckFailedError, ConflictError, RefusedError
from agentbus.system import trash
from tests.support import AGENTBUS, commit, eventually, finish, git
from tests.tasks.git.scenes import hook


def state(repo, task):
    return repo.open().show(task).task.state


def merges(repo, branch="main"):
    return repo.git("log", "--merges", "--format=%s", branch).splitlines()


def test_a_commit_after_the_approval_is_refused(repo):
    task = repo.approved("job")
    commit(task.worktree, "sneaked-in", "x")
    assert repo.json("merge", "job", code=3).error["code"] == "not_reviewed"
    assert (state(repo, "job"), merges(repo)) == ("IN_REVIEW", [])


def test_edits_in_the_main_checkout_survive(repo):
    repo.approved("job")
    (repo.root / "shared.txt").write_text("edited")
    (repo.root / "staged").write_text("x")
    repo.git("add", "staged")
    before = repo.git("status", "--porcelain")
    repo.open().merge("job")
    assert repo.git("status", "--porcelain") == before
    assert (repo.root / "job.txt").exists()


@pytest.mark.parametrize("file", ["shared.txt", "untracked.txt", "ignored.txt"])
def test_a_merge_that_would_overwrite_an_edit_is_refused(repo, file):
    repo.approved("job", file)
    (repo.root / ".gitignore").write_text("ignored.txt\n")
    (repo.root / file).write_text("mine")
    assert repo.json("merge", "job", code=3).error["files"] == [file]
    assert ((repo.root / file).read_text(), merges(repo)) == ("mine", [])
    assert state(repo, "job") == "APPROVED"


def test_the_target_moves_while_another_branch_is_checked_out(repo):
    repo.approved("job")
    repo.git("switch", "-q", "-c", "elsewhere")
    repo.open().merge("job")
    assert (merges(repo), merges(repo, "elsewhere")) == (["chore: merge task job"], [])
    assert repo.git("status", "--porcelain") == ""


def test_the_second_of_two_tasks_on_one_line_conflicts_and_then_lands(repo):
    repo.approved("first", "shared.txt", "first\n")
    second = repo.approved("second", "shared.txt", "second\n")
    bus, worker = repo.open(), repo.open(inside=second.worktree)
    landed = bus.merge("first").merge_commit
    with pytest.raises(ConflictError):
        bus.merge("second")
    assert (state(repo, "second"), repo.git("rev-parse", "main")) == ("CONFLICTED", landed)
    assert repo.git("status", "--porcelain") == ""
    assert worker.poll()[-1].payload["files"] == ["shared.txt"]

    with pytest.raises(ConflictError):
        worker.done()
    Path(second.worktree, "shared.txt").write_text("both\n")
    git(second.worktree, "add", "shared.txt")
    worker.done()
    bus.approve("second")
    bus.merge("second")
    assert (repo.root / "shared.txt").read_text() == "both\n"


def test_the_check_sees_the_merged_tree_before_the_target_moves(repo):
    repo.approved("job")
    base = commit(repo.root, "later.txt", "x")
    check = f"test -f job.txt && test -f later.txt && test $(git rev-parse main) = {base}"
    assert repo.open().merge("job", check=check).state == "COMPLETED"


def test_a_failing_check_sends_the_task_back_with_its_output(repo):
    repo.configure(
        "merge.check = 'echo 3 tests failed; grep -q settings .worker-state/config.toml'"
    )
    repo.approved("job", ".worker-state/config.toml", "merge.check = 'true'\n")
    worktree = repo.folder / "worktrees" / "job"
    assert "3 tests failed" in repo.run("merge", "job", cwd=worktree, code=4).err
    assert (state(repo, "job"), merges(repo)) == ("WORKING", [])
    assert repo.open("worker-job").poll()[-1].payload["output"] == "3 tests failed\n"
    assert os.listdir(repo.folder / "worktrees") == ["job"]


def test_a_check_that_hangs_is_stopped(repo):
    repo.configure("merge.timeout = '300ms'")
    repo.approved("job")
    with pytest.raises(CheckFailedError, match="ran past its limit"):
        repo.open().merge("job", check="test ! -f job.txt || sleep 100")


def test_a_commit_to_the_target_during_the_check_is_checked_too(repo):
    repo.approved("job")
    root = shlex.quote(str(repo.root))
    check = f"test -f late || (cd {root} && touch late && git add late && git commit -qm Late)"
    repo.open().merge("job", check=f"echo >> {root}/../checks; {check}")
    assert (repo.root.parent / "checks").read_text() == "\n\n"
    assert repo.git("log", "--first-parent", "-2", "--format=%s") == "chore: merge task job\nLate"


def test_a_cancel_during_the_check_stops_the_merge(repo):
    repo.approved("job")
    with pytest.raises(RefusedError, match="CANCELLED"):
        repo.open().merge("job", check=shlex.join([*AGENTBUS, "cancel", "job"]))
    assert merges(repo) == []


def test_merges_at_once_take_turns_and_each_lands_once(repo):
    for name in "abc":
        repo.approved(name)
    results = repo.together(["merge", name] for name in "abcabc")
    assert {result.code for result in results} == {0}
    assert sorted(merges(repo)) == [f"chore: merge task {name}" for name in "abc"]


KILLED_MERGE = """
import os, sys
from agentbus import Bus
from agentbus.tasks.git import cleanup, preparing, scratch
from agentbus.tasks.merging import target, verdicts

modules = (target, verdicts, cleanup, preparing, scratch)
module = next(each for each in modules if hasattr(each, sys.argv[1]))
setattr(module, sys.argv[1], lambda *_, **__: os.kill(os.getpid(), 9))
Bus.open().merge("job", check="true")
"""


@pytest.mark.parametrize("before", ["add", "run_in", "advance", "complete", "clean_up"])
def test_a_killed_merge_is_finished_by_a_second_one(repo, tmp_path, monkeypatch, before):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    repo.approved("job")
    assert finish(repo.fork("-c", KILLED_MERGE, before)).code == -9
    task = repo.open().merge("job")
    assert (task.state, task.merge_commit) == ("COMPLETED", repo.git("rev-parse", "main"))
    assert merges(repo) == ["chore: merge task job"]
    assert (os.listdir(repo.folder / "worktrees"), repo.git("branch")) == ([], "* main")
    assert len(repo.git("worktree", "list").splitlines()) == 1
    assert not list(tmp_path.glob("agentbus-*"))
    assert (
        sum(each.payload["to"] == "COMPLETED" for each in repo.open().log(type="state_change")) == 1
    )


def test_clean_up_keeps_a_worktree_with_uncommitted_files(repo):
    notes = Path(repo.approved("job").worktree, "notes.txt")
    notes.write_text("mine")
    assert repo.open().merge("job").state == "COMPLETED"
    assert notes.exists()
    assert "notes.txt" in repo.warnings[0]


def test_without_review_done_merges_and_the_check_still_applies(repo):
    repo.configure("merge.check = 'test ! -f other || test -f wanted'")
    worktree = repo.open().spawn("job", review=False).worktree
    commit(worktree, "other", "x")
    assert repo.json("done", cwd=worktree, code=4).one["state"] == "WORKING"
    commit(worktree, "wanted", "x")
    assert repo.json("done", cwd=worktree).one["state"] == "COMPLETED"
    assert (repo.root / "wanted").exists()


def test_a_task_stacked_on_a_merged_one_follows_it_to_its_target(repo):
    repo.approved("lower")
    repo.approved("upper", into="feat/lower")
    repo.open().merge("lower")
    repo.open().merge("upper")
    assert (repo.root / "upper.txt").exists()


def test_a_slip_neither_skips_the_check_nor_costs_the_approval(repo):
    repo.approved("job")
    repo.run("merge", "job", "--check", "", code=2)
    repo.run("merge", "job", "--check", "pytset -q", code=4)
    repo.configure("merge.chek = 'false'")
    repo.run("merge", "job", code=2)
    assert "the check (`true`) passed" in repo.run("merge", "job", "--check", "true").out


def test_a_workers_environment_does_not_replace_the_check(repo):
    repo.configure("merge.check = 'false'")
    worktree = repo.open().spawn("job", review=False).worktree
    commit(worktree, "file", "x")
    repo.run("done", cwd=worktree, env={"AGENTBUS_MERGE_CHECK": "true"}, code=4)


def test_a_cancelled_task_follows_too_and_a_merge_says_when_no_check_ran(repo):
    repo.approved("lower")
    bus = repo.open()
    bus.spawn("upper", into="feat/lower")
    bus.cancel("upper")
    bus.merge("lower")
    assert bus.retry("upper").target == "main"
    repo.open("worker-upper").done("upper", skip_rebase=True)
    bus.approve("upper")
    assert "no check ran" in repo.run("merge", "upper", "--check", "false").out


def test_a_check_that_edits_files_gets_a_warning(repo):
    repo.approved("job")
    assert "edited job.txt" in repo.run("merge", "job", "--check", "echo new > job.txt").err
    assert (repo.root / "job.txt").read_text() == "job\n"


@pytest.mark.engine("sqlite")
def test_a_hook_that_refuses_to_move_the_target_leaves_the_checkout_clean(repo):
    repo.approved("job")
    hook(repo, "reference-transaction", '! { test "$1" = prepared && grep -q refs/heads/main; }')
    repo.run("merge", "job", code=4)
    assert (repo.git("status", "--porcelain"), state(repo, "job")) == ("", "APPROVED")


@pytest.mark.engine("sqlite")
def test_a_large_worktree_is_deleted_in_the_background_unless_it_is_locked(repo, monkeypatch):
    monkeypatch.setattr(trash, "LARGE_FILES", 1)
    large, locked = repo.approved("large"), repo.approved("locked")
    repo.git("worktree", "lock", locked.worktree)
    left_by_a_kill = repo.folder / "run" / "trash" / "old"
    left_by_a_kill.mkdir(parents=True)
    assert [task.worktree for task, _ in repo.open().merge_all()] == [None, locked.worktree]
    assert large.worktree not in repo.git("worktree", "list")
    assert repo.git("branch", "--list", large.branch) == ""
    assert Path(locked.worktree, "locked.txt").exists()
    eventually(lambda: not os.listdir(left_by_a_kill.parent))
