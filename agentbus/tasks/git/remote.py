"""Move task branches between hosts through a git remote, when `git.remote` is set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import GitError, InputError, RefusedError
from agentbus.settings import GIT_REMOTE, MERGE_STRATEGY, PULL_REQUEST
from agentbus.system.git import Git, Result
from agentbus.tasks import task_rows
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask
from agentbus.workspace import main_checkout_of

_DELETE_TRIES = 3  # A fetch or a push of a branch fails while another host deletes it.


class RemoteAwayError(GitError):
    """The remote cannot be reached at present. A supervisor waits, and tries again."""

    code = "remote_unreachable"


class Remote:
    """This is the git remote through which the hosts share their branches."""

    def __init__(self, git: Git, name: str) -> None:
        self._git = git
        self.name = name
        # git resolves a relative URL from the folder that it runs in.
        self._main = Git(main_checkout_of(git.path) or git.path)

    def listed(self, *refs: str, only_branches: bool = False) -> dict[str, str]:
        """Return the commit of each of the remote's refs that matches `refs`, or else of all."""
        options = ["--heads"] if only_branches else []
        answer = self._main.attempt("ls-remote", *options, self.name, *refs)
        if not answer.ok:
            raise RemoteAwayError(
                f"cannot reach the remote {self.name}: {answer.error_text}",
                "Check the network and git.remote, then run the same command again.",
            )
        return {ref: commit for commit, ref in map(str.split, answer.out.splitlines())}

    def fetch(self, *refs: str) -> Result:
        """Fetch the commits of these refs, and move none of ours."""
        quietly = ("-q", "--no-tags", "--no-write-fetch-head", "--refmap=")
        return self._main.attempt("fetch", *quietly, self.name, *refs)

    def tip(self, branch: str) -> str | None:
        """Return the commit at which the remote has the branch, or None if it lacks the branch."""
        return self.tips([branch]).get(branch)

    def tips(self, branches: Sequence[str]) -> dict[str, str]:
        """Return the commit of each of these branches that the remote has.

        The commits are fetched, but none of our refs moves.
        """
        git = self._git
        refs = {f"refs/heads/{branch}": branch for branch in branches}
        if not refs:
            return {}
        for _ in range(3):
            listed = {ref: commit for ref, commit in self.listed(*refs).items() if ref in refs}
            if not (missing := [ref for ref in listed if not git.commit_of(listed[ref])]):
                return {refs[ref]: commit for ref, commit in listed.items()}
            fetched = self.fetch(*missing)
        if not fetched.ok:  # One try may fail because another host has just deleted a branch.
            raise self._main.failure("fetch", fetched)
        raise GitError(
            f"{refs[missing[0]]} keeps moving on {self.name}", "Run the same command again."
        )

    def has_unseen_commits(self, branch: str, theirs: str) -> bool:
        """Return whether another host has pushed `theirs`, and our work lacks it."""
        git = self._git
        known = theirs == git.commit_of(_seen_ref(branch))
        return not (known or git.contains(f"refs/heads/{branch}", theirs))

    def has_shared(self, branch: str, commit: str) -> bool:
        """Return whether the remote's branch has had a commit of ours, or else the same files.

        Another host can replace that work only after it has built on it.
        """
        git = self._git
        if not (commit and (seen := git.commit_of(_seen_ref(branch)))):
            return False
        trees = git.run("rev-parse", f"{seen}^{{tree}}", f"{commit}^{{tree}}").split()
        return trees[0] == trees[1] or git.contains(seen, commit)

    def mark_seen(self, branch: str, commit: str) -> None:
        """Note that our work builds on this commit of the remote's branch.

        We may then overwrite that commit on the remote, as we must after a rebase.
        """
        self._git.run("update-ref", _seen_ref(branch), commit)

    def publish(self, branch: str, commit: str) -> None:
        """Force-push a task's branch, but only over commits that our work builds on."""
        git, theirs = self._git, self.tip(branch)
        if theirs and theirs != commit and self.has_unseen_commits(branch, theirs):
            raise RefusedError(
                f"{branch} has commits on {self.name} that this worktree lacks",
                f"Bring them in with `git pull --no-rebase {self.name} {branch}`, and try again.",
                code="branch_moved",
            )
        if theirs != commit:
            lease = f"--force-with-lease=refs/heads/{branch}:{theirs or ''}"
            pushed = git.attempt("push", "-q", lease, self.name, f"{commit}:refs/heads/{branch}")
            if not pushed.ok and self.tip(branch) != commit:
                raise git.failure("push", pushed)
        self.mark_seen(branch, commit)

    def advance(self, target: str, merged: str) -> bool:
        """Push the target without force, and return False if another push came first."""
        result = self._git.attempt("push", "-q", self.name, f"{merged}:refs/heads/{target}")
        if result.ok:
            return True
        theirs = self.tip(target)
        if theirs and self._git.contains(theirs, merged):
            return True  # The push has arrived, and only its answer was lost.
        if theirs is None or self._git.contains(merged, theirs):
            error = self._git.failure("push", result)
            if "remote rejected" in result.err:
                error.hint += (
                    f' If {target} is protected, set {MERGE_STRATEGY.key} = "{PULL_REQUEST}".'
                )
            raise error
        return False

    def delete_if_merged(self, branch: str, is_merged: Callable[[str], bool]) -> None:
        """Delete the remote's branch if its last commit is merged. Another host may do so too."""
        for tries_left in reversed(range(_DELETE_TRIES)):
            try:
                if (theirs := self.tip(branch)) and is_merged(theirs):
                    lease = f"--force-with-lease=refs/heads/{branch}:{theirs}"
                    self._git.run("push", "-q", lease, self.name, f":refs/heads/{branch}")
                break
            except GitError as error:
                if isinstance(error, RemoteAwayError) or not tries_left:
                    raise
        self._git.attempt("update-ref", "-d", _seen_ref(branch))


def of(session: Session, git: Git) -> Remote | None:
    """Return the remote that `git.remote` names, or None if that is not set."""
    name = session.settings.get(GIT_REMOTE)
    return Remote(git, name) if name else None


def of_target(session: Session, git: Git, task: BranchTask) -> Remote | None:
    """Return the remote whose copy of the task's target counts, or None if ours does.

    Pull requests go to origin if `git.remote` is not set. Only approved commits are pushed then.
    """
    if shared := of(session, git):
        return shared
    with suppress(InputError):  # A merge reports a mistake in the target's settings.
        if _has_origin(git) and takes_requests(session, git, task):
            return Remote(git, "origin")
    return None


def takes_requests(
    session: Session, git: Git, task: BranchTask, settings: TargetSettings | None = None
) -> bool:
    """Return whether the task's target takes pull requests. Another task's branch never does.

    The strategy comes from `settings`, or else from this clone's copy of the target.
    """
    if settings is None and (tip := git.tip(task.target)):
        settings = TargetSettings(session, git, task, tip)
    strategy = (settings or session.settings).get(MERGE_STRATEGY)
    return strategy == PULL_REQUEST and not task_rows.select(
        session, "state <> 'COMPLETED' AND branch = ?", (task.target,)
    )


def _has_origin(git: Git) -> bool:
    """Return whether the repository has a remote named origin. The file can spare a process."""
    with suppress(OSError, GitError):
        config = Path(git.common_folder, "config").read_bytes()
        if b"include" not in config.lower():
            return b'[remote "origin"]' in config
    return git.attempt("config", "remote.origin.url").ok


def _seen_ref(branch: str) -> str:
    return f"refs/agentbus/remote/{branch}"
