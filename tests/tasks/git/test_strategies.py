import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from agentbus import ConflictError
from agentbus.system.git import Git
from agentbus.tasks.git import cleanup, remote
from tests.support import commit, git
from tests.tasks.git.scenes import commit_settings, files_on, hook, sh

pytestmark = pytest.mark.engine("sqlite")
both = pytest.mark.parametrize("strategy", ["squash", "rebase"])
TWO_AUTHORS = """
echo 1 > f; git add f; git commit -qm Fïrst -m Why. --author 'Ann <a@x>' --date '@1000000000 +0200'
echo 2 > f; git commit -qam Second -m 'Co-Authored-By: Cy <c@x>' --author 'Bo <b@x>'
"""


def use(repo, strategy):
    commit_settings(repo, f"merge.strategy = '{strategy}'")
    repo.git("tag", "start")


def approved(repo, name, script, **options):
    sh(repo, script, repo.open().spawn(name, **options).worktree)
    repo.open(f"worker-{name}").done(name)
    return repo.open().approve(name)


def added(repo, fields="%s"):
    return repo.git("log", "--reverse", f"--format={fields}", "start..main").splitlines()


def assert_cleaned_up(repo):
    assert (os.listdir(repo.folder / "worktrees"), repo.git("branch")) == ([], "* main")


def test_a_squash_is_one_commit_that_says_what_the_task_does_and_who_wrote_it(repo):
    use(repo, "squash")
    approved(repo, "t", TWO_AUTHORS, description="Add the form\n\nIt has two fields.")
    hook(repo, "prepare-commit-msg", "echo Hooked: yes >> $1")
    task = repo.open().merge("t", check="grep 2 f")
    assert added(repo, "%H %P %an") == [f"{task.merge_commit} {repo.git('rev-parse', 'start')} Ann"]
    assert repo.git("log", "-1", "--format=%B") == (
        "chore: task t: Add the form\n\nIt has two fields.\n\n"
        "Co-authored-by: Bo <b@x>\nCo-authored-by: Cy <c@x>\nAgentbus-Task: t\nHooked: yes"
    )
    assert_cleaned_up(repo)
    assert repo.warnings == []


@pytest.mark.parametrize("target_moves", [False, True])
def test_a_rebase_keeps_messages_and_authors_and_the_ids_if_it_can(repo, target_moves):
    use(repo, "rebase")
    task = approved(repo, "t", TWO_AUTHORS)
    if target_moves:
        commit(repo.root, "other", "x")
    base = repo.git("rev-parse", "main")
    merged = repo.open().merge("t", check='test -z "$(git status -s)"').merge_commit
    shown = ("log", "-2", "--date=raw", "--format=%an %ae %ad %B")
    assert repo.git(*shown, "main") == repo.git(*shown, task.commit)
    assert (repo.git("rev-parse", "main~2"), merged == task.commit) == (base, not target_moves)
    assert_cleaned_up(repo)


@pytest.mark.parametrize("edit", ["", "echo in the merge > g"])
def test_a_rebase_drops_merge_commits_but_never_the_work_in_them(repo, edit):
    use(repo, "rebase")
    script = f"""touch f; save F; on_main 'touch other'
        git merge -q --no-commit main; {edit}
        save Merge; touch h; save H"""
    task = approved(repo, "t", script)
    repo.open().merge("t")
    assert repo.git("diff", task.commit, "main") == ""
    assert added(repo) == ["On main", *(["chore: task t: F"] if edit else ["F", "H"])]
    assert ["squashed" in each for each in repo.warnings] == [True] * bool(edit)


def test_commits_that_conflict_only_one_by_one_are_squashed(repo):
    use(repo, "rebase")
    approved(repo, "t", "echo x > shared.txt; save; git checkout -q HEAD~ .; touch f; save")
    commit(repo.root, "shared.txt", "main's")
    repo.open().merge("t", check='test -z "$(git status -s)"')
    assert (files_on(repo), repo.git("show", "main:shared.txt")) == ({"f"}, "main's")
    assert len(added(repo)) == 2


@both
@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="ssh-keygen is not installed.")
def test_squashed_and_rebased_commits_are_signed(repo, tmp_path, strategy):
    use(repo, strategy)
    approved(repo, "t", TWO_AUTHORS)
    key = tmp_path / "key"
    sh(repo, f"""ssh-keygen -q -t ed25519 -N '' -f {key}; git config user.signingKey {key}
        git config gpg.format ssh; git config commit.gpgSign true""")  # fmt: skip
    repo.open().merge("t")
    assert {"gpgsig" in repo.git("cat-file", "commit", e) for e in added(repo, "%H")} == {True}


@both
@pytest.mark.parametrize("handed_in", ["before", "after", "with a merge commit"])
def test_a_stacked_task_may_edit_the_lines_of_a_rewritten_one(repo, strategy, handed_in):
    use(repo, strategy)
    sh(repo, "echo 1 > f; touch gone; save L1", lower := repo.open().spawn("lower").worktree)
    upper = repo.open().spawn("upper", into="feat/lower").worktree
    sh(repo, "echo 2 > f; rm gone; save U1; echo 3 > f; save U2", upper)
    if handed_in == "before":
        repo.open(inside=upper).done()
    sh(repo, "touch late; save L2", lower)
    if handed_in == "with a merge commit":
        sh(repo, "git merge -q --no-edit feat/lower", upper)
    repo.open(inside=lower).done()
    repo.open().approve("lower")
    commit(repo.root, "other", "x", "Other")
    repo.open().merge("lower")
    if handed_in != "before":
        assert "stand-in" not in repo.git("log", repo.open(inside=upper).done().commit)
    repo.open().approve("upper")
    repo.open().merge("upper")
    assert (files_on(repo), repo.git("show", "main:f")) == ({"f", "late", "other"}, "3")
    squashed = ["chore: task lower: L1", "chore: task upper: U1"]
    assert added(repo)[1:] == (squashed if strategy == "squash" else ["L1", "L2", "U1", "U2"])
    assert_cleaned_up(repo)


def test_the_top_of_three_stacked_tasks_follows_two_squashes(repo):
    use(repo, "squash")
    sh(repo, "echo a > f; save", lowest := repo.open().spawn("a").worktree)
    approved(repo, "b", "echo b > f; save", into="feat/a")
    approved(repo, "c", "echo c > f; save", into="feat/b")
    repo.open().merge("b")
    sh(repo, "echo a > g; save", lowest)
    repo.open(inside=lowest).done()
    repo.open().approve("a")
    repo.open().merge("a")
    repo.open().merge("c")
    assert (repo.git("show", "main:f"), len(added(repo))) == ("c", 2)


def test_a_real_conflict_above_a_squashed_task_is_reported_and_can_be_resolved(repo):
    use(repo, "squash")
    approved(repo, "lower", "echo 1 > f; touch dropped; save")
    upper = approved(repo, "upper", "echo 2 > f; save", into="feat/lower").worktree
    repo.open().merge("lower")
    sh(repo, "echo main > f; rm dropped; save")
    for step in (lambda: repo.open().merge("upper"), repo.open(inside=upper).done):
        with pytest.raises(ConflictError, match=r"in f$"):
            step()
    Path(upper, "f").write_text("both\n")
    repo.open(inside=upper).done()
    repo.open().approve("upper")
    repo.open().merge("upper")
    assert (files_on(repo), repo.git("show", "main:f"), repo.warnings) == ({"f"}, "both", [])


@pytest.mark.parametrize("change", ["touch more; save", "git -C $R reset -q --hard start"])
def test_clean_up_after_a_squash_keeps_what_the_target_lacks(repo, change):
    use(repo, "squash")
    worktree = repo.approved("t").worktree
    repo.git("worktree", "lock", worktree)
    task = repo.open().merge("t")
    sh(repo, f"git worktree unlock .; {change}", worktree)
    cleanup.clean_up(repo.open().session, task)
    assert "it has commits that are not merged" in repo.warnings[-1]
    assert Path(worktree, "t.txt").exists()


def test_clean_up_is_quiet_when_it_runs_again_or_twice_at_once(repo, tmp_path):
    origin = tmp_path / "origin.git"
    commit_settings(repo, "git.remote = 'origin'")
    use(repo, "squash")
    sh(repo, f"git clone -q --bare . {origin}; git remote add origin {origin}")
    approved_task = repo.approved("t")
    repo.git("worktree", "lock", approved_task.worktree)
    task = repo.open().merge("t")
    sh(repo, f"git worktree unlock {task.worktree}; git push -q origin feat/t")
    repo.warnings.clear()

    def clean_up(_):
        with type(bus).open(repo.folder, on_warning=repo.warnings.append) as own:
            return cleanup.clean_up(own.session, task).worktree

    bus = repo.open()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(clean_up, range(3))) == [None] * 3
    assert (repo.warnings, git(origin, "branch")) == ([], "* main")
    assert_cleaned_up(repo)


def test_a_remote_branch_that_another_host_has_just_deleted_is_no_error(repo, tmp_path):
    origin = tmp_path / "origin.git"
    sh(repo, f"git branch t; git clone -q --bare . {origin}")
    shared = remote.Remote(Git(str(repo.root)), str(origin))
    shared.delete_if_merged("t", lambda _: bool(git(origin, "branch", "-D", "t")))
    assert git(origin, "branch") == "* main"
