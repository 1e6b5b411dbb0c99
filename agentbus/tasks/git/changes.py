"""List and stage the uncommitted changes of a working tree.

A file can look modified although nobody has edited it, for example if it was committed with CRLF
before `.gitattributes` declared it as text. Such a file is no change.
"""

from __future__ import annotations

import filecmp
import hashlib
import os
import tempfile
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress

from agentbus.record import Record
from agentbus.system.git import ABSENT, GITLINK, Git, joined, readable

_STATUS = ("status", "--porcelain=v2", "-z", "--no-renames")
_EVERYTHING = ("--untracked-files=all", "--ignore-submodules=none")
_TRACKED_FILES = ("--untracked-files=no", "--ignore-submodules=all")
_WITHOUT_CONVERSION = ":(exclude,attr:!text !eol !crlf !filter !ident !working-tree-encoding)"
_MOST_PATHSPECS = 50
_PLACEHOLDER = ".agentbus-placeholder"
_SHA1_DIGITS = 40


class Change(Record):
    """A change is one entry of `git status`."""

    path: str
    """An untracked nested repository is one change, and its path ends in a slash."""
    staged: str = "."
    """This is git's letter for how the index differs from HEAD, or "." if it does not."""
    unstaged: str = "?"
    """This is git's letter for how the file differs from the index. "?" means untracked."""
    mode: str = ""
    """The working tree has the file with this mode."""
    indexed: str = ""
    """The index has this blob, or for a submodule this commit."""
    same_mode: bool = False
    moved: bool = False
    """The submodule is at another commit than the index records."""
    dirty: bool = False
    """The submodule has uncommitted changes of its own."""
    sides: tuple[tuple[str, str], ...] = ()
    """A conflicted path has the mode and the blob of our side, and then those of the other."""

    @property
    def untracked(self) -> bool:
        return self.unstaged == "?"

    @property
    def new(self) -> bool:
        """Return whether HEAD lacks the path, and the working tree has it."""
        added = "A" in (self.staged, self.unstaged) and not self.sides
        return self.untracked or (added and self.mode != ABSENT)


def find(git: Git, env: Mapping[str, str] | None = None) -> list[Change]:
    """Return the real changes, and make git see the files that only look modified as clean."""
    found = _status(git, _EVERYTHING, env)
    unedited = _settle(git, found, env)
    return [each for each in found if each.path not in unedited or each.staged != "."]


def settle(git: Git) -> bool:
    """Make git see the files that only look modified as clean. Return whether there were any."""
    return bool(_settle(git, _status(git, _TRACKED_FILES, None), None))


def settle_new(git: Git) -> None:
    """Settle a new checkout, in which only a file with certain attributes can look modified.

    `settle` would read every file again, since git does not yet trust the times of new files.
    """
    listed = git.attempt("ls-files", "-z", "--", ".", _WITHOUT_CONVERSION)
    if not listed.ok or len(listed.entries) > _MOST_PATHSPECS:
        settle(git)
    elif paths := [f":(literal){each}" for each in listed.entries]:
        _settle(git, _status(git, (*_TRACKED_FILES, "--", *paths), None), None)


def names(changes: Iterable[Change]) -> list[str]:
    """Return the paths of the changes, for a message."""
    return list(dict.fromkeys(readable(each.path) for each in changes))


def stage(git: Git, changes: Iterable[Change], env: Mapping[str, str] | None = None) -> None:
    """Put the files into the index as they are. Unlike `git add`, ignore any sparse checkout."""
    wanted = [each for each in changes if each.unstaged != "."]
    if gone := joined(each.path for each in wanted if each.mode == ABSENT):
        git.run("update-index", "--force-remove", "-z", "--stdin", env=env, stdin=gone)
    if there := joined(each.path.rstrip("/") for each in wanted if each.mode != ABSENT):
        git.run("update-index", "--add", "--replace", "-z", "--stdin", env=env, stdin=there)


def open_up(git: Git, folders: Iterable[str], env: Mapping[str, str] | None = None) -> None:
    """Make `find` list the files of these nested repositories, like those of any folder.

    git looks into a folder once the index has an entry below it. `stage` removes that entry again.
    """
    empty = git.run("hash-object", "-w", "--stdin")
    entries = joined(f"100644 {empty}\t{os.path.join(each, _PLACEHOLDER)}" for each in folders)
    git.run("update-index", "--add", "--replace", "-z", "--index-info", env=env, stdin=entries)


def blob_id(path: str, like: str) -> str:
    """Return the id of a file's very bytes, made by the same hash function as the id `like`."""
    digest = hashlib.new("sha1" if len(like) == _SHA1_DIGITS else "sha256")
    with open(path, "rb") as file:
        digest.update(b"blob %d\0" % os.fstat(file.fileno()).st_size)
        return hashlib.file_digest(file, lambda: digest).hexdigest()


def _status(git: Git, scope: Iterable[str], env: Mapping[str, str] | None) -> list[Change]:
    return [_parsed(entry) for entry in git.raw_paths(*_STATUS, *scope, env=env) if entry[0] != "#"]


def _parsed(entry: str) -> Change:
    if entry[0] == "?":
        return Change(path=entry[2:])
    if entry[0] == "u":
        *_, our_mode, their_mode, mode, _, ours, theirs, path = entry.split(" ", 10)
        sides = ((our_mode, ours), (their_mode, theirs))
        return Change(path=path, staged="U", unstaged="U", mode=mode, sides=sides)
    _, letters, sub, _, indexed_mode, mode, _, indexed, path = entry.split(" ", 8)
    return Change(
        path=path,
        staged=letters[0],
        unstaged=letters[1],
        mode=mode,
        indexed=indexed,
        same_mode=mode == indexed_mode,
        moved=sub[1] == "C",
        dirty=mode == GITLINK and sub[2:] != "..",
    )


def _settle(git: Git, found: list[Change], env: Mapping[str, str] | None) -> set[str]:
    """Refresh the index entries of the files that only look modified, and return their paths."""
    unedited, with_crlf = set(), []
    for each in found:
        if each.unstaged == "M" and each.same_mode and each.mode.startswith("100"):
            with suppress(OSError), open(path := os.path.join(git.path, each.path), "rb") as file:
                if blob_id(path, each.indexed) == each.indexed:
                    unedited.add(each.path)
                elif b"\r\n" in file.read(1 << 20):
                    with_crlf.append(each.path)
    same_once_added: set[str] = set()
    if with_crlf:
        differing = git.raw_paths("diff", "--name-only", "--no-renames", "-z", env=env)
        same_once_added = set(with_crlf).difference(differing)
        unedited |= _as_checked_out(git, set(with_crlf) - same_once_added, env)
    # These may fail, as in a read-only repository. The files are no changes all the same.
    if same_once_added:
        git.attempt("update-index", "-z", "--stdin", env=env, stdin=joined(same_once_added))
    again = ("checkout-index", "--force", "--index", "-z", "--stdin")
    if unedited and not env and git.attempt(*again, stdin=joined(unedited)).ok:
        # git trusts an entry only if the index was written in a later second than the file.
        time.sleep(1.02 - time.time() % 1)
        with suppress(OSError):
            os.utime(os.path.join(git.own_folder, "index"))
    return unedited | same_once_added


def _as_checked_out(git: Git, paths: set[str], env: Mapping[str, str] | None) -> set[str]:
    """Return those of the files that have the very bytes that a new checkout would give them."""
    with tempfile.TemporaryDirectory() as folder:
        export = ("checkout-index", f"--prefix={folder}/", "-z", "--stdin")
        git.attempt(*export, env=env, stdin=joined(paths))
        return set(filecmp.cmpfiles(folder, git.path, paths, shallow=False)[0])
