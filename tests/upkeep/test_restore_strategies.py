"""A restore recognises work that reached its target under other commit ids."""

import shutil

import pytest

from tests.support import commit
from tests.tasks.git.scenes import sh

pytestmark = pytest.mark.engine("sqlite")


@pytest.mark.parametrize("strategy", ["squash", "rebase"])
def test_a_task_stays_completed(repo, strategy):
    repo.configure(f'merge.strategy = "{strategy}"')
    bus, copy = repo.open(), repo.root.parent / "copy"
    repo.approved("t")
    bus.backup(copy)
    commit(repo.root, "other.txt", "so that the commits get other ids")
    bus.merge("t")
    if strategy == "squash":
        sh(repo, "git reflog expire --expire=now --all; git prune")
    assert "still COMPLETED: t" in repo.run("restore", copy).err


def test_with_the_log_lost_too_a_trailer_or_the_files_keep_a_task_from_running(repo):
    bus, copy = repo.open(), repo.root.parent / "copy"
    bus.add("squashed")
    for name in ("rebased", "begun"):
        commit(bus.spawn(name).worktree, name, "work\n")
    bus.spawn("fresh")
    bus.backup(copy)
    commit(repo.root, "s", "s", "Fix (#7)\n\nAgentbus-Task: squashed\n\n---\n\nCo-authored-by: a")
    repo.git("cherry-pick", "feat/rebased")
    shutil.rmtree(repo.folder)
    said = repo.run("restore", copy).err
    assert "backup: squashed (merged in git), rebased (merged in git). Check" in said
