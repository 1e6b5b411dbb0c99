import pytest

from agentbus import CheckFailedError, GitError
from agentbus.system.git import Git
from agentbus.tasks.git.advancing import advance
from agentbus.tasks.git.building import Builder
from agentbus.tasks.git.target_settings import TargetSettings
from tests.support import commit
from tests.tasks.git.scenes import add_submodule, commit_settings, files_on, hook, sh

pytestmark = pytest.mark.engine("sqlite")


def build(repo, tasks, check="", *, task=None):
    """Return the build, and the names that each started check was announced with."""
    started, base = [], repo.git("rev-parse", "main")
    place = repo.open().session, Git(str(repo.root)), task or tasks[0], base
    builder = Builder(*place, TargetSettings(*place))
    return builder.build(tasks, check, started.append), started


def test_a_batch_has_one_set_up_one_check_and_a_commit_for_each_task(repo, tmp_path):
    tasks, log = [repo.approved(name) for name in "abc"], tmp_path / "log"
    note = f'echo "$AGENTBUS_TASKS/$AGENTBUS_TASK" $(git rev-parse HEAD) >> {log}'
    commit_settings(repo, f"spawn.setup = '{note}'")
    base = repo.git("rev-parse", "main")
    built, started = build(repo, tasks, note)
    a, b, c = built.commits.values()
    assert (started, log.read_text()) == ([["a", "b", "c"]], f"a b c/c {c}\n" * 2)
    assert repo.git("rev-list", "--first-parent", f"main..{c}").split() == [c, b, a]
    assert advance(repo.open().session, Git(str(repo.root)), tasks, base, c)
    assert (repo.root / "a.txt").exists()

    assert build(repo, [], note, task=tasks[0])[1] == [[]]
    assert log.read_text().endswith(f"\n/ {c}\n")
    with pytest.raises(CheckFailedError, match="main was not checked"):
        build(repo, [], "pytset", task=tasks[0])


def test_only_a_conflict_with_the_base_itself_is_reported(repo):
    stale, first, second = (
        repo.approved(name, file) for name, file in (("stale", "x"), ("one", "y"), ("two", "y"))
    )
    last = repo.approved("last")
    commit(repo.root, "x", "main's")
    built, _ = build(repo, [stale, first, second, last], 'test -z "$(git status -s)"')
    assert (built.conflicts, built.failed_check) == ({"stale": ["x"]}, None)
    assert list(built.commits) == ["one", "last"]
    built, started = build(repo, [stale], "true")
    assert (built.commits, started) == ({}, [])


def test_the_stack_ends_after_a_change_of_the_settings_or_of_a_submodule(repo):
    add_submodule(repo)
    config = repo.approved("config", ".worker-state/config.toml", "merge.timeout = '1h'\n")
    sh(repo, "git rm -q lib; save", repo.open().spawn("drop").worktree)
    drop, later = repo.open("worker-drop").done("drop"), repo.approved("later")
    assert list(build(repo, [config, later])[0].commits) == ["config"]
    assert list(build(repo, [drop, later])[0].commits) == ["drop"]


def test_the_hooks_see_each_tasks_files_and_what_the_set_up_has_made(repo, tmp_path):
    tasks, log = [repo.approved("a"), repo.approved("b", "new/b.txt")], tmp_path / "log"
    commit_settings(repo, "spawn.setup = 'echo edited > shared.txt'")
    seen = "$(ls) / $(git diff --cached --name-only) / $(cat shared.txt)"
    hook(repo, "pre-merge-commit", f"echo {seen} >> {log}")
    built, _ = build(repo, tasks, "test -f new/b.txt && grep -q edited shared.txt")
    assert log.read_text().splitlines() == [
        "a.txt shared.txt / a.txt / edited",
        "a.txt new shared.txt / new/b.txt / edited",
    ]
    assert (built.failed_check, files_on(repo, built.commits["a"])) == (None, {"a.txt"})
    hook(repo, "pre-merge-commit", "test ! -e new")
    with pytest.raises(GitError, match="hook refuses b"):
        build(repo, tasks)


def test_the_build_for_a_pull_request_skips_hooks_and_signing(repo):
    task = repo.approved("job")
    commit_settings(repo, "merge.strategy = 'pull-request'")
    hook(repo, "commit-msg", "false")
    sh(repo, "git config commit.gpgSign true; git config gpg.program false")
    built, _ = build(repo, [task], "test -f job.txt")
    assert (list(built.commits), built.failed_check) == (["job"], None)


@pytest.mark.parametrize("strategy", ["squash", "rebase"])
def test_a_task_that_adds_nothing_gets_no_commit(repo, strategy):
    commit_settings(repo, f"merge.strategy = '{strategy}'")
    tasks = [repo.approved("a", "x", "x"), repo.approved("same", "x", "x"), repo.approved("b")]
    commits = build(repo, tasks)[0].commits
    assert commits["same"] == commits["a"] == repo.git("rev-parse", f"{commits['b']}^@")
    assert repo.git("rev-parse", f"{commits['a']}^@") == repo.git("rev-parse", "main")
    assert files_on(repo, commits["b"]) == {"x", "b.txt"}


@pytest.mark.parametrize("attributes", [".gitattributes", ".git/info/attributes"])
def test_a_file_that_only_looks_modified_is_clean_for_the_check(repo, attributes):
    sh(repo, rf"mkdir d; printf 'a\r\n' > d/dos; save; echo 'dos text' > {attributes}")
    sh(repo, "git add --ignore-errors -A -- ':!d'; git commit -q --allow-empty -m Attributes")
    built, _ = build(repo, [repo.approved("job")], 'test -z "$(git status -s)"')
    assert (list(built.commits), built.failed_check) == (["job"], None)
