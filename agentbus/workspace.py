"""Find the state folder, and name the files in it.

Every command starts here. The module reads git's own files directly, because starting git would
take longer than the rest of a `send`.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from os.path import basename, dirname, exists, isdir, isfile, join, realpath

from agentbus.errors import GitError, NotFoundError

FOLDER_NAME = ".worker-state"
BUS_LINK = "agentbus-dir"
"""This link in git's private folder for a worktree leads to the worktree's state folder."""

StrPath = str | os.PathLike[str]


class Workspace:
    """A Workspace holds the paths of one state folder."""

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
        self.worktree_links = join(self.worktrees, ".elsewhere")  # See bus/worktree_links.py.
        self.logs = join(self.folder, "logs")
        self.run = join(self.folder, "run")  # It holds locks, wake-up pipes and temporary files.
        self.clients = join(self.run, "clients")
        self.token_floor = join(self.run, "token-floor")
        self.trash = join(self.run, "trash")
        self.relay_mark = join(self.run, "relay")  # It exists once a relay has used this folder.
        self.alive_locks = join(self.run, "vitals")

    @classmethod
    def find(cls, folder: StrPath | None = None) -> Workspace:
        """Return the state folder that a command should use, or raise NotFoundError.

        Precedence: `folder`, then AGENTBUS_DIR, then a search from the current folder.
        """
        workspace = cls(_named(folder) or _discover(creating=False))
        # A fresh clone has config.toml, but no database yet.
        if isfile(workspace.config):
            return workspace
        if not isfile(workspace.database):
            raise workspace.no_bus()
        workspace._recover_settings()
        return workspace

    def _recover_settings(self) -> None:
        """Bring config.toml back if a sparse checkout has removed it.

        The file may be missing for another reason, so git is asked only after its index changes.
        """
        checkout = checkout_of(self.folder)
        private = checkout and git_folder_of(checkout)
        if not (checkout and private and exists(join(private, "info", "sparse-checkout"))):
            return
        note = join(self.run, "sparse-checked")
        with suppress(OSError):
            state = str(os.stat(join(private, "index")).st_mtime_ns)
            if _read(note) != state:
                from agentbus.system import sparse
                from agentbus.system.git import Git

                with suppress(GitError):
                    sparse.include(Git(checkout), self.folder)
                with open(note, "w") as file:
                    file.write(state)

    def no_bus(self) -> NotFoundError:
        """Return the error that says that this folder holds no bus."""
        hint = "Run `agentbus init` to create one, or name another with --dir."
        if isfile(join(self.folder, FOLDER_NAME, "bus.db")):
            hint = f"Name the state folder itself: --dir {join(self.folder, FOLDER_NAME)}"
        return NotFoundError(f"there is no bus in {self.folder}", hint, code="no_bus")

    @classmethod
    def for_init(cls, folder: StrPath | None = None) -> Workspace:
        """Return the state folder that `init` should create or complete. It need not exist."""
        return cls(_named(folder) or _discover(creating=True))

    def drop_search_index(self) -> None:
        """Delete the search index. The next search builds it again."""
        for suffix in ("", "-wal", "-shm"):
            if exists(self.search_index + suffix):
                os.unlink(self.search_index + suffix)

    def attempts_of(self, task: str) -> str:
        """Return the folder for the files that a task's attempts need here until it is merged."""
        return join(self.run, "attempts", task)

    def tasks_to_clean_up(self) -> list[str]:
        """Return the tasks that have been worked on or reviewed on this host, and not cleaned up.

        Each has its folder of attempts from its first worktree here until its clean-up has ended.
        """
        return _list(join(self.run, "attempts"))

    def was_emptied(self) -> bool:
        """Return whether bus.db is empty although the bus has been used.

        SQLite would take such a file for a new database.
        """
        try:
            return os.path.getsize(self.database) == 0 and (
                exists(self.token_floor) or os.path.getsize(self.export) > 0
            )
        except OSError:
            return False

    def new_set_aside_folder(self, why: str) -> str:
        """Create and return a folder for replaced files, named after `why` and the time."""
        from tempfile import mkdtemp

        return mkdtemp(
            prefix=time.strftime(f"{why}-%Y%m%dT%H%M%SZ-", time.gmtime()), dir=self.folder
        )

    def worktree(self, name: str) -> str:
        """Return the path of the task worktree with this name. It need not exist.

        A path outside the state folder counts only while nobody else has put anything there.
        """
        path = link_target(join(self.worktree_links, name))
        if path and (self.owns(path) or not os.path.lexists(path)):
            return path
        return join(self.worktrees, name)

    def owns(self, path: str) -> bool:
        """Return whether a folder outside the state folder is a worktree of this bus."""
        if owner := bus_of_worktree(path) or link_target(pending_link(path)):
            return owner == self.folder
        # If the repository has moved, its worktrees are cut off until `git worktree repair`.
        private = git_folder_of(path)
        linked = link_target(join(self.worktree_links, basename(path))) == path
        return bool(linked and private and not exists(private) and not exists(dirname(private)))

    def worktree_names(self) -> list[str]:
        """Return the names of the task worktrees that exist on this host."""
        names = {name for name in _list(self.worktree_links) if exists(self.worktree(name))}
        return sorted(names.union(_list(self.worktrees)) - {basename(self.worktree_links)})

    def worktree_here(self) -> str | None:
        """Return the name of the task worktree that contains the current folder, or None."""
        here = current_folder()
        if here is None:
            return None
        if here.startswith(self.worktrees + os.sep):
            return here[len(self.worktrees) + 1 :].split(os.sep)[0]
        for each in _upwards(here) if isdir(self.worktree_links) else ():
            if self.worktree(basename(each)) == each:
                return basename(each)
        return None


def host_name() -> str:
    """Return this host's name on the bus: AGENTBUS_HOST, or else the machine's name."""
    return os.fsencode(os.environ.get("AGENTBUS_HOST") or os.uname().nodename).decode(
        errors="replace"
    )


def current_folder() -> str | None:
    """Return the current folder, or None if it was deleted, as a worktree is after its merge."""
    try:
        return os.getcwd()
    except FileNotFoundError:
        return None


def checkout_of(start: str) -> str | None:
    """Return the top folder of the git working tree that contains `start`, or None."""
    return next((each for each in _upwards(start) if is_checkout(each)), None)


def is_checkout(folder: str) -> bool:
    """Return whether a folder is the top of a git working tree.

    An empty .git folder does not count. Codex's sandbox puts one into each writable folder.
    """
    return isfile(join(folder, ".git")) or exists(join(folder, ".git", "HEAD"))


def main_checkout_of(start: str) -> str | None:
    """Return the main checkout of the repository that contains `start`, or None outside git.

    All worktrees of a repository give the same answer. Those of a bare repository give its folder.
    """
    checkout = checkout_of(start)
    if checkout is None or isdir(join(checkout, ".git")):
        return checkout
    private = git_folder_of(checkout) or checkout
    relative = _read(join(private, "commondir"))
    if not relative:
        return checkout  # This is a submodule or uses --separate-git-dir, not a linked worktree.
    common = realpath(join(private, relative))
    if basename(common) == ".git":
        return dirname(common)
    for line in _read(join(common, "config")).splitlines():
        key, _, value = line.partition("=")
        if key.strip() == "worktree":  # A submodule records where it is checked out.
            return realpath(join(common, value.strip()))
    return common  # The repository is bare.


def git_folder_of(checkout: str) -> str | None:
    """Return git's private folder for the working tree at `checkout`, or None if it is not one."""
    entry = join(checkout, ".git")
    if isdir(entry):
        return entry
    named = _read(entry).removeprefix("gitdir:").strip()
    return realpath(join(checkout, named)) if named else None


def common_git_folder_of(start: str) -> str | None:
    """Return the folder that all worktrees of the repository around `start` share, or None."""
    checkout = checkout_of(start)
    private = checkout and git_folder_of(checkout)
    return realpath(join(private, _read(join(private, "commondir")))) if private else None


def bus_of_worktree(path: str) -> str | None:
    """Return the state folder that the worktree at `path` links to, or None."""
    private = git_folder_of(path) if isfile(join(path, ".git")) else None
    return link_target(join(private, BUS_LINK)) if private else None


def pending_link(path: str) -> str:
    """Return the link that reserves `path` for one bus until its worktree has been made there."""
    return join(dirname(path), f".{basename(path)}.agentbus")


def link_target(link: str) -> str | None:
    """Return the absolute path that a symbolic link names, or None if there is no such link."""
    try:
        return os.path.normpath(join(dirname(link), os.readlink(link)))
    except OSError:
        return None


def _named(folder: StrPath | None) -> str | None:
    """Return the absolute path that `folder` or else AGENTBUS_DIR names, or None."""
    named = os.fspath(folder) if folder else os.environ.get("AGENTBUS_DIR")
    if not named:
        return None
    named = os.path.expanduser(named)
    return named if os.path.isabs(named) else join(_require_current_folder(), named)


def _discover(*, creating: bool) -> str:
    """Return the state folder for the current folder.

    A task's worktree uses the state folder that made it. A repository uses the one in its main
    checkout, if that exists or is being created. Otherwise the nearest state folder in use is
    chosen, looking upwards.
    """
    here = _require_current_folder()
    for each in _upwards(here):
        if basename(each) == "worktrees" and _is_in_use(dirname(each)):
            return dirname(each)
        if (linked := bus_of_worktree(each)) and _is_in_use(linked):
            return linked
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


def _list(folder: str) -> list[str]:
    return os.listdir(folder) if isdir(folder) else []


def _read(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read()).strip()
    except OSError:
        return ""
