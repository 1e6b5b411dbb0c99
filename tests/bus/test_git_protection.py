"""The bus survives a sparse checkout, and people are warned of `git clean`."""

from pathlib import Path

import pytest

from agentbus import Bus
from agentbus.bus.git_protection import GUARD
from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")


def notices(site):
    return {each.kind for each in Bus.doctor(site.folder) if each.status == "notice"}


@pytest.mark.parametrize("mode", [("--cone",), ("--cone", "--sparse-index"), ("--no-cone",)])
def test_the_bus_and_its_settings_survive_a_sparse_checkout(repo, mode):
    repo.configure('branch.prefix = "kept/"')
    repo.git("add", "--all")
    commit(repo.root, "app/a", "a\n")
    draft = Path(repo.open().spawn("job").worktree, "draft")
    draft.touch()
    for name in ("second", "third"):
        repo.git("sparse-checkout", "set", *mode, "app")
        assert draft.exists()
        assert not (repo.folder / "config.toml").exists()
        assert repo.open().add(name).branch == f"kept/{name}"
        assert repo.git("status", "--porcelain") == ""
    bus = repo.open()
    repo.git("sparse-checkout", "set", *mode, "app")
    assert bus.snapshot(commit=True).commit == repo.git("rev-parse", "HEAD")
    assert repo.git("status", "--porcelain") == ""


def test_everyday_commands_neither_see_nor_remove_the_guard(repo):
    commit(repo.root, "app/a", "a\n")
    for command in ("switch --detach HEAD~2", "stash -u", "clean -fd", "switch main", "add --all"):
        repo.git(*command.split())
        assert repo.git("status", "--porcelain") == ""
    repo.git("sparse-checkout", "set", "--cone", "app")
    assert (repo.folder / "bus.db").exists()


@pytest.mark.parametrize("options", [(), ("--sparse",)])
def test_init_protects_a_clone_and_changes_no_file_of_it(repo, tmp_path, options):
    commit(repo.root, ".worker-state/config.toml", 'merge.check = "true"\n')
    clone = tmp_path / "a clone"
    git(tmp_path, "clone", "-q", *options, str(repo.root), str(clone))
    repo.run("init", cwd=clone)
    assert git(clone, "status", "--porcelain") == ""
    assert (clone / ".worker-state/config.toml").read_text() == 'merge.check = "true"\n'
    git(clone, "sparse-checkout", "set", "--cone", "app")
    assert (clone / ".worker-state/bus.db").exists()


def test_doctor_protects_a_bus_that_has_no_guard(repo):
    (repo.folder / GUARD).unlink()
    (repo.root / ".git/info/attributes").unlink()
    commit(repo.root, ".worker-state/.gitignore", "/*\n!/.gitignore\n!/config.toml\n!/history/\n")
    assert "sparse_checkout" in notices(repo)
    assert "Commit it" in repo.run("doctor", "--fix").err
    assert "sparse_checkout" not in notices(repo)
    repo.git("commit", "-qam", "Protect the bus")
    assert repo.git("status", "--porcelain") == ""
    repo.git("sparse-checkout", "set", "--cone", "app")
    assert (repo.folder / "bus.db").exists()


@pytest.mark.parametrize("command", ["init", "doctor"])
def test_only_a_bus_inside_a_checkout_gets_the_warning_about_git_clean(repo, tmp_path, command):
    inside = repo.run(command)
    assert "git clean" in inside.out + inside.err
    assert "AGENTBUS_DIR" in inside.out + inside.err
    Bus.init(tmp_path / "elsewhere").close()
    outside = repo.run(command, "--dir", tmp_path / "elsewhere")
    assert "git clean" not in outside.out + outside.err
