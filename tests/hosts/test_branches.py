import json
from pathlib import Path

import pytest

from agentbus import RefusedError
from tests.support import commit, git

pytestmark = pytest.mark.engine("postgres")


def test_a_task_is_queued_in_one_clone_worked_in_another_and_merged_in_the_first(clones, tmp_path):
    first, second = clones
    first.run("add", "t")
    first.run("add", "u", "--after", "t", "--no-review")
    work = ("work", "--drain", "--", "sh", "-c", "ls > $AGENTBUS_TASK.txt")
    second.run(*work, env={"AGENTBUS_HOST": "second"})
    first.run("approve", "t")
    first.run("merge", "t", "--check", "test -e t.txt")
    assert (first.root / "t.txt").exists()
    second.run(*work, env={"AGENTBUS_HOST": "second"})
    remote = tmp_path / "remote.git"
    assert "t.txt" in git(remote, "show", "main:u.txt")
    assert git(remote, "branch") == "* main"
    assert second.open().recover() == [] and len(second.git("worktree", "list").splitlines()) == 1
    for each in clones:
        each.run("export")
        each.assert_export_equals_table()


def test_work_follows_a_task_from_host_to_host_and_back(clones):
    first, second = clones
    first.run("add", "t", "--no-review", "--max-attempts", "9")
    for site, word in ((first, "one"), (second, "two"), (first, "three")):
        # The command has its supervisor hand the task back.
        script = f"echo {word} >> f; kill $PPID; sleep 60"
        site.run("work", "--", "sh", "-c", script)
    second.run("work", "--drain", "--", "true")
    assert (second.root / "f").read_text().split() == ["one", "two", "three"]


def test_a_spawned_task_is_taken_over_on_another_host(clones, clock):
    first, second = clones
    old = first.submitted("t")
    first.open().request_changes("t", "More")
    clock.advance(3600)
    new = second.open("night").start("t", take_over=True)
    assert Path(new.worktree, "t.txt").exists() and new.worktree.startswith(str(second.root))
    commit(new.worktree, "more.txt", "x")
    second.open("night").done("t")
    first.run("done", cwd=old.worktree, code=3)
    first.open().approve("t")
    assert first.open().merge("t").state == "COMPLETED"
    assert (first.root / "more.txt").exists()


def test_a_merge_never_forces_the_target(clones, tmp_path):
    first, second = clones
    first.approved("t")
    theirs = commit(second.root, "theirs.txt", "x")
    first.open().merge("t", check=f"git -C {second.root} push -q origin main || true")
    git(tmp_path / "remote.git", "merge-base", "--is-ancestor", theirs, "main")
    assert (first.root / "theirs.txt").exists() and (first.root / "t.txt").exists()


def test_done_does_not_push_over_somebody_elses_commit(clones):
    first, second = clones
    task = first.submitted("t")
    second.git("fetch", "-q")
    second.git("switch", "-q", "feat/t")
    commit(second.root, "review.txt", "x")
    second.git("push", "-q")
    commit(task.worktree, "again.txt", "x")
    with pytest.raises(RefusedError, match="commits on origin"):
        first.open(task.worker).done("t")
    git(task.worktree, "pull", "-q", "--no-rebase", "--no-edit", "origin", "feat/t")
    assert first.open(task.worker).done("t").state == "IN_REVIEW"


def test_another_project_cannot_take_the_tasks(repo, tmp_path):
    repo.run("add", "t")
    git(tmp_path, "init", "-q", "stranger")
    stranger = tmp_path / "stranger"
    commit(stranger, "theirs", "x")
    assert "joins the bus" in repo.run("init", cwd=stranger).err
    for command in (["work", "--drain", "--", "true"], ["next"], ["add", "u"]):
        assert repo.json(*command, cwd=stranger, code=3).error["code"] == "other_project"


def test_a_remote_that_is_away_costs_no_attempt(clones, tmp_path):
    first, _ = clones
    first.run("add", "t")
    (tmp_path / "remote.git").rename(tmp_path / "away")
    worker = first.start("work", "--", "true")
    assert b"cannot reach the remote" in worker.stderr.readline()
    worker.terminate()
    worker.wait()
    assert first.open().show("t").task.attempts == 0


@pytest.mark.engine("postgres")
def test_what_one_host_archives_still_reaches_the_history(clones, clock):
    one, other = (site.open() for site in clones)
    one.send(id="first", to="orchestrator")
    one.snapshot()
    one.ack(one.send(id="pruned", to="orchestrator").seq)
    other.export()
    clock.advance(10)
    assert one.prune(1).archived == 2
    other.send(id="between")
    other.snapshot()
    file = clones[0].root / "old.jsonl"
    file.write_text('{"id": "imported", "ts_ms": 1, "from": "x", "type": "note"}')
    one.import_history(file)
    other.send(id="last")
    other.snapshot()
    paths = {path.name: path for site in clones for path in site.folder.glob("history/*")}
    lines = [line for path in paths.values() for line in path.read_text().splitlines()]
    ids = sorted(json.loads(line)["id"] for line in lines)
    assert ids == ["between", "first", "imported", "last", "pruned"]


def test_the_history_of_a_merge_is_pushed_and_never_splits_the_target(clones, monkeypatch):
    first, second = clones
    monkeypatch.setenv("AGENTBUS_HISTORY_ON_MERGE", "true")
    for site, name in ((first, "t"), (second, "u")):
        site.approved(name)
        site.open().merge(name)
        assert site.git("ls-remote", "origin", "main").split()[0] == site.git("rev-parse", "main")
    first.git("pull", "-q", "origin", "main")
    first.approved("v")
    first.open().snapshot(commit=True)  # A kill before the push leaves such a commit too.
    commit(second.root, "theirs.txt", "x")
    second.git("push", "-q")
    (first.root / "shared.txt").write_text("an edit of mine\n")
    first.open().merge("v")
    assert first.git("status", "--porcelain") == "M shared.txt"
    second.git("pull", "-q")
    segments = sorted((second.folder / "history").glob("*.jsonl"))
    seqs = [json.loads(line)["seq"] for each in segments for line in each.read_text().splitlines()]
    assert sorted(seqs) == [seq for (seq,) in first.sql("SELECT seq FROM messages ORDER BY seq")]


@pytest.mark.parametrize("on_merge", [False, True])
def test_a_commit_that_no_merge_would_make_again_is_never_withdrawn(clones, monkeypatch, on_merge):
    first, second = clones
    first.approved("t")
    if on_merge:
        monkeypatch.setenv("AGENTBUS_HISTORY_ON_MERGE", "true")
        commit(first.root, "mine.txt", "x")
    tip = first.open().snapshot(commit=True).commit
    commit(second.root, "theirs.txt", "x")
    second.git("push", "-q")
    with pytest.raises(RefusedError, match="diverged"):
        first.open().merge("t")
    assert first.git("rev-parse", "main") == tip


def test_a_report_fetches_and_judges_the_remotes_target(clones, tmp_path):
    first, second = clones
    for name in ("kept", "lost"):
        first.approved(name)
        first.open().merge(name)
    git(tmp_path / "remote.git", "update-ref", "refs/heads/main", "main^")
    for site, sizes in ((first, [1, 1]), (second, [1, None])):
        merged = site.open().report().merged
        assert [(e.left_target, e.files) for e in merged] == [(False, sizes[0]), (True, sizes[1])]
    (tmp_path / "remote.git").rename(tmp_path / "away")
    assert [each.left_target for each in first.open().report().merged] == [False, False]
    assert "cannot reach the remote" in first.warnings[-1]
