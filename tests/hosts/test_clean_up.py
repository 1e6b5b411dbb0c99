"""Each host removes its own worktrees, wherever their tasks are merged."""

from pathlib import Path

import pytest

from agentbus.tasks.git import superseded
from tests.support import commit, git

pytestmark = pytest.mark.engine("postgres")


def left_in(site):
    refs = site.git("for-each-ref", "--format=%(refname)", "refs/heads", "refs/agentbus").split()
    worktrees = site.git("worktree", "list").splitlines()[1:]
    return [*worktrees, *(ref for ref in refs if ref != "refs/heads/main")]


def drain(site, script="true"):
    return site.run("work", "--drain", "--", "sh", "-c", script, env={"AGENTBUS_HOST": "other"})


def test_work_that_another_host_has_rebased_and_merged_leaves_nothing(clones):
    first, second = clones
    first.run("add", "t")
    drain(first, "echo one > f")
    first.run("request-changes", "t", "-m", "More")
    commit(second.root, "later.txt", "x")
    second.git("push", "-q")
    drain(second, "echo two >> f")
    assert first.run("approve", "t").err == ""
    second.run("merge", "t")
    assert left_in(first)
    assert drain(first).err == ""
    assert left_in(first) == []


def test_work_that_a_dead_host_never_shared_is_saved_under_a_ref(clones, clock):
    first, second = clones
    first.open().add("t", review=False)
    worktree = first.open("dead").next().worktree
    commit(worktree, "committed.txt", "x")
    Path(worktree, "edited.txt").write_text("y")
    first.sql("UPDATE task_claims SET lease_until_ms = 1")
    drain(second, "echo anew > f")
    assert second.open().show("t").task.state == "COMPLETED"
    warned = drain(first).err
    (ref,) = left_in(first)
    assert ref.startswith(superseded.REFS) and ref in warned
    assert [first.git("show", f"{ref}:{e}.txt") for e in ("committed", "edited")] == ["x", "y"]


def test_what_a_superseded_worker_had_only_staged_is_saved_too(repo):
    bus = repo.open()
    bus.add("t", review=False)
    dead = repo.open("dead")
    old = Path(dead.next().worktree)
    dead.release("t")
    worker = repo.open("w")
    commit(worker.next().worktree, "work.txt", "x")
    (old / "staged.txt").write_text("only here")
    git(old, "add", "staged.txt")
    (old / "staged.txt").unlink()
    assert worker.done("t").state == "COMPLETED" and not old.exists()
    (ref,) = left_in(repo)
    assert repo.git("show", f"{ref}:staged.txt") == "only here"
