"""A client's sandbox may mount .git read-only."""

import os
import shlex
import subprocess

import pytest

from tests.support import AGENTBUS, commit, finish

UNSHARE = ["unshare", "--mount", *(["--map-root-user"] if os.getuid() else [])]

pytestmark = [
    pytest.mark.engine("sqlite"),
    pytest.mark.skipif(
        subprocess.call(f"{shlex.join(UNSHARE)} true", shell=True, stderr=subprocess.DEVNULL) != 0,
        reason="this machine allows no mount namespace",
    ),
]


def sandboxed(repo, *words):
    script = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    return [*UNSHARE, "sh", "-c", script, str(repo.root / ".git"), *AGENTBUS, "--json", *words]


def test_a_command_that_needs_git_says_why_and_changes_no_task(repo):
    bus = repo.open()
    bus.add("queued", max_attempts=1)
    repo.approved("approved")
    behind = bus.spawn("behind")
    repo.open(behind.worker).start("behind")
    commit(repo.root, "newer", "x")
    before = [row.task for row in bus.status()]
    for words in ("next", "start queued", "merge approved", "spawn new", "done behind"):
        refused = finish(repo.launch(sandboxed(repo, *words.split(), "--as", behind.worker)))
        assert (refused.code, refused.error["code"]) == (4, "git_read_only")
    assert [row.task for row in bus.status()] == before and repo.git("status", "-s") == ""


def test_the_supervisor_does_the_git_work_of_a_sandboxed_done(repo):
    repo.open().add("t", review=False)
    repo.run("run", "--", "sh", "-c", f"touch made; {shlex.join(sandboxed(repo, 'done'))}")
    assert (repo.root / "made").exists() and "not handed in yet" in repo.run("logs", "t").out
