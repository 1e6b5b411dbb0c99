"""Where the state folder is, and what lies in it.

Every command starts here, so git's own files are read directly: starting git would cost more
than the rest of a `send`.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from os.path import basename, dirname, exists, isdir, isfile, join, realpath

from agentbus.errors import NotFoundError

FOLDER_NAME = ".worker-state"

StrPath = str | os.PathLike[str]


class Workspace:
    """The paths of one state folder."""

    def __init__(self, folder: StrPath) -> None:
        self.folder = realpath(folder)
        self.database = join(self.folder, "bus.db")
        self.export = join(self.folder, "bus.jsonl")
        self.outbox_export = join(self.folder, "outbox.jsonl")
        self.archive = join(self.folder, "archive.db")
        self.search_index = join(self.folder, "search.db")
        self.config = join(self.folder, "config.toml")
        self.history = join(self.folder, "history")
        self.blobs = join(self.folder, "blobs")
        self.workers = join(self.folder, "workers")
        self.worktrees = join(self.folder, "worktrees")
        self.logs = join(self.folder, "logs")
        self.run = join(self.folder, "run")  # locks, wake-up pipes and temporary files
        self.clients = join(self.run, "clients")
        self.token_floor = join(self.run, "token-floor")
        self.relay_mark = join(self.run, "relay")  # there once a relay has used this folder
        self.alive_locks = join(self.run, "vitals")

    @classmethod
    def find(cls, folder: StrPath | None = None) -> Workspace:
        """The bus that a command run here should use."""
        workspace = cls(_named(folder) or _discover(creating=False))
        if isfile(workspace.database) or isfile(workspace.config):  # a clone has only the second
            return workspace
        raise workspace.no_bus()

    def no_bus(self) -> NotFoundError:
        hint = "Run `agentbus init` to create one, or name another with --dir."
        if isfile(join(self.folder, FOLDER_NAME, "bus.db")):
            hint = f"Name the state folder itself: --dir {join(self.folder, FOLDER_NAME)}"
        return NotFoundError(f"there is no bus in {self.folder}", hint, code="no_bus")

    @classmethod
    def for_init(cls, folder: StrPath | None = None) -> Workspace:
        return cls(_named(folder) or _discover(creating=True))

    def drop_search_index(self) -> None:
        for suffix in ("", "-wal", "-shm"):
            if exists(self.search_index + suffix):
                os.unlink(self.search_index + suffix)

    def attempts_of(self, task: str) -> str:
        """The folder for what the task's attempts need on this host, until it is merged."""
        return join(self.run, "attempts", task)

    def was_emptied(self) -> bool:
        """SQLite takes an empty file for a new database."""
        try:
            return os.path.getsize(self.database) == 0 and (
                exists(self.token_floor) or os.path.getsize(self.export) > 0
            )
        except OSError:
            return False

    def new_set_aside_folder(self, why: str) -> str:
        """A folder for what is being replaced."""
        from tempfile import mkdtemp

        return mkdtemp(
            prefix=time.strftime(f"{why}-%Y%m%dT%H%M%SZ-", time.gmtime()), dir=self.folder
        )

    def worktree_here(self) -> str | None:
        """The name of the task worktree that the process stands in."""
        here = current_folder()
        if here is None or not here.startswith(self.worktrees + os.sep):
            return None
        return here[len(self.worktrees) + 1 :].split(os.sep)[0]


def host_name() -> str:
    return os.fsencode(os.environ.get("AGENTBUS_HOST") or os.uname().nodename).decode(
        errors="replace"
    )


def current_folder() -> str | None:
    """None once the folder is gone, as a worktree is after its merge."""
    try:
        return os.getcwd()
    except FileNotFoundError:
        return None


def checkout_of(start: str) -> str | None:
    """The top of the git working tree that holds `start`."""
    return next((each for each in _upwards(start) if is_checkout(each)), None)


def is_checkout(folder: str) -> bool:
    """Codex's sandbox puts an empty .git into each folder that it may write to. That is none."""
    return isfile(join(folder, ".git")) or exists(join(folder, ".git", "HEAD"))


def main_checkout_of(start: str) -> str | None:
    """The folder that all worktrees of the repository around `start` agree on."""
    checkout = checkout_of(start)
    if checkout is None or isdir(join(checkout, ".git")):
        return checkout
    private = join(checkout, _read(join(checkout, ".git")).removeprefix("gitdir:").strip())
    relative = _read(join(private, "commondir"))
    if not relative:
        return checkout  # not a linked worktree: a submodule, or --separate-git-dir
    common = realpath(join(private, relative))
    if basename(common) == ".git":
        return dirname(common)
    for line in _read(join(common, "config")).splitlines():
        key, _, value = line.partition("=")
        if key.strip() == "worktree":  # a submodule says where it is checked out
            return realpath(join(common, value.strip()))
    return common  # a bare repository


def _named(folder: StrPath | None) -> str | None:
    named = os.fspath(folder) if folder else os.environ.get("AGENTBUS_DIR")
    if not named:
        return None
    named = os.path.expanduser(named)
    return named if os.path.isabs(named) else join(_require_current_folder(), named)


def _discover(*, creating: bool) -> str:
    here = _require_current_folder()
    for each in _upwards(here):
        if basename(each) == "worktrees" and _is_in_use(dirname(each)):
            return dirname(each)
    checkout = main_checkout_of(here)
    own = join(checkout or here, FOLDER_NAME)
    if checkout and (creating or isdir(own)):
        return own
    above = (join(each, FOLDER_NAME) for each in _upwards(here))
    return next((each for each in above if _is_in_use(each)), own)


def _is_in_use(folder: str) -> bool:
    return isfile(join(folder, "bus.db")) or isfile(join(folder, "run", "export.lock"))


def _require_current_folder() -> str:
    here = current_folder()
    if here is None:
        raise NotFoundError(
            "the current folder no longer exists (a merge removes the task's worktree)",
            "Change to the main checkout, or name the state folder with --dir.",
            code="no_bus",
        )
    return here


def _upwards(folder: str) -> Iterator[str]:
    while True:
        yield folder
        if dirname(folder) == folder:
            return
        folder = dirname(folder)


def _read(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read()).strip()
    except OSError:
        return ""
