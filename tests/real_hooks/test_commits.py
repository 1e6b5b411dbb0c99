"""Check that the commits which agentbus makes obey real hooks, and are signed."""

import json
from pathlib import Path

import pytest

from agentbus import AgentBusError
from tests.real_hooks import tools
from tests.real_hooks.tools import HUSKY, PRE_COMMIT, install, sh
from tests.support import commit, finish

pytestmark = pytest.mark.engine("sqlite")

COMMITLINT = {
    ".commitlintrc.json": json.dumps({"extends": ["@commitlint/config-conventional"]}),
    ".husky/commit-msg": 'commitlint --edit "$1"\n',
}
NO_SECRETS = tools.pre_commit_config("SECRET=", language="pygrep")
LONGEST_NAME = "Long-Name." * 7 + "Long-Name0"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setenv("AGENTBUS_TASK_BACKOFF", "1ms")


def drain(repo, script):
    """Run a script on each queued task, and return the state of the task that ended last."""
    process = repo.fork("-m", "agentbus", "--json", "work", "--drain", "--", "sh", "-c", script)
    return finish(process).lines[-1]["state"]


def take_over(repo, name, content):
    """Leave a file uncommitted in a task's worktree, and give the task to another worker."""
    task = repo.open().spawn(name)
    repo.open(inside=task.worktree).start()
    Path(task.worktree, "left.txt").write_text(content)
    repo.clock.advance(3600)
    return repo.open("successor").start(name, take_over=True)


def commit_in_every_way(repo, name):
    """Make a supervisor's commit, one after a take-over, two merges and a snapshot."""
    start = repo.git("rev-parse", "main")
    repo.run("add", "queued", "-d", "Add a file.", "--no-review")
    assert drain(repo, "echo x > queued.txt") == "COMPLETED"
    taken = take_over(repo, name, "left\n")
    repo.open(inside=taken.worktree).done()
    repo.open().approve(name)
    repo.open().merge(name)
    repo.run("snapshot", "--commit")
    assert {"queued.txt", "left.txt"} < set(repo.git("ls-tree", "--name-only", "main").split())
    commits = repo.git("rev-list", f"{start}..main").split()
    assert len(commits) == 5
    return start, commits


def history_has(repo, text):
    return repo.git("log", "--oneline", "-m", f"-S{text}", "main") != ""


def test_every_default_message_passes_commitlint(repo):
    install(repo, HUSKY, COMMITLINT)
    start, _ = commit_in_every_way(repo, LONGEST_NAME)
    sh(repo.root, f"node_modules/.bin/commitlint --from {start} --to main")


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("T", None),
        ("API-2", "FIX THE API."),
        (LONGEST_NAME, "Rewrite Every Module " * 20 + "\n\n" + "x" * 300),
        ("odd", "\n  # Überall: `a` {task}...\r\nBREAKING CHANGE: none\nCloses #1"),
        ("dots", "..."),
    ],
    ids=["empty", "capitals", "long", "odd", "no-words"],
)
def test_any_description_gives_messages_that_pass_commitlint(repo, name, description):
    install(repo, HUSKY, COMMITLINT)
    repo.run("add", name, *(["-d", description] if description else []), "--no-review")
    assert drain(repo, "echo x > new.txt") == "COMPLETED", repo.run("show", name).out
    assert repo.git("show", "main:new.txt") == "x"


def test_commitlint_refuses_a_setting_that_breaks_its_rules(repo):
    repo.configure('commit.message = "{summary}"')
    install(repo, HUSKY, COMMITLINT)
    repo.run("add", "t", "-d", "Add a file", "--no-review", "--max-attempts", 1)
    assert drain(repo, "echo x > new.txt") != "COMPLETED"
    assert "new.txt" not in repo.git("ls-tree", "main")


@pytest.mark.parametrize("in_worktrees", [True, False], ids=["installed", "copied"])
def test_the_merge_runs_the_hooks_of_husky(repo, tmp_path, in_worktrees):
    log = tmp_path / "log"
    tool = "prettier --version && " * in_worktrees  # Only `spawn.setup` provides this program.
    hooks = {
        f".husky/{name}": f"{tool}echo {name} >> '{log}'\n"
        for name in ("pre-merge-commit", "commit-msg")
    }
    install(repo, HUSKY, hooks, in_worktrees=in_worktrees)
    repo.approved("a")
    log.unlink()
    repo.open().merge("a")
    assert log.read_text().split() == ["pre-merge-commit", "commit-msg"]


def test_a_hook_that_reformats_costs_no_second_run(repo, tmp_path):
    formatter = tools.pre_commit_config("node_modules/.bin/prettier --write --ignore-unknown")
    install(repo, f"{tools.LINK_MODULES} && '{PRE_COMMIT}' install", formatter)
    repo.run("add", "t", "--no-review")
    assert drain(repo, f"echo run >> '{tmp_path}/runs'; echo 'let  a=1' > a.js") == "COMPLETED"
    assert (tmp_path / "runs").read_text() == "run\n"
    assert repo.git("show", "main:a.js") == "let a = 1;"


@pytest.mark.parametrize("options", [[], ["--to", "other"]], ids=["queued", "assigned"])
def test_what_a_hook_refused_stays_off_the_target_after_a_retry(repo, options):
    install(repo, f"'{PRE_COMMIT}' install", NO_SECRETS)
    repo.run("add", "t", "--no-review", "--max-attempts", 1)
    assert drain(repo, "echo SECRET=1 > left.txt") == "FAILED"
    repo.run("retry", "t", *options)
    if options:
        repo.run("start", "t", "--as", "other")
        assert finish(repo.fork("-m", "agentbus", "done", "t", "--as", "other")).code != 0
    else:
        assert drain(repo, "true") == "FAILED"
        assert not history_has(repo, "SECRET=1")
        repo.run("retry", "t")
        assert drain(repo, "sed -i.old s/SECRET/public/ left.txt && rm *.old") == "COMPLETED"
        assert repo.git("show", "main:left.txt") == "public=1"
    assert not history_has(repo, "SECRET=1")


def test_what_a_hook_would_refuse_stays_off_the_target_after_a_take_over(repo):
    install(repo, f"'{PRE_COMMIT}' install", NO_SECRETS)
    worktree = take_over(repo, "t", "SECRET=1\n").worktree
    assert Path(worktree, "left.txt").read_text() == "SECRET=1\n"
    with pytest.raises(AgentBusError):
        repo.open(inside=worktree).done()
    commit(worktree, "left.txt", "public=1\n")
    repo.open(inside=worktree).done()
    repo.open().approve("t")
    repo.open().merge("t")
    assert history_has(repo, "public=1") and not history_has(repo, "SECRET=1")


def test_every_commit_on_the_target_is_signed(repo, tmp_path):
    sh(tmp_path, "ssh-keygen -q -t ed25519 -N '' -f key")
    (tmp_path / "signers").write_text(f"test@example.invalid {(tmp_path / 'key.pub').read_text()}")
    repo.git("config", "gpg.format", "ssh")
    repo.git("config", "gpg.ssh.allowedSignersFile", tmp_path / "signers")
    repo.git("config", "user.signingKey", tmp_path / "key")
    repo.git("config", "commit.gpgSign", "true")
    _, commits = commit_in_every_way(repo, "t")
    assert repo.git("show", "-s", "--format=%G?", *commits).split() == ["G"] * len(commits)
