"""`branch.prefix` names new branches, and a name that git cannot create is refused at once."""

import subprocess

import pytest

from agentbus import InputError, RefusedError, validate
from agentbus.system.git import Git

pytestmark = pytest.mark.engine("sqlite")


def use(site, prefix):
    (site.folder / "config.toml").write_text(f'branch.prefix = "{prefix}"\n')


@pytest.mark.parametrize("prefix", ["", "bot-", "a/b/"])
def test_the_prefix_names_new_branches_and_a_repeat_stays_a_repeat(repo, prefix):
    bus = repo.open()
    bus.add("queued")
    bus.spawn("spawned")
    use(repo, prefix)
    assert bus.add("queued").branch == "feat/queued"
    assert bus.spawn("spawned").branch == "feat/spawned"
    assert bus.add("one").branch == f"{prefix}one"
    assert bus.spawn("two").branch == f"{prefix}two"


@pytest.mark.parametrize("command", ["add", "spawn"])
@pytest.mark.parametrize("existing", ["feat", "feat/job/part"])
def test_a_branch_in_the_way_is_named_with_the_remedy(repo, command, existing):
    repo.git("branch", existing)
    with pytest.raises(RefusedError) as refused:
        getattr(repo.open(), command)("job")
    assert f"git branch -m {existing} " in refused.value.hint
    assert "branch.prefix" in refused.value.hint
    assert repo.sql("SELECT * FROM bus_tasks") == []


@pytest.mark.engine("sqlite", "postgres")
def test_a_branch_that_a_queued_task_will_make_is_taken(repo):
    bus = repo.open()
    bus.add("job")
    for branch in ("feat", "feat/job", "feat/job/part"):
        with pytest.raises(RefusedError, match="which job will use"):
            bus.spawn("other", branch=branch)
    use(repo, "")
    with pytest.raises(RefusedError, match="which job will use"):
        bus.add("feat")
    bus.cancel("job")
    assert bus.add("feat").branch == "feat"


@pytest.mark.parametrize("command", ["add", "spawn"])
def test_an_empty_prefix_takes_no_branch_of_a_person(repo, command):
    use(repo, "")
    repo.git("branch", "release")
    for name, problem in {
        "main": "into itself",
        "HEAD": "not a branch",
        "release": "exists",
    }.items():
        with pytest.raises((InputError, RefusedError), match=problem):
            getattr(repo.open(), command)(name)


def test_a_batch_is_checked_against_itself_without_git_for_each_task(repo, monkeypatch):
    repo.git("config", "core.ignoreCase", "true")
    calls, attempt = [], Git.attempt
    monkeypatch.setattr(Git, "attempt", lambda *a, **k: calls.append(a) or attempt(*a, **k))
    with pytest.raises(RefusedError, match="which t7 will use"):
        repo.open().add_many([*({"task": f"t{n}"} for n in range(200)), {"task": "T7"}])
    assert len(calls) < 10


@pytest.mark.parametrize("prefix", ["a b/", "/", "-x", "a//", ".a/", "a.lock/", "refs/heads/"])
def test_a_bad_prefix_is_a_bad_setting(prefix):
    with pytest.raises(InputError):
        validate.branch_prefix(prefix)


def test_the_rules_for_a_name_are_those_of_git(repo):
    names = ["a", "é/ü", "a./b", "a@b", "a{b", "a]", "x" * 250, "x" * 251, "HEAD", "-a", "a/-b"]
    names += [
        "b.",
        "b/",
        "/b",
        "b..c",
        "b/.c",
        "b.lock/c",
        "b@{c",
        *(f"b{c}c" for c in " ~^:?*[\\\t"),
    ]
    for name in names:
        made = subprocess.run(["git", "branch", "--", name], cwd=repo.root, capture_output=True)
        assert validate.is_branch_name(name) == (made.returncode == 0), name
        if made.returncode == 0:
            repo.git("update-ref", "-d", f"refs/heads/{name}")
