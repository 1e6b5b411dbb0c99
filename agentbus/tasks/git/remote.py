"""Branches that travel between hosts, when `git.remote` is set."""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.errors import GitError, RefusedError
from agentbus.settings import GIT_REMOTE
from agentbus.system.git import Git


class RemoteAwayError(GitError):
    code = "remote_unreachable"


class Remote:
    def __init__(self, git: Git, name: str) -> None:
        self._git = git
        self.name = name

    def tip(self, branch: str) -> str | None:
        """Where the branch is there now. That commit is fetched, and no ref of ours moves."""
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
        """Whether another host has pushed this since we last took the branch in."""
        git = self._git
        known = theirs == git.commit_of(_seen_ref(branch))
        return not (known or git.contains(f"refs/heads/{branch}", theirs))

    def mark_seen(self, branch: str, commit: str) -> None:
        """Note that our work builds on this version of the branch, and so may replace it."""
        self._git.run("update-ref", _seen_ref(branch), commit)

    def publish(self, branch: str, commit: str) -> None:
        """Push a task's branch, which a rebase rewrites, but only over what we have seen."""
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
        """Push without force. False if somebody else's push came first."""
        result = self._git.attempt("push", "-q", self.name, f"{merged}:refs/heads/{target}")
        if result.ok:
            return True
        theirs = self.tip(target)
        if theirs is None or self._git.contains(merged, theirs):
            raise self._git.failure("push", result)
        return False

    def delete_if_merged(self, branch: str, target: str) -> None:
        theirs = self.tip(branch)
        if theirs and self._git.contains(target, theirs):
            lease = f"--force-with-lease=refs/heads/{branch}:{theirs}"
            self._git.run("push", "-q", lease, self.name, f":refs/heads/{branch}")
        self._git.attempt("update-ref", "-d", _seen_ref(branch))


def of(session: Session, git: Git) -> Remote | None:
    name = session.settings.get(GIT_REMOTE)
    return Remote(git, name) if name else None


def _seen_ref(branch: str) -> str:
    return f"refs/agentbus/remote/{branch}"
