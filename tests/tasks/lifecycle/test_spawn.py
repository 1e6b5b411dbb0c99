import os
import shlex
from pathlib import Path

import pytest

from agentbus import CheckFailedError, InputError, NotFoundError, RefusedError
from tests.support import commit, finish, git


def branches(repo):
    return repo.git("branch", "--format=%(refname:short)").split()


def test_spawn_makes_a_branch_and_a_worktree_and_tells_the_worker(repo):
    task = repo.json("spawn", "auth", "-d", "Add login").one
    assert {
        "task": "auth",
        "state": "ASSIGNED",
        "worker": "worker-auth",
        "branch": "feat/auth",
        "worktree": str(repo.folder / "worktrees" / "auth"),
        "description": "Add login",
    }.items() <= task.items()
    assert git(task["worktree"], "branch", "--show-current") == "feat/auth"
    mail = repo.json("poll", cwd=task["worktree"]).one
    assert (mail["type"], mail["correlation_id"]) == ("task_assign", "auth")
    assert repo.git("status", "--porcelain") == ""


def test_a_spawned_worker_reads_broadcasts_from_its_spawn(site):
    bus = site.open()
    bus.send("before")
    assert bus.spawn("job").worktree is None  # outside git
    bus.send("after")
    assert [each.type for each in site.open("worker-job").poll()] == ["task_assign", "after"]


def test_the_branch_start_and_target_can_be_chosen(repo):
    repo.git("branch", "release")
    task = repo.open().spawn("fix", from_ref="HEAD~1", into="release", branch="hotfix", to="bot")
    assert (task.branch, task.target, task.worker) == ("hotfix", "release", "bot")
    assert repo.git("rev-parse", "hotfix") == repo.git("rev-parse", "HEAD~1")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"into": "nowhere"}, NotFoundError),
        ({"from_ref": "--all"}, NotFoundError),
        ({"branch": "main"}, InputError),
        ({"branch": "-D"}, InputError),
        ({"to": "../worker"}, InputError),
    ],
)
def test_a_bad_placement_leaves_nothing_behind(repo, options, error):
    with pytest.raises(error):
        repo.open().spawn("job", **options)
    assert (branches(repo), repo.open().status()) == (["main"], [])


@pytest.mark.parametrize("name", ["../x", "-rf", "a b", "", "a/b", "a..b", "x.lock", "é", "a\n"])
def test_an_unsafe_name_is_refused_before_git_or_the_file_system_sees_it(repo, name, monkeypatch):
    bus = repo.open()
    before = sorted(repo.root.rglob("*"))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="not a valid task name"):
        bus.spawn(name)
    assert sorted(repo.root.rglob("*")) == before


def test_a_repeat_changes_nothing_and_another_task_of_that_name_is_refused(repo):
    bus = repo.open()
    assert bus.spawn("job", "one") == bus.spawn("job", "one")
    with pytest.raises(RefusedError, match="already exists"):
        bus.spawn("job", "two")
    assert len(repo.open("worker-job").poll()) == 1


def test_somebody_elses_branch_is_not_taken(repo):
    repo.git("switch", "-q", "-c", "feat/job")
    theirs = commit(repo.root, "theirs", "x")
    repo.git("switch", "-q", "main")
    with pytest.raises(RefusedError, match="commits of its own"):
        repo.open().spawn("job")
    assert repo.git("rev-parse", "feat/job") == theirs


def test_many_spawns_at_once_all_succeed(repo):
    results = repo.together(["spawn", f"t{n}"] for n in range(8))
    assert {(each.code, each.err) for each in results} == {(0, "")}
    for row in repo.open().status():
        assert git(row.task.worktree, "branch", "--show-current") == row.task.branch
    assert len(branches(repo)) == 9


def test_setup_prepares_the_worktree(repo):
    repo.configure("spawn.setup = 'echo $AGENTBUS_TASK > prepared'")
    assert Path(repo.open().spawn("job").worktree, "prepared").read_text() == "job\n"


def test_a_failing_setup_rolls_the_spawn_back_whole(repo):
    repo.configure("spawn.setup = 'echo no network; exit 1'")
    with pytest.raises(CheckFailedError) as caught:
        repo.open().spawn("job")
    assert caught.value.details["output"] == "no network\n"
    assert (branches(repo), os.listdir(repo.folder / "worktrees")) == (["main"], [])
    assert repo.exported() == []


@pytest.mark.parametrize("hook", ["reference-transaction", "post-checkout"])
def test_a_spawn_killed_after_a_git_step_is_finished_by_a_second_one(repo, hook):
    path = repo.root / ".git" / "hooks" / hook
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        f"#!/bin/sh\ncase $1 in prepar*) exit 0; esac\nrm {shlex.quote(str(path))}\nkill -9 0\n"
    )
    path.chmod(0o755)
    assert finish(repo.start("spawn", "job", start_new_session=True)).code == -9
    assert (branches(repo), repo.open().status()) == (["feat/job", "main"], [])
    worktree = repo.json("spawn", "job").one["worktree"]
    assert Path(worktree, "shared.txt").exists()
    assert len(repo.open("worker-job").poll()) == 1
