"""Two hosts that share a remote and a bus merge one queue between them."""

import json
import os

import pytest

from agentbus.tasks.merging.checks import merge_lock
from tests.support import PATIENCE, eventually, finish, git

pytestmark = pytest.mark.engine("postgres")

# Neither task ends before the other has begun, so each host gets one of them.
_WORK = """
echo $AGENTBUS_HOST > $AGENTBUS_TASK.txt
if test $AGENTBUS_TASK = a; then echo > {folder}/meeting; else cat {folder}/meeting; fi
"""


@pytest.fixture
def hosts(clones):
    return dict(zip(("first", "second"), clones, strict=True))


def start_workers(hosts, folder, strategy, gate="true"):
    """Return each host's `work --drain`, once each host has put one task in the merge queue.

    The check notes its host and its tasks in the file `checks`, and then runs `gate`.
    """
    first, second = hosts.values()
    check = f"cd {folder}; echo $AGENTBUS_HOST $AGENTBUS_TASKS >> checks; {gate}"
    first.configure(f'merge.check = {json.dumps(check)}\nmerge.strategy = "{strategy}"')
    first.git("commit", "-qam", "Check each merge")
    first.git("push", "-q", "origin", "main")
    second.git("pull", "-q")
    os.mkfifo(folder / "meeting")
    bus = first.open()
    bus.add("a", review=False)
    bus.add("b", review=False)
    work = ("-m", "agentbus", "work", "--drain", "--", "sh", "-c", _WORK.format(folder=folder))
    with merge_lock(bus.session, PATIENCE):
        workers = {
            name: site.fork(*work, env={"AGENTBUS_HOST": name}) for name, site in hosts.items()
        }
        eventually(lambda: len([*bus.log(type="merge_queued")]) == 2)
    return workers


def checks(folder):
    """Return the host and the sorted tasks of each run of the check."""
    lines = map(str.split, (folder / "checks").read_text().splitlines())
    return [(host, sorted(tasks)) for host, *tasks in lines]


def assert_each_merged_once(hosts, remote):
    assert {git(remote, "show", f"main:{name}.txt") for name in "ab"} == set(hosts)
    since_the_check = ("--first-parent", "-m", "--name-only", "--format=", "main^{/^Check}..main")
    assert sorted(git(remote, "log", *since_the_check).split()) == ["a.txt", "b.txt"]
    assert git(remote, "rev-list", "--count", "--first-parent", since_the_check[-1]) == "2"
    changes = hosts["first"].open().log(type="state_change")
    completed = [each.correlation_id for each in changes if each.payload["to"] == "COMPLETED"]
    assert sorted(completed) == ["a", "b"]
    assert git(remote, "branch") == "* main"


def assert_nothing_is_left(site):
    assert site.git("branch") == "* main"
    assert len(site.git("worktree", "list").splitlines()) == 1
    assert not list(site.folder.glob("worktrees/*"))


def test_one_batch_merges_the_tasks_of_both_hosts(hosts, tmp_path):
    for worker in start_workers(hosts, tmp_path, "merge").values():
        result = finish(worker)
        assert (result.code, result.out.count("COMPLETED")) == (0, 1), result
    assert [tasks for _, tasks in checks(tmp_path)] == [["a", "b"]]
    assert_each_merged_once(hosts, tmp_path / "remote.git")
    for site in hosts.values():
        assert_nothing_is_left(site)


def test_a_host_goes_on_when_the_other_is_killed_during_its_check(hosts, tmp_path):
    for name in ("began", "never"):
        os.mkfifo(tmp_path / name)
    first_run_hangs = "if mkdir once; then echo $AGENTBUS_HOST > began; cat never; fi"
    workers = start_workers(hosts, tmp_path, "squash", first_run_hangs)
    killed = (tmp_path / "began").read_text().strip()
    workers.pop(killed).kill()
    ((survivor, worker),) = workers.items()
    result = finish(worker)
    assert result.code == 0, result
    assert checks(tmp_path) == [(killed, ["a", "b"]), (survivor, ["a", "b"])]
    assert_each_merged_once(hosts, tmp_path / "remote.git")
    assert [row.task.attempts for row in hosts[survivor].open().status()] == [1, 1]
    assert_nothing_is_left(hosts[survivor])
    hosts[killed].run("recover", "--repair", env={"AGENTBUS_HOST": killed})
    assert_nothing_is_left(hosts[killed])
