import os
import pty
import subprocess
from pathlib import Path

import pytest

from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")


def changed(repo, name):
    diff = repo.open().diff(name, stat=True)
    return {each.path: (each.insertions, each.deletions) for each in diff.files}


def handed_in(repo, name, *files, **options):
    task = repo.open().spawn(name, **options)
    for file in files:
        commit(task.worktree, file, f"{name}\n{file}\n")
    repo.open(task.worker).done(name)
    return repo.open().approve(name)


@pytest.mark.parametrize("strategy", ["merge", "squash", "rebase"])
def test_each_task_of_a_batch_keeps_its_own_diff_after_the_merge(repo, monkeypatch, strategy):
    monkeypatch.setenv("AGENTBUS_MERGE_STRATEGY", strategy)
    wanted = {"first": ["a", "b"], "empty": [], "last": ["c", "d", "e"]}
    for name, files in wanted.items():
        handed_in(repo, name, *files)
    before = {name: repo.open().diff(name).patch for name in wanted}
    assert [error for _, error in repo.open().merge_all()] == [None] * 3
    commit(repo.root, "a", "somebody else\n")
    repo.git("reflog", "expire", "--expire=now", "--all")
    repo.git("gc", "--quiet", "--prune=now")
    repo.open().ack(repo.open().poll(1000)[-1].seq)
    repo.clock.advance(10)
    repo.open().prune("1s")
    assert list(repo.open().log(type="merge_built")) == []
    for name, files in wanted.items():
        assert changed(repo, name) == dict.fromkeys(files, (2, 0))
        assert repo.open().diff(name).patch == before[name]


def test_work_that_a_person_has_merged_by_hand_keeps_its_diff(repo):
    handed_in(repo, "t", "a", "b")
    repo.git("merge", "--quiet", "--ff-only", "feat/t")
    assert repo.open().merge("t").merge_commit is None
    assert changed(repo, "t") == {"a": (2, 0), "b": (2, 0)}


def test_a_task_in_review_shows_the_commit_under_review_and_nothing_of_the_target(repo):
    task = repo.submitted("t")
    commit(task.worktree, "later.txt", "x\n")
    commit(repo.root, "elsewhere.txt", "x\n")
    assert changed(repo, "t") == {"t.txt": (1, 0)}
    assert repo.json("diff", "t").one["head"] == task.commit


def test_the_work_so_far_includes_what_is_not_committed(repo):
    repo.open().add("queued")
    assert repo.run("diff", "queued")[1:] == ("", "note: queued has no changes.\n")
    task = repo.open().spawn("t")
    commit(task.worktree, "one", "1\n")
    Path(task.worktree, "two").write_text("2\n")
    Path(task.worktree, "shared.txt").write_text("one\n")
    repo.open().fail("t", "it crashed")
    assert changed(repo, "t") == {"one": (1, 0), "two": (1, 0), "shared.txt": (0, 2)}
    assert git(task.worktree, "status", "--short").split() == ["M", "shared.txt", "??", "two"]


def test_the_patch_applies_whatever_the_users_git_settings_are(repo):
    task = repo.open().spawn("t")
    git(task.worktree, "mv", "shared.txt", "mo\tvéd.txt")
    Path(task.worktree, "dos").write_bytes(b"\tcaf\xe9\r\n\x1b[2J\r\n")
    git(task.worktree, "add", "dos")
    commit(task.worktree, "zero", "")
    task = repo.open(task.worker).done("t")
    for key, value in ("diff.noprefix", "true"), ("color.ui", "always"), ("diff.external", "false"):
        repo.git("config", key, value)
    process = repo.start("diff", "t")
    subprocess.run(["git", "apply", "--index"], input=process.communicate()[0], check=True)
    assert repo.git("write-tree") == repo.git("rev-parse", f"{task.commit}^{{tree}}")
    assert [each.split() for each in repo.run("diff", "t", "--stat").out.splitlines()] == [
        ["dos", "|", "+2", "-0"],
        ["shared.txt", "=>", "mo\\tvéd.txt", "|", "+0", "-0"],
        ["zero", "|", "+0", "-0"],
        ["3", "files,", "+2", "-0"],
    ]
    ours, theirs = pty.openpty()
    repo.start("diff", "t", stdout=theirs).wait()
    shown = os.read(ours, 1 << 16)
    for each in (ours, theirs):
        os.close(each)
    assert b"\\x1b[2J" in shown and b"\x1b" not in shown


def test_a_task_without_a_branch_or_without_its_commits_says_so(repo):
    repo.open().spawn("plain", worktree=False)
    assert repo.json("diff", "plain", code=3).error["code"] == "no_branch"
    repo.submitted("t")
    repo.sql("UPDATE bus_tasks SET commit_id = ? WHERE task_id = 't'", "1" * 40)
    assert repo.json("diff", "t", code=7).error["code"] == "commit_missing"


def test_a_remote_that_is_away_does_not_hide_the_diff(repo, monkeypatch, hub):
    repo.submitted("t")
    hub.stop()
    repo.git("remote", "add", "origin", f"{hub.url}/repository")
    monkeypatch.setenv("AGENTBUS_GIT_REMOTE", "origin")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert changed(repo, "t") == {"t.txt": (1, 0)}
    assert "your own copy of main" in repo.warnings[-1]
