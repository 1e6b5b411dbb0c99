import json
import os
import signal
import sys

import pytest

from agentbus import Bus
from agentbus.clients.reports import ClientProblem
from agentbus.tasks.lifecycle import reviewing
from agentbus.tasks.queue import client_holds
from agentbus.workers import notify
from tests.support import PROJECT, commit, eventually, finish

sqlite_only = pytest.mark.engine("sqlite")
AGENT = """case $AGENTBUS_TASK in
    bad) exit 1;;
    stuck) agentbus blocked '$(touch run) "Which" one?';;
    *) touch $AGENTBUS_TASK;;
esac"""
WORK = ("work", "--drain", "--max-attempts", "1", "--concurrency", "2", "--", "sh", "-c", AGENT)


@pytest.fixture
def events(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    monkeypatch.setenv("AGENTBUS_NOTIFY", f"cat >> {tmp_path}/events")
    (tmp_path / "events").touch()
    return lambda: [json.loads(each) for each in (tmp_path / "events").read_text().splitlines()]


def kinds(found):
    return sorted((each["event"], each.get("subject")) for each in found)


def test_each_event_is_told_once_however_many_workers_there_are(repo, events):
    bus = repo.open()
    bus.add_many([{"task": name} for name in ("bad", "stuck", "seen")])
    bus.add_many([{"task": "fine"}, {"task": "later", "after": ["bad"]}], review=False)
    assert [each.code for each in repo.together([WORK, WORK])] == [0, 0]
    repo.run(*WORK)
    expected = [("blocked", "stuck"), ("drained", None), ("failed", "bad"), ("review", "seen")]
    assert kinds(events()) == expected
    told = {each["event"]: each for each in events()}
    assert told["blocked"]["reason"] == '$(touch run) "Which" one?'
    assert (told["failed"]["then"], told["failed"]["holds_up"]) == ("agentbus retry bad", 1)
    assert told["drained"]["text"] == "the queue has drained, and 3 things need you"
    bus.retry("bad")
    repo.run(*WORK)
    assert kinds(events()[4:]) == [("drained", None), ("failed", "bad")]


@sqlite_only
def test_a_work_that_goes_on_tells_of_the_drain_and_not_of_reviewed_tasks(repo, events):
    repo.configure('[clients.judge]\ncommand = ["sh", "-c", "sleep 1.2; agentbus approve"]')
    repo.open().add("t")
    work = repo.fork("-m", "agentbus", "work", "--reviewer", "judge", "--", "touch", "t")
    assert [each["counts"] for each in eventually(events)] == [{"COMPLETED": 1}]
    work.send_signal(signal.SIGTERM)
    assert finish(work).code == 0 and len(events()) == 1


@sqlite_only
@pytest.mark.parametrize("command", ["echo No route >&2; exit 7", "no-such-program", "sleep 60"])
def test_a_failing_command_stops_no_work(site, monkeypatch, command):
    monkeypatch.setenv("AGENTBUS_NOTIFY", command)
    monkeypatch.setattr(notify, "TIMEOUT_SECONDS", 0.3)
    with Bus.open(site.folder, on_warning=site.warnings.append) as bus:
        bus.add_many([{"task": "bad", "max_attempts": 1}, {"task": "fine", "review": False}])
        bus.work(["sh", "-c", AGENT], drain=True)
        assert [row.task.state for row in bus.status()] == ["FAILED", "COMPLETED"]
    assert "the notify command" in site.warnings[0] and "bad failed" in site.warnings[0]


@sqlite_only
def test_commands_outside_a_supervisor_notify_too_but_not_of_old_needs(site, events, clock):
    bus = site.open()
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AGENTBUS_NOTIFY")
        bus.spawn("old")
        bus.fail("old", "It failed long ago.")
    clock.advance(2 * 86400)
    bus.spawn("t")
    worker = site.open("worker-t")
    worker.start("t")
    worker.blocked("Which one?")
    clock.advance(1)
    worker.done("t")
    assert kinds(events()) == [("blocked", "t")]


@sqlite_only
def test_a_lost_login_is_told_once_and_a_limit_never(site, events, clock):
    session = site.open().session
    for client, kind in [("codex", "limit"), ("claude", "account"), ("claude", "account")]:
        clock.advance(400)
        with session.store.transaction():
            client_holds.impose(session, client, ClientProblem(kind=kind, message="No"), "owner")
        notify.Notifier(session).look(lambda: session)
    assert kinds(events()) == [("account", "claude")]


@sqlite_only
def test_the_manuals_lines_pass_the_event_on_as_text(site, tmp_path, monkeypatch, hub):
    program = tmp_path / "notify-send"
    program.write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > {tmp_path}/shown\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("WEBHOOK_URL", f"{hub.url}/hook")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    hub.trouble = lambda request: 200
    page = (PROJECT / "docs/report.md").read_text().splitlines()
    lines = [each for each in page if each.startswith("notify = ") and "osascript" not in each]
    assert len(lines) == 2
    for name, line in zip("ab", lines, strict=True):
        (site.folder / "config.toml").write_text(line)
        site.open().spawn(name)
        site.open().fail(name, '"$(touch run)"')
    assert site.warnings == []
    assert [json.loads(each.body)["text"] for each in hub.requests] == ['b failed: "$(touch run)"']
    assert (tmp_path / "shown").read_text().endswith('a failed: "$(touch run)"\n')


@sqlite_only
def test_a_lease_that_expires_on_a_quiet_bus_is_told(site, events, clock):
    site.open().spawn("t")
    site.open("worker-t").start("t")
    session = site.open().session
    notifier = notify.Notifier(session)
    for expected in ([], [("unattended", "t")]):
        notifier.look(lambda: session)
        assert kinds(events()) == expected
        clock.advance(3600)


@sqlite_only
def test_a_task_whose_rounds_are_used_up_is_a_new_event(repo, events, clock, monkeypatch):
    monkeypatch.setenv("AGENTBUS_REVIEW_MAX_ROUNDS", "1")
    repo.submitted("t")
    session = repo.open("judge").session
    reviewing.take(session, 60, None, set())
    clock.advance(61)
    assert reviewing.take(session, 60, None, set()) is None
    notify.Notifier(session).look(lambda: session)
    assert [each["then"].split()[1] for each in events()] == ["approve", "retry"]


@sqlite_only
def test_a_red_target_is_told_once_whichever_tasks_wait_for_it(repo, events, clock):
    repo.configure('merge.check = "test ! -e broken"')
    commit(repo.root, "broken", "")
    bus = repo.open()
    for name in "ab":
        repo.approved(name)
        clock.advance(1)
    assert [error.code for _, error in bus.merge_all()] == ["target_red"] * 2
    assert kinds(events()[2:]) == [("target_red", "main")]
    bus.cancel("a")
    notify.Notifier(bus.session).look(lambda: bus.session)
    assert len(events()) == 3
