"""Work out what a task changes, before and after its merge."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

from agentbus.bus.session import Session
from agentbus.errors import GitError, NotFoundError, RefusedError, counted
from agentbus.history.archive import all_messages
from agentbus.record import PublicRecord, as_dict, replace
from agentbus.system.git import Git
from agentbus.tasks.git import carrying, remote, rewritten, worktrees
from agentbus.tasks.git.remote import RemoteAwayError
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.workspace import is_checkout

# Unlike `git diff`, this command ignores the user's colours, prefixes and external tools.
_COMPARE = ("-c", "core.quotePath=false", "diff-tree", "-r", "-M", "--ignore-submodules=none")
_HANDED_IN = (TaskState.IN_REVIEW, TaskState.APPROVED)

_Span = tuple[str, str]
"""A span names the commit before a task's work, and the commit or tree that has the work."""


class FileChange(PublicRecord):
    """This counts the lines that a task changes in one file."""

    path: str
    insertions: int
    deletions: int
    binary: bool = False
    old_path: str | None = None
    """The file was renamed from this path."""


class Diff(PublicRecord):
    """A diff is what one task changes. `git diff BASE HEAD` prints the same."""

    task: str
    base: str | None = None
    head: str | None = None
    """This is a commit, or a tree if the task has uncommitted work. It is None before any work."""
    files: Sequence[FileChange] = ()
    patch: bytes | None = None
    """This is None if only the counts were asked for."""

    @property
    def insertions(self) -> int:
        return sum(each.insertions for each in self.files)

    @property
    def deletions(self) -> int:
        return sum(each.deletions for each in self.files)

    @property
    def size(self) -> str:
        """Return a summary for people, such as "2 files, +10 -3"."""
        return size_text(len(self.files), self.insertions, self.deletions)

    def to_dict(self) -> dict[str, Any]:
        fields = {"task": self.task, "base": self.base, "head": self.head}
        counts = {"insertions": self.insertions, "deletions": self.deletions}
        patch = {} if self.patch is None else {"patch": self.patch.decode(errors="replace")}
        return fields | counts | {"files": [as_dict(each) for each in self.files]} | patch


def size_text(files: int, insertions: int, deletions: int) -> str:
    """Return the size of a change, such as "2 files, +10 -3"."""
    return f"{counted(files, 'file')}, +{insertions:,} -{deletions:,}"


def of_task(session: Session, task: Task, *, patch: bool) -> Diff:
    """Return what a merged task has changed, or else what the task has handed in or done so far."""
    if not isinstance(task, BranchTask):
        raise RefusedError(
            f"{task.name} has no branch, so it has no diff",
            f"`agentbus logs {task.name}` shows what its command has done.",
            code="no_branch",
        )
    git = worktrees.repository(session, task)
    found = _merged if task.state == TaskState.COMPLETED else _unmerged
    if (span := found(session, git, task)) is None:
        return Diff(task=task.name, patch=b"" if patch else None)
    diff = Diff(task=task.name, base=span[0], head=span[1], files=_files(git.path, *span))
    return replace(diff, patch=git.checked(*_COMPARE, "-p", *span).data) if patch else diff


def _unmerged(session: Session, git: Git, task: BranchTask) -> _Span | None:
    """Return the span of the commit that was handed in, or else of the work so far."""
    is_handed_in = task.state in _HANDED_IN
    tip = task.commit if is_handed_in else git.tip(task.branch)
    if not (tip and git.commit_of(tip)) and (origin := remote.of(session, git)):
        theirs = origin.tip(task.branch)  # This fetches what another host has pushed.
        tip = tip or theirs
    if tip is None and task.commit is None:
        return None
    if tip is None or not git.commit_of(tip):
        raise _not_here(task)
    head = tip
    if not is_handed_in and task.worktree and is_checkout(task.worktree):
        with suppress(GitError):  # A sandbox may keep git from storing the files.
            if (worktree := Git(task.worktree)).current_branch() == task.branch:
                head = carrying.tree_with_edits(worktree, with_junk=False)[0]
    try:
        target = worktrees.target_tip(session, git, task)
    except RemoteAwayError as error:
        session.warn(f"{error.message}, so this compares with your own copy of {task.target}.")
        target = git.run("rev-parse", f"refs/heads/{task.target}")
    squashed = rewritten.beneath(session, git, task, tip, target).parents
    return git.run("merge-base", tip, target, *squashed), head


def _merged(session: Session, git: Git, task: BranchTask) -> _Span | None:
    """Return the span by which the target moved for the task.

    If a person or a forge has merged it without a merge commit, return the span of its own commits.
    """
    parents = _parents(git, task.merge_commit)
    if task.merge_commit and task.commit in parents[1:]:
        return parents[0], task.merge_commit
    recorded = "correlation_id = ? AND type || '' IN ('merge_built', 'task_done')"
    for each in reversed(list(all_messages(session, 0, recorded, (task.name,)))):
        fields = each.payload if isinstance(each.payload, dict) else {}
        base, head = fields.get("base"), task.commit
        if "merge_commit" in fields:
            head = task.merge_commit if fields["merge_commit"] == task.merge_commit else None
        if base and head and git.commit_of(str(base)) and git.commit_of(head):
            return str(base), head
    if task.merge_commit and parents:
        return parents[0], task.merge_commit
    if task.merge_commit is None and task.commit and git.commit_of(task.commit):
        return None  # Its merge added nothing to the target.
    raise _not_here(task)


def _parents(git: Git, commit: str | None) -> list[str]:
    found = git.attempt("rev-list", "--no-walk", "--parents", commit, "--") if commit else None
    return found.out.split()[1:] if found and found.ok else []


@lru_cache(maxsize=1024)  # The dashboard asks for the same tasks again and again.
def _files(repository: str, base: str, head: str) -> tuple[FileChange, ...]:
    entries, files = iter(Git(repository).paths(*_COMPARE, "--numstat", "-z", base, head)), []
    for entry in entries:
        added, removed, path = entry.split("\t", 2)
        old_path = None if path else next(entries)
        binary = added == "-"
        files.append(
            FileChange(
                path=path or next(entries),
                insertions=0 if binary else int(added),
                deletions=0 if binary else int(removed),
                binary=binary,
                old_path=old_path,
            )
        )
    return tuple(files)


def _not_here(task: BranchTask) -> NotFoundError:
    return NotFoundError(
        f"the commits of {task.name} are not in this clone",
        "Fetch them, or go to the host that has them. With git.remote, hosts share their branches.",
        code="commit_missing",
    )
