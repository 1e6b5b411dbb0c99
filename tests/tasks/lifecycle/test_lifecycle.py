import json
import shutil
from pathlib import Path

import pytest

from agentbus import InputError, RefusedError, UnavailableError
from agentbus.bus import sending
from tests.support import commit, git


def changes(site, task):
    found = site.open().log(type="state_change", correlation_id=task)
    return [message.payload["to"] for message in found]


def inbox(site, agent):
    return [message.type for message in site.open(agent).poll()]


def worker_file(site, worker):
    return json.loads((site.folder / "workers" / f"{worker}.json").read_text())


def test_a_task_goes_from_spawn_to_merge_and_each_step_can_be_repeated(repo):
    def step(state, *command, **options):
        task = repo.json(*command, **options).one
        logged = len(repo.exported())
        assert repo.json(*command, **options).one == task
        assert len(repo.exported()) == logged
        assert task["state"] == worker_file(repo, "worker-job")["state"] == state
        return task

    worktree = step("ASSIGNED", "spawn", "job")["worktree"]
    assert step("WORKING", "start", cwd=worktree)["token"]
    commit(worktree, "new.txt", "draft")
    step("IN_REVIEW", "done", cwd=worktree)
    step("WORKING", "request-changes", "job", "-m", "More")
    commit(worktree, "new.txt", "final")
    step("IN_REVIEW", "done", cwd=worktree)
    step("APPROVED", "approve", "job")
    step("COMPLETED", "merge", "job")

    assert (repo.root / "new.txt").read_text() == "final"
    assert not Path(worktree).exists()
    assert repo.git("branch") == "* main"
    assert repo.git("status", "--porcelain") == ""
    assert repo.open().claims() == repo.open().agents() == []
    assert changes(repo, "job") == [
        *("ASSIGNED", "WORKING", "IN_REVIEW", "WORKING", "IN_REVIEW", "APPROVED", "COMPLETED")
    ]
    assert inbox(repo, "orchestrator") == ["task_claim", *["task_done", "review_request"] * 2]


@pytest.mark.parametrize("first", ["heartbeat", "done"])
def test_the_workers_first_beat_or_done_starts_the_task(site, first):
    site.open().spawn("job")
    site.run(first, *(["job"] if first == "done" else []), "--as", "worker-job")
    assert changes(site, "job")[:2] == ["ASSIGNED", "WORKING"]


def test_a_beat_renews_the_lease_of_a_started_task(site, clock):
    site.open().spawn("job")
    site.open("worker-job").start("job")
    clock.advance(1700)
    site.open("worker-job").heartbeat()
    assert site.open().claims()[0].remaining_s == 1800


def test_an_illegal_step_is_refused_with_the_next_one(site):
    site.open().spawn("job")
    for verb in ("approve", "merge", "retry"):
        error = site.json(verb, "job", code=3).error
        assert (error["code"], error["state"]) == ("illegal_transition", "ASSIGNED")
        assert "agentbus start job" in error["hint"]
    assert "Did you mean 'job'?" in site.json("show", "jbo", code=7).error["hint"]
    site.run("done", code=2)


def test_a_transition_and_its_messages_commit_together(site, monkeypatch):
    site.open().spawn("job")
    insert = sending._insert

    def fail_on_the_second_message(session, ids, fresh, then):
        if any(draft.type == "task_claim" for draft in fresh):
            raise UnavailableError("the disk is full")
        return insert(session, ids, fresh, then)

    monkeypatch.setattr(sending, "_insert", fail_on_the_second_message)
    with pytest.raises(UnavailableError):
        site.open("worker-job").start("job")
    assert changes(site, "job") == [site.open().show("job").task.state] == ["ASSIGNED"]
    assert site.open().claims() == []
    site.assert_export_equals_table()


def test_only_its_worker_works_on_a_task_and_it_cannot_approve(site):
    site.open().spawn("job")
    stranger, worker = site.open("stranger"), site.open("worker-job")
    for act in (stranger.start, stranger.done, lambda task: stranger.fail(task, "why")):
        with pytest.raises(RefusedError, match="belongs to worker-job"):
            act("job")
    worker.done("job")
    with pytest.raises(RefusedError, match="its own task"):
        worker.approve("job")
    with pytest.raises(InputError):
        stranger.request_changes("job", " ")
    assert stranger.approve("job").state == "APPROVED"


def test_done_refuses_uncommitted_work(repo):
    worktree = repo.open().spawn("job").worktree
    Path(worktree, "forgotten.txt").write_text("x")
    assert repo.json("done", cwd=worktree, code=3).error["files"] == ["forgotten.txt"]


@pytest.mark.parametrize("skip", [False, True])
def test_done_rebases_unless_told_not_to(repo, skip):
    worktree = repo.open().spawn("job").worktree
    commit(worktree, "ours", "x")
    commit(repo.root, "theirs", "x")
    repo.open(inside=worktree).done(skip_rebase=skip)
    assert Path(worktree, "theirs").exists() != skip


def test_done_on_a_new_commit_asks_for_review_again(repo):
    task = repo.approved("job")
    newer = commit(task.worktree, "more", "x")
    again = repo.open(task.worker).done("job")
    assert (again.state, again.commit) == ("IN_REVIEW", newer)
    with pytest.raises(RefusedError, match="under review"):
        repo.open().approve("job", commit=task.commit)


def test_a_conflict_in_done_is_resolved_by_editing_and_running_done_again(repo):
    worktree = repo.open().spawn("job").worktree
    commit(worktree, "shared.txt", "ours\n")
    commit(repo.root, "shared.txt", "theirs\n")
    result = repo.json("done", cwd=worktree, code=6)
    assert (result.one["state"], result.error["files"]) == ("CONFLICTED", ["shared.txt"])
    git(worktree, "add", "shared.txt")  # with its markers still in
    repo.run("done", cwd=worktree, code=6)
    Path(worktree, "shared.txt").write_text("both\n")
    git(worktree, "add", "shared.txt")
    assert repo.json("done", cwd=worktree).one["state"] == "IN_REVIEW"
    assert repo.git("show", "feat/job:shared.txt") == "both"


@pytest.mark.parametrize("end", [["cancel"], ["fail", "-m", "No way"]], ids=lambda end: end[0])
def test_ending_a_task_keeps_its_work_and_retry_goes_on_with_it(repo, end):
    worktree = repo.open().spawn("job").worktree
    repo.open(inside=worktree).start()
    made = commit(worktree, "committed", "x")
    Path(worktree, "uncommitted").write_text("y")
    assert repo.json(*end, "job").one == repo.json(*end, "job").one
    assert (repo.git("rev-parse", "feat/job"), repo.open().claims()) == (made, [])
    repo.run("done", cwd=worktree, code=3)
    assert repo.open().retry("job").worktree == worktree
    assert Path(worktree, "uncommitted").read_text() == "y"
    assert repo.json("start", cwd=worktree).one["state"] == "WORKING"


def test_a_worktree_deleted_by_hand_is_made_again(repo):
    worktree = repo.open().spawn("job").worktree
    commit(worktree, "kept", "x")
    shutil.rmtree(worktree)
    repo.open("worker-job").start("job")
    assert Path(worktree, "kept").exists()


def test_conflict_markers_that_were_committed_are_not_handed_in(repo):
    worktree = repo.open().spawn("job").worktree
    commit(worktree, "shared.txt", "ours\n")
    commit(repo.root, "shared.txt", "theirs\n")
    repo.run("done", cwd=worktree, code=6)
    git(worktree, "commit", "-qam", "Resolve")
    assert "commit them" in repo.json("done", cwd=worktree, code=6).error["hint"]
    commit(worktree, "shared.txt", "both\n")
    assert repo.json("done", cwd=worktree).one["state"] == "IN_REVIEW"


def test_a_beat_takes_back_a_lease_that_was_released_by_hand(site):
    site.open().spawn("job")
    for command in (["start", "job"], ["release", "job"], ["heartbeat"]):
        site.run(*command, "--as", "worker-job")
    site.run("start", "job", "--take-over", "--as", "other", code=3)


@pytest.mark.parametrize("supervised", [False, True])
def test_a_heartbeat_under_one_token_renews_other_tasks_unless_supervised(
    site, clock, monkeypatch, supervised
):
    for name in ("other", "given"):
        site.open().spawn(name, to="w")
        token = site.open("w").start(name).token
    before = site.open().show("other").status.lease.lease_until_ms
    monkeypatch.setenv("AGENTBUS_TASK", "given")
    monkeypatch.setenv("AGENTBUS_TOKEN", str(token))
    monkeypatch.setenv("AGENTBUS_TURN", "turn" if supervised else "")
    clock.advance(60)
    site.open("w").heartbeat()
    renewed = site.open().show("other").status.lease.lease_until_ms > before
    assert renewed != supervised
