from pathlib import Path

import pytest

from tests.support import git

pytestmark = pytest.mark.engine("sqlite")


def test_only_init_creates_a_bus(empty):
    assert "agentbus init" in empty.json("send", "hi", code=7).error["hint"]
    assert list(empty.root.iterdir()) == []


def test_subfolders_and_worktrees_share_one_bus(repo, tmp_path):
    ours = Path(repo.open().spawn("job").worktree)
    theirs = tmp_path / "by-hand"
    repo.git("worktree", "add", "-q", str(theirs))
    places = [repo.root / "deep" / "down", ours, ours / "sub", theirs, theirs / ".worker-state"]
    for place in places:
        place.mkdir(parents=True, exist_ok=True)
        assert repo.json("init", cwd=place).one == {"dir": str(repo.folder)}
        repo.run("send", "hi", cwd=place)
    assert (ours / ".worker-state" / "config.toml").exists()
    assert list(tmp_path.resolve().rglob("bus.db")) == [repo.folder / "bus.db"]
    senders = [message.sender for message in repo.open().log(type="note")]
    assert senders == ["orchestrator", "worker-job", "worker-job", "orchestrator", "orchestrator"]


def test_the_empty_git_folder_that_a_sandbox_leaves_is_no_repository(repo):
    (repo.folder / ".git").mkdir()
    repo.run("init")
    repo.run("setup", "codex")
    assert (repo.root / ".codex/hooks.json").exists()
    repo.run("send", "hi")
    repo.run("snapshot", "--commit")
    assert ".worker-state/history/" in repo.git("ls-files")


def test_outside_git_the_nearest_bus_above_is_used(site):
    (site.root / "a" / "b").mkdir(parents=True)
    site.run("send", "hi", cwd=site.root / "a" / "b")
    assert len(site.exported()) == 1


def test_the_flag_outranks_the_environment(site, tmp_path):
    other = tmp_path / "odd ?name#%20"
    site.run("init", "--dir", other)
    env = {"AGENTBUS_DIR": str(other), "AGENTBUS_AGENT": "from-env"}
    assert site.json("send", "hi", env=env).one["from"] == "from-env"
    assert site.exported() == []
    site.run("--dir", site.folder, "send", "hi", "--as", "from-flag", env=env)
    assert site.exported()[0]["from"] == "from-flag"


def test_naming_the_checkout_instead_of_the_state_folder_gets_the_remedy(repo):
    assert str(repo.folder) in repo.json("status", "--dir", ".", code=7).error["hint"]
    assert str(repo.folder) in repo.json("init", "--dir", ".", code=2).error["hint"]


def test_a_clone_needs_its_own_init(repo, tmp_path):
    git(tmp_path, "clone", "-q", str(repo.root), "clone")
    repo.run("poll", cwd=tmp_path / "clone", code=7)
    repo.run("init", cwd=tmp_path / "clone")
    assert git(tmp_path / "clone", "status", "--porcelain") == ""
