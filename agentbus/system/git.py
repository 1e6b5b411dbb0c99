"""Run git as a subprocess that never prompts for input."""

from __future__ import annotations

import errno
import os
import re
import subprocess
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from agentbus.errors import GitError, some_of
from agentbus.record import Record

# Inside a git hook, these variables point at the hook's repository, whichever folder we name.
_LOCATION_VARIABLES = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR", "GIT_PREFIX")
GITLINK, ABSENT = "160000", "000000"
"""git lists a submodule and a missing file with these modes."""
WITHOUT_HOOKS = ("-c", f"core.hooksPath={os.devnull}")
_SILENT = "it printed nothing, so a hook has probably refused"
_UNATTENDED = {
    "GIT_EDITOR": "true",
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_OPTIONAL_LOCKS": "0",  # Otherwise our `status` can make an agent's `commit` fail.
    "LANGUAGE": "en",
    # The user's environment must not change what our pathspecs mean.
    **{f"GIT_{kind}_PATHSPECS": "0" for kind in ("LITERAL", "GLOB", "NOGLOB", "ICASE")},
}


def environment() -> dict[str, str]:
    """Return this process's environment, without the variables that tie git to one checkout."""
    return {name: value for name, value in os.environ.items() if name not in _LOCATION_VARIABLES}


def readable(name: str) -> str:
    """Return a file's name as text that can be printed and stored, whatever bytes it has."""
    return os.fsencode(name).decode(errors="replace")


def listed(names: Iterable[str]) -> str:
    """Return the first few of these files' names, for a message."""
    return some_of(sorted(map(readable, names)))


def joined(names: Iterable[str]) -> bytes:
    """Return the names as the input of a command that takes `-z --stdin`."""
    return b"".join(os.fsencode(name) + b"\0" for name in names)


class Result(Record):
    """A result says whether a git command succeeded, and what it printed."""

    status: int
    """This is the exit status. It is negative if a signal killed the command."""
    data: bytes
    err: str

    @property
    def ok(self) -> bool:
        return self.status == 0

    @property
    def out(self) -> str:
        """Return the output as text, without its last line break."""
        return self.data.decode(errors="replace").removesuffix("\n")

    @property
    def entries(self) -> list[str]:
        """Return the entries that a command with `-z` has listed, as the file system names them."""
        return [os.fsdecode(entry) for entry in self.data.split(b"\0") if entry]

    @property
    def settings(self) -> dict[str, str]:
        """Return the values that `git config -z --get-regexp` has listed, by key."""
        return dict(entry.partition("\n")[::2] for entry in self.entries)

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


class Difference(Record):
    """A difference is one entry of `git diff --raw`. A missing side has the mode "000000"."""

    path: str
    old_mode: str
    new_mode: str
    old: str
    new: str


class Git:
    """A Git object runs commands in one working tree."""

    def __init__(self, path: str) -> None:
        self.path = path

    def attempt(
        self, *args: str, env: Mapping[str, str] | None = None, stdin: bytes = b""
    ) -> Result:
        """Run a git command and return its result, even if the command fails."""
        try:
            done = subprocess.run(
                ["git", *args],
                cwd=self.path,
                env={**environment(), **_UNATTENDED, **(env or {})},
                input=stdin,
                capture_output=True,
            )
        except OSError as error:
            raise GitError(
                f"cannot run git in {self.path}: {error.strerror}",
                "Check that git is installed, and that the folder exists.",
            ) from None
        return Result(
            status=done.returncode, data=done.stdout, err=done.stderr.decode(errors="replace")
        )

    def checked(
        self, *args: str, env: Mapping[str, str] | None = None, stdin: bytes = b""
    ) -> Result:
        """Run a git command and return its result. Raise GitError if the command fails."""
        result = self.attempt(*args, env=env, stdin=stdin)
        if not result.ok:
            verb = next(each for each in args if not each.startswith("-") and "=" not in each)
            raise self.failure(verb, result)
        return result

    def run(self, *args: str, env: Mapping[str, str] | None = None, stdin: bytes = b"") -> str:
        """Run a git command and return its output. Raise GitError if the command fails."""
        return self.checked(*args, env=env, stdin=stdin).out

    def failure(self, verb: str, result: Result) -> GitError:
        """Return the error to report for a failed `git VERB`."""
        remedy = "Fix what git reports"
        if "not a git repository" in result.err:
            remedy = f"If the repository has moved, run `git worktree repair {self.path}` in it"
        return GitError(
            f"git {verb} failed in {self.path}: {result.error_text or _SILENT}",
            f"{remedy}, then run the same command again.",
        )

    def paths(self, *args: str) -> list[str]:
        """Run a command whose arguments include `-z`, and return the entries that it lists."""
        return [entry for entry in self.run(*args).split("\0") if entry]

    def raw_paths(self, *args: str, env: Mapping[str, str] | None = None) -> list[str]:
        """Return entries like `paths`, but keep bytes that are not UTF-8. See `readable`."""
        return self.checked(*args, env=env).entries

    def differences(self, *args: str) -> list[Difference]:
        """Return the files that `git diff ARGS` compares. A renamed file has its new path."""
        exactly = ("--no-abbrev", "--no-textconv", "--no-relative", "--ignore-submodules=none")
        entries, found = iter(self.raw_paths("diff", "--raw", "-z", *exactly, *args, "--")), []
        for header in entries:
            old_mode, new_mode, old, new, kind = header[1:].split()
            path = next(entries)
            path = next(entries) if kind[0] in "RC" else path
            found.append(
                Difference(path=path, old_mode=old_mode, new_mode=new_mode, old=old, new=new)
            )
        return found

    def below(self, path: str) -> Git:
        """Return git in a submodule or a nested repository of this working tree."""
        return Git(os.path.join(self.path, path))

    @cached_property
    def own_folder(self) -> str:
        """Return the folder in which git keeps this working tree's index and HEAD."""
        entry = Path(self.path, ".git")
        with suppress(OSError):  # This spares a process in the usual case.
            named = b"" if entry.is_dir() else entry.read_bytes().removeprefix(b"gitdir:").strip()
            folder = Path(self.path, os.fsdecode(named)) if named else entry
            if (folder / "HEAD").exists():
                return os.path.realpath(folder)
        found = self.checked("rev-parse", "--absolute-git-dir").data
        return os.fsdecode(found.removesuffix(b"\n"))

    @cached_property
    def common_folder(self) -> str:
        """Return git's folder that all working trees of the repository share."""
        pointer = Path(self.own_folder, "commondir")
        relative = os.fsdecode(pointer.read_bytes()).strip() if pointer.exists() else ""
        return os.path.realpath(os.path.join(self.own_folder, relative))

    def run_hook(self, name: str, *args: str, env: Mapping[str, str]) -> Result:
        """Run one of the repository's hooks as git would. A hook that does not exist passes."""
        result = self.attempt("hook", "run", "--ignore-missing", name, "--", *args, env=env)
        if "'hook' is not a git command" not in result.err:
            return result
        # git before 2.36 has no such command. An alias runs the hook in git's own environment.
        alias = 'alias.agentbus-hook=!f() { test ! -x "$1" || "$@" >&2; }; f'
        hook = self.internal_path(f"hooks/{name}")
        return self.attempt("-c", alias, "agentbus-hook", hook, *args, env=env)

    def signs_commits(self) -> bool:
        """Return whether commits are to be signed, which `git commit-tree` does not look up."""
        return self.attempt("config", "--type=bool", "commit.gpgSign").out == "true"

    def has(self, name: str) -> bool:
        """Return whether this working tree has one of git's state files, such as MERGE_HEAD."""
        return os.path.exists(os.path.join(self.own_folder, name))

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
        with suppress(OSError, ValueError, GitError):  # A branch that has a file needs no process.
            written = Path(self.common_folder, "refs", "heads", branch).read_text().strip()
            if re.fullmatch("[0-9a-f]{40,64}", written):
                return written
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

    def internal_path(self, name: str) -> str:
        """Return the path of one of git's own files, such as "info/exclude"."""
        return os.path.join(self.path, self.run("rev-parse", "--git-path", name))

    def read_only_part(self, *, files: bool = False) -> str | None:
        """Return a folder of git's that this process cannot write to, or None.

        With `files`, the working tree is checked as well.
        """
        folders = []
        with suppress(GitError):  # The command that needs the repository will report that.
            folders = list(dict.fromkeys([self.own_folder, self.common_folder]))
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
        for backend in ("rebase-merge", "rebase-apply"):
            try:
                with open(f"{self.own_folder}/{backend}/head-name", errors="replace") as file:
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
