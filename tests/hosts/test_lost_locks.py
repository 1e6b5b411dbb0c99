"""What each holder of a named lock does when it loses the lock in the middle of its work."""

import json
import os
import signal
import subprocess
from functools import partial
from pathlib import Path

import pytest

from agentbus import UnavailableError
from agentbus.history import loading, segments
from agentbus.store import postgres_locks
from agentbus.system.command_guard import CommandGuard
from agentbus.system.git import Git
from agentbus.tasks.git import scratch
from agentbus.tasks.merging.target import Target
from agentbus.upkeep import backups, pruning
from tests.hosts import short_limits
from tests.support import PATIENCE, eventually, finish, is_running

pytestmark = pytest.mark.engine("postgres")

# The first run prints its pid and goes on for ever. A later run says whether the first has ended.
_FIRST_RUN_HANGS = """
if test -e pid; then ps -o stat= -p $(cat pid) | grep -qv Z && echo overlap || echo alone
else echo $$ > pid; echo $$ >&2; exec sleep 600; fi
"""


@pytest.fixture
def lose_locks(monkeypatch):
    """Return a function that makes this process lose its locks, as if it had been frozen."""
    real, skipped = postgres_locks._now, []
    monkeypatch.setattr(postgres_locks, "_now", lambda: real() + PATIENCE * len(skipped))
    return lambda *_: skipped.append(1)


@pytest.fixture
def lose_locks_before(lose_locks, monkeypatch):
    """Return a function that makes the locks get lost just before the next call of a function."""

    def arrange(owner, name, meanwhile=lambda: None):
        real = getattr(owner, name)

        def once(*args, **options):
            monkeypatch.setattr(owner, name, real)
            lose_locks()
            meanwhile()
            return real(*args, **options)

        monkeypatch.setattr(owner, name, once)

    return arrange


def assert_lock_is_lost(call, *args, **options):
    with pytest.raises(UnavailableError) as caught:
        call(*args, **options)
    assert caught.value.code == "lock_lost"


def test_a_frozen_leader_listener_or_step_is_replaced_after_its_command_has_been_stopped(site):
    bus = site.open("a")
    bus.send("note", to="a")
    bus.add("t")
    bus.next()

    def script(name):
        (site.root / name).mkdir()
        return f"cd {name}; {_FIRST_RUN_HANGS}"

    commands = [
        ("lead", "role", "--", "sh", "-c", script("lead")),
        ("listen", "--as", "a", "--exec", script("listen")),
        ("step", "s", "--as", "a", "--task", "t", "--", "sh", "-c", script("step")),
    ]
    leader, listener, step = frozen = [short_limits.start(site, *each) for each in commands]
    for process in frozen:
        assert is_running(int(process.stderr.readline()))
    for process in frozen:
        short_limits.freeze(process)

    successors = [short_limits.start(site, *each) for each in commands[::2]]
    assert [finish(each)[:2] for each in successors] == [(0, "alone\n")] * 2
    with bus.session.store.lock("listen a", PATIENCE, "it"):
        assert not is_running(int((site.root / "listen/pid").read_text()))
        for process in frozen:
            short_limits.thaw(process)
        assert b"uses no attempt" in listener.stderr.readline()
    assert listener.stdout.readline() == b"alone\n"
    assert finish(leader)[:2] == (0, "alone\n")
    assert finish(step)[:2] == (5, "")


def test_a_command_is_stopped_although_its_holder_froze_before_it_could_name_it():
    with CommandGuard(lambda: True, 0.1, needed=True) as guard:
        status = subprocess.call(["sleep", "600"], env=os.environ | guard.env, timeout=PATIENCE)
    assert (status, guard.has_stopped_it) == (-signal.SIGTERM, True)


def test_a_command_that_ends_while_its_holder_is_frozen_is_not_run_again(site):
    bus = site.open("a")
    bus.send("note", to="a")
    bus.add("t")
    bus.next()
    script = "echo $$ >&2; kill -STOP $PPID; echo ran"
    holders = [
        short_limits.start(site, *each)
        for each in (
            ("lead", "role", "--", "sh", "-c", script),
            ("listen", "--as", "a", "--idle", "0", "--exec", script),
            ("step", "s", "--as", "a", "--task", "t", "--", "sh", "-c", script),
        )
    ]
    commands = [int(each.stderr.readline()) for each in holders]
    eventually(lambda: not any(map(is_running, commands)))
    with bus.leadership("role"):  # By now, each guard has given up on its holder.
        for each in holders:
            short_limits.thaw(each)
        assert [finish(each)[:2] for each in holders] == [(0, "ran\n")] * 3


def test_a_listener_that_lost_its_lock_does_not_deliver_what_another_has_handled(
    site, lose_locks, lose_locks_before
):
    bus, seen = site.open("a"), []
    bus.send("note", 1, to="a")
    second = bus.send("note", 2, to="a")

    def handle(message):
        seen.append(message.payload)
        lose_locks()
        lose_locks_before(bus.session.store, "lock", lambda: site.open("a").ack(second.seq))

    bus.listen(handle, idle=0)
    assert seen == [1]


def test_a_step_that_lost_its_lock_stores_its_result_only_once_it_has_the_lock_again(
    site, lose_locks_before, lose_locks
):
    bus = site.open("w")
    elsewhere = partial(site.run, "step", "s", "--as", "w", "--task", "t", "--", "printf", "other")
    bus.add("t")
    bus.next()

    def work():
        lose_locks()
        lose_locks_before(bus.session.store, "lock", elsewhere)
        return "late"

    assert bus.step("s", work) == "other"
    assert bus.step("undisputed", lambda: lose_locks() or "kept") == "kept"


def test_a_frozen_merger_is_replaced_and_harms_nothing_when_it_goes_on(repo, tmp_path):
    os.mkfifo(gate := tmp_path / "gate")
    check = f"cd {tmp_path}; if mkdir once; then echo $$ > pid; cat gate; fi; cat gate"
    repo.configure(f"merge.check = {json.dumps(check + '; cd -; test -e t.txt')}")
    repo.git("commit", "-qam", "Check each merge")
    repo.approved("t")
    base = repo.git("rev-parse", "main")
    first = short_limits.start(repo, "merge", "t", "--json")
    with gate.open("w"):
        short_limits.freeze(first)
        eventually(lambda: not is_running(int((tmp_path / "pid").read_text())))
    second = repo.fork("-m", "agentbus", "merge", "t")
    with gate.open("w"):
        short_limits.thaw(first)
        assert finish(first).error["code"] == "lock_lost"
        assert repo.git("rev-parse", "main") == base
    assert finish(second).code == 0
    assert repo.git("rev-list", "--merges", "--count", "main") == "1"


@pytest.mark.parametrize("with_remote", [False, True])
def test_a_merger_that_lost_its_lock_after_the_check_does_not_move_the_target(
    repo, request, lose_locks_before, with_remote
):
    if with_remote:
        request.getfixturevalue("clones")
    repo.approved("t")
    before = repo.git("rev-parse", "main")
    lose_locks_before(Target, "_move")
    assert_lock_is_lost(repo.open().merge, "t")
    assert repo.git("rev-parse", "main") == before
    assert repo.open().merge("t").state == "COMPLETED"


def test_a_merger_that_lost_its_lock_leaves_the_next_mergers_checkout(repo, lose_locks_before):
    repo.approved("t")
    session, tip, made = repo.open().session, repo.git("rev-parse", "main"), []

    def start_next_merge():
        made.append(repo.enter_context(scratch.checkout(session, Git(str(repo.root)), tip)))

    lose_locks_before(scratch, "checkout", start_next_merge)
    assert_lock_is_lost(repo.open().merge, "t")
    assert Path(made[0].path, "shared.txt").exists()


def test_upkeep_that_lost_its_lock_changes_nothing(site, clock, tmp_path, lose_locks_before):
    bus = site.open()
    bus.ack(bus.send("note", "old").seq)
    clock.advance(3600)

    lose_locks_before(pruning, "_move")
    assert_lock_is_lost(bus.prune, 60)
    assert len(site.sql("SELECT 1 FROM messages")) == 1

    lose_locks_before(backups, "_copy")
    assert_lock_is_lost(bus.backup, tmp_path / "backup")
    assert not list(tmp_path.glob("backup*"))

    lose_locks_before(segments, "_record_new")
    assert_lock_is_lost(bus.snapshot)
    assert not site.sql("SELECT 1 FROM bus_segments")

    foreign = tmp_path / "foreign.jsonl"
    foreign.write_text(json.dumps(site.exported()[0] | {"id": "foreign"}) + "\n")
    lose_locks_before(loading, "_store")
    assert_lock_is_lost(bus.import_history, foreign)
    assert [each.id for each in bus.log() if each.id == "foreign"] == []
