"""`worktrees.dir` moves new worktrees, and never loses one or takes another's folder."""

import shutil
from pathlib import Path

import pytest

from agentbus import Bus, InputError
from tests.support import Site, commit, git

pytestmark = pytest.mark.engine("sqlite")


def use(site, folder):
    (site.folder / "config.toml").write_text(f'worktrees.dir = "{folder}"\n')
    site.git("commit", "-qam", "Move the worktrees")


def problems(site):
    return [each.kind for each in Bus.doctor(site.folder, fix=True) if each.status != "notice"]


def merge(site, task):
    commit(task.worktree, f"{task.name}.txt", "work\n")
    site.open(task.worker).done(task.name)
    site.open().approve(task.name)
    site.open().merge(task.name)
    assert site.git("show", f"main:{task.name}.txt") == "work"
    assert not Path(task.worktree).exists()


@pytest.mark.parametrize("named", ["../trees", "~/trees", "in [side]/a b", ".worker-state/other"])
def test_a_worktree_is_made_used_and_removed_in_the_named_folder(repo, monkeypatch, named):
    monkeypatch.setenv("HOME", str(repo.root.parent))
    use(repo, named)
    repo.open().add("job")
    task = repo.open("ann").next()
    folder = (repo.root / Path(named).expanduser()).resolve()
    assert task.worktree == str(folder / "job")
    assert repo.git("status", "--porcelain") == ""
    assert repo.json("send", "hi", cwd=task.worktree).one["from"] == "ann"
    assert problems(repo) == []
    commit(task.worktree, "job.txt", "work\n")
    repo.run("done", cwd=task.worktree)
    repo.open().approve("job")
    repo.open().merge("job")
    assert list(folder.iterdir()) == []


def test_worktrees_stay_where_they_are_when_the_setting_changes(repo):
    tasks = [repo.open().spawn("first")]
    for name in ("second", "third"):
        use(repo, f"../{name}-trees")
        tasks.append(repo.open().spawn(name))
    repo.git("switch", "-q", "--detach", "HEAD~3")  # That commit has no config.toml.
    assert [repo.open().show(each.name).task.worktree for each in tasks] == [
        t.worktree for t in tasks
    ]
    assert problems(repo) == []
    repo.git("switch", "-q", "main")
    for task in tasks:
        merge(repo, task)


@pytest.mark.parametrize("layout", ["bus elsewhere", "bare", "separate git dir", "submodule"])
def test_a_command_in_a_worktree_finds_its_bus_in_every_layout(empty, tmp_path, layout):
    source, here, env = tmp_path / "source", tmp_path / "here", {}
    git(tmp_path, "init", "-q", "-b", "main", str(source))
    commit(source, "a.txt", "a\n")
    add_submodule = ("-c", "protocol.file.allow=always", "submodule", "add", "-q", str(source))
    if layout == "bare":
        git(tmp_path, "clone", "-q", "--bare", "source", "bare.git")
        git(tmp_path / "bare.git", "worktree", "add", "-q", str(here), "main")
    elif layout == "separate git dir":
        git(tmp_path, "clone", "-q", "--separate-git-dir", "store", "source", "here")
    elif layout == "submodule":
        git(empty.root, "init", "-q")
        git(empty.root, *add_submodule, "here")
        here = empty.root / "here"
    else:
        here, env = source, {"AGENTBUS_DIR": str(tmp_path / "bus")}
    folder = empty.json("init", cwd=here, env=env).lines[0]["dir"]
    env["AGENTBUS_WORKTREES_DIR"] = str(tmp_path / "trees")
    empty.run("spawn", "job", cwd=here, env=env)
    worktree = tmp_path / "trees" / "job"
    git(worktree, *add_submodule, "inner")
    for place in (worktree, worktree / "inner"):
        empty.run("send", "hi", cwd=place)
    with Bus.open(folder) as bus:
        assert [each.sender for each in bus.log(type="note")] == ["worker-job"] * 2


def test_two_projects_and_a_person_share_one_folder(repo, tmp_path, clock):
    shared = tmp_path.resolve() / "shared"
    (shared / "notes").mkdir(parents=True)
    (shared / "notes" / "mine.txt").write_text("mine")
    with Site(tmp_path.resolve() / "other", clock) as other:
        other.init_repository()
        use(repo, shared)
        use(other, shared)
        ours, theirs = repo.open().spawn("job"), other.open().spawn("job")
        notes = repo.open().spawn("notes")
        assert ours.worktree == str(shared / "job") != theirs.worktree
        assert Path(theirs.worktree).name == "job"
        assert problems(repo) == problems(other) == []
        merge(repo, ours)
        merge(repo, notes)
        merge(other, theirs)
    repo.git("worktree", "add", "-q", ours.worktree)  # A person uses the path that became free.
    assert problems(repo) == []
    assert (shared / "job" / "shared.txt").exists()
    assert (shared / "notes" / "mine.txt").read_text() == "mine"


@pytest.mark.parametrize("taken", [False, True])
def test_a_worktree_that_was_deleted_by_hand_is_made_again(repo, taken):
    use(repo, "../trees")
    task = repo.open().spawn("job")
    commit(task.worktree, "early.txt", "early\n")
    shutil.rmtree(Path(task.worktree).parent)
    if taken:
        Path(task.worktree, "theirs").mkdir(parents=True)
    assert problems(repo) == ["missing_worktree"]
    repo.open(task.worker).start("job")
    again = repo.open().show("job").task.worktree
    assert (again != task.worktree) == taken == Path(task.worktree, "theirs").exists()
    assert Path(again, "early.txt").exists()


@pytest.mark.parametrize("named", [".", "src", "loose"])
def test_the_projects_own_files_are_never_hidden(repo, named):
    commit(repo.root, "src/a.py", "")
    (repo.root / "loose").mkdir()
    (repo.root / "loose" / "draft").touch()
    use(repo, named)
    worktree = Path(repo.open().spawn("job").worktree)
    assert repo.git("status", "--porcelain", "-uall") == "?? loose/draft"
    for name in ("job/new", "src/job/new"):
        (worktree / name).parent.mkdir()
        (worktree / name).touch()
    assert git(worktree, "status", "--porcelain") == "?? job/\n?? src/job/"


def test_doctor_finds_a_worktree_that_git_has_moved(repo, tmp_path):
    use(repo, "../trees")
    moved = str(tmp_path.resolve() / "job")
    repo.git("worktree", "move", repo.open().spawn("job").worktree, moved)
    assert problems(repo) == ["unlinked_worktree"]
    assert repo.open().show("job").task.worktree == moved


def test_a_failed_spawn_leaves_nothing_in_the_folder(repo, tmp_path):
    repo.configure('worktrees.dir = "../trees"\nspawn.setup = "false"')
    assert repo.json("spawn", "job", "--from", "nowhere", code=7).error
    with pytest.raises(Exception, match=r"spawn\.setup"):
        repo.open().spawn("job")
    assert list((tmp_path / "trees").iterdir()) == []


@pytest.mark.parametrize(
    "named", ["shared.txt/x", ".git/worktrees", ".worker-state/history", "~no-such-user/x", "a\\n"]
)
def test_an_unusable_folder_is_refused_at_add(repo, named):
    use(repo, named)
    with pytest.raises(InputError) as refused:
        repo.open().add("job")
    assert refused.value.code == "bad_setting"
