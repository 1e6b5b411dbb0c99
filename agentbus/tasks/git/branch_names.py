"""Name the branches of new tasks, and refuse a name that git could not create."""

from __future__ import annotations

from collections.abc import Iterator

from agentbus import validate
from agentbus.bus.session import Session
from agentbus.errors import InputError, RefusedError
from agentbus.settings import BRANCH_PREFIX
from agentbus.store.base import placeholders
from agentbus.system.git import Git
from agentbus.tasks.states import OPEN


def could_be_default(branch: str | None, task: str) -> bool:
    """Return whether some value of `branch.prefix` gives a task this branch."""
    return branch is not None and branch.endswith(task)


class BranchNames:
    """This class holds the names that are taken, by branches or by tasks that will make one.

    git is asked once, however many names are checked. git stores a branch as a file, so `feat` and
    `feat/login` cannot both exist.
    """

    def __init__(self, session: Session, git: Git) -> None:
        self._session = session
        self._ignore_case = git.attempt("config", "--bool", "core.ignoreCase").out == "true"
        self._existing = set(filter(None, git.branches()))
        # These map a branch's name, and each folder above one, to the branch and its task.
        self._files: dict[str, tuple[str, str | None]] = {}
        self._folders: dict[str, tuple[str, str | None]] = {}

    def note_open_tasks(self) -> None:
        """Count as taken the branches that exist, and those that open tasks have yet to make."""
        store, self._files, self._folders = self._session.store, {}, {}
        for branch in sorted(self._existing):
            self._note(branch, None)
        # This makes an open transaction notice a task that is added, but not one that ends.
        store.query("SELECT MAX(number) FROM bus_tasks")
        planned = (
            "SELECT task_id, branch FROM bus_tasks "
            f"WHERE branch IS NOT NULL AND state IN ({placeholders(OPEN)})"
        )
        for task, branch in store.peek(lambda: store.query(planned, OPEN)):
            if branch not in self._existing:
                self._note(branch, task)

    def take(self, task: str, branch: str, target: str, *, may_exist: bool = False) -> None:
        """Give a new task its branch's name, or refuse the name."""
        change = f"Choose another name, or change {self._session.settings.source(BRANCH_PREFIX)}."
        if not validate.is_branch_name(branch):
            raise InputError(f"{branch!r} is not a branch name", change)
        if branch == target:
            raise InputError(f"{target} cannot be merged into itself", change)
        if may_exist and branch in self._existing:
            return
        key = self._key(branch)
        clashes = (*map(self._files.get, (key, *_folders_above(key))), self._folders.get(key))
        for other, its_task in filter(None, clashes):
            problem = f"git cannot create the branch {branch} while the branch {other} exists"
            if its_task:
                problem = f"the branch {branch} clashes with {other}, which {its_task} will use"
            elif other == branch:
                problem = f"the branch {branch} already exists"
            free = f"cancel {its_task}" if its_task else f"rename it: `git branch -m {other} NAME`"
            raise RefusedError(
                problem, f"{change} Or {free}. Nothing was added.", code="branch_in_use"
            )
        self._note(branch, task)

    def _note(self, branch: str, task: str | None) -> None:
        key = self._key(branch)
        self._files[key] = (branch, task)
        for folder in _folders_above(key):
            self._folders.setdefault(folder, (branch, task))

    def _key(self, branch: str) -> str:
        return branch.casefold() if self._ignore_case else branch


def _folders_above(branch: str) -> Iterator[str]:
    while branch := branch.rpartition("/")[0]:
        yield branch
