"""Remove the worktrees and the branch of a merged task, if nothing in them would be lost."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Iterator
from functools import cached_property

from agentbus.bus.session import Session, transactional
from agentbus.errors import some_of
from agentbus.record import replace
from agentbus.system import trash
from agentbus.system.git import Git, readable
from agentbus.tasks import task_rows, transitions
from agentbus.tasks.git import (
    baseline,
    carrying,
    changes,
    lost_work,
    remote,
    rewritten,
    submodules,
    superseded,
)
from agentbus.tasks.git.worktrees import discard, registry_lock, repository, target_tip
from agentbus.tasks.task import BranchTask, Task
from agentbus.workspace import is_checkout


class Merged:
    """This tells the commits whose work is on a completed task's target from all others.

    It asks git only when it must, since with `git.remote` that takes the network.
    """

    def __init__(self, session: Session, git: Git, task: BranchTask) -> None:
        self._session, self._git, self._task = session, git, task

    @cached_property
    def target(self) -> str:
        return target_tip(self._session, self._git, self._task)

    @cached_property
    def superseded(self) -> set[str]:
        """Return the names of the worktrees whose own work may be saved under a ref instead."""
        return superseded.worktree_names(self._session, self._task)

    def has(self, commit: str) -> bool:
        """Return whether the target has the commit, or its work after a squash or a rebase."""
        git, task = self._git, self._task
        if git.contains(self.target, commit):
            return True
        approved = task.commit is not None and git.contains(task.commit, commit)
        return approved and rewritten.is_on(self._session, git, task, self.target)


def clean_up(session: Session, task: Task) -> Task:
    """Remove a merged task's worktrees and its branch, except those that hold unmerged work.

    Any process on any host may call this, also for a second time or at the same time as another.
    """
    if isinstance(task, BranchTask):
        task = _clean_up_git(session, task)
    # This comes last, since the folder tells a running `work` that the clean-up is still due.
    shutil.rmtree(session.workspace.attempts_of(task.name), ignore_errors=True)
    return task


def _clean_up_git(session: Session, task: BranchTask) -> Task:
    git = repository(session, task)
    merged = Merged(session, git, task)
    rows = session.store.query("SELECT name FROM bus_worktrees WHERE task_id = ?", (task.name,))
    paths = {name: session.workspace.worktree(name) for (name,) in rows}
    if git.tip(task.branch) or any(map(os.path.exists, paths.values())):
        _ = merged.target  # Others must not wait for the remote while we hold the lock.
    with registry_lock(session):
        for name, path in paths.items():
            unmerged = unmerged_work(session, git, merged, name)
            if not unmerged and name in merged.superseded:
                _save_and_discard(session, git, task, merged, name)
            if unmerged := unmerged or _remove(session, git, path):
                session.warn(f"{path} is kept: {unmerged}. " + how_to_remove(path))
        _delete_branch_if_merged(session, git, task, merged)
    if origin := remote.of_target(session, git, task):
        origin.delete_if_merged(task.branch, merged.has)
    if task.worktree is None or os.path.exists(task.worktree):
        return task
    return _forget_worktree(session, task.name)


@transactional
def _forget_worktree(session: Session, name: str) -> Task:
    task = task_rows.load(session, name)
    if task.worktree:
        transitions.save(session, task := replace(task, worktree=None))
    return task


def how_to_remove(path: str) -> str:
    """Return the advice for a worktree that is kept."""
    return f"Save what you need, then run `git worktree remove --force {shlex.quote(path)}`."


def unmerged_work(session: Session, git: Git, merged: Merged, name: str) -> str | None:
    """Return what would be lost if the worktree `name` were removed, or None if nothing."""
    worktree = Git(session.workspace.worktree(name))
    if not os.path.exists(os.path.join(worktree.path, ".git")):
        return None
    unseen = [*submodules.with_hidden_files(worktree), *baseline.hidden_edits(worktree)]
    is_saved = name in merged.superseded  # `_save_and_discard` keeps its files and its commits.
    edited = [] if is_saved else changes.names(changes.find(worktree))
    if files := edited + [readable(each) for each in unseen]:
        return f"it has uncommitted files ({some_of(files)})"
    head, carried = worktree.commit_of("HEAD"), _carried_commit(session, name)
    if head is None or not (is_saved or head == carried or merged.has(head)):
        return "it has commits that are not merged"
    for commit in lost_work.left_commits(worktree, merged.target):
        if not (
            merged.has(commit) or worktree.run("for-each-ref", "--count=1", "--contains", commit)
        ):
            return f"only its reflog has the commit {commit[:12]}"
    return _work_in_inner_repositories(git, worktree, carried=head == carried)


def _carried_commit(session: Session, name: str) -> object:
    return session.store.value("SELECT carried_commit FROM bus_worktrees WHERE name = ?", (name,))


def _save_and_discard(
    session: Session, git: Git, task: BranchTask, merged: Merged, name: str
) -> None:
    """Save what only a superseded worktree has, and delete it unless it is locked."""
    path = session.workspace.worktree(name)
    if not is_checkout(path) or (worktree := Git(path)).has("locked"):
        return
    commit, _ = carrying.pack(worktree, with_junk=True)
    if commit != _carried_commit(session, name) and not merged.has(commit):
        superseded.save(session, git, task, commit)
    if staged := superseded.staged_only(worktree):
        superseded.save(session, git, task, staged)
    if trash.is_large(path):
        trash.delete_in_background(os.path.realpath(path), session.workspace.trash)
    discard(git, path)


def _work_in_inner_repositories(main: Git, worktree: Git, *, carried: bool) -> str | None:
    """Return what only the worktree's submodules and nested repositories have, or None.

    With `carried`, the commits at which its submodules stand have gone on to the next worktree.
    """
    for folder, subfolders, _ in os.walk(worktree.path):
        if ".git" in subfolders:
            subfolders.remove(".git")
        name = os.path.relpath(folder, worktree.path)
        if name != "." and is_checkout(folder) and Git(folder).attempt("rev-parse").ok:
            if changes.find(Git(folder)):
                return f"the repository in {readable(name)} has uncommitted files"
            store = Git(folder).own_folder
            if store.startswith(worktree.path + os.sep) and _has_own_commits(main, store, False):
                return f"the repository in {readable(name)} has commits that are not pushed"
    modules = os.path.join(worktree.own_folder, "modules")
    for store in _stores(modules):
        if _has_own_commits(main, store, carried):
            name = readable(os.path.relpath(store, modules))
            return f"the submodule {name} has commits that are not pushed"
    return None


def _stores(modules: str) -> Iterator[str]:
    """Yield the git folder of each submodule in a `modules` folder, at any depth."""
    for folder, subfolders, files in os.walk(modules):
        if "HEAD" in files and "objects" in subfolders:
            subfolders[:] = [each for each in subfolders if each == "modules"]
            yield folder


def _has_own_commits(main: Git, store: str, without_head: bool) -> bool:
    """Return whether a git folder has a commit that neither a remote nor the main checkout has."""
    tips = ("--branches", "--tags", "--glob=refs/stas[h]", *(() if without_head else ("HEAD",)))
    elsewhere = ("--remotes", submodules.REMOTE_TAGS, *(("HEAD",) if without_head else ()))
    # Its working tree may be gone, and git would refuse to start without one.
    at = ("--git-dir=.", "--work-tree=.")
    listing = (*at, "rev-list", "--ignore-missing", *tips, "--not", *elsewhere, "--")
    own = Git(store).run(*listing).split()
    if not own:
        return False
    kept = [*_stores(os.path.join(main.own_folder, "modules"))]
    clones = (main.below(path) for path in submodules.declared(main))
    kept += [clone.own_folder for clone in clones if submodules.is_populated(clone)]
    asked = "".join(f"{commit}\n" for commit in own).encode()
    answers = (Git(each).attempt(*at, "cat-file", "--batch-check", stdin=asked) for each in kept)
    if any(each.ok and " missing" not in each.out for each in answers):
        return False
    return not submodules.fetch_all(Git(store), *at) or bool(Git(store).run(*listing))


def _remove(session: Session, git: Git, path: str) -> str | None:
    """Remove a worktree, and return git's reason if git refuses."""
    # Workers wait for the lock that we hold. git unregisters a worktree whose folder has gone.
    if is_checkout(path) and not Git(path).has("locked") and trash.is_large(path):
        trash.delete_in_background(os.path.realpath(path), session.workspace.trash)
    # Without --force, git refuses any worktree that has a submodule. It still honours a lock.
    modules = is_checkout(path) and (Git(path).has("modules") or submodules.listed(Git(path)))
    removed = git.attempt("worktree", "remove", *(("--force",) if modules else ()), path)
    return removed.error_text if os.path.exists(path) else None


def _delete_branch_if_merged(session: Session, git: Git, task: BranchTask, merged: Merged) -> None:
    branch, tip = task.branch, git.tip(task.branch)
    if tip is None or any(checkout.branch == branch for checkout in git.checkouts()):
        return
    is_safe = merged.has(tip)
    if not is_safe and merged.superseded and remote.of(session, git):  # Another host went on.
        superseded.save(session, git, task, tip)
        is_safe = True
    if is_safe:
        git.run("update-ref", "-d", f"refs/heads/{branch}", tip)
    else:
        session.warn(f"the branch {branch} is kept: it has commits that are not merged.")
