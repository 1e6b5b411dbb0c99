"""Submodules and nested repositories are part of the work."""

import os
import shutil
from pathlib import Path

import pytest

from agentbus import CheckFailedError, RefusedError
from tests.support import git
from tests.tasks.git.scenes import add_submodule, by_hand, commit_settings, files_on, sh, supervised

pytestmark = pytest.mark.engine("sqlite")

BUMP = "on_main 'git -C lib pull -q origin main'"


@pytest.fixture
def origin(repo):
    return add_submodule(repo)


def newer(repo, origin):
    return sh(repo, "echo 2 > l; save; git rev-parse HEAD", origin)


def test_submodules_are_checked_out_without_their_remote_and_removed_again(repo, origin):
    shutil.rmtree(origin)
    repo.git("config", "--file", os.environ["GIT_CONFIG_GLOBAL"], "--unset", "protocol.file.allow")
    commit_settings(repo, "merge.check = 'test -e lib/l'")
    task = supervised(repo, "git -C lib remote get-url origin > url")
    assert (task.state, task.worktree, repo.warnings) == ("COMPLETED", None, [])
    assert repo.git("show", "main:url") == str(origin)


@pytest.mark.parametrize("then", ["true", "git merge -q --no-edit main; touch b"])
def test_the_targets_move_of_a_submodule_is_kept(repo, origin, then):
    new = newer(repo, origin)
    commit_settings(repo, "merge.check = 'grep 2 lib/l && (test ! -e a || test -e second)'")
    first = f"touch a; save; {BUMP}; {then}"
    task = supervised(repo, f"if test -e a; then touch second; else {first}; fi", attempts=2)
    assert (task.state, repo.git("rev-parse", "main:lib")) == ("COMPLETED", new)


def test_a_move_that_the_agent_has_undone_by_accident_needs_a_review(repo, origin):
    newer(repo, origin)
    task = supervised(repo, f"{BUMP}; git merge -q main; touch a; save")
    assert task.state == "IN_REVIEW" and "undoes the target's change" in task.reason


def test_a_task_may_move_a_submodule_either_way_and_the_main_checkout_follows(repo, origin):
    old, new = repo.git("rev-parse", "main:lib"), newer(repo, origin)
    for name, commit in (("up", new), ("down", old)):
        supervised(repo, f"cd lib; git fetch -q; git checkout -q {commit}", name)
        assert repo.git("rev-parse", "main:lib") == git(repo.root / "lib", "rev-parse", "HEAD")
        assert (repo.git("rev-parse", "main:lib"), repo.git("status", "-s")) == (commit, "")


@pytest.mark.parametrize("script", ["cd lib; touch new; save", "touch lib/new"])
def test_the_target_never_points_at_a_commit_that_only_a_worktree_has(repo, origin, script):
    repo.git("config", "submodule.lib.ignore", "all")
    task = supervised(repo, script)
    assert task.state == "IN_REVIEW" and "lib is not pushed" in task.reason
    repo.open().approve("t")
    assert repo.open().merge("t").worktree is None
    assert (
        git(repo.root / "lib", "ls-tree", "--name-only", repo.git("rev-parse", "main:lib"))
        == "l\nnew"
    )


def test_a_commit_that_the_main_checkout_cannot_keep_must_be_pushed_first(repo, origin):
    repo.git("submodule", "-q", "deinit", "lib")
    task = supervised(repo, "touch lib/new")
    repo.open().approve("t")
    with pytest.raises(RefusedError, match="is not pushed"):
        repo.open().merge("t")
    git(f"{task.worktree}/lib", "push", "-q", "origin", "HEAD:refs/heads/new")
    assert repo.open().merge("t").state == "COMPLETED"


def test_edits_in_a_submodule_survive_a_take_over(repo, origin, clock):
    old = by_hand(repo, "cd lib; touch committed; save; touch edited").start().worktree
    clock.advance(3600)
    taken = repo.open("other").start("t", take_over=True)
    assert git(f"{taken.worktree}/lib", "ls-files").split() == ["committed", "edited", "l"]
    assert "previous worker" not in git(f"{taken.worktree}/lib", "log")
    repo.open(inside=taken.worktree).done()
    repo.open().approve("t")
    repo.open().merge("t")
    assert (repo.root / "lib/edited").exists() and not os.path.exists(old)


def test_a_submodule_that_the_target_has_removed_does_not_come_back(repo, origin):
    commit_settings(repo, "merge.check = 'test ! -e a || test -e second'")
    script = "if test -e a; then touch second; else touch a; on_main 'git rm -q lib'; fi"
    assert supervised(repo, script, attempts=2).state == "COMPLETED"
    assert files_on(repo) == {".gitmodules", "a", "second"}


def test_a_check_does_not_run_without_a_submodule_that_the_main_checkout_has(repo, origin):
    repo.approved("t")
    sh(repo, f"git update-index --cacheinfo 160000,{'1' * 40},lib; git commit -qm Broken")
    with pytest.raises(CheckFailedError, match="lib cannot be checked out"):
        repo.open().merge("t", check="true")


@pytest.mark.parametrize("then", ["true", "save", "save; cd ..; save"])
def test_the_files_of_a_nested_repository_are_merged_after_a_review(repo, then):
    task = supervised(repo, f"git init -q web; cd web; echo x > .gitignore; touch app x; {then}")
    assert task.state == "IN_REVIEW" and "web/ was a nested repository" in task.reason
    repo.open().approve("t")
    has_own_commits = then != "true"
    assert files_on(repo, repo.open().merge("t").target) == {"web/.gitignore", "web/app"}
    assert os.path.exists(task.worktree) or not has_own_commits


@pytest.mark.parametrize(
    "script",
    [
        "git update-index --skip-worktree l; echo mine > l",
        "echo mine >> $(git rev-parse --git-path info/exclude); touch mine",
    ],
)
def test_a_removed_submodule_stays_in_the_main_checkout_if_it_has_the_owners_files(
    repo, origin, script
):
    sh(repo, script, repo.root / "lib")
    assert supervised(repo, "git rm -q lib").state == "COMPLETED"
    assert (repo.root / "lib/l").exists()


def test_done_refuses_a_nested_repository_that_is_committed_as_a_link(repo):
    worker = by_hand(repo, "git init -q web; (cd web; touch app; save); save")
    with pytest.raises(RefusedError, match="web is committed as a link"):
        worker.done()


@pytest.mark.parametrize(
    "script",
    [
        "cd lib; git switch -qc side; touch f; save; git checkout -q --detach HEAD~",
        "cd lib; echo x > l; git stash -q",
        "touch lib/f",
        "git submodule -q deinit lib; touch lib/f",
        "echo tmp >> $R/.git/info/exclude; git init -q tmp/r; cd tmp/r; touch f; save",
        "git worktree lock .",
        "git switch -q --detach; touch f; save; git switch -q feat/t",
        "cd lib; touch f; save; git tag mine; git checkout -q HEAD~",
    ],
)
def test_clean_up_keeps_what_would_be_lost_and_doctor_does_not_claim_otherwise(
    repo, origin, script
):
    worktree = repo.approved("t").worktree
    sh(repo, script, worktree)
    assert repo.open().merge("t").worktree == worktree
    assert [each.status for each in repo.open().recover(repair=True)] == ["manual"]
    assert Path(worktree, "t.txt").exists() and "is kept" in repo.warnings[0]


@pytest.mark.parametrize(
    ("script", "file"),
    [
        ("git mv lib moved", "moved/l"),
        ("git rm -q lib; mkdir lib; touch lib/copy", "lib/copy"),
        ("touch a; on_main 'git rm -q lib; mkdir lib; touch lib/copy'", "lib/copy"),
        ("on_main 'git rm -q lib'; git merge -q main; touch a", "a"),
    ],
)
def test_a_submodule_that_is_moved_or_replaced_leaves_nothing_behind(repo, origin, script, file):
    assert supervised(repo, script).state == "COMPLETED"
    assert (repo.root / file).exists() and repo.git("status", "-s") == ""
