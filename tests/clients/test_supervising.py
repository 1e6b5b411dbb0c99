import json
import time

import pytest

from agentbus import Bus, InputError, UnavailableError
from agentbus.clients.reports import ClientProblem
from agentbus.tasks.queue import client_holds
from agentbus.tasks.queue.take import has_ready_task, take_best
from tests.clients.replaying import recorded
from tests.support import eventually, finish

sqlite_only = pytest.mark.engine("sqlite")

WORKS = "touch $AGENTBUS_TASK; play passed"
CONVERSATION = json.loads(recorded("claude")["passed"]["out"].split("\n")[0])["session_id"]


def drain(site, **options):
    """On the real clock, since the pauses between attempts must pass."""
    with Bus.open(site.folder, "w", on_warning=site.warnings.append) as bus:
        bus.work(client="claude", drain=True, **options)
    return site.open().show("t").task


def test_a_limit_holds_every_host_until_its_reset(repo, claude):
    info = {"status": "rejected", "resetsAt": int(time.time()) + 7200}
    event = json.dumps({"type": "rate_limit_event", "rate_limit_info": info})
    claude.will(f"echo '{event}'; play usage_limit", WORKS)
    bus = repo.open()
    bus.add_many([{"task": "t"}, {"task": "u"}], review=False)
    first = repo.start("work", "--drain", "--client", "claude")
    assert b"is at a limit until" in first.stderr.readline()
    second = repo.start("work", "--drain", "--client", "claude", env={"AGENTBUS_HOST": "other"})
    eventually(lambda: len(bus.agents()) == 2)
    assert "Too many tokens today" in repo.run("status").out.split("Clients on hold: claude")[1]
    for row in repo.json("status").lines:
        (wait,) = row["waits_for"]
        reset = time.strftime("%Y-%m-%dT%H:%M", time.gmtime(info["resetsAt"]))
        assert (row["attempts"], wait["kind"], wait["until"][:16]) == (0, "client", reset)
    assert claude.runs == 1
    bus.resume(all=True)
    assert [finish(each).code for each in (first, second)] == [0, 0]
    assert [(r.task.state, r.task.attempts) for r in bus.status()] == [("COMPLETED", 1)] * 2


def test_without_a_reset_time_one_worker_probes_and_the_wait_doubles(site, clock):
    site.open().add_many([{"task": f"t{n}"} for n in range(9)])
    one, two = (site.open(name).session for name in ("one", "two"))

    def take(session, client="claude"):
        if not has_ready_task(session, client):
            return None
        with session.store.transaction():
            return take_best(session, 60, {}, client)

    def hit_limit(session):
        with session.store.transaction():
            client_holds.impose(
                session, "claude", ClientProblem(kind="limit", message="Slow down"), "owner"
            )
            client_holds.end_probe(session, "claude", passed=False)

    hit_limit(one)
    for seconds in (10, 20, 40):
        hit_limit(two)  # It was running when the hold began.
        clock.advance(seconds - 1)
        assert not take(one)
        clock.advance(1)
        assert take(one) and not take(two)
        hit_limit(one)
    assert take(two, "codex")
    clock.advance(80)
    assert take(one)
    clock.advance(60)  # The prober has died.
    assert take(two) and not take(one)
    client_holds.end_probe(two, "claude", passed=True)
    assert take(one) and site.open().client_holds() == []


@sqlite_only
def test_the_models_first_answer_lets_the_other_workers_go_on(site, claude):
    site.configure('task.limit_backoff = "1ms"')
    claude.will("play overloaded", "show passed; wait_for end", "show passed; touch $here/end")
    site.open().add_many([{"task": "t"}, {"task": "u"}])
    site.open().pause("u")
    worker = site.start("work", "--drain", "--concurrency", "2", "--client", "claude")
    eventually(lambda: claude.runs == 2)
    site.open().resume("u")
    assert finish(worker).code == 0 and claude.runs == 3


@sqlite_only
def test_run_keeps_its_task_through_a_limit(repo, claude):
    claude.will("play usage_limit", WORKS)
    repo.configure('task.limit_backoff = "1h"')
    repo.run("spawn", "t", "--client", "claude")
    bus = repo.open()
    try:
        eventually(lambda: "is at a limit until" in "".join(bus.logs("t")))
        assert [each.kind for each in bus.show("t").status.waits_for] == ["client"]
    finally:
        bus.resume(all=True)
    task = eventually(lambda: bus.status("IN_REVIEW"))[0].task
    assert (task.worker, task.attempts) == ("worker-t", 1)


def test_a_lost_login_holds_the_work_and_the_owner_hears_once(site, claude):
    claude.will("play logged_out", "play no_credit", "play passed")
    owner = site.open("owner")
    owner.add("t")
    for message in ("Invalid API key", "Credit balance"):
        with pytest.raises(UnavailableError, match=message) as raised:
            drain(site)
        assert "claude auth login" in raised.value.hint
    assert owner.show("t").task.attempts == 0
    assert [each.type for each in owner.poll()].count("client_held") == 1
    assert (drain(site).state, owner.client_holds()) == ("IN_REVIEW", [])


@sqlite_only
@pytest.mark.parametrize("script", ["", "agentbus done;", "git commit -qm Empty --allow-empty;"])
def test_a_client_that_changed_nothing_waits_for_a_person(repo, claude, script):
    claude.will(f"{script} play passed")
    repo.open().add("t", review=False)
    task = drain(repo)
    assert task.state == "IN_REVIEW" and task.reason.endswith("usage limit. Not logged in.")
    assert any("changed nothing" in (each.text or "") for each in repo.open().poll())


@sqlite_only
def test_a_client_in_a_shell_script_is_judged_as_a_client(repo, claude):
    claude.will("play text_passed")
    bus = repo.open("w")
    bus.add("t", review=False)
    bus.work(["sh", "-c", 'claude -p "$AGENTBUS_DESCRIPTION"'], drain=True)
    assert bus.show("t").task.state == "IN_REVIEW" and "--client claude" in repo.warnings[0]


@sqlite_only
def test_work_that_lands_despite_a_denial_names_it(repo, claude):
    claude.will("touch made; play denied")
    repo.open().add("t", review=False)
    assert drain(repo).state == "COMPLETED"
    assert repo.warnings == ["t is handed in, but its agent was denied Write."]


@sqlite_only
def test_what_the_set_up_leaves_uncommitted_is_not_the_agents_work(repo, claude):
    repo.configure('spawn.setup = "touch package-lock.json"')
    claude.will("play bad_request", "play passed")
    repo.open().add("t", review=False)
    assert "the agent changed nothing" in drain(repo).reason


@sqlite_only
def test_denied_tools_fail_the_attempt_also_over_an_earlier_ones_work(repo, claude):
    claude.will("play denied", "touch half; show passed; exit 1", "play denied")
    repo.open().add("t", review=False)
    task = drain(repo)
    assert task.state == "FAILED" and task.reason.endswith("was denied Write")
    assert "was denied Write" in claude.prompt(2)


@sqlite_only
def test_a_later_attempt_resumes_or_else_starts_anew_and_usage_adds_up(repo, claude):
    claude.will(
        "show passed; echo Out of memory >&2; exit 3",
        "show resumed; exit 1",
        "play unknown_conversation",
        WORKS,
    )
    repo.open().add("t", review=False)
    assert drain(repo)[:2] == ("t", "COMPLETED")
    resumed = [claude.arguments(run)[-2:] == ["--resume", CONVERSATION] for run in (1, 2, 3, 4)]
    assert resumed == [False, True, True, False]
    assert "claude failed: Out of memory" in claude.prompt(2)
    shown = repo.json("show", "t").one
    assert [(each["attempt"], each["tokens"]) for each in shown["usage_by_attempt"]] == [
        (1, 330),
        (2, 110),
        (3, 330),
    ]
    assert shown["usage"]["cost_usd"] == repo.json("stats").one["usage"]["cost_usd"] == 0.0042
    assert all("770 tokens, $0.0042" in repo.run(*each).out for each in (["show", "t"], ["stats"]))
    assert len(list(repo.open().turns())) == 3 and "secret" not in repo.json("doctor").out


@sqlite_only
def test_logs_are_readable_and_raw_has_the_clients_bytes(site, claude):
    claude.will("show passed; printf '\\377'; wait_for end")
    site.open().add("t")
    followers = [site.start("logs", "t", "-f", *raw) for raw in ([], ["--raw"])]
    site.start("run", "t", "--client", "claude")
    eventually(lambda: followers[0].stdout.readline() == b"$ echo tested\n")
    claude.signal("end")
    assert followers[1].communicate()[0] == recorded("claude")["passed"]["out"].encode() + b"\xff"


@sqlite_only
@pytest.mark.parametrize("budget", [{"max_tokens": 600}, {"max_cost": 0.003}])
def test_work_stops_taking_tasks_once_it_has_spent_its_budget(site, claude, budget):
    claude.will("play passed")
    bus = site.open("w")
    bus.add_many([{"task": name} for name in "tuv"])
    bus.work(client="claude", **budget)
    assert [row.task.state for row in bus.status()] == ["IN_REVIEW", "IN_REVIEW", "QUEUED"]
    assert "has used 660 tokens" in site.warnings[-1]
    with pytest.raises(InputError, match="cannot hold"):
        bus.work(["claude", "-p"], **budget)


@sqlite_only
def test_a_silent_client_is_stopped_though_it_goes_on_retrying(site, claude):
    retry = '{"type":"system","subtype":"api_retry","error_status":null,"error":"unknown"}'
    claude.will(f"while sleep 0.05; do echo '{retry}'; done")
    site.open().add("t")
    task = drain(site, idle_timeout=0.5, max_attempts=1)
    assert task.reason == "attempt 1 of 1: claude printed nothing for 0.5s"


@sqlite_only
def test_unknown_output_falls_back_to_the_exit_status_with_a_warning(repo, claude):
    claude.will("""echo '{"kind": "new"}'; exit 7""", """touch f; echo '{"kind": "new"}'""")
    repo.open().add("t", review=False)
    assert drain(repo).state == "COMPLETED" and "claude exited 7" in claude.prompt(2)
    assert ["not as expected" in each for each in repo.warnings] == [True, True]


def test_a_review_a_block_and_a_failure_do_not_overwrite_each_other(repo, claude):
    blocks = "agentbus blocked 'no key' > /dev/null;"
    claude.will(WORKS, f"{blocks} show passed; exit 9", "play passed", "echo more > t; play passed")
    bus = repo.open()
    bus.add("t")
    drain(repo)
    bus.request_changes("t", "Hash them")
    assert drain(repo).state == "IN_REVIEW"
    assert all(each in claude.prompt(3) for each in ("Hash them", "no key", "exited 9"))
    bus.request_changes("t", "The key is in .env")
    task = drain(repo)
    assert "Hash them\n\nThe key is in .env" in claude.prompt(4)
    assert (task.state, task.feedback, task.blocked, task.failure) == (
        "IN_REVIEW",
        None,
        None,
        None,
    )


def test_a_task_that_is_sent_back_is_redone_and_kept_from_the_agent_at_another(repo, claude):
    hook = """echo '{"hook_event_name": "UserPromptSubmit"}' | agentbus hook >> $here/heard"""
    review = "agentbus request-changes t -m Redo --as owner"
    claude.will(
        WORKS, f"agentbus progress 0.5; {review}; {hook}; {WORKS}", "echo new > t; play passed"
    )
    repo.open().add_many([{"task": "t"}, {"task": "u"}])
    assert drain(repo).state == "IN_REVIEW" and "Redo" in claude.prompt(3)
    assert (claude.folder / "heard").read_text() == ""


@sqlite_only
def test_a_description_that_a_plain_client_takes_for_an_option_fails_only_its_task(site, claude):
    claude.will("play bad_flag")
    bus = site.open("w")
    bus.add("t", "--force it", max_attempts=1)
    bus.work(["claude", "-p", "{description}"], drain=True)
    assert "unknown option" in bus.show("t").task.reason and bus.status("FAILED")
