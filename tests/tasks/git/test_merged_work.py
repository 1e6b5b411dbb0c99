"""The main checkout plays the forge: it merges the branch `feat/t` into main in various ways."""

import pytest

from agentbus.record import replace
from agentbus.system.git import Git
from agentbus.tasks import transitions
from agentbus.tasks.git import merged_work, request_log
from agentbus.tasks.task import LOG_ONLY, with_branch
from tests.tasks.git.scenes import sh

pytestmark = pytest.mark.engine("sqlite")

FORGE = """
edit() { sed "$2" "$1" > .edited; cat .edited > "$1"; rm .edited; }
on() { git checkout -q "$@"; }
approve() { save; git tag -f approved; on main; }
merge() { git merge -q --no-ff -m Merged "${1:-feat/t}"; }
squash() { git merge -q --squash "${1:-feat/t}"; save "$(printf 'Done\\n\\nAgentbus-Task: t')"; }
rebase() { git cherry-pick $(git rev-list --reverse --no-merges "main..${1:-feat/t}"); }
"""
START = "seq 20 > a; seq 101 120 > b; save; on -b feat/t;"
WORK = "edit a s/^5$/five/; echo new > n; save; git tag older; edit b s/^105$/B/; approve;"
MOVE = "edit a s/^15$/fifteen/; save;"


def find(repo, script, *, url=None):
    """Run the script, and return the commit that is found for the tag `approved`."""
    sh(repo, FORGE + START + script)
    session = repo.open().session
    task = with_branch(repo.open().spawn("t", worktree=False), "feat/t", "main")
    with session.store.transaction():
        for commit in repo.git("rev-parse", "--tags=older*").split():
            transitions.send(session, task, "task_done", LOG_ONLY, {"commit": commit})
    if url:
        request_log.record(session, task, request_log.OPENED, url=url)
    approved, main = repo.git("rev-parse", "approved", "main").split()
    return merged_work.find(session, Git(str(repo.root)), replace(task, commit=approved), main)


@pytest.mark.parametrize("how", ["merge", "squash", "rebase"])
def test_work_is_found_although_the_target_moved_before_and_rewrote_it_after(repo, how):
    after = "git tag it; git branch -D feat/t; edit a s/five/FIVE/; git rm n; save"
    assert find(repo, f"{WORK} {MOVE} {how}; {after}") == repo.git("rev-parse", "it")


THERE = {
    "people merged the target in, and added lines next to the task's": f"""{WORK} {MOVE}
        on feat/t; merge main; echo more >> n; edit a s/^6$/six/; save; on main; squash""",
    "the target renamed a file": f"{WORK} git mv a c; save; squash",
    "the task renamed a file that the target edited": f"git mv a c; approve; {MOVE} squash",
    "a removal, a mode, a link and a binary file": f"""git rm b; chmod +x a; ln -s a l
        printf '\\0\\1' > 'é x'; approve; {MOVE} squash""",
    "the task took back part of its first commit": f"""edit a s/^5$/five/; echo key > k; save
        git rm k; approve; {MOVE} rebase""",
    "the task only removed a line": f"edit a /^5$/d; approve; {MOVE} squash",
    "a squash came in by a merge": f"{WORK} on -b side; squash; on main; {MOVE} merge side",
}


@pytest.mark.parametrize("script", THERE.values(), ids=THERE)
def test_work_is_found_when(repo, script):
    assert find(repo, script) == repo.git("rev-parse", "main")


NOT_THERE = {
    "an older commit is squashed": f"{WORK} squash older",
    "an older commit is merged": f"{WORK} merge older; {MOVE}",
    "one change of a file is missing": """edit a s/^5$/five/; save; edit a s/^9$/nine/; approve
        squash feat/t^; edit a s/^15$/nine/; save""",
    "an older commit with more in it is squashed": """echo new > n; echo key > k; save
        git rm k; approve; squash feat/t^""",
    "an older commit is squashed, and its surplus is edited": """echo new > n; echo key > k; save
        git rm k; approve; squash feat/t^; echo lock > k; echo more >> n; save""",
    "a replaced commit with more in it is squashed": """printf 'new\\nkey\\n' > n; save
        git tag older; git reset --soft main; echo new > n; approve; squash older""",
    "another task of that name has changed the same lines": f"""{WORK} on -b other
        edit a s/^5$/V/; echo other > n; edit b s/^105$/C/; save; on main; squash other""",
    "the change was reverted before the branch": """on main; echo new > n; save; git rm n; save
        on -B feat/t; echo new > n; approve; edit a s/^1$/one/; save""",
    "the change was reverted before the branch, on a stale base": """on main; echo new > n
        git add n; GIT_COMMITTER_DATE=2020-01-01T00:00:00 git commit -qm Old; git rm n; save
        on feat/t; echo new > n; approve""",
    "a line to be removed is rewritten": "edit a /^5$/d; approve; edit a s/^5$/V/; save",
    "a file to be removed is renamed": "git rm a; approve; git mv a c; save",
    "the mode is missing": "chmod +x a; edit a s/^5$/five/; approve; edit a s/^5$/five/; save",
    "a merge driver would drop the work": """edit a s/^5$/five/; approve
        git config merge.ours.driver true; echo 'a merge=ours' > .gitattributes
        edit a s/^15$/five/; save""",
}


@pytest.mark.parametrize("script", NOT_THERE.values(), ids=NOT_THERE)
def test_work_is_not_found_when(repo, script):
    assert find(repo, script) is None


def test_a_task_that_changes_nothing_is_found_at_the_target(repo):
    assert find(repo, f"git tag approved; on main; {MOVE}") == repo.git("rev-parse", "main")


def test_a_fast_forward_is_found_at_the_approved_commit(repo):
    found = find(repo, f"{WORK} git merge feat/t; {MOVE}", url="https://forge.invalid/pull/7")
    assert found == repo.git("rev-parse", "approved")


@pytest.mark.parametrize(
    ("ref", "url"),
    [
        ("refs/heads/feat/t", None),
        ("refs/pull/7/head", "https://forge.invalid/o/r/pull/7"),
        ("refs/merge-requests/7/head", "https://forge.invalid/o/r/-/merge_requests/7"),
    ],
)
def test_the_requests_last_commit_counts_when_people_rewrote_the_tasks_lines(repo, ref, url):
    repo.configure('git.remote = "origin"')
    script = f"""{WORK} git clone -q . ../forge; git remote add origin "$R/../forge"; cd ../forge
        on --detach approved; edit a s/five/FIVE/; save; git update-ref {ref} HEAD
        on main; {MOVE} squash {ref}; cd "$R"; git pull -q --ff-only origin main"""
    assert find(repo, script, url=url) == repo.git("rev-parse", "main")


def test_a_branch_of_the_same_name_with_other_work_does_not_count(repo):
    repo.configure('git.remote = "origin"')
    script = f"""{WORK} on -B feat/t; edit a s/^5$/V/; save; on main; squash
        git remote add origin "$R" """
    assert find(repo, script) is None


def test_a_poll_runs_few_commands_however_often_the_target_changed_the_tasks_file(
    repo, monkeypatch
):
    commands, attempt = [], Git.attempt

    def counted(git, *args, **options):
        commands.append(args[0])
        return attempt(git, *args, **options)

    script = "echo mine >> a; approve; for n in $(seq 12); do echo x$n >> a; save; done"
    monkeypatch.setattr(Git, "attempt", counted)
    assert find(repo, script) is None
    assert len(commands[commands.index("merge-base") :]) <= 5
