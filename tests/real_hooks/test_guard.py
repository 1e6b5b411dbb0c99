"""Check the commit guard under husky, pre-commit and lefthook."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.real_hooks import tools
from tests.real_hooks.tools import PRE_COMMIT, install, save, sh
from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")

THEIRS = "touch ran"
HUSKY_8_HOOK = f'#!/usr/bin/env sh\n. "$(dirname -- "$0")/_/husky.sh"\n\n{THEIRS}\n'
LEFTHOOK_FILE = f"pre-commit:\n  jobs:\n    - run: {THEIRS}\n"
TOOLS = {
    "husky": (tools.HUSKY, {".husky/pre-commit": f"{THEIRS}\n"}),
    "husky-8": (tools.HUSKY_8, {".husky/pre-commit": HUSKY_8_HOOK}),
    "pre-commit": (f"'{PRE_COMMIT}' install", tools.pre_commit_config(THEIRS)),
    "lefthook": (f"{tools.LEFTHOOK} --force", {"lefthook.yml": LEFTHOOK_FILE}),
}


def try_commit(worktree, **options):
    done = subprocess.run(
        ["git", "commit", "-qam", "x"], cwd=worktree, capture_output=True, text=True, **options
    )
    return done.returncode, done.stdout + done.stderr


def assert_guarded(worktree):
    """Require that neither the deletion nor an edit of the reserved file can be committed."""
    for change in ("rm shared.txt", "echo edit > shared.txt"):
        sh(worktree, change)
        code, said = try_commit(worktree)
        assert code == 1 and "other has reserved shared.txt" in said, said


def assert_their_hook_runs(worktree, **options):
    Path(worktree, "ran").unlink(missing_ok=True)
    code, said = try_commit(worktree, **options)
    assert code == 0 and Path(worktree, "ran").exists(), said


@pytest.fixture
def repo(repo):
    repo.open("other").reserve("shared.txt")
    return repo


@pytest.mark.parametrize("reinstalled", [True, False])
@pytest.mark.parametrize("tool", TOOLS)
def test_the_guard_runs_beside_the_tool_until_it_is_removed(repo, tool, reinstalled):
    command, files = TOOLS[tool]
    install(repo, command, files, in_worktrees=reinstalled)
    before = repo.git("rev-parse", "HEAD^{tree}")
    repo.run("setup", "git")
    assert {line["change"] for line in repo.json("setup", "git").lines} == {"unchanged"}
    save(repo)
    worktree = repo.open().spawn("a").worktree
    assert git(worktree, "status", "--porcelain") == "" and not repo.warnings
    if reinstalled:
        sh(worktree, command)  # The agent may do this too.
    assert_guarded(worktree)
    git(worktree, "checkout", "shared.txt")
    commit(worktree, "free.txt", "x")
    assert Path(worktree, "ran").exists()
    repo.run("setup", "git", "--remove")
    save(repo)
    assert repo.git("rev-parse", "HEAD^{tree}") == before
    git(worktree, "reset", "--hard", "main")
    sh(worktree, "echo edit > shared.txt")
    assert_their_hook_runs(worktree)


@pytest.mark.parametrize("tool", ["husky", "pre-commit", "lefthook"])
def test_the_guard_runs_in_an_older_worktree_with_nothing_committed(repo, tool):
    command, files = TOOLS[tool]
    install(repo, command, files)
    older = repo.open().spawn("older").worktree
    assert "does not run" not in repo.run("setup", "git").err
    for worktree in (repo.open().spawn("newer").worktree, older):
        assert git(worktree, "status", "--porcelain") == ""
        assert_guarded(worktree)


@pytest.mark.parametrize("tool", ["husky", "pre-commit", "lefthook"])
def test_the_guard_outlasts_a_tool_that_is_adopted_later(repo, tool):
    repo.run("setup", "git")
    install(repo, *TOOLS[tool])
    worktree = repo.open().spawn("a").worktree
    assert_guarded(worktree)
    repo.run("setup", "git", "--remove")
    assert_their_hook_runs(worktree)


def test_the_guard_comes_back_after_spawn_setup_overwrites_all_hooks(repo):
    command, files = TOOLS["pre-commit"]
    install(repo, f"{command} --overwrite", files)
    repo.run("setup", "git")
    assert_guarded(repo.open().spawn("a").worktree)


@pytest.mark.parametrize("tool", ["husky", "husky-8"])
def test_a_teammate_without_agentbus_can_commit(repo, tmp_path, tool):
    command, files = TOOLS[tool]
    install(repo, command, files)
    repo.run("setup", "git")
    save(repo)
    repo.git("clone", "-q", ".", clone := tmp_path / "teammate")
    sh(clone, f"{command} && echo edit > shared.txt")
    folders = [each for each in os.get_exec_path() if not Path(each, "agentbus").exists()]
    assert_their_hook_runs(clone, env=os.environ | {"PATH": os.pathsep.join(folders)})
