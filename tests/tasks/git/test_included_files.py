import os
import stat
from pathlib import Path

import pytest

from agentbus.tasks.git import included_files
from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")


def write(repo, name, content="secret"):
    path = repo.root / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content)
    return path


def untracked(worktree):
    """Return the files that a worktree has beside the tracked ones. git must ignore them all."""
    assert git(worktree, "status", "--porcelain") == ""
    return set(git(worktree, "ls-files", "--others", "-z").split("\0")) - {""}


def test_listed_and_ignored_files_reach_the_set_up_of_the_worktree_and_of_the_merge(repo):
    repo.configure("spawn.setup = 'test -f .env'\nmerge.check = 'certs/sub/run'")
    repo.git("commit", "-qam", "Configure")
    commit(repo.root, ".gitignore", ".env\ncerts/\n*.key\nunlisted\n")
    write(repo, ".worktreeinclude", ".env\ncerts/\n*.key\n!no.key\nnot-ignored\n.cache/\n")
    odd = {":(top)a.key", "-* [é]\n.key"}
    for name in (".env", "app/.env", "no.key", "unlisted", "not-ignored", ".cache/x", *odd):
        write(repo, name)
    write(repo, ".cache/.gitignore", "*")
    write(repo, "certs/sub/run", "#!/bin/sh\n").chmod(0o750)
    (repo.root / "certs").chmod(0o700)
    (repo.root / "certs/inside").symlink_to("../.env")
    (repo.root / "certs/outside").symlink_to("../../gitconfig")
    worktree = Path(repo.approved("t").worktree)
    assert untracked(worktree) == {
        *(".env", "app/.env", ".cache/.gitignore", ".cache/x", *odd),
        *("certs/sub/run", "certs/inside", "certs/outside"),
    }
    modes = [stat.S_IMODE((worktree / each).stat().st_mode) for each in ("certs", "certs/sub/run")]
    assert modes == [0o700, 0o750]
    assert os.readlink(worktree / "certs/inside") == "../.env"
    assert os.readlink(worktree / "certs/outside") == str(repo.root.parent / "gitconfig")
    assert repo.open().merge("t").state == "COMPLETED"


@pytest.mark.parametrize(
    "pattern", ["*", "mine.local/a.local", "link.local/*", ".git/config", ".worker-state/run/*"]
)
def test_nothing_comes_from_the_bus_or_from_another_checkout(repo, pattern):
    commit(repo.root, ".gitignore", "*.local\nconfig\n")
    commit(repo.root, ".worktreeinclude", f"{pattern}\n")
    repo.git("worktree", "add", "-q", "--detach", "mine.local")
    write(repo, "mine.local/a.local")
    (repo.root / "link.local").symlink_to("mine.local")
    repo.open().spawn("first")
    assert untracked(repo.open().spawn("t").worktree) == (
        {"link.local"} if pattern == "*" else set()
    )


def test_a_copy_never_replaces_a_file_follows_a_link_or_is_offered_to_commit(repo, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    repo.git("switch", "-qc", "old")
    (repo.root / "linked").symlink_to(tmp_path / "elsewhere")
    repo.git("add", "linked")
    commit(repo.root, "tracked.env", "committed")
    commit(repo.root, ".worktreeinclude", "*.env\n")  # The main checkout has no such file.
    repo.git("switch", "-q", "main")
    commit(repo.root, ".gitignore", "*.env\n")
    for name in ("linked/a.env", "tracked.env", "exposed.env"):
        write(repo, name)
    worktree = repo.open().spawn("t", from_ref="old").worktree
    assert untracked(worktree) == set()
    assert os.listdir(tmp_path / "elsewhere") == []
    assert "exposed.env (not ignored there)" in repo.warnings[-1]


@pytest.mark.parametrize(
    ("patterns", "places"),
    [
        ("/.env\n# x\n\n!y\nconfig/*.key\napp/certs/ \n", [".env", "app/certs", "config"]),
        ("/.env\ncerts/\n", ["."]),
        ("**/a/b\n", ["."]),
        ("../outside\n//etc/x\n", []),
    ],
)
def test_git_searches_only_where_the_patterns_can_match(patterns, places):
    assert included_files._places(patterns) == places
