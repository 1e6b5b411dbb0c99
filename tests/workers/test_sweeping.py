from pathlib import Path

import pytest

from agentbus.tasks.git import scratch
from agentbus.tasks.merging import aftermath
from agentbus.workers import sweeping
from tests.support import finish

pytestmark = pytest.mark.engine("sqlite")


@pytest.fixture
def merged_but_not_cleaned_up(repo, monkeypatch):
    task = repo.approved("t")
    with monkeypatch.context() as killed:
        killed.setattr(aftermath, "clean_up", lambda session, task: task)
        repo.open().merge("t")
    return Path(task.worktree)


def test_the_next_work_finishes_a_killed_clean_up_once(repo, merged_but_not_cleaned_up):
    repo.run("work", "--drain", "--", "true")
    assert not merged_but_not_cleaned_up.exists() and repo.git("branch") == "* main"
    repo.git("branch", "feat/t")
    repo.run("work", "--drain", "--", "true")
    assert "feat/t" in repo.git("branch")


def test_a_running_work_leaves_the_merger_one_period_to_clean_up(
    repo, merged_but_not_cleaned_up, monkeypatch
):
    monkeypatch.setattr(sweeping, "_EVERY_SECONDS", 0)
    sweeper = sweeping.Sweeper(repo.open().session)
    sweeper.sweep_if_due()
    assert merged_but_not_cleaned_up.exists()
    sweeper.sweep_if_due()
    assert not merged_but_not_cleaned_up.exists()


def test_a_worktree_with_edits_is_kept_with_one_warning(repo, merged_but_not_cleaned_up):
    (merged_but_not_cleaned_up / "notes").write_text("mine")
    warnings = [repo.run("work", "--drain", "--", "true").err for _ in range(2)]
    assert "is kept" in warnings[0] and not warnings[1]
    assert (merged_but_not_cleaned_up / "notes").exists()


def test_the_checkouts_of_a_killed_review_and_a_killed_merge_go_without_another(repo):
    repo.submitted("reviewed")
    repo.approved("checked")
    for command in (["review", "--", "sh", "-c"], ["merge", "checked", "--check"]):
        assert finish(repo.fork("-m", "agentbus", *command, "kill -KILL $PPID")).code == -9
    assert len(repo.git("worktree", "list").splitlines()) == 5
    session = repo.open().session
    sweeping.Sweeper(session).finish()
    assert len(repo.git("worktree", "list").splitlines()) == 3 and not scratch.folders(session)
