"""Move task branches between hosts through a git remote, when `git.remote` is set."""

from __future__ import annotations

from collections.abc import Callable

from agentbus.bus.session import Session
from agentbus.errors import GitError, RefusedError
from agentbus.settings import GIT_REMOTE
from agentbus.system.git import Git

_DELETE_TRIES = 3  # A fetch or a push of a branch fails while another host deletes it.


class RemoteAwayError(GitError):
    """The remote cannot be reached at present. A supervisor waits, and tries again."""

    code = "remote_unreachable"


class Remote:
    """This is the git remote through which the hosts share their branches."""

    def __init__(self, git: Git, name: str) -> None:
        self._git = git
        self.name = name

    def tip(self, branch: str) -> str | None:
        """Return the commit at which the remote has the branch, or None if it lacks the branch.

        The commit is fetched, but none of our refs moves.
        """
        git, ref = self._git, f"refs/heads/{branch}"
        for _ in range(3):
            answer = git.attempt("ls-remote", self.name, ref)
            if not answer.ok:
                raise RemoteAwayError(
                    f"cannot reach the remote {self.name}: {answer.error_text}",
                    "Check the network and git.remote, then run the same command again.",
                )
            listed = dict(line.split()[::-1] for line in answer.out.splitlines())
            if ref not in listed or git.commit_of(listed[ref]):
                return listed.get(ref)
            git.run(
                "fetch", "-q", "--no-tags", "--no-write-fetch-head", "--refmap=", self.name, ref
            )
        raise GitError(f"{branch} keeps moving on {self.name}", "Run the same command again.")

    def has_unseen_commits(self, branch: str, theirs: str) -> bool:
        """Return whether another host has pushed `theirs`, and our work lacks it."""
        git = self._git
        known = theirs == git.commit_of(_seen_ref(branch))
        return not (known or git.contains(f"refs/heads/{branch}", theirs))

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
        if theirs is None or self._git.contains(merged, theirs):
            raise self._git.failure("push", result)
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


def _seen_ref(branch: str) -> str:
    return f"refs/agentbus/remote/{branch}"
