"""Run git as a subprocess that never prompts for input."""

from __future__ import annotations

import errno
import os
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cached_property

from agentbus.errors import GitError
from agentbus.record import Record

# Inside a git hook, these variables point at the hook's repository, whichever folder we name.
_LOCATION_VARIABLES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR", "GIT_PREFIX")
_UNATTENDED = {
    "GIT_EDITOR": "true",
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_OPTIONAL_LOCKS": "0",  # Otherwise our `status` can make an agent's `commit` fail.
    "LANGUAGE": "en",
}


def environment() -> dict[str, str]:
    """Return this process's environment, without the variables that tie git to one checkout."""
    return {name: value for name, value in os.environ.items() if name not in _LOCATION_VARIABLES}


class Result(Record):
    """A result says whether a git command succeeded, and what it printed."""

    ok: bool
    out: str
    err: str

    @property
    def error_text(self) -> str:
        """Return git's error message on one line, without its hints."""
        lines = (self.err or self.out).splitlines()
        return " ".join(line.strip() for line in lines if not line.startswith("hint:")).strip()


class Checkout(Record):
    """A checkout is one entry of `git worktree list`."""

    path: str
    branch: str | None
    half_made: bool
    """True means that `git worktree add` has not finished creating it."""


class Git:
    """A Git object runs commands in one working tree."""

    def __init__(self, path: str) -> None:
        self.path = path

    def attempt(self, *args: str, env: Mapping[str, str] | None = None) -> Result:
        """Run a git command and return its result, even if the command fails."""
        try:
            done = subprocess.run(
                ["git", *args],
                cwd=self.path,
                env={**environment(), **_UNATTENDED, **(env or {})},
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        except OSError as error:
            raise GitError(
                f"cannot run git in {self.path}: {error.strerror}",
                "Check that git is installed, and that the folder exists.",
            ) from None
        out, err = (data.decode(errors="replace") for data in (done.stdout, done.stderr))
        return Result(ok=done.returncode == 0, out=out.removesuffix("\n"), err=err)

    def run(self, *args: str, env: Mapping[str, str] | None = None) -> str:
        """Run a git command and return its output. Raise GitError if the command fails."""
        result = self.attempt(*args, env=env)
        if not result.ok:
            raise self.failure(args[0], result)
        return result.out

    def failure(self, verb: str, result: Result) -> GitError:
        """Return the error to report for a failed `git VERB`."""
        remedy = "Fix what git reports"
        if "not a git repository" in result.err:
            remedy = f"If the repository has moved, run `git worktree repair {self.path}` in it"
        return GitError(
            f"git {verb} failed in {self.path}: {result.error_text}",
            f"{remedy}, then run the same command again.",
        )

    def paths(self, *args: str) -> list[str]:
        """Run a command whose arguments include `-z`, and return the entries that it lists."""
        return [entry for entry in self.run(*args).split("\0") if entry]

    @cached_property
    def identity(self) -> dict[str, str]:
        """Return the variables that let us commit if git has no user configured, or else none."""
        if self.attempt("var", "GIT_COMMITTER_IDENT").ok:
            return {}
        stand_in = {"NAME": "agentbus", "EMAIL": "agentbus@localhost"}
        return {
            f"GIT_{role}_{part}": value
            for role in ("AUTHOR", "COMMITTER")
            for part, value in stand_in.items()
        }

    def commit_of(self, ref: str) -> str | None:
        """Return the id of the commit that a ref names, or None if it names none."""
        result = self.attempt("rev-parse", "--verify", "-q", "--end-of-options", ref + "^{commit}")
        return result.out if result.ok else None

    def tip(self, branch: str) -> str | None:
        """Return the id of a local branch's last commit, or None if there is no such branch."""
        return self.commit_of(f"refs/heads/{branch}")

    def branches(self) -> list[str]:
        """Return the names of the local branches."""
        return self.run("for-each-ref", "--format=%(refname:lstrip=2)", "refs/heads").split("\n")

    def current_branch(self) -> str | None:
        """Return the branch that is checked out, or None if HEAD is detached."""
        result = self.attempt("symbolic-ref", "-q", "HEAD")
        return result.out.removeprefix("refs/heads/") if result.ok else None

    def contains(self, descendant: str, ancestor: str) -> bool:
        """Return whether the commit `ancestor` is in the history of `descendant`."""
        return self.attempt("merge-base", "--is-ancestor", ancestor, descendant).ok

    def uncommitted(self) -> list[str]:
        """Return the paths that have uncommitted changes, including untracked files."""
        entries = self.paths("status", "--porcelain", "-z", "--no-renames", "--untracked-files=all")
        return [entry[3:] for entry in entries]

    def staged(self) -> list[str]:
        """Return the paths that the commit in progress changes.

        A merge commit counts as changing none, because it only brings in earlier commits.
        """
        if self.commit_of("MERGE_HEAD"):
            return []
        index = os.environ.get("GIT_INDEX_FILE")  # `commit -a` uses a temporary index.
        env = {"GIT_INDEX_FILE": os.path.abspath(index)} if index else {}
        listed = self.run("diff", "--cached", "--name-only", "--no-renames", "-z", env=env)
        return list(filter(None, listed.split("\0")))

    def conflicted(self) -> list[str]:
        """Return the paths that have unresolved conflicts."""
        return self.paths("diff", "--name-only", "-z", "--diff-filter=U")

    def internal_path(self, name: str) -> str:
        """Return the path of one of git's own files, such as "info/exclude"."""
        return os.path.join(self.path, self.run("rev-parse", "--git-path", name))

    def tree_with_edits(self, parent: str) -> str:
        """Store the current files on top of the commit `parent`, and return the tree's id."""
        # A temporary index is used because a worker may have died holding the lock on the real one.
        with tempfile.TemporaryDirectory() as folder:
            index = {"GIT_INDEX_FILE": os.path.join(folder, "index")}
            self.run("read-tree", parent, env=index)
            self.run("add", "--all", env=index)
            return self.run("write-tree", env=index)

    def read_only_part(self, *, files: bool = False) -> str | None:
        """Return a folder of git's that this process cannot write to, or None.

        With `files`, the working tree is checked as well.
        """
        own = os.path.join(self.path, ".git")
        folders = [own]
        if not os.path.isdir(own):
            listed = self.attempt("rev-parse", "--git-dir", "--git-common-dir").out.splitlines()
            folders = [os.path.join(self.path, each) for each in listed]
        for folder in [*folders, self.path] if files else folders:
            try:
                tempfile.TemporaryFile(dir=folder).close()  # Some sandboxes fool os.access.
            except OSError as error:
                if error.errno in (errno.EROFS, errno.EACCES, errno.EPERM):
                    return folder
        return None

    def require_writable(self, what: str, *, files: bool = False) -> None:
        """Raise GitError if the repository is read-only, so that `what` does not fail halfway."""
        if folder := self.read_only_part(files=files):
            raise GitError(
                f"{what} must write to {folder}, which is read-only here, as in a client's sandbox",
                "Run it outside the sandbox, or use the `task` tool of agentbus's MCP server.",
                code="git_read_only",
            )

    def rebasing(self) -> str | None:
        """Return the branch whose rebase has stopped in this working tree, or None."""
        # Both backends keep their state in the same folder, so one call of git finds both.
        git_folder = os.path.dirname(self.internal_path("rebase-merge"))
        for backend in ("rebase-merge", "rebase-apply"):
            try:
                with open(f"{git_folder}/{backend}/head-name", errors="replace") as file:
                    return file.read().strip().removeprefix("refs/heads/")
            except FileNotFoundError:
                continue
        return None

    def checkouts(self) -> list[Checkout]:
        """Return the repository's main checkout and all its worktrees."""
        found = []
        for block in self.run("worktree", "list", "--porcelain").strip().split("\n\n"):
            fields = dict(line.partition(" ")[::2] for line in block.split("\n"))
            found.append(
                Checkout(
                    path=os.path.realpath(fields["worktree"]),
                    branch=fields.get("branch", "").removeprefix("refs/heads/") or None,
                    half_made=fields.get("locked") == "initializing",
                )
            )
        return found
