"""The remote is a bare repository that refuses pushes to main, and a script opens the requests."""

import os
import re
import signal

import pytest

from agentbus import ConflictError, GitError, InputError
from agentbus.system.git import Git
from agentbus.tasks import task_rows
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.merging import pull_requests
from tests.support import commit, eventually, git
from tests.tasks.git.scenes import sh

sqlite_only = pytest.mark.engine("sqlite")
URL = "https://forge.invalid/o/r/pull/7"
WAYS = {
    "merge": "git merge -q --no-ff -m Merged feat/t",
    "squash": "git merge -q --squash feat/t; save Squashed",
    "rebase": "GIT_COMMITTER_NAME=forge git cherry-pick main..feat/t",
}


class Forge:
    def __init__(self, repo):
        self.repo, self.bare = repo, repo.root.parent / "forge.git"
        self._runs, self._answer = repo.root.parent / "runs", repo.root.parent / "answer"
        script = f'#!/bin/sh\necho "$AGENTBUS_TASK" >> {self._runs}\n. {self._answer}\n'
        (repo.root / "open").write_text(script)
        repo.configure('merge.strategy = "pull-request"\nmerge.open_request = "./open"')
        self.answer(f"echo {URL}")
        sh(
            repo,
            f"""chmod +x open; save; touch {self._runs}
            git clone -q --bare . {self.bare}; git remote add origin {self.bare}
            cd {self.bare}; mkdir -p hooks
            printf '#!/bin/sh\\ntest "$1" != refs/heads/main\\n' > hooks/update
            chmod +x hooks/update""",
        )

    def answer(self, script):
        self._answer.write_text(script + "\n")

    @property
    def runs(self):
        return self._runs.read_text().split()

    def tip(self, branch="feat/t"):
        return git(self.bare, "rev-parse", branch)

    def as_a_person(self, script):
        """Run a script in a checkout of the forge's own, where the hook does not apply."""
        path = self.repo.root.parent / "forge"
        sh(self.repo, f"git worktree add -q {path} main; cd {path}; {script}", self.bare)
        git(self.bare, "worktree", "remove", "--force", str(path))


@pytest.fixture
def forge(repo):
    return Forge(repo)


def open_once(repo):
    session, main = repo.open().session, Git(str(repo.root))
    task = task_rows.load(session, "t")
    settings = TargetSettings(session, main, task, main.tip("main"))
    pull_requests.require_usable(session, settings)
    return pull_requests.open_once(session, main, task, settings)


def told(repo):
    return [each.payload for each in repo.open().poll() if each.type == "pull_request"]


def approve_more(repo, task, name):
    commit(task.worktree, name, "more\n")
    repo.open(task.worker).done("t")
    return repo.open().approve("t")


def test_a_request_is_opened_once_and_again_only_after_a_retry(repo, forge):
    task, bus = repo.approved("t"), repo.open()
    assert open_once(repo) == open_once(repo) == URL
    assert forge.tip() == task.commit
    bus.request_changes("t", "More")
    task = approve_more(repo, task, "more")
    assert open_once(repo) == URL
    assert (forge.tip(), forge.runs) == (task.commit, ["t"])
    assert [each["url"] for each in told(repo)] == [URL]
    assert bus.show("t").to_dict()["pull_request"] == URL

    bus.cancel("t")
    task = bus.retry("t")
    assert bus.show("t").pull_request is None
    approve_more(repo, task, "again")
    forge.answer(f"echo {URL}0")
    assert open_once(repo) == f"{URL}0"


@sqlite_only
def test_the_main_checkouts_script_gets_the_text_as_it_is(repo, forge, monkeypatch):
    text = "-n $(touch ran) `touch ran` 'a\" {task}\n\nMore."
    task = repo.approved("t", "open", "#!/bin/sh\nexit 9\n", description=text)
    forge.answer(
        """printf '%s\\0' "$@" "$AGENTBUS_BODY" "$(cat "$AGENTBUS_BODY_FILE")" "$(cat)" > ../got"""
    )
    monkeypatch.chdir(task.worktree)
    assert open_once(repo) is None
    body = f"{text}\n\nAgentbus-Task: t"
    assert (repo.root.parent / "got").read_text().split("\0")[:-1] == [
        *("--title", text.split("\n")[0], "--body", body, "--head", "feat/t", "--base", "main"),
        *(body, body, ""),
    ]
    assert not (repo.root / "ran").exists()


@sqlite_only
def test_a_command_that_fails_or_cannot_start_is_run_again(repo, forge):
    repo.approved("t")
    (repo.root / "open").chmod(0o644)
    with pytest.raises(InputError, match="could not be started"):
        open_once(repo)
    (repo.root / "open").chmod(0o755)
    forge.answer("echo 'Log in at https://forge.invalid/login' >&2; exit 4")
    with pytest.raises(GitError, match="exited 4") as raised:
        open_once(repo)
    assert "Log in" in raised.value.details["output"] and not told(repo)
    forge.answer(f"echo 'See https://a.invalid and ({URL}).'; echo https://b.invalid >&2")
    assert open_once(repo) == URL


@sqlite_only
@pytest.mark.parametrize(
    ("said", "url"),
    [
        (f'a pull request for branch "feat/t" into branch "main" already exists:\n{URL}', URL),
        (
            "Post https://forge.invalid/api/v4/projects/o%2Fr/merge_requests: 409 {message: "
            "[Another open merge request already\n  exists for this source branch: !7]}",
            None,
        ),
    ],
    ids=["gh", "glab"],
)
def test_a_request_that_exists_counts_as_opened(repo, forge, said, url):
    repo.approved("t")
    forge.answer(f"echo '{said}' >&2; exit 1")
    assert open_once(repo) == open_once(repo) == url
    assert forge.runs == ["t"]


@sqlite_only
def test_a_command_that_ran_past_its_limit_is_never_run_again(repo, forge, monkeypatch):
    repo.approved("t")
    monkeypatch.setenv("AGENTBUS_MERGE_TIMEOUT", "0.05")
    forge.answer("exec sleep 60")
    assert open_once(repo) is None
    forge.answer(f"echo {URL}")
    assert open_once(repo) is None
    (message,) = told(repo)
    assert message["status"] == "unknown" and "by hand" in message["text"]


@sqlite_only
def test_commits_that_people_added_to_the_branch_stay(repo, forge):
    repo.approved("t")
    open_once(repo)
    forge.as_a_person("git checkout -q feat/t; echo x > theirs; save")
    theirs = forge.tip()
    assert open_once(repo) == URL
    assert forge.tip() == theirs


@sqlite_only
def test_a_killed_merge_never_runs_the_command_again(repo, forge):
    repo.approved("t")
    forge.answer("exec sleep 60")
    process = repo.fork("-m", "agentbus", "merge", "t")
    eventually(lambda: forge.runs)
    process.send_signal(signal.SIGKILL)
    process.wait()
    for _ in range(2):
        assert repo.open().merge("t").state == "APPROVED"
    assert forge.runs == ["t"]
    assert [each["status"] for each in told(repo)] == ["unknown"]


@sqlite_only
def test_merge_opens_the_request_and_completes_the_task_after_the_forge(repo, forge):
    task, before = repo.approved("t"), forge.tip("main")
    assert URL in repo.run("merge", "t").out
    assert (repo.open().merge("t").state, forge.tip("main")) == ("APPROVED", before)
    forge.as_a_person(f"{WAYS['squash']}; git branch -D feat/t")
    merged = repo.open().merge("t")
    assert (merged.state, merged.merge_commit) == ("COMPLETED", forge.tip("main"))
    assert forge.runs == ["t"] and not os.path.exists(task.worktree)
    assert re.search(f"pull request:? +{URL}", repo.run("show", "t").out)


@sqlite_only
def test_work_that_fails_the_check_gets_no_request(repo, forge):
    repo.approved("t")
    repo.run("merge", "t", "--check", "test ! -e t.txt", code=4)
    assert forge.runs == []


@sqlite_only
@pytest.mark.parametrize("way", WAYS)
def test_a_dependant_starts_only_after_the_forge_has_merged(repo, forge, way):
    bus = repo.open()
    bus.add("t", review=False)
    bus.add("next", after=["t"])
    repo.open("w").work(["touch", "t.txt"], drain=True)
    assert (bus.show("t").task.state, forge.runs) == ("APPROVED", ["t"])
    assert repo.open("v").next() is None
    forge.as_a_person(f"echo x > moved; save; {WAYS[way]}")
    dependant = repo.open("v").next()
    assert bus.show("t").task.state == "COMPLETED"
    assert {"t.txt", "moved"} <= set(os.listdir(dependant.worktree))


@sqlite_only
def test_an_open_request_gets_only_approved_commits(repo, forge):
    first = repo.approved("t")
    repo.open().merge("t")
    repo.open().request_changes("t", "More")
    commit(first.worktree, "more", "x")
    second = repo.open("worker-t").done("t")
    assert forge.tip() == first.commit
    repo.open().approve("t")
    repo.open().merge("t")
    assert (forge.tip(), forge.runs) == (second.commit, ["t"])


@sqlite_only
def test_a_request_with_unpushed_commits_of_the_target_gets_a_warning(repo, forge):
    local = commit(repo.root, "local", "x")
    repo.approved("t")
    repo.open().merge("t")
    assert any(local[:12] in each for each in repo.warnings)


@sqlite_only
@pytest.mark.parametrize("way", ["merge", "squash"])
def test_work_after_the_request_was_merged_gets_a_new_request(repo, forge, way):
    task, bus = repo.approved("t"), repo.open()
    bus.merge("t")
    forge.as_a_person(WAYS[way])
    for name in ("more", "still-more"):
        bus.request_changes("t", name)
        approve_more(repo, task, name)
        assert (bus.merge("t").state, forge.runs) == ("APPROVED", ["t", "t"])


@sqlite_only
def test_a_task_whose_request_was_closed_can_be_completed_as_empty(repo, forge):
    task, bus = repo.approved("t"), repo.open()
    bus.merge("t")
    bus.request_changes("t", "Not needed")
    git(task.worktree, "reset", "-q", "--hard", "main")
    repo.open("worker-t").done("t")
    bus.approve("t")
    assert (bus.merge("t").state, forge.runs) == ("COMPLETED", ["t"])


@sqlite_only
def test_a_drain_does_not_wait_for_the_remote_only_to_look_at_a_request(repo, forge):
    repo.approved("t")
    repo.open().merge("t")
    forge.bare.rename(forge.bare.with_name("away"))
    assert "cannot reach" in repo.run("work", "--drain", "--", "true").err
    assert repo.json("merge", "t", code=4).error["code"] == "remote_unreachable"


@sqlite_only
@pytest.mark.parametrize(
    ("line", "meant"),
    [("merge.stratgy = 'squash'", "merge.strategy"), ("merge.retry = 1", "merge.retries")],
)
def test_a_mistyped_key_is_refused_with_the_right_name(repo, line, meant):
    repo.approved("t")
    repo.configure(line)
    assert meant in repo.json("merge", "t", code=2).error["hint"]


@sqlite_only
def test_a_mistyped_placeholder_is_refused(repo, forge):
    repo.approved("t")
    env = {"AGENTBUS_MERGE_OPEN_REQUEST": "./open {titel}"}
    assert "'title'" in repo.run("merge", "t", env=env, code=2).err
    assert forge.runs == []


@sqlite_only
def test_a_watcher_with_another_strategy_does_not_merge_past_the_request(repo, forge):
    repo.approved("t")
    repo.open().merge("t")
    before, env = repo.git("rev-parse", "main"), {"AGENTBUS_MERGE_STRATEGY": "merge"}
    repo.run("work", "--drain", "--", "true", env=env)
    assert (repo.open().show("t").task.state, repo.git("rev-parse", "main")) == ("APPROVED", before)


@sqlite_only
def test_a_red_target_holds_the_request_whatever_the_local_branch_has(repo, forge):
    commit(repo.root, "local", "x")
    repo.approved("t")
    assert repo.json("merge", "t", "--check", "false", code=4).error["code"] == "target_red"
    assert forge.runs == []


@sqlite_only
def test_work_that_somebody_else_has_merged_and_reverted_still_gets_a_request(repo, forge):
    repo.approved("t")
    forge.as_a_person("echo t > t.txt; save Other; git revert --no-edit HEAD")
    assert (repo.open().merge("t").state, forge.runs) == ("APPROVED", ["t"])


@sqlite_only
def test_a_merge_into_the_branch_of_an_open_request_needs_a_new_review(repo, forge):
    repo.approved("t")
    bus = repo.open()
    bus.merge("t")
    repo.approved("up", into="feat/t")
    assert (bus.merge("up").state, bus.show("t").task.state) == ("COMPLETED", "IN_REVIEW")
    bus.approve("t")
    bus.merge("t")
    assert (git(forge.bare, "show", "feat/t:up.txt"), forge.runs) == ("up", ["t"])


@sqlite_only
def test_a_stacked_task_is_updated_before_the_forge_could_merge_it_wrongly(repo, forge):
    repo.approved("t")
    bus = repo.open()
    bus.merge("t")
    repo.approved("up", "t.txt", "edited\n", into="feat/t")
    forge.as_a_person(WAYS["squash"])
    bus.merge("t")
    with pytest.raises(ConflictError):
        bus.merge("up")
    repo.open("worker-up").done("up")
    bus.approve("up")
    bus.merge("up")
    forge.as_a_person("git merge -q --squash feat/up; save Squashed")
    assert (bus.merge("up").state, git(forge.bare, "show", "main:t.txt")) == ("COMPLETED", "edited")


@sqlite_only
def test_the_targets_strategy_counts_whatever_is_checked_out(repo, forge):
    repo.approved("t")
    repo.git("switch", "-q", "-c", "older", "main^")
    repo.git("restore", "--source=main", "open")
    assert (repo.open().merge("t").state, forge.runs) == ("APPROVED", ["t"])


@sqlite_only
def test_no_history_is_committed_on_a_target_that_takes_requests(repo, forge, monkeypatch):
    monkeypatch.setenv("AGENTBUS_HISTORY_ON_MERGE", "1")
    repo.approved("t")
    repo.open().merge("t")
    forge.as_a_person(WAYS["squash"])
    assert repo.open().merge("t").state == "COMPLETED"
    assert repo.git("rev-parse", "main") == forge.tip("main")
