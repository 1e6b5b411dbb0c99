from pathlib import Path

import pytest

from agentbus import LeaseLostError, RefusedError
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


def test_retry_by_another_worker_gets_a_fresh_worktree(repo, started):
    repo.open().cancel("job")
    again = repo.open().retry("job", to="other")
    assert Path(again.worktree, "committed").exists()
    repo.run("start", cwd=started.worktree, code=3)
    assert repo.json("start", cwd=again.worktree).one["worker"] == "other"
