"""Check the commit guard under each kind of `core.hooksPath`. tests/real_hooks/ has the tools."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")

THEIRS = "#!/bin/sh\ntouch ran\n"


def script(path, text=THEIRS):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return path


def try_commit(worktree, **options):
    Path(worktree, "shared.txt").write_text("edit")
    return subprocess.run(
        ["git", "commit", "-qam", "x"], cwd=worktree, capture_output=True, **options
    )


def is_guarded(worktree):
    refused = try_commit(worktree)
    return refused.returncode == 1 and b"has reserved" in refused.stderr


@pytest.fixture
def repo(repo):
    repo.open("other").reserve("shared.txt")
    return repo


@pytest.mark.parametrize("kind", ["ignored", "untracked", "global"])
def test_the_guard_reaches_old_and_new_worktrees_and_leaves_them_again(repo, tmp_path, kind):
    hook = script((tmp_path if kind == "global" else repo.root) / "my hooks/pre-commit")
    if kind == "ignored":
        commit(repo.root, ".gitignore", "/my hooks/\n")
    if kind == "global":
        repo.git("config", "--file", os.environ["GIT_CONFIG_GLOBAL"], "core.hooksPath", hook.parent)
    else:
        repo.git("config", "core.hooksPath", "my hooks")
    old = repo.open().spawn("old").worktree
    config = repo.git("config", "--list")
    assert "agentbus guard" in repo.run("setup", "git", "--dry-run").out
    assert (hook.read_text(), repo.git("config", "--list")) == (THEIRS, config)
    assert ("other repositories" in repo.run("setup", "git").err) == (kind == "global")
    assert repo.json("setup", "git").one["change"] == "unchanged"
    worktrees = (old, repo.open().spawn("new").worktree)
    for worktree in worktrees:
        assert git(worktree, "status", "--porcelain") == ""
        assert is_guarded(worktree)
    repo.run("setup", "git", "--remove")
    assert (hook.read_text(), repo.git("config", "--list")) == (THEIRS, config)
    for worktree in worktrees:
        assert try_commit(worktree).returncode == 0 and Path(worktree, "ran").exists()


def test_a_tracked_hook_must_be_committed_and_lets_a_teammate_commit(repo):
    script(repo.root / "hooks/pre-commit", "#!/bin/sh -e\ntrue\n")
    repo.git("add", "hooks")
    repo.git("commit", "-qm", "Hooks")
    repo.git("config", "core.hooksPath", "hooks")
    old = repo.open().spawn("old").worktree
    said = repo.run("setup", "git").err
    assert "commit hooks/pre-commit" in said and "worktrees of old" in said
    assert git(old, "status", "--porcelain") == ""
    repo.open().spawn("early")
    assert "guard does not run" in repo.warnings[-1]
    repo.git("commit", "-qam", "Guard")
    new = repo.open().spawn("new").worktree
    assert is_guarded(new)
    folders = [each for each in os.get_exec_path() if not Path(each, "agentbus").exists()]
    allowed = try_commit(new, env=os.environ | {"PATH": os.pathsep.join(folders)})
    assert (allowed.returncode, allowed.stderr) == (0, b"")


@pytest.mark.parametrize("setting", ["/dev/null", "", ".git/hooks", "../hooks", ".husky/_"])
def test_setup_refuses_a_hooks_path_where_the_guard_would_not_run(repo, setting):
    repo.git("config", "core.hooksPath", setting)
    assert "Nothing was changed" in repo.run("setup", "git", code=2).err
    assert "agentbus" not in repo.git("config", "--local", "--list", "--name-only")
    assert repo.git("status", "--porcelain") == ""


def test_a_guard_that_a_tool_overwrote_is_reported_and_put_back_after_spawn_setup(repo):
    repo.run("setup", "git")
    hook = script(repo.root / ".git/hooks/pre-commit")
    assert "guard_missing" in repo.json("doctor", code=1).out
    repo.configure(f"spawn.setup = \"echo '#!/bin/sh' > {hook}\"")
    assert is_guarded(repo.open().spawn("new").worktree)
    assert "guard_missing" not in repo.json("doctor").out


@pytest.mark.parametrize("remove", [True, False])
def test_the_guard_of_an_earlier_release_leaves_the_hook_that_husky_generates(repo, remove):
    block = "# agentbus: begin\nagentbus guard || test $? -ne 3 || exit 1\n# agentbus: end\n"
    calling = "sh .husky/pre-commit\n"
    hook = script(repo.root / ".husky/_/pre-commit", f"#!/bin/sh\n{block}{calling}")
    repo.git("config", "core.hooksPath", ".husky/_")
    repo.run("setup", "git", *["--remove"] * remove)
    assert hook.read_text() == f"#!/bin/sh\n{calling}"
    assert is_guarded(repo.root) != remove


def test_lefthook_settings_that_cannot_be_added_to_are_left_to_the_user(repo):
    commit(repo.root, "lefthook.yml", "{}\n")
    local = repo.root / "lefthook-local.yml"
    local.write_text("pre-commit:\n  parallel: true\n")
    assert "agentbus guard" in repo.run("setup", "git", code=2).err
    assert not (repo.root / ".git/hooks/pre-commit").exists()
    local.write_text(mine := "pre-commit:\n  jobs:\n    - run: agentbus guard\n")
    repo.run("setup", "git")
    assert local.read_text() == mine
