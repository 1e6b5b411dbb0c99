import json
import os
import signal
import sys
from pathlib import Path

import psutil
import pytest

from agentbus import InputError
from agentbus.system.process_tree import ProcessTree
from agentbus.workers import launch
from tests.support import AGENTBUS, commit, eventually, finish, is_running

FOR_EVER = "echo $$ >> $AGENTBUS_DIR/pids; exec sleep 600"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("AGENTBUS_TASK_BACKOFF", "1ms")
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])


def sh(script):
    return ["--", "sh", "-c", script]


def pids(site, count=1):
    """Those that the commands have written down, once there are that many."""
    path = site.folder / "pids"
    eventually(lambda: path.exists() and path.read_text().count("\n") >= count)
    return [int(each) for each in path.read_text().split()]


def task_of(site, name="t"):
    return site.open().show(name).task


def test_the_command_gets_its_task_three_ways_and_no_shell_reads_it(repo):
    text = "$(touch owned) `x` {task} 'é\"\n-rf"
    repo.run("add", "t", "-d", text, "--no-review")
    source = (
        "import json, os, sys; e = os.environ; print('out'); print('err', file=sys.stderr); "
        "json.dump([sys.argv[1], open(sys.argv[2]).read(), e['AGENTBUS_DESCRIPTION'], "
        "e['AGENTBUS_AGENT'], e['AGENTBUS_TASK'], os.getpgrp() == os.getpid()], open('got', 'w'))"
    )
    command = [sys.executable, "-c", source, "{description}", "{description_file}"]
    assert repo.json("work", "--drain", "--as", "w", "--", *command).one["state"] == "COMPLETED"
    assert json.loads((repo.root / "got").read_text()) == [text, text, text, "w", "t", True]
    assert {"out", "err"} < set(repo.run("logs", "t").out.split("\n"))
    (turn,) = repo.open().turns()
    assert (turn.submission.prompt, len(turn.events), turn.state) == (text, 4, "completed")
    assert repo.open().agents() == repo.open().recover() == []
    repo.run("work", "--drain", *sh("echo {description}"), code=2)


def test_a_mistyped_program_takes_no_task(site):
    site.run("add", "t")
    site.run("work", "--drain", "--", "no-such-agent", code=2)
    assert "after `--`" in site.run("work", "true", code=2).err
    assert task_of(site).attempts == 0


def test_a_failing_command_uses_up_its_attempts_and_the_rest_goes_on(repo):
    repo.open().add_many([{"task": "t"}, {"task": "after", "after": "t"}, {"task": "fine"}])
    repo.run("work", "--drain", *sh("echo $AGENTBUS_ATTEMPT >> n; test $AGENTBUS_TASK = fine"))
    task = task_of(repo)
    assert (task.state, task.reason) == ("FAILED", "attempt 3 of 3: the command exited 1")
    assert Path(task.worktree, "n").read_text() == "1\n2\n3\n"
    assert [task_of(repo, each).state for each in ("after", "fine")] == ["QUEUED", "IN_REVIEW"]
    assert [turn.state for turn in repo.open().turns(task="t")] == ["interrupted"] * 3


def test_run_keeps_a_spawned_task_through_its_attempts(repo):
    repo.run("spawn", "t")
    repo.run("run", "t", "--timeout", "200ms", "--max-attempts", "2", *sh(FOR_EVER), code=1)
    assert "2 of 2: the command ran past its limit" in task_of(repo).reason
    places = [each.info["cwd"] for each in psutil.process_iter(["cwd"])]
    assert task_of(repo).worktree not in places
    repo.run("retry", "t")
    done = repo.json("run", "t", *sh("test $AGENTBUS_ATTEMPT = 2")).one
    assert (done["state"], done["worker"]) == ("IN_REVIEW", "worker-t")
    assert done["reason"] == "the command changed nothing"


def test_a_command_may_call_done_itself_and_go_on(repo):
    repo.run("add", "t", "--no-review")
    script = "touch f; git add f; git commit -qm Mine; agentbus done; sleep 0.6; ls $PWD/f"
    assert repo.json("run", *sh(script)).one["worktree"] is None
    assert "/worktrees/t/f\n" in repo.run("logs", "t").out and not repo.open().recover()
    assert [each.type for each in repo.open().show("t").history].count("task_done") == 1


@pytest.mark.engine("sqlite")
def test_a_command_is_stopped_once_it_has_been_silent_for_too_long(site):
    site.run("add", "t", "--max-attempts", "1")
    script = f"for n in 1 2 3 4 5 6 7 8; do sleep 0.25; echo $n; done; {FOR_EVER}"
    site.run("run", "--idle-timeout", "1.5s", *sh(script), code=1)
    assert task_of(site).reason.endswith("the command printed nothing for 1.5s")
    assert "\n8\n" in site.run("logs", "t", "--raw").out


@pytest.mark.engine("sqlite")
def test_a_refused_hand_in_does_not_replace_what_the_reviewer_asked_for(repo):
    repo.run("add", "t")
    repo.run("work", "--drain", *sh("echo work > f"))
    repo.run("request-changes", "t", "-m", "More thread")
    script = """test $AGENTBUS_ATTEMPT = 1 && exec git switch -qc other
        git switch -q feat/t; echo "$AGENTBUS_DESCRIPTION" > f"""
    repo.run("work", "--drain", *sh(f"git commit -qm New --allow-empty; {script}"))
    told = repo.git("show", "feat/t:f")
    assert "More thread" in told and "The work could not be handed in" in told


def test_retry_all_queues_every_failed_task_again(site):
    bus = site.open()
    bus.add_many([{"task": name} for name in "abc"])
    bus.fail("a", "No luck")
    bus.cancel("b")
    bus.fail("c", "No luck")
    assert site.run("retry", "--all").out == "a is QUEUED\nc is QUEUED\n"
    assert "no task is FAILED" in site.run("retry", "--all").err
    site.run("retry", "b", "--all", code=2)


def test_a_conflict_goes_back_to_the_command(repo):
    repo.run("add", "t", "-d", "Edit it", "--no-review")
    script = f"""
        if grep -q '<<<<<<<' shared.txt; then echo "$AGENTBUS_DESCRIPTION" > shared.txt; exit; fi
        echo mine > shared.txt; cd {repo.root}; echo theirs > shared.txt; git commit -qam Theirs"""
    results = repo.json("work", "--drain", *sh(script)).lines
    assert [each["state"] for each in results] == ["QUEUED", "COMPLETED"]
    assert "conflicts in shared.txt" in (repo.root / "shared.txt").read_text()


def test_a_failed_check_and_a_review_go_back_to_the_command(repo):
    repo.configure(
        'merge.check = "test ! -f f || grep -q needle f || { echo add a needle; false; }"'
    )
    repo.open().add_many([{"task": "t", "review": False}, {"task": "u", "after": "t"}])
    script = sh('echo "$AGENTBUS_DESCRIPTION" >> f')
    repo.run("work", "--drain", *script)
    assert (task_of(repo).state, task_of(repo).attempts) == ("COMPLETED", 2)
    assert repo.json("request-changes", "u", "-m", "More thread").one["state"] == "QUEUED"
    repo.run("work", "--drain", *script)
    assert "More thread" in repo.git("show", "feat/u:f")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_hands_the_tasks_back_without_using_an_attempt(site, number):
    site.open().add_many([{"task": "t"}, {"task": "u"}])
    worker = site.start("work", "--concurrency", "2", *sh(FOR_EVER))
    running = pids(site, 2)
    worker.send_signal(number)
    assert finish(worker)[::2] == (0, "")
    assert not any(map(is_running, running))
    assert [(r.task.state, r.task.attempts) for r in site.open().status()] == [("QUEUED", 0)] * 2


def test_a_killed_supervisor_takes_its_command_along_and_a_namesake_finishes(repo):
    repo.run("add", "t", "--no-review")
    stray = "import os, time; os.setsid(); print(os.getpid(), flush=True); time.sleep(600)"
    script = f"touch half; python -c '{stray}' >> $AGENTBUS_DIR/pids & {FOR_EVER}"
    worker = repo.start("work", "--as", "w", "--lease", "1s", *sh(script))
    running = pids(repo, 2)
    worker.kill()
    eventually(lambda: not any(map(is_running, running)))
    repo.run("work", "--as", "w", "--drain", *sh("mv half whole"))
    assert (repo.root / "whole").exists()
    assert [turn.state for turn in repo.open().turns()] == ["completed", "interrupted"]


def test_a_thawed_supervisor_stops_its_command_and_changes_nothing(repo):
    repo.run("add", "t")
    frozen = repo.start("work", "--as", "w", "--lease", "1s", *sh(FOR_EVER))
    (command,) = pids(repo)
    old = task_of(repo)
    repo.freeze(frozen)
    new = repo.json("next", "--as", "w", "--wait", "60s").one
    for refused in (["done"], ["fail", "-m", "x"], ["renew", "t"], ["progress", "1"]):
        repo.run(*refused, cwd=old.worktree, code=3)
    frozen.send_signal(signal.SIGCONT)
    eventually(lambda: b"w has lost t" in frozen.stderr.readline())
    assert not is_running(command)
    assert task_of(repo).token == new["token"] > old.token


def test_a_task_taken_over_just_as_its_command_starts_is_reported_lost(site, clock, monkeypatch):
    bus, other, results = site.open("w"), site.open("other"), []
    bus.add("t")

    def overtaken(*args, **options):
        while not other.next():
            clock.advance(3600)
        return ProcessTree(*args, **options)

    monkeypatch.setattr(launch, "ProcessTree", overtaken)
    bus.run("t", ["sleep", "600"], on_task=results.append)
    assert (results, task_of(site).worker) == ([], "other")
    assert any("w has lost t" in each for each in site.warnings)


def test_kill_ends_a_tree_that_ignores_sigterm_and_no_other_process(site):
    site.run("add", "t")
    bystander = site.launch(["sleep", "600"])
    worker = site.start("work", "--drain", *sh(f"sh -c 'trap \"\" TERM; {FOR_EVER}' & {FOR_EVER}"))
    running = pids(site, 2)
    site.run("kill", "t")
    assert finish(worker).out == "t is FAILED: killed by orchestrator\n"
    eventually(lambda: not any(map(is_running, running)))
    assert bystander.poll() is None


def test_status_shows_what_is_requested_apart_from_what_is_reached(site):
    site.run("add", "t")
    worker = site.start("work", "--as", "w", *sh(FOR_EVER))
    command, bus = psutil.Process(pids(site)[0]), site.open()
    site.freeze(worker)
    bus.pause("t")
    assert "asked to be paused; is running" in site.run("status").out
    worker.send_signal(signal.SIGCONT)
    eventually(lambda: bus.status()[0].reached == "paused" and command.status() == "stopped")
    bus.resume("t")
    eventually(lambda: bus.status()[0].reached == "running" and command.status() != "stopped")
    bus.kill("w")
    assert finish(worker).code == 0
    assert (task_of(site).state, task_of(site).attempts) == ("QUEUED", 0)
    site.run("work", "--as", "w", "--drain", "--", "true")
    assert task_of(site).state == "IN_REVIEW"


def test_spawn_starts_a_detached_run_that_cancel_stops(repo):
    repo.run("spawn", "t", *sh(f"echo begun; {FOR_EVER}"))
    (command,) = pids(repo)
    try:
        repo.run("run", "t", "--", "true", code=3)
        follower = repo.start("logs", "t", "-f")
    finally:
        repo.run("cancel", "t")
    assert "begun" in finish(follower).out
    assert not is_running(command)


def test_another_worker_finishes_a_merge_whose_supervisor_was_killed(repo):
    repo.configure(f"merge.check = 'test -e $AGENTBUS_DIR/pids || {{ {FOR_EVER}; }}'")
    repo.run("add", "t", "--no-review")
    worker = repo.start("work", "--lease", "1s", *sh("echo once >> f"))
    (check,) = pids(repo)
    worker.kill()
    eventually(lambda: not is_running(check))
    repo.run("work", "--drain", "--", "false")
    assert (task_of(repo).state, (repo.root / "f").read_text()) == ("COMPLETED", "once\n")


def test_a_merge_that_needs_a_person_says_why_and_lets_the_worker_go(repo):
    commit(repo.root, "f", "old")
    (repo.root / "f").write_text("my edit")
    repo.run("add", "t", "--no-review")
    assert "would overwrite" in repo.run("work", "--drain", *sh("echo new > f")).out
    assert [each.kind for each in repo.open().recover()] == ["unfinished_merge"]
    repo.git("checkout", "f")
    assert "t is COMPLETED" in repo.run("work", "--drain", "--", "false").out


def test_a_conflict_that_has_no_markers_is_not_passed_off_as_resolved(repo):
    commit(repo.root, "x.bin", "\0base")
    repo.run("add", "t", "--no-review")
    script = f"""test $AGENTBUS_ATTEMPT = 1 || exit 0
        printf '\\0mine' > x.bin; cd {repo.root}; printf '\\0theirs' > x.bin; git commit -qam T"""
    repo.run("work", "--drain", *sh(script))
    assert task_of(repo).reason == "attempt 3 of 3: the conflicts in x.bin were not resolved"
    assert repo.git("show", "feat/t:x.bin") == "\0mine"


def test_what_a_blocked_command_hands_in_is_not_merged_unseen(site):
    site.run("add", "t", "--no-review")
    task = site.json("run", "--", "agentbus", "blocked", "no key").one
    assert (task["state"], task["reason"]) == ("IN_REVIEW", "blocked: no key")
    site.run("add", "t", "--no-review")  # which is still a repeat


def test_a_second_add_cannot_pass_for_waiving_a_review(site):
    site.open().add("t")
    site.open("w").next()
    error = site.json("add", "t", "--no-review", code=3).error
    assert error["code"] == "task_exists" and error["message"].endswith("differs in: review")


def test_a_later_attempt_gets_a_steps_result_without_running_it(site):
    site.run("add", "t")
    script = "agentbus step ticket -- sh -c 'echo ran >> runs; echo 42' >> got; exit 1"
    site.run("run", *sh(script), code=1)
    assert (Path("runs").read_text(), Path("got").read_text()) == ("ran\n", "42\n" * 3)


def test_two_at_once_run_a_step_once_and_a_failure_is_not_stored(site):
    site.run("spawn", "t")
    step = ["step", "k", "--task", "t"]
    site.run(*step, *sh("exit 9"), code=9)
    results = site.together([[*step, *sh("echo ran >> runs; echo $$")]] * 4)
    assert len({(each.code, each.out) for each in results}) == 1
    assert Path("runs").read_text() == "ran\n"
    bus = site.open("worker-t")
    assert [bus.step("f", lambda n=n: (n, None)) for n in (1, 2)] == [[1, None]] * 2
    site.run("step", "new", "--task", "t", "--", "true", env={"AGENTBUS_TOKEN": "9"}, code=3)


def test_a_step_inside_itself_is_refused_and_inside_another_runs(site):
    site.open().spawn("t")
    bus = site.open("worker-t")
    with pytest.raises(InputError, match="inside itself"):
        bus.step("k", lambda: bus.step("k", lambda: 1))
    inner = [*AGENTBUS, "step", "k", "--task", "t", "--", "echo", "in"]
    assert "inside itself" in site.run("step", "k", "--task", "t", "--", *inner, code=2).err
    assert site.run("step", "outer", "--task", "t", "--", *inner).out == "in\n"


def test_a_step_says_that_it_waits_for_another_run_of_itself(site):
    site.open().spawn("t")
    waiting = []

    def first():
        waiting.append(site.start("step", "k", "--task", "t", "--", "false"))
        assert b"running elsewhere" in waiting[0].stderr.readline()
        return 42

    site.open("worker-t").step("k", first)
    assert finish(waiting[0])[:2] == (0, "42")


def test_a_run_that_ignores_the_review_is_a_failed_attempt(repo):
    repo.run("add", "t")
    repo.run("work", "--drain", *sh("echo work > f"))
    repo.run("request-changes", "t", "-m", "More")
    repo.run("work", "--drain", "--", "true")
    assert task_of(repo).state == "FAILED"
    assert "were not made" in task_of(repo).reason


def test_a_kill_that_the_supervisor_never_saw_still_ends_the_task(repo):
    repo.configure('spawn.setup = "agentbus kill t --as owner; false"')
    repo.run("add", "t")
    repo.run("work", "--drain", "--", "true")
    assert (task_of(repo).state, task_of(repo).reason) == ("FAILED", "killed by owner")


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize("start", ["", "\ufeff#!/bin/sh\n", "#!/bin/sh\r\n"])
def test_a_script_that_cannot_start_is_refused_before_it_fails_a_task(site, start):
    script = site.root / "agent.sh"
    script.write_text(f"{start}true\n")
    script.chmod(0o755)
    site.open().add("job")
    assert "#!" in site.run("work", "--drain", "--", "./agent.sh", code=2).err
    assert site.open().show("job").task.attempts == 0


def test_a_run_says_that_it_waits_for_a_paused_task(site):
    bus = site.open()
    bus.spawn("t")
    bus.pause("t")
    run = site.start("run", "t", "--", "true")
    assert b"waits for `agentbus resume`" in run.stderr.readline()
    bus.resume("t")
    assert finish(run).code == 0
