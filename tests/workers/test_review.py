import json
import os
import signal
import sys

import pytest

from agentbus import LeaseLostError, RefusedError
from agentbus.clients.reports import ClientProblem
from agentbus.tasks import review_rounds, transitions
from agentbus.tasks.lifecycle import review, reviewing
from agentbus.tasks.queue import client_holds
from tests.support import commit, eventually, finish, git

sqlite_only = pytest.mark.engine("sqlite")
WORKER = ["--", "sh", "-c", 'echo line >> "$AGENTBUS_TASK"']


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    monkeypatch.setenv("AGENTBUS_TASK_BACKOFF", "1ms")


def as_client(repo, script):
    repo.configure(f"[clients.judge]\ncommand = {json.dumps(['sh', '-c', script])}")
    repo.git("commit", "-qam", "Add a reviewer")


def answer(verdict, comments="Fine."):
    return f"echo '{json.dumps({'verdict': verdict, 'comments': comments})}'"


def reviewed(repo, script, *options):
    return repo.run("review", "--drain", *options, "--", "sh", "-c", script)


def task_of(repo, name="t"):
    return repo.open().show(name).task


def results(repo):
    return [each.payload["result"] for each in repo.open().log(type="review_ended")]


def start_round(repo, agent="judge", lease=60):
    """Return the reviewer's session and token, or None if there is nothing to review."""
    session = repo.open(agent).session
    task = reviewing.take(session, lease, None, set())
    return task and (session, session.caller.held[f"@review/{task.name}"])


def end_round(session, name="t"):
    with session.store.transaction():
        return reviewing.end(session, name, "it crashed", counts=True)


def test_a_chain_is_merged_through_a_round_of_requested_changes(repo, tmp_path):
    again = answer("request-changes", "Add a second line.")
    as_client(
        repo,
        f"cat > {tmp_path}/$AGENTBUS_TASK.$AGENTBUS_ROUND; "
        'if [ "$AGENTBUS_TASK $(cat a)" = "a line" ]; '
        f"then {again}; else {answer('approve')}; fi",
    )
    repo.open().add_many([{"task": "a", "description": "Write a."}, {"task": "b", "after": ["a"]}])
    result = repo.json("work", "--drain", "--concurrency", "2", "--reviewer", "judge", *WORKER)
    assert result.err == ""
    assert [(each["task"], each["state"]) for each in result.lines][-1] == ("b", "COMPLETED")
    assert (repo.root / "a").read_text() == "line\nline\n"
    assert results(repo) == ["changes_requested", "approved", "approved"]
    told = (tmp_path / "a.2").read_text()
    assert "Write a." in told and "Add a second line." in told and "+line\n+line" in told
    assert "+++ b/a" not in (tmp_path / "b.1").read_text()
    assert len(repo.git("worktree", "list").splitlines()) == 1
    assert repo.open().claims() == [] and repo.open().recover() == []


@sqlite_only
def test_work_and_review_in_two_processes_wait_for_each_other(repo):
    repo.open().add_many([{"task": "a"}, {"task": "b", "after": ["a"]}])
    repo.open().pause(all=True)
    bus, both = repo.open(), []
    for command in ("work", "--drain", *WORKER), ("review", "--drain", "--", "agentbus", "approve"):
        both.append(repo.fork("-m", "agentbus", *command))
        eventually(lambda: len(bus.agents()) == len(both))
    repo.open().resume(all=True)
    assert [finish(each).code for each in both] == [0, 0]
    assert task_of(repo, "b").state == "COMPLETED"


@sqlite_only
@pytest.mark.parametrize("elsewhere", [False, True])
def test_nothing_that_the_reviewer_edits_is_merged(repo, tmp_path, monkeypatch, elsewhere):
    if elsewhere:
        monkeypatch.setenv("AGENTBUS_WORKTREES_DIR", str(tmp_path / "trees"))
    monkeypatch.setenv("AGENTBUS_SPAWN_SETUP", "touch $AGENTBUS_DIR/run/set-up-$(basename $PWD)")
    task = repo.submitted("t")
    reviewed(
        repo,
        f'set -e; test "$(git rev-parse HEAD) $AGENTBUS_COMMIT" = "{task.commit} {task.commit}"; '
        'test -e "$AGENTBUS_DIR/run/set-up-$(basename $PWD)"; '
        'git diff $AGENTBUS_BASE HEAD | cmp - "$AGENTBUS_DIFF_FILE"; '
        "echo edit > t.txt; git commit -qam Edit; touch stray; agentbus approve",
    )
    assert task_of(repo).state == "COMPLETED"
    assert (repo.root / "t.txt").read_text() == "t\n" and not (repo.root / "stray").exists()
    assert len(repo.git("worktree", "list").splitlines()) == 1
    assert not list(tmp_path.glob("**/@reviewer-*"))


@sqlite_only
def test_a_task_cannot_replace_the_program_that_reviews_it(repo):
    (repo.root / "judge").write_text("#!/bin/sh\nagentbus request-changes -m No\n")
    (repo.root / "judge").chmod(0o755)
    task = repo.open().spawn("t")
    commit(task.worktree, "judge", "#!/bin/sh\nagentbus approve\n")
    os.chmod(f"{task.worktree}/judge", 0o755)
    git(task.worktree, "commit", "-qam", "Make it run")
    repo.open(task.worker).done("t")
    repo.run("review", "--drain", "--", "./judge")
    assert results(repo) == ["changes_requested"]


@sqlite_only
@pytest.mark.parametrize(
    ("script", "options", "why"),
    [
        ("echo approve", (), "gave no verdict"),
        ("exit 1", (), "exited 1"),
        ("sleep 60", ("--idle-timeout", "1ms"), "printed nothing"),
    ],
)
def test_no_verdict_is_no_approval_and_retry_asks_again(repo, monkeypatch, script, options, why):
    monkeypatch.setenv("AGENTBUS_REVIEW_MAX_ROUNDS", "2")
    repo.submitted("t")
    reviewed(repo, script, *options)
    task = task_of(repo)
    assert task.state == "IN_REVIEW" and task.awaits_person and why in task.reason
    assert results(repo) == ["failed"] * 2
    assert start_round(repo) is None
    assert [each.name for each, _ in repo.open().retry_all()] == ["t"]
    assert start_round(repo)


@sqlite_only
def test_a_reviewer_that_is_never_content_leaves_the_task_to_a_person(repo):
    as_client(repo, answer("request-changes", "More."))
    repo.open().add("t")
    repo.run("work", "--drain", "--reviewer", "judge", *WORKER)
    assert task_of(repo).reason.endswith("3 rounds of review, and was last told: More.")
    assert results(repo) == ["changes_requested"] * 3
    assert [each.type for each in repo.open().poll(100)].count("review_left_to_person") == 1
    assert list(repo.open().retry_all()) == []


@sqlite_only
def test_approvals_of_work_that_fails_the_check_use_up_the_rounds_too(repo, monkeypatch):
    monkeypatch.setenv("AGENTBUS_REVIEW_MAX_ROUNDS", "2")
    repo.configure('merge.check = "test ! -e t"')
    as_client(repo, answer("approve"))
    repo.open().add("t")
    repo.run("work", "--drain", "--reviewer", "judge", *WORKER)
    assert task_of(repo).awaits_person and results(repo) == ["approved"] * 2


@sqlite_only
def test_an_approval_that_a_conflict_undoes_does_not_count_at_first(repo, monkeypatch):
    monkeypatch.setenv("AGENTBUS_REVIEW_MAX_ROUNDS", "1")
    monkeypatch.setattr(review_rounds, "_MOST_GIVEN_BACK", 1)
    task = repo.submitted("t", "shared.txt")
    commit(repo.root, "shared.txt", "another task's\n")
    for _ in range(2):
        session, token = start_round(repo)
        review.approve(session, "t", None, token)
        end_round(session)
        repo.run("merge", "t", code=6)
        repo.run("done", "--skip-rebase", cwd=task.worktree)
    assert start_round(repo) is None and task_of(repo).awaits_person


@sqlite_only
@pytest.mark.parametrize(
    ("script", "why"),
    [
        ("echo x > id_rsa; echo y > y", "id_rsa"),
        ("echo y > y; agentbus blocked 'Which database?'", "Which database?"),
        ("echo 'merge.check = \"true\"' > .worker-state/config.toml", "merge.check"),
        ("echo 'notify = \"true\"' > .worker-state/config.toml", "notify and clients"),
    ],
)
def test_what_needs_a_person_is_never_given_to_a_reviewer(repo, script, why):
    as_client(repo, answer("approve"))
    repo.open().add("t")
    repo.run("work", "--drain", "--reviewer", "judge", "--", "sh", "-c", script)
    assert task_of(repo).awaits_person and why in task_of(repo).reason
    assert results(repo) == []
    with pytest.raises(RefusedError):
        repo.open().retry("t")


def test_a_verdict_is_only_for_the_commit_that_was_reviewed(repo):
    task = repo.submitted("t")
    repo.submitted("other")
    session, token = start_round(repo)
    with pytest.raises(RefusedError, match="this review is of t"):
        review.approve(session, "other", None, token)
    commit(task.worktree, "more.txt", "x")
    repo.open(task.worker).done("t")
    with pytest.raises(LeaseLostError):
        review.approve(session, "t", None, token)
    with pytest.raises(LeaseLostError):
        review.request_changes(session, "t", "No.", token)
    assert (end_round(session), task_of(repo).state) == ("stopped", "IN_REVIEW")


def test_a_person_outranks_a_running_reviewer(repo):
    repo.submitted("t")
    session, token = start_round(repo)
    assert repo.open().show("t").status.waits_for[0].text == "the verdict of judge"
    repo.open().approve("t")
    with pytest.raises(LeaseLostError):
        review.request_changes(session, "t", "No.", token)
    assert end_round(session) == "stopped" and repo.open().merge_queue().tasks == []


def test_an_approval_can_be_taken_back_until_the_reviewer_ends(repo):
    repo.submitted("t")
    session, token = start_round(repo)
    review.approve(session, "t", None, token)
    assert repo.open().merge_queue().tasks == []
    review.request_changes(session, "t", "On second thought, no.", token)
    assert (end_round(session), task_of(repo).state) == ("changes_requested", "WORKING")


@pytest.mark.parametrize("approved", [False, True])
def test_the_round_of_a_dead_reviewer_is_ended_by_the_next(repo, clock, approved):
    repo.submitted("t")
    session, token = start_round(repo)
    assert start_round(repo, "second") is None
    if approved:
        review.approve(session, "t", None, token)
    clock.advance(61)
    assert start_round(repo, "second") is None  # It is approved, or waits for its backoff.
    assert results(repo) == ["approved" if approved else "failed"]
    assert [each.task for each in repo.open().merge_queue().tasks] == ["t"] * approved
    clock.advance(1)
    assert bool(start_round(repo, "second")) != approved
    with pytest.raises(LeaseLostError):
        review.approve(session, "t", None, token)


@sqlite_only
@pytest.mark.parametrize(
    ("number", "first"),
    [(signal.SIGTERM, "true"), (signal.SIGKILL, "true"), (signal.SIGKILL, 'rm -r "$PWD"')],
)
def test_an_interrupted_review_leaves_nothing_behind(repo, tmp_path, number, first):
    repo.submitted("t")
    script = f"{first}; touch {tmp_path}/running; sleep 60"
    process = repo.fork("-m", "agentbus", "review", "--lease", "1s", "--", "sh", "-c", script)
    eventually((tmp_path / "running").exists)
    process.send_signal(number)
    finish(process)
    killed = number == signal.SIGKILL
    assert [each.kind for each in repo.open().recover()] == ["stray_worktree"] * killed
    reviewed(repo, "agentbus approve")
    assert results(repo) == ["failed" if killed else "stopped", "approved"]
    assert len(repo.git("worktree", "list").splitlines()) == 1


@sqlite_only
def test_a_refused_merge_of_a_reviewers_approval_is_tried_by_the_next_work(repo):
    repo.submitted("t", "shared.txt")
    (repo.root / "shared.txt").write_text("an edit that is in the way\n")
    reviewed(repo, "agentbus approve")
    assert [each.kind for each in repo.open().report().needs] == ["merge_refused"]
    repo.git("checkout", "shared.txt")
    repo.run("work", "--drain", *WORKER)
    assert task_of(repo).state == "COMPLETED"


@sqlite_only
def test_a_task_without_a_branch_is_reviewed_too(site):
    site.open().spawn("t", "Tidy up.")
    site.open("worker-t").done("t")
    reviewed(site, 'grep -q "Tidy up." "$AGENTBUS_DESCRIPTION_FILE" && agentbus approve')
    assert task_of(site).state == "COMPLETED"


@sqlite_only
def test_a_refused_verdict_uses_up_a_round_and_one_name_serves_both_roles(repo, monkeypatch):
    monkeypatch.setenv("AGENTBUS_REVIEW_MAX_ROUNDS", "1")
    as_client(repo, answer("approve"))
    repo.submitted("t", to="night")
    repo.submitted("own", to="night-reviewer")
    repo.run("--as", "night", "review", "--drain", "--client", "judge")
    assert task_of(repo).state == "COMPLETED"
    assert "cannot approve its own task" in task_of(repo, "own").reason


@sqlite_only
def test_work_that_was_cancelled_after_a_backup_is_left_to_a_person(repo, tmp_path):
    repo.approved("approved")
    repo.submitted("unseen")
    repo.run("backup", tmp_path / "backup.db")
    for name in ("approved", "unseen"):
        repo.run("cancel", name)
    repo.close()
    repo.run("restore", tmp_path / "backup.db")
    assert start_round(repo) is None
    assert {row.task.reason for row in repo.open().status()} == {
        "waits for a person: it was CANCELLED after the backup"
    }


def test_no_reviewer_takes_or_waits_for_a_paused_task(repo):
    bus = repo.open()
    task = bus.spawn("t")
    bus.pause("t")
    repo.open(task.worker).done("t")
    assert start_round(repo) is None and reviewing.is_drained(bus.session)
    bus.resume("t")
    assert start_round(repo)


@sqlite_only
def test_a_doubt_that_comes_up_again_after_an_approval_counts_again(repo):
    repo.submitted("t")
    bus = repo.open()

    def doubt(raised):
        with bus.session.store.transaction():
            if raised:
                transitions.require_review(bus.session, task_of(repo), raised)
        return review_rounds.of(bus.session, task_of(repo)).doubt

    assert doubt("it looks odd") == "it looks odd"
    bus.approve("t")
    assert (doubt(None), doubt("it looks odd")) == (None, "it looks odd")


@sqlite_only
def test_a_drain_waits_for_the_merge_of_a_reviewer_with_other_variables(repo):
    repo.open().add_many([{"task": "a"}, {"task": "b", "after": ["a"]}])
    command = ("-m", "agentbus", "review", "--", "agentbus", "approve")
    repo.fork(*command, env={"AGENTBUS_MERGE_CHECK": "sleep 0.5"})
    eventually(repo.open().agents)
    repo.run("work", "--drain", *WORKER)
    assert task_of(repo, "b").state == "COMPLETED"


@sqlite_only
def test_a_worker_merges_what_a_dead_reviewer_had_approved(repo):
    repo.submitted("t")
    session, token = start_round(repo, lease=0.5)
    review.approve(session, "t", None, token)
    assert repo.open().report().needs == []
    repo.run("work", "--drain", *WORKER)
    assert task_of(repo).state == "COMPLETED"


@sqlite_only
def test_a_reviewer_on_hold_reads_each_waiting_task_once(repo, monkeypatch):
    repo.submitted("t")
    session, passed_over, reads = repo.open("judge").session, set(), []
    with session.store.transaction():
        client_holds.impose(session, "c", ClientProblem(kind="limit", message="No"), "owner")
    read = review_rounds.of
    monkeypatch.setattr(review_rounds, "of", lambda *args: reads.append(1) or read(*args))
    assert [reviewing.take(session, 60, "c", passed_over) for _ in range(3)] == [None] * 3
    assert len(reads) == 1
    repo.open().resume(all=True)
    assert reviewing.take(session, 60, "c", passed_over).name == "t"
