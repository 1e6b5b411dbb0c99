"""Processes of the last release keep running while the package is replaced under them."""

import json
import os
import shutil
import signal
import sys
import time

import pytest

from tests.support import PROJECT, commit, eventually, finish, git, is_running

WAITS_AND_WORKS = """
touch $GATE.$AGENTBUS_TASK
until test -e $GATE; do sleep 0.02; done
agentbus progress 0.5 && echo $AGENTBUS_ATTEMPT > $AGENTBUS_TASK.txt
"""


class Installation:
    """A folder on PYTHONPATH, whose package is replaced as pip replaces it."""

    def __init__(self, folder):
        self.package = folder / "agentbus"
        folder.mkdir()

    def upgrade(self):
        shutil.rmtree(self.package, ignore_errors=True)
        shutil.copytree(PROJECT / "agentbus", self.package)
        shutil.copytree(PROJECT / "schema", self.package / "_schema")


@pytest.fixture
def installed(empty, last_release, tmp_path, monkeypatch):
    """Make a repository whose bus was created by the last release, which is installed."""
    installation = Installation(tmp_path / "site-packages")
    shutil.copytree(last_release, installation.package)
    monkeypatch.setenv("PYTHONPATH", str(installation.package.parent))
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    monkeypatch.setenv("GATE", str(tmp_path / "gate"))
    git(empty.root, "init", "-q", "-b", "main")
    commit(empty.root, "file", "x")
    empty.run("init")
    empty.configure("merge.check = 'true'")
    assert schema_version(empty) == 7
    return installation


def schema_version(site):
    return int(site.sql("SELECT value FROM meta WHERE key = 'schema_version'")[0][0])


def states(site):
    return dict(site.sql("SELECT task_id, state FROM bus_tasks"))


def add(site, name):
    site.run("add", name, "--no-review", "--max-attempts", "1")


@pytest.mark.parametrize("busy", [True, False])
def test_an_old_supervisor_finishes_its_task_and_takes_new_ones(empty, installed, tmp_path, busy):
    worker = empty.start("work", "--", "sh", "-c", WAITS_AND_WORKS)
    eventually(lambda: empty.sql("SELECT 1 FROM bus_supervisors"))
    if busy:
        add(empty, "before")
        eventually((tmp_path / "gate.before").exists)
    installed.upgrade()
    add(empty, "after")
    assert schema_version(empty) > 7
    (tmp_path / "gate").touch()

    eventually(lambda: set(states(empty).values()) == {"COMPLETED"} or worker.poll() is not None)
    eventually(lambda: not os.listdir(empty.folder / "worktrees") or worker.poll() is not None)
    worker.terminate()
    result = finish(worker)
    assert (result.code, result.err) == (0, "")
    merged = {path.stem: path.read_text() for path in empty.root.glob("*.txt")}
    assert merged == dict.fromkeys(["before", "after"] if busy else ["after"], "1\n")


@pytest.mark.engine("sqlite")
def test_the_command_of_an_old_supervisor_dies_with_it(empty, installed, tmp_path):
    empty.run("add", "t", "--no-review")
    pid = tmp_path / "pid"
    escapes = f"import os, time; os.setsid(); open('{pid}', 'w').write(str(os.getpid())); "
    script = f'echo kept > t.txt; "$0" -c "{escapes}time.sleep(600)" & wait'
    worker = empty.start("work", "--", "sh", "-c", script, sys.executable)
    child = eventually(lambda: pid.exists() and pid.read_text())
    installed.upgrade()
    worker.kill()
    eventually(lambda: not is_running(child))

    empty.run("recover", "--repair")
    empty.run("run", "t", "--", "true")
    assert (empty.root / "t.txt").read_text() == "kept\n"


def waiting_hook(site, **options):
    """Start the hook that waits for the idle agent `me`, and let it look at the bus once."""
    hook = site.start("hook", "--wait", "--as", "me", **options)
    hook.stdin.write(json.dumps({"session_id": "s", "hook_event_name": "Stop"}).encode())
    hook.stdin.close()
    hook.stdin = None
    eventually(lambda: list(site.folder.glob("run/**/*.waiting")))
    return hook


def make_a_heartbeat_due(site):
    site.sql("UPDATE heartbeats SET ts_ms = ts_ms - 60000")


def await_heartbeat(site):
    eventually(
        lambda: site.sql("SELECT 1 FROM heartbeats WHERE ts_ms > ?", time.time() * 1000 - 30000)
    )


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize("long_idle", [True, False])
@pytest.mark.parametrize("command", ["send Hello", "spawn u"])
def test_an_old_hook_still_wakes_its_agent(empty, installed, long_idle, command):
    empty.run("add", "t", "--no-worktree")
    token = empty.json("next", "--as", "me").one["token"]
    if long_idle:
        make_a_heartbeat_due(empty)
    hook = waiting_hook(empty)
    await_heartbeat(empty)
    empty.freeze(hook)
    installed.upgrade()
    empty.run(*command.split(), "--to", "me")
    make_a_heartbeat_due(empty)
    hook.send_signal(signal.SIGCONT)

    result = finish(hook)
    assert result.code == 2 and "agentbus" in result.err and "warning" not in result.err
    assert empty.json("poll", "--as", "me").lines
    handed_in = empty.json("done", "t", "--as", "me", "--token", token)
    assert handed_in.one["state"] == "IN_REVIEW"


@pytest.mark.engine("sqlite")
def test_an_old_hook_wakes_its_agent_for_more_messages_than_it_shows(empty, installed):
    hook = waiting_hook(empty)
    await_heartbeat(empty)
    installed.upgrade()
    empty.open().send_many([{"to": "me", "text": "Hello"}] * 5000)
    result = finish(hook)
    assert result.code == 2 and "agentbus poll" in result.err


def test_the_processes_of_this_version_need_no_file_of_it_once_they_run(repo, tmp_path):
    """So the next upgrade may move any module."""
    installation = Installation(tmp_path / "site-packages")
    installation.upgrade()
    env = {"PYTHONPATH": str(installation.package.parent), "CLAUDE_CODE_SESSION_ATTENDED": "1"}
    repo.configure("merge.check = 'true'")
    repo.run("heartbeat", "--as", "me")
    hook = waiting_hook(repo, env=env)
    worker = repo.start("work", "--", "touch", "work.txt", env=env)
    eventually(lambda: repo.sql("SELECT 1 FROM bus_supervisors"))
    shutil.rmtree(installation.package)

    repo.run("add", "t", "--no-review")
    eventually(lambda: states(repo)["t"] == "COMPLETED" or worker.poll() is not None)
    worker.terminate()
    assert finish(worker).err == "" and (repo.root / "work.txt").exists()
    repo.freeze(hook)
    repo.run("spawn", "u", "--to", "me")
    repo.open().send_many([{"to": "me", "text": "Hello"}] * 100)
    make_a_heartbeat_due(repo)
    hook.send_signal(signal.SIGCONT)
    result = finish(hook)
    assert result.code == 2 and "Hello" in result.err and states(repo)["u"] == "WORKING"


@pytest.mark.engine("sqlite")
def test_the_worktrees_and_branches_of_the_last_release_are_merged_and_removed(empty, installed):
    for name in ("approved", "started"):
        worktree = empty.json("spawn", name).one["worktree"]
        commit(worktree, f"{name}.txt", "x")
    empty.run("done", "approved", "--as", "worker-approved")
    empty.run("approve", "approved")
    empty.run("merge", "approved", "--check", "kill -9 $PPID", code=-9)
    (empty.folder / "worktrees/started/carried.txt").touch()
    empty.run("cancel", "started")
    empty.run("retry", "started", "--to", "next")
    assert len(os.listdir(empty.folder / "worktrees")) == 4

    installed.upgrade()
    empty.configure("worktrees.dir = '../elsewhere'\nbranch.prefix = 'agent/'")
    empty.run("merge", "approved")
    empty.run("done", cwd=empty.folder / "worktrees/started@2")
    empty.run("approve", "started")
    empty.run("merge", "started")
    assert empty.git("ls-files").split() == ["approved.txt", "carried.txt", "file", "started.txt"]
    assert (os.listdir(empty.folder / "worktrees"), empty.git("branch")) == ([], "* main")
