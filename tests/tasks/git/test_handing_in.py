"""COMPLETED means that the work is on the target, and that nothing of the target's is undone."""

from pathlib import Path

import pytest

from agentbus import ConflictError, GitError, RefusedError
from agentbus.system.git import Git
from agentbus.tasks.git import lost_work, updating
from tests.support import git
from tests.tasks.git.scenes import by_hand, files_on, hook, sh, supervised

pytestmark = pytest.mark.engine("sqlite")


@pytest.fixture(params=["new git", "git without merge-tree"])
def _any_git(request, monkeypatch):
    if request.param != "new git":
        for module in (updating, lost_work):
            monkeypatch.setattr(module, "merge_in_memory", lost_work._merge_whole_files)


def require_merge_tree(repo):
    if not lost_work.merge_in_memory(Git(str(repo.root)), "HEAD", "HEAD").exact:
        pytest.skip("This git is older than 2.38.")


def test_an_edit_made_in_a_merge_commit_reaches_the_target(repo):
    script = """touch a; save; on_main 'touch one'
        git merge -q --no-ff --no-commit main; touch work; on_main 'touch two'"""
    assert supervised(repo, script).state == "COMPLETED"
    assert files_on(repo) == {"a", "one", "two", "work"}


@pytest.mark.usefixtures("_any_git")
@pytest.mark.parametrize(
    "script",
    [
        "touch f; save; on_main 'touch f'; on_main 'rm f'; touch g; save",
        "touch f; save; rm f; touch g; save; on_main 'touch f other'; on_main 'rm other'",
    ],
    ids=["the target took the commit and reverted it", "the task undid what the target did too"],
)
def test_a_rebase_that_would_lose_a_change_gives_way_to_a_merge(repo, script):
    assert by_hand(repo, script).done().state == "COMPLETED"
    assert files_on(repo) == {"f", "g"}


@pytest.mark.usefixtures("_any_git")
def test_the_result_of_a_rebase_is_verified(repo):
    hook(repo, "post-rewrite", "git rm -q a; git commit -qm 'A hook at work'")
    by_hand(repo, "touch a b; save; on_main 'touch c'").done()
    assert files_on(repo) == {"a", "b", "c"}


def test_private_commits_are_rebased_also_where_both_sides_edit_one_file(repo):
    require_merge_tree(repo)
    script = """sed -i.b 1s/one/1/ shared.txt; rm *.b; save
        sed -i.b 1s/1/I/ shared.txt; rm *.b; save
        on_main 'echo four >> shared.txt'"""
    task = by_hand(repo, script, review=True).done()
    assert repo.git("rev-parse", f"{task.commit}~2") == repo.git("rev-parse", "main")
    assert repo.git("show", f"{task.commit}:shared.txt").split() == ["I", "two", "three", "four"]


@pytest.mark.parametrize("ref", ["refs/remotes/origin/main", "refs/tags/v1", "refs/heads/other"])
def test_a_commit_that_others_have_keeps_its_id(repo, ref):
    script = f"touch up; save; git update-ref {ref} HEAD; touch a; save; on_main 'touch local'"
    by_hand(repo, script).done()
    assert repo.git("rev-list", "main", "--", "up") == repo.git("rev-parse", ref)


def test_a_hook_that_forbids_rebasing_is_obeyed(repo):
    hook(repo, "pre-rebase", "exit 1")
    by_hand(repo, "touch a; save; on_main 'touch b'").done()
    assert files_on(repo) == {"a", "b"}


def test_a_conflict_of_a_branch_that_cannot_be_rebased_is_resolved_in_a_merge(repo):
    worker = by_hand(repo, "echo ours > shared.txt; save; git tag v; on_main 'echo x > shared.txt'")
    with pytest.raises(ConflictError) as raised:
        worker.done()
    assert "a merge is in progress" in raised.value.hint
    Path(repo.folder, "worktrees/t/shared.txt").write_text("both\n")  # It need not be staged.
    assert worker.done().state == "COMPLETED"
    assert repo.git("show", "main:shared.txt") == "both"


@pytest.mark.parametrize("staged", ["true", "false"])
@pytest.mark.parametrize(
    "then", ["git reset -q --hard HEAD~", "git reset -q --hard HEAD~; git tag v"]
)
def test_what_git_has_resolved_from_memory_counts_as_resolved(repo, staged, then):
    script = f"""git config rerere.enabled true; git config rerere.autoUpdate {staged}
        echo ours > shared.txt; save; on_main 'echo theirs > shared.txt'
        git merge main || echo both > shared.txt; save; {then}"""
    assert by_hand(repo, script).done().state == "COMPLETED"
    assert repo.git("show", "main:shared.txt") == "both"


CONFLICT = "echo ours > shared.txt; save; on_main 'echo theirs > shared.txt'; "


@pytest.mark.parametrize(
    "script",
    [
        CONFLICT + "git merge main || true",
        CONFLICT + "git merge main || git add -A",
        CONFLICT + "git merge main || save",
        CONFLICT + "git merge main || { sed -i.b 1d shared.txt; rm *.b; }",
        "echo a > shared.txt; git stash -q; echo b > shared.txt; save; git stash pop || true",
    ],
)
def test_no_conflict_marker_is_merged_and_the_next_attempt_is_told(repo, script):
    mend = 'echo "$AGENTBUS_DESCRIPTION" > shared.txt'
    task = supervised(
        repo, f"if test $AGENTBUS_ATTEMPT = 1; then {script}; else {mend}; fi", attempts=2
    )
    assert (task.state, task.attempts) == ("COMPLETED", 2)
    assert "conflicts in shared.txt" in repo.git("show", "main:shared.txt")


def test_a_merge_that_the_agent_has_resolved_is_committed_for_it(repo):
    task = supervised(repo, CONFLICT + "git merge main || git checkout -q --ours shared.txt")
    assert (task.state, repo.git("show", "main:shared.txt")) == ("COMPLETED", "ours")


@pytest.mark.parametrize("theirs", [r"printf \"\0b\" > shared.txt", "rm shared.txt"])
def test_a_conflict_without_markers_is_not_taken_for_resolved(repo, theirs):
    task = supervised(
        repo, f'printf "\\0a" > shared.txt; save; on_main "{theirs}"; ! git merge main'
    )
    assert task.state == "FAILED" and "shared.txt were not resolved" in task.reason


def test_lines_that_only_resemble_a_conflict_do_not_stop_a_task(repo):
    sample = r"printf '<<<<<<< a\n=======\n>>>>>>> b\n'"
    sh(repo, f"{sample} > old; echo 'declared conflict-marker-size=32' > .gitattributes; save")
    script = f"""git mv old moved; echo more >> moved; echo ======= >> shared.txt
        {sample} > declared; seq 99 >> declared"""
    assert supervised(repo, script).state == "COMPLETED"
    undeclared = supervised(repo, f"{sample} > sample", "u")
    assert (undeclared.state, undeclared.reason) == (
        "IN_REVIEW",
        "there are conflict markers in sample",
    )


def test_a_series_of_picks_that_has_stopped_is_not_handed_in(repo):
    script = """git switch -qc side; echo side > shared.txt; save; touch later; save
        git switch -q feat/t; echo ours > shared.txt; save
        git cherry-pick main..side || echo both > shared.txt; save"""
    with pytest.raises(RefusedError, match="stopped before its last commit"):
        by_hand(repo, script).done()


def test_files_outside_a_sparse_cone_and_with_odd_names_are_committed(repo):
    sh(
        repo,
        "mkdir app lib; touch app/a lib/l; save; git sparse-checkout set --cone app .worker-state",
    )
    supervised(
        repo, r"mkdir new; touch new/n ':(top)*' $(printf 'caf\351'); rm app/a; ln -s x app/a"
    )
    assert files_on(repo) == {"app/a", "lib/l", "new/n", ":(top)*", r'"caf\351"'}


def test_the_work_of_an_unfinished_merge_survives_a_take_over(repo, clock):
    script = "touch a; save; on_main 'touch gone'; git merge -q --no-commit main; touch work"
    by_hand(repo, script + "; on_main 'rm gone'").start()
    clock.advance(3600)
    taken = repo.open("other").start("t", take_over=True)
    assert git(taken.worktree, "status", "--porcelain") == ""
    repo.open(inside=taken.worktree).done()
    assert files_on(repo) == {"a", "work"}


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("git switch -q --detach; touch f; save; git switch -q feat/t", "is not on its branch"),
        ("touch f; git stash -qu", "the stash"),
        ("git update-index --skip-worktree shared.txt; echo x > shared.txt", "told to overlook"),
        ("touch f; save; on_main 'touch new'; git reset -q --soft main", "change of new"),
        ("touch f; git -C $R reset -q --hard HEAD~", "brings back the commit"),
        (
            """git config merge.ours.driver true; echo '* merge=ours' > $R/.git/info/attributes
            echo a > shared.txt; save; git tag v; on_main 'echo b > shared.txt'""",
            "kept only one side of shared.txt",
        ),
        (
            f"if test $AGENTBUS_ATTEMPT = 2; then git reset -q --hard; else touch f; {CONFLICT} fi",
            "has left out its change of f",
        ),
    ],
    ids=["detached", "stash", "hidden", "soft reset", "rewound", "driver", "reset in a rebase"],
)
def test_what_an_agent_may_have_lost_by_accident_needs_a_review(repo, script, reason):
    sh(repo, "touch last; save")
    if "merge=ours" in script:
        require_merge_tree(repo)
    task = supervised(repo, script, attempts=2)
    assert task.state == "IN_REVIEW" and reason in task.reason


def test_work_that_was_moved_onto_the_branch_or_hidden_by_the_set_up_needs_no_review(repo):
    repo.configure("spawn.setup = 'git update-index --skip-worktree shared.txt; echo > shared.txt'")
    script = """git switch -qc side; touch f; save; git switch -q feat/t; git merge -q --squash side
        save; echo x > f; git stash -q; git stash apply -q; on_main 'touch g'"""
    task = supervised(repo, script)
    assert (task.state, task.worktree) == ("COMPLETED", None)


def test_a_rebase_that_was_killed_in_the_middle_of_a_commit_starts_again(repo):
    worker = by_hand(repo, "touch a; save; touch b; save; on_main 'touch c'")
    hook(repo, "prepare-commit-msg", 'rm "$0"; kill -9 $PPID')
    with pytest.raises(GitError):
        worker.done()
    assert worker.done().state == "COMPLETED" and files_on(repo) == {"a", "b", "c"}


def test_a_conflict_does_not_hide_a_change_of_the_targets_that_a_rebase_would_undo(repo):
    script = """on_main 'seq 9 > f'; git merge -q main
        (echo one; seq 2 9) > f; save; seq 9 > f; save
        (seq 8; echo ours) > f; save; on_main '(echo one; seq 2 8; echo theirs) > f'"""
    worker = by_hand(repo, script)
    with pytest.raises(ConflictError):
        worker.done()
    sh(repo, "grep -v -e '^[<=>]' -e theirs f > g; mv g f", repo.folder / "worktrees/t")
    worker.done()
    assert repo.git("show", "main:f").split()[::8] == ["one", "ours"]


@pytest.mark.parametrize("backend", ["merge", "apply"])
def test_a_resolution_may_edit_other_files_too(repo, backend):
    worker = by_hand(repo, f"touch HEAD; {CONFLICT} ! git rebase --{backend} main")
    sh(repo, "echo both | tee shared.txt > HEAD", repo.folder / "worktrees/t")
    assert worker.done().state == "COMPLETED" and repo.git("show", "main:HEAD") == "both"


def test_markers_that_are_committed_after_the_approval_are_a_conflict(repo):
    sh(repo, "echo '||||||| base' >> shared.txt; save", repo.approved("t").worktree)
    with pytest.raises(ConflictError):
        repo.open().merge("t")


def test_edits_made_after_a_rebase_was_killed_are_saved_and_need_a_review(repo):
    worker = by_hand(repo, "touch a; save; on_main 'touch c'")
    hook(repo, "prepare-commit-msg", 'rm "$0"; kill -9 $PPID')
    sh(repo, "! git rebase main; echo later > shared.txt", repo.folder / "worktrees/t")
    task = worker.done()
    saved = repo.git("for-each-ref", "--format=%(objectname)", "refs/agentbus/interrupted")
    assert task.state == "IN_REVIEW" and saved[:12] in task.reason
    assert repo.git("show", f"{saved}:shared.txt") == "later"


@pytest.mark.parametrize(
    ("rewrite", "state"),
    [("touch forgotten", "COMPLETED"), ("true", "COMPLETED"), ("rm secret", "IN_REVIEW")],
)
def test_a_commit_that_the_owner_has_amended_does_not_come_back_unseen(repo, rewrite, state):
    old = sh(repo, "touch secret file; save; git branch another-task; git rev-parse HEAD")
    worker = by_hand(repo, "touch a; save")
    sh(repo, f"{rewrite}; git add -A; git commit -q --amend -m Amended")
    assert worker.done().state == state and old not in repo.git("rev-list", "main")


def test_moving_a_file_that_the_target_has_just_added_undoes_nothing(repo):
    script = "on_main 'seq 9 > new'; git merge -q main; git mv new moved"
    assert supervised(repo, script).state == "COMPLETED"
