from pathlib import Path

import pytest

from agentbus import GitError, LeaseLostError, RefusedError
from tests.support import commit, git


@pytest.fixture
def started(repo):
    task = repo.open().spawn("job")
    commit(task.worktree, "committed", "x")
    return repo.open(task.worker).start("job")


def test_a_worker_that_was_silent_for_an_hour_still_finishes(repo, clock, started):
    clock.advance(3600)
    assert repo.open().claims()[0].expired
    assert repo.open(inside=started.worktree).done().state == "IN_REVIEW"


def test_a_live_lease_cannot_be_taken_over(repo, clock, started):
    clock.advance(1799)
    with pytest.raises(RefusedError, match="holds job"):
        repo.open("other").start("job", take_over=True)


@pytest.mark.parametrize("successor", ["other", "worker-job"])
def test_a_take_over_carries_the_work_and_fences_the_old_holder(repo, clock, started, successor):
    sleeper = repo.open(inside=started.worktree)
    Path(started.worktree, "uncommitted").write_text("y")
    clock.advance(3600)
    taken = repo.open(successor).start("job", take_over=True)
    assert (taken.state, taken.worker) == ("WORKING", successor)
    assert taken.token > started.token
    assert taken.worktree != started.worktree
    assert Path(taken.worktree, "committed").exists()
    assert Path(taken.worktree, "uncommitted").read_text() == "y"

    for act in (sleeper.done, lambda: sleeper.fail(None, "why"), lambda: sleeper.renew("job")):
        with pytest.raises(LeaseLostError):
            act()
    for command in (["done"], ["heartbeat"], ["start"], ["renew", "job"], ["fail", "-m", "x"]):
        repo.run(*command, cwd=started.worktree, code=3)
    repo.run("done", "job", "--as", successor, "--token", started.token, code=3)
    commit(started.worktree, "too-late", "z")

    repo.open(inside=taken.worktree).done()
    repo.open().approve("job")
    repo.open().merge("job")
    assert (repo.root / "uncommitted").exists()
    assert not (repo.root / "too-late").exists()
    assert git(started.worktree, "show", "HEAD:too-late") == "z"  # kept, though never merged


# At the first, HEAD is still detached. At the second it is back on the branch, but git has not
# yet removed its notes of the rebase.
@pytest.mark.parametrize("hook", ["post-checkout", "post-rewrite"])
@pytest.mark.parametrize("take_over", [True, False])
def test_a_task_goes_on_after_its_rebase_was_killed(repo, clock, started, hook, take_over):
    commit(repo.root, "newer", "z")
    killer = repo.root / ".git" / "hooks" / hook
    killer.parent.mkdir(exist_ok=True)
    killer.write_text('#!/bin/sh\nrm "$0"\nkill -9 $PPID\n')
    killer.chmod(0o755)
    with pytest.raises(GitError):
        repo.open(inside=started.worktree).done()
    clock.advance(3600)
    task = repo.open("other").start("job", take_over=True) if take_over else started
    assert repo.open(inside=task.worktree).done().state == "IN_REVIEW"
    assert Path(task.worktree, "committed").exists() and Path(task.worktree, "newer").exists()


def test_an_old_holder_that_is_back_on_the_branch_blocks_nobody(repo, clock, started):
    clock.advance(3600)
    second = repo.open("second").start("job", take_over=True)
    commit(second.worktree, "later", "y")
    git(started.worktree, "symbolic-ref", "HEAD", "refs/heads/feat/job")  # as its rebase would end
    clock.advance(3600)
    third = repo.open("third").start("job", take_over=True)
    assert Path(third.worktree, "later").exists()


def test_retry_by_another_worker_gets_a_fresh_worktree(repo, started):
    repo.open().cancel("job")
    again = repo.open().retry("job", to="other")
    assert Path(again.worktree, "committed").exists()
    repo.run("start", cwd=started.worktree, code=3)
    assert repo.json("start", cwd=again.worktree).one["worker"] == "other"
