"""Every commit that agentbus makes obeys the repository."""

import re
import shutil
from pathlib import Path

import pytest

from agentbus import GitError, InputError
from agentbus.system import commit_text
from agentbus.tasks.git import junk
from tests.support import eventually, git
from tests.tasks.git.scenes import by_hand, commit_settings, files_on, hook, sh, supervised

pytestmark = pytest.mark.engine("sqlite")

NO_SECRETS = "! git diff --cached | grep ^+SECRET"


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="ssh-keygen is not installed.")
def test_every_commit_is_signed_and_has_the_configured_message(repo, clock, tmp_path):
    key = tmp_path / "key"
    commit_settings(repo, 'commit.message = "build({task}): {summary}"\nhistory.on_merge = true')
    start = repo.git("rev-parse", "main")
    hook(repo, "commit-msg", "grep -qE '^(build|On main)' $1")
    sh(repo, f"""ssh-keygen -q -t ed25519 -N '' -f {key}; git config user.signingKey {key}
        git config gpg.format ssh; git config commit.gpgSign true""")  # fmt: skip
    by_hand(repo, "touch carried; on_main 'touch other'").start()
    clock.advance(3600)
    taken = repo.open("other").start("t", take_over=True)
    git(taken.worktree, "update-ref", "refs/remotes/origin/t", "HEAD")
    repo.open(inside=taken.worktree).done()
    made = repo.git("rev-list", f"{start}..main").split()
    assert all("gpgsig" in repo.git("cat-file", "commit", each) for each in made)
    assert {re.sub(r"\d+$", "N", repo.git("log", "-1", "--format=%s", each)) for each in made} == {
        "On main",
        "build(t): work on t",
        "build(t): update task t: merge other work into its branch",
        "build(t): merge task t",
        "build(history): record agentbus history through message N",
    }


def test_a_message_keeps_to_the_usual_limits_and_a_task_text_is_no_template():
    text = "Fix {task}. " * 20 + "\n\n" + "x" * 300
    subject = commit_text.subject("chore: {summary}", "t", "work on t", text)
    assert subject.startswith("chore: work on t: Fix {task}.") and len(subject) <= 72
    assert not subject.endswith((".", " "))
    lines = commit_text.of_merge(f"chore: merge task {'t' * 80}", "t" * 80, text).splitlines()
    assert max(map(len, lines)) <= 100 and "".join(lines).count("x" * 72) == 4


def test_a_mistyped_placeholder_is_refused(repo):
    repo.approved("t")
    repo.configure('commit.message = "chore: {sumary}"')
    with pytest.raises(InputError, match="not a commit message"):
        repo.open().merge("t")


@pytest.mark.parametrize("ending", ["exit 1", "git add f; exit 1", "exit 0"])
def test_a_hook_that_reformats_costs_no_attempt(repo, ending):
    hook(repo, "pre-commit", f"grep -q messy f || exit 0; echo tidy > f; {ending}")
    assert supervised(repo, "echo messy > f").state == "COMPLETED"
    assert repo.git("show", "main:f") == "tidy"


def test_what_a_hook_refused_is_not_merged_after_a_retry(repo):
    hook(repo, "pre-commit", NO_SECRETS)
    assert supervised(repo, "echo SECRET > f").state == "FAILED"
    repo.open().retry("t")
    assert supervised(repo, "test -e f").state == "FAILED"
    repo.open().retry("t")
    assert supervised(repo, "echo fine > f").state == "COMPLETED"
    assert "SECRET" not in repo.git("log", "-p", "main", "--", "f")


def test_a_hook_sees_the_resolution_of_a_conflict(repo):
    hook(repo, "pre-commit", NO_SECRETS)
    first = "echo ours > shared.txt; on_main 'echo theirs > shared.txt'"
    script = f"if test $AGENTBUS_ATTEMPT = 1; then {first}; else echo SECRET > shared.txt; fi"
    task = supervised(repo, script, attempts=2)
    assert task.state == "FAILED" and "SECRET" in task.reason


def test_a_carried_commit_of_the_last_release_needs_a_review_where_a_hook_exists(repo):
    worker = by_hand(repo, "touch f; save 'Keep the uncommitted work of the previous worker'")
    hook(repo, "pre-commit", NO_SECRETS)
    assert "no hook has seen" in worker.done().reason


def test_hooks_run_once_their_tools_are_installed_and_can_still_refuse(repo):
    setup = "touch tool; echo set up >> shared.txt"
    sh(repo, "echo tool > .gitignore; save")
    repo.approved("t")
    commit_settings(repo, f"spawn.setup = '{setup}'\nmerge.check = 'grep set shared.txt'")
    for name in ("post-checkout", "commit-msg"):
        hook(repo, name, "test -e tool")
    hook(repo, "pre-merge-commit", "echo no merges today; exit 1")
    with pytest.raises(GitError, match="no merges today"):
        repo.open().merge("t")
    hook(repo, "pre-merge-commit", "test -e tool")
    assert repo.open().merge("t").state == "COMPLETED"
    assert repo.open().spawn("u").worktree and "set up" not in repo.git("show", "main:shared.txt")


KEY = "printf -- '-----BEGIN OPENSSH %s KEY-----\\n' PRIVATE"


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("mkdir -p a/node_modules/x; touch a/node_modules/x/i.js", "a/node_modules/ looks like"),
        ("mkdir env; touch env/pyvenv.cfg env/lib; git add env", "env/ looks like a dependency"),
        (f"head -c {junk.LARGE_BYTES + 1} /dev/zero > core", "core looks like a very large file"),
        ("touch .env.local", ".env.local looks like a key file"),
        (f"{KEY} > deploy", "deploy looks like a key file"),
        ("git worktree add -q --detach copy", "copy/ looks like a nested repository"),
    ],
)
def test_junk_stays_uncommitted_and_the_task_goes_to_review(repo, script, reason):
    task = supervised(repo, f"touch work; {script}")
    assert task.state == "IN_REVIEW" and reason in task.reason
    assert files_on(repo, task.branch) == {"work"} and git(task.worktree, "status", "-s")
    (request,) = repo.open().log(type="review_request")
    assert reason in request.payload["reason"]
    assert repo.open().add("t", "Do it.", review=False, max_attempts=1).state == "IN_REVIEW"


def test_what_the_project_commits_on_purpose_is_no_junk(repo):
    sh(
        repo,
        "mkdir node_modules; touch node_modules/a; echo '*.bin filter=lfs' > .gitattributes; save",
    )
    script = f"""touch node_modules/b .env.example own.pem; git add own.pem; git commit -qm Own
        head -c {junk.LARGE_BYTES + 1} /dev/zero > big.bin
        on_main 'touch theirs.key'; git merge -q --no-commit main"""
    assert supervised(repo, script).state == "COMPLETED"


@pytest.mark.parametrize("lock", ["index.lock", "HEAD.lock", "refs/heads/feat/t.lock"])
def test_the_lock_of_a_killed_git_does_not_fail_the_next_attempt(repo, lock):
    script = f"touch f$AGENTBUS_ATTEMPT; save; touch $(git rev-parse --git-path {lock}); test -e f2"
    assert supervised(repo, script, attempts=2).state == "COMPLETED"


def test_the_lock_of_a_running_git_is_left_alone(repo, tmp_path):
    worker = by_hand(repo, "echo edited > shared.txt")
    worktree = repo.folder / "worktrees/t"
    hook(
        repo, "pre-commit", f"touch {tmp_path}/in; until test -e {tmp_path}/go; do sleep 0.01; done"
    )
    running = repo.launch(["git", "commit", "-qam", "Slow"], cwd=worktree)
    eventually((tmp_path / "in").exists)
    repo.run("done", cwd=worktree, code=3)
    (tmp_path / "go").touch()
    assert running.wait() == 0 and worker.done().state == "COMPLETED"


def test_the_locks_of_our_killed_merge_go_but_not_those_of_others(repo):
    repo.approved("t")
    lock = repo.root / ".git/index.lock"
    lock.touch()
    with pytest.raises(GitError):
        repo.open().merge("t")
    lock.unlink()
    dies = 'test $1 = prepared && grep -q refs/heads/main && rm "$0" && kill -9 $PPID; true'
    hook(repo, "reference-transaction", dies)
    with pytest.raises(GitError):
        repo.open().merge("t")
    assert list(repo.root.glob(".git/**/*.lock"))
    assert repo.open().merge("t").state == "COMPLETED" and repo.git("status", "-s") == ""


def test_files_that_only_look_modified_are_neither_committed_nor_in_the_way(repo):
    script = r"""printf 'a\r\n' > old.txt; printf 'b\r\n' > edited.txt; save
        echo '*.txt text' > .gitattributes; git add .gitattributes; git commit -qm Attributes"""
    sh(repo, script)
    assert "edited.txt" in repo.git("status", "-s")
    task = supervised(repo, "echo new > edited.txt; touch old.txt")
    assert (task.state, task.worktree, repo.warnings) == ("COMPLETED", None, [])
    assert repo.git("diff", "--name-only", "main~", "main") == "edited.txt"
    assert Path(repo.root, "old.txt").read_bytes() == b"a\r\n"


def test_a_hook_that_wants_a_ticket_gets_the_plainer_messages_unless_one_is_set(repo):
    hook(repo, "commit-msg", "head -1 $1 | grep -qE '^(AB-[0-9]: |Merge |On main)'")
    script = "touch a; git add a; git commit -qm 'AB-1: a'; git tag v; touch b; on_main 'touch c'"
    assert supervised(repo, script, "AB-1").state == "COMPLETED"
    assert repo.git("log", "-1", "--format=%s") == "Merge task AB-1 into main"
    repo.configure('commit.message = "build: {summary}"')
    assert "commit.message" in supervised(repo, "touch d", "AB-2").reason


def test_the_merge_hooks_run_in_gits_order_and_leave_the_set_ups_files_alone(repo, tmp_path):
    sh(repo, "touch built; save")
    commit_settings(repo, "spawn.setup = 'touch built'\nmerge.check = 'test -e built'")
    worker = by_hand(repo, "git rm -q --cached built; echo built > .gitignore; save")
    names = ["pre-merge-commit", "prepare-commit-msg", "commit-msg", "post-merge"]
    for name in [*names, "pre-commit"]:
        hook(repo, name, f'echo {name} >> {tmp_path}/ran; test ! -f "$1" || echo {name} >> $1')
    assert worker.done().state == "COMPLETED"
    assert (tmp_path / "ran").read_text().split()[:4] == names
    assert repo.git("log", "-1", "--format=%B").split()[-2:] == names[1:3]


@pytest.mark.parametrize("then", ["true", "save"])
def test_a_copied_secret_that_is_no_longer_ignored_needs_a_review(repo, then):
    sh(repo, "echo secrets | tee .gitignore > .worktreeinclude; save; touch secrets")
    task = supervised(repo, f"echo dist > .gitignore; {then}")
    assert task.state == "IN_REVIEW" and ".worktreeinclude has copied in" in task.reason


def test_a_task_that_removes_a_hook_needs_a_review(repo):
    sh(repo, "mkdir hooks; touch hooks/pre-commit; save")
    assert (
        supervised(repo, "rm hooks/pre-commit").reason == "it changes the hooks in hooks/pre-commit"
    )
