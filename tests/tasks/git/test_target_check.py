"""The check is the target's, and sees the whole merged tree and nothing else."""

from pathlib import Path

import pytest

from agentbus import CheckFailedError, InputError, settings
from tests.support import Site, commit, git
from tests.tasks.git.scenes import by_hand, commit_settings, files_on, sh, supervised

pytestmark = pytest.mark.engine("sqlite")

CONFIG = ".worker-state/config.toml"


def output_of_merge(bus):
    with pytest.raises(CheckFailedError) as raised:
        bus.merge("t")
    return raised.value.details["output"].strip()


@pytest.mark.parametrize(
    "script",
    [
        "git switch -q --detach HEAD~",
        "git switch -q --detach HEAD~2",
        f"git switch -qc other; echo 'merge.check = \"true\"' > {CONFIG}; save",
        f"rm {CONFIG}",
    ],
)
def test_the_targets_commands_hold_whatever_the_main_checkout_has(repo, script):
    commit_settings(repo, "spawn.setup = 'echo set up > made'\nmerge.check = 'cat made; false'")
    sh(repo, f"echo made >> .git/info/exclude; {script}")
    assert Path(repo.approved("t", into="main").worktree, "made").exists()
    assert output_of_merge(repo.open()) == "set up"


@pytest.mark.parametrize(
    "layout",
    [
        "git clone -q --bare $R store.git; git -C store.git worktree add -q ../work main",
        "git clone -q --bare $R .bare; echo 'gitdir: .bare' > .git; git worktree add -q work main",
        "git clone -q --separate-git-dir store $R work",
        "git init -q; git -c protocol.file.allow=always submodule -q add $R work",
        "git clone -q $R first; cd first; git switch -qc b HEAD~; git worktree add -q ../work main",
    ],
)
@pytest.mark.parametrize("elsewhere", [False, True])
def test_the_check_holds_in_every_layout(repo, tmp_path, monkeypatch, layout, elsewhere):
    commit_settings(repo, "merge.check = 'test -e wanted'")
    (tmp_path / "layout").mkdir()
    sh(repo, layout, tmp_path / "layout")
    if elsewhere:
        monkeypatch.setenv("AGENTBUS_DIR", str(tmp_path / "state"))
    with Site(tmp_path.resolve() / "layout/work", repo.clock) as site:
        site.run("init")
        worktree = site.json("spawn", "t", "--no-review").one["worktree"]
        commit(worktree, "other", "x")
        site.run("done", cwd=worktree, code=4)
        commit(worktree, "wanted", "x")
        site.run("done", cwd=worktree)
        assert (site.root / "wanted").exists() and "wanted" not in site.git("status", "-s")


def test_an_uncommitted_edit_applies_and_turning_the_check_off_is_not_silent(repo):
    commit_settings(repo, "merge.check = 'echo committed; false'")
    repo.approved("t")
    (repo.root / CONFIG).write_text("merge.check = 'echo edited; false'")
    assert output_of_merge(repo.open()) == "edited"
    repo.approved("u")
    (repo.root / CONFIG).write_text("# No check today.")
    repo.open().merge("u")
    assert "turns off the check of main" in repo.warnings[-1]


@pytest.mark.parametrize("text", ["merge.chek = 'false'", "merge.check = false", "merge.check = "])
def test_a_mistake_in_the_targets_file_stops_the_merge(repo, text):
    repo.approved("t")
    commit_settings(repo, text)
    repo.git("switch", "-q", "--detach", "HEAD~")
    with pytest.raises(InputError, match="on main"):
        repo.open().merge("t")


@pytest.mark.parametrize("command", ["done", "merge"])
def test_a_workers_environment_replaces_neither_command(repo, command):
    commit_settings(repo, "merge.check = 'test -e wanted'")
    if command == "merge":
        repo.approved("t")
    else:
        by_hand(repo, "touch a; save")
    env = {"AGENTBUS_MERGE_CHECK": "true", "AGENTBUS_SPAWN_SETUP": "touch wanted"}
    repo.run(command, cwd=repo.folder / "worktrees/t", env=env, code=4)
    assert files_on(repo) == set()


def test_the_owners_environment_outranks_the_file(repo, monkeypatch):
    commit_settings(repo, "merge.check = 'true'")
    repo.approved("t")
    monkeypatch.setenv("AGENTBUS_MERGE_CHECK", "echo variable; false")
    assert output_of_merge(repo.open()) == "variable"


def test_a_task_that_changes_the_check_needs_a_review(repo):
    commit_settings(repo, "merge.check = 'test -d .'")
    assert supervised(repo, f"echo 'task.lease = \"1h\"' >> {CONFIG}", "other").state == "COMPLETED"
    task = supervised(repo, f"echo 'merge.check = \"true\"' > {CONFIG}")
    assert (task.state, task.reason) == ("IN_REVIEW", "it changes merge.check")


def test_the_check_runs_on_every_file_and_outside_the_main_checkout(repo, monkeypatch):
    sh(
        repo,
        "mkdir app lib tmp; touch app/a lib/l; save; git sparse-checkout set app .worker-state",
    )
    repo.approved("t", "app/new")
    monkeypatch.setenv("TMPDIR", str(repo.root / "tmp"))
    with pytest.raises(CheckFailedError) as raised:
        repo.open().merge("t", check="pwd -P; ls app/* lib/*; false")
    folder, *files = raised.value.details["output"].split()
    assert files == ["app/a", "app/new", "lib/l"]
    assert repo.root not in Path(folder).parents and not Path(folder).parent.exists()
    assert not (repo.root / "lib").exists() and "merge-" not in git(repo.root, "worktree", "list")


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize("new_line", ["merge.batch = 16\n", ""], ids=["present", "earlier"])
def test_the_file_that_any_init_writes_overrides_no_committed_setting(repo, new_line):
    config = repo.folder / "config.toml"
    config.write_text("""merge.batch = 1\nmerge.check = 'test "$AGENTBUS_TASK" != a'\n""")
    repo.git("commit", "-qam", "Configure")
    repo.approved("a")
    repo.approved("b")
    config.write_text(settings.template().replace("merge.batch = 16\n", new_line))
    assert [task.state for task, _ in repo.open().merge_all()] == ["WORKING", "COMPLETED"]
