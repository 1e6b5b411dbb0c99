"""Recognise new files that an agent has probably left behind by accident."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

from agentbus.system.git import Git, joined
from agentbus.tasks.git import baseline
from agentbus.tasks.git.changes import Change

LARGE_BYTES = 5 << 20
DEPENDENCIES, KEY, LARGE = "a dependency folder", "a key file", "a very large file"
COPIED = "a file that .worktreeinclude has copied in"
NESTED = "a nested repository"

_FOLDERS = {
    *("node_modules", "bower_components", ".pnpm-store", ".venv", "site-packages"),
    *("__pypackages__", ".tox", ".nox", ".terraform", ".gradle"),
}
# A package manager writes one of these files at the top of a folder that can have any name.
_FOLDER_MARKS = (
    *("pyvenv.cfg", "conda-meta", "composer/autoload_real.php", ".rustc_info.json"),
    "Pods.xcodeproj",
)
_KEY_NAMES = (
    *("id_rsa", "id_dsa", "id_ecdsa", "id_ed25519", "*.pem", "*.key", "*.p12", "*.pfx", "*.ppk"),
    *("*.jks", "*.keystore", ".env", ".env.*", ".netrc", ".pgpass", ".pypirc", "credentials.json"),
)
_TEMPLATES = (".example", ".sample", ".template", ".dist")
_PRIVATE_KEY = re.compile(rb"-----BEGIN [A-Z ]*PRIVATE KEY( BLOCK)?-----(\r?\n|\\n)")
_PUBLIC = (b"-----BEGIN CERTIFICATE", b"-----BEGIN PUBLIC KEY")
_HEAD_BYTES = 16_000


def find(git: Git, changes: Iterable[Change], known: Sequence[str]) -> dict[str, str]:
    """Return what each suspect file or folder looks like, by its path. A folder ends in a slash.

    What one of the `known` commits has is part of the project, whatever it looks like.
    """

    def is_new(path: str) -> bool:
        return not any(git.attempt("cat-file", "-e", f"{each}:{path}").ok for each in known)

    found: dict[str, str] = {}
    verdicts: dict[str, bool] = {}
    copied = baseline.load(git).copied
    for each in changes:
        if not each.new:
            continue
        if each.path in copied and is_new(each.path):  # It was ignored when it was copied.
            found[each.path] = COPIED
        elif folder := _dependency_folder(git, each.path, verdicts, is_new):
            found[folder] = DEPENDENCIES
        elif (kind := _kind_of_file(os.path.join(git.path, each.path))) and is_new(each.path):
            found[each.path] = kind
    for path in _in_git_lfs(git, [path for path, kind in found.items() if kind == LARGE]):
        del found[path]
    return found


def covers(junk: Iterable[str], path: str) -> bool:
    """Return whether a path is one of the junk's files, or is in one of its folders."""
    return any(path == each or (each[-1] == "/" and path.startswith(each)) for each in junk)


def _dependency_folder(
    git: Git, path: str, verdicts: dict[str, bool], is_new: Callable[[str], bool]
) -> str | None:
    """Return the dependency folder that contains a path, unless the project commits that folder."""
    folder = ""
    *parents, name = path.split("/")
    for part in parents:
        folder += f"{part}/"
        if folder not in verdicts:
            marks = (os.path.join(git.path, folder, mark) for mark in _FOLDER_MARKS)
            suspect = part in _FOLDERS or any(map(os.path.exists, marks))
            verdicts[folder] = suspect and is_new(folder)
        if verdicts[folder]:
            return folder
    return path if name in _FOLDERS and os.path.islink(os.path.join(git.path, path)) else None


def _kind_of_file(path: str) -> str | None:
    name = os.path.basename(path)
    with suppress(OSError):
        status = os.lstat(path)
        if not stat.S_ISREG(status.st_mode):
            return None
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
        named = any(fnmatchcase(name, each) for each in _KEY_NAMES)
        harmless = name.endswith(_TEMPLATES) or head.startswith(_PUBLIC)
        if (named and not harmless) or _PRIVATE_KEY.search(head):
            return KEY
        if status.st_size > LARGE_BYTES:
            return LARGE
    return None


def _in_git_lfs(git: Git, paths: list[str]) -> list[str]:
    """Return those of the files that the project stores in Git LFS, where any size is normal."""
    if not paths:
        return []
    fields = git.checked("check-attr", "-z", "--stdin", "filter", stdin=joined(paths)).entries
    return [path for path, value in zip(fields[::3], fields[2::3], strict=False) if value == "lfs"]
