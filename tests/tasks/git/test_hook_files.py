"""Check that a new checkout runs the git hooks of the main checkout."""

from pathlib import Path

import pytest

from agentbus.system.git import Git
from agentbus.tasks.git import hook_files
from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.parametrize("tracked", [None, "tools/hooks/README", "tools/hooks/.gitignore"])
def test_untracked_hooks_run_in_the_worktree_and_are_not_work(repo, tmp_path, tracked):
    if tracked:
        commit(repo.root, tracked, "*.log\n")
    log, folder = tmp_path / "log", repo.root / "tools/hooks"
    script(folder / "commit-msg.d/a [1]", f"echo ran >> {log}")
    (folder / "commit-msg").symlink_to("commit-msg.d/a [1]")
    repo.git("config", "core.hooksPath", "tools/hooks")
    before = repo.git("status", "--porcelain")
    task = repo.approved("a")
    assert git(task.worktree, "status", "--porcelain") == ""
    assert log.read_text() == "ran\n"
    repo.open().merge("a")
    assert repo.git("status", "--porcelain") == before != ""
    assert "commit-msg" not in repo.git("ls-files")


def test_only_uncommitted_hooks_that_the_checkout_lacks_are_copied(repo):
    repo.git("branch", "older")
    commit(repo.root, "scripts/pre-push", "committed later")
    for name in ("pre-commit", "commit-msg", "draft.sh"):
        script(repo.root / "scripts" / name, "true")
    repo.git("config", "core.hooksPath", "scripts")
    repo.git("worktree", "add", "-q", "../older", "older")
    script(generated := repo.root.parent / "older/scripts/commit-msg", "generated")
    hook_files.provide(Git(str(repo.root)), str(generated.parents[1]), pytest.fail)
    found = {path.name for path in generated.parent.iterdir()}
    assert found == {".gitignore", "commit-msg", "pre-commit"}
    assert "generated" in generated.read_text()


def test_a_copy_gives_way_when_the_hook_is_committed(repo):
    script(repo.root / "hooks/pre-commit", "true")
    repo.git("config", "core.hooksPath", "hooks")
    task = repo.open().spawn("a")
    commit(task.worktree, "a.txt", "a")
    commit(repo.root, "hooks/pre-commit", "#!/bin/sh\n: newer\n")
    repo.open(task.worker).done("a")
    assert "newer" in Path(task.worktree, "hooks/pre-commit").read_text()


def test_a_hooks_path_that_no_worktree_has_is_reported(repo):
    repo.git("config", "core.hooksPath", ".git/hooks")
    repo.open().spawn("a")
    assert f"Set core.hooksPath to {repo.root}/.git/hooks" in repo.warnings[-1]


def test_a_merge_might_run_a_hook_unless_none_is_installed(repo, tmp_path):
    def might():
        return hook_files.has_merge_hooks(Git(str(repo.root)))

    script(repo.root / ".git/hooks/pre-commit", "true")
    assert not might()
    script(repo.root / ".git/hooks/commit-msg", "true")
    assert might()
    repo.git("config", "core.hooksPath", tmp_path / "hooks")
    assert not might()
    script(tmp_path / "hooks/post-merge", "true")
    assert might()
    repo.git("config", "core.hooksPath", "absent")
    assert might()
    repo.git("config", "core.hooksPath", "/dev/null")
    assert not might()
    repo.git("config", "hook.lint.event", "commit-msg")
    assert might()
