"""Make a task's branch and worktrees.

git and the database cannot commit together. So each step here can be repeated after a crash, and no
step drops work.
"""

from __future__ import annotations

import os
import shutil
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from agentbus.bus import leases
from agentbus.bus.session import Session, transactional
from agentbus.errors import GitError, NotFoundError, RefusedError
from agentbus.record import replace
from agentbus.system.git import Git
from agentbus.tasks.git import (
    carrying,
    changes,
    commits,
    conflicts,
    locations,
    lock_files,
    preparing,
    remote,
)
from agentbus.tasks.git.commits import Committer
from agentbus.tasks.task import BranchTask, Task
from agentbus.workspace import current_folder, is_checkout, main_checkout_of

MAIN_CHECKOUT = "agentbus.mainCheckout"
"""git does not record where the main checkout of a separate git folder is, so this key does."""

_LOCK_SECONDS = 600


def find_repository(session: Session, worktree: str | None = None) -> Git | None:
    """Return the repository around the state folder, the worktree or the current folder."""
    starts = (session.workspace.folder, worktree, current_folder())
    root = next(filter(None, (main_checkout_of(start) for start in starts if start)), None)
    return Git(root) if root else None


def repository(session: Session, task: Task) -> Git:
    """Return the task's repository, or raise a GitError if it cannot be found."""
    git = find_repository(session, task.worktree)
    if git is None:
        raise GitError(f"cannot find the git repository of {task.name}", "Run this inside it.")
    return git


def require_can_make_worktree(session: Session, task: Task) -> None:
    """Refuse a caller that cannot write to `.git`, as inside a sandbox.

    Call this before a task changes hands, so that the failure costs the task no attempt.
    """
    if task.branch and (git := find_repository(session, task.worktree)):
        git.require_writable(f"making a worktree for {task.name}")


def checkout(task: BranchTask) -> Git | None:
    """Return git in the task's worktree, or None if the task has no worktree at present."""
    return Git(task.worktree) if task.worktree else None


def target_tip(session: Session, git: Git, task: BranchTask) -> str:
    """Return the target's newest commit: the remote's, unless our branch already has that."""
    tip, origin = git.tip(task.target), remote.of_target(session, git, task)
    theirs = origin and origin.tip(task.target)
    if theirs and not (tip and git.contains(tip, theirs)):
        return theirs
    if tip is None:
        raise NotFoundError(
            f"the branch {task.target}, which {task.name} merges into, no longer exists",
            f"Create it again with `git branch {task.target} COMMIT`.",
        )
    return tip


def registry_lock(session: Session) -> AbstractContextManager[object]:
    """Return the lock on git's list of worktrees, which two processes cannot safely change."""
    return session.host_lock("worktrees", _LOCK_SECONDS, "another change of worktrees")


def in_use(session: Session, path: str) -> AbstractContextManager[object]:
    """Return the lock that a command holds while it changes one worktree.

    The lock is on the worktree and not on its task, so a frozen worker cannot block a take-over.
    """
    name = os.path.basename(path)
    return session.host_lock(f"worktree {name}", _LOCK_SECONDS, f"another command in {path}")


def check_out(git: Git, path: str, branch: str) -> bool:
    """Check `branch` out at `path` unless it is there already, and return whether we did.

    The caller holds the registry lock.
    """
    for each in git.checkouts():
        if each.path != os.path.realpath(path):
            if each.branch == branch:
                raise RefusedError(
                    f"the branch {branch} is checked out in {each.path}",
                    "Switch that checkout to another branch, or choose another with --branch.",
                    code="branch_in_use",
                )
        elif each.half_made or not os.path.exists(path):
            discard(git, path)
        elif each.branch == branch:
            return False
    if os.path.exists(path) and not (os.path.isdir(path) and not os.listdir(path)):
        raise RefusedError(
            f"{path} exists, and is not a worktree of {branch}",
            "Move it away, then run the same command again.",
            code="path_in_use",
        )
    add(git, path, branch)
    return True


def add(git: Git, path: str, commit: str, *, whole: bool = False) -> None:
    """Add a worktree. With `whole`, it has every file even if the main checkout is sparse.

    A post-checkout hook that fails may only lack its tools, so `preparing.set_up` runs it again.
    """
    if os.path.isfile(os.path.join(git.path, ".git")):
        git.run("config", MAIN_CHECKOUT, git.path)
    options = ("-c", "core.sparseCheckout=false") if whole else ()
    added = git.attempt(*options, "worktree", "add", "--quiet", path, commit)
    if added.ok:
        return
    made = (each.path for each in git.checkouts() if not each.half_made)
    if added.status < 0 or os.path.realpath(path) not in made or not is_checkout(path):
        discard(git, path)
        raise git.failure("worktree add", added)
    Path(Git(path).own_folder, preparing.HOOK_FAILED).touch()


def discard(git: Git, path: str) -> None:
    """Delete a worktree with all of its files. It must hold nobody's work."""
    shutil.rmtree(path, ignore_errors=True)
    git.attempt("worktree", "remove", "--force", "--force", path)


def committer_of(session: Session, task: BranchTask, git: Git) -> Committer:
    """Return the committer for the task's worktree, in which no stale lock is left."""
    lock_files.remove_stale(git, task.branch)
    return Committer(session, repository(session, task), git, task, target_tip(session, git, task))


def record(session: Session, task: Task, path: str, *, ready: bool) -> None:
    """Store the row of a task's new worktree, and note that this host will have to clean up."""
    with suppress(OSError):
        os.makedirs(session.workspace.attempts_of(task.name), exist_ok=True)
    session.store.execute(
        "INSERT INTO bus_worktrees (name, task_id, worker, ready) VALUES (?, ?, ?, ?)",
        (os.path.basename(path), task.name, task.worker, int(ready)),
    )


def supersede(session: Session, task: Task) -> Task:
    """Take the worktree and the token from a task, and return the task without them.

    Its earlier worker may still be running there. The worktree stays bound to the old token, so
    that worker's commands are refused.
    """
    session.store.execute(
        "UPDATE bus_worktrees SET stale_token = ? WHERE task_id = ? AND stale_token IS NULL",
        (task.token or 0, task.name),
    )
    return replace(task, worktree=None, token=None)


def assign(session: Session, task: Task, worker: str) -> Task:
    """Make `worker` the task's worker, and give it the task's worktree.

    If the task has no worktree on this host, this only chooses a path. `ensure_worktree` makes it.
    """
    store, task = session.store, replace(task, worker=worker)
    if store.shared and task.worktree and not os.path.exists(task.worktree):
        task = supersede(session, task)  # The worktree is on another host.
    if task.worktree:
        name = os.path.basename(task.worktree)
        store.execute("UPDATE bus_worktrees SET worker = ? WHERE name = ?", (worker, name))
    elif task.branch:
        earlier = store.value("SELECT COUNT(*) FROM bus_worktrees WHERE task_id = ?", (task.name,))
        name = f"{task.name}@{earlier + 1}" if earlier else task.name
        path = locations.choose(session, find_repository(session), name)
        task = replace(task, worktree=path)
        record(session, task, path, ready=False)
    return task


def ensure_worktree(session: Session, task: Task) -> None:
    """Make the task's worktree if it has not been made yet, or was deleted by hand."""
    if not (isinstance(task, BranchTask) and task.worktree):
        return
    path, branch, store = task.worktree, task.branch, session.store
    name = os.path.basename(path)

    def ready() -> bool:
        marked = store.value("SELECT ready FROM bus_worktrees WHERE name = ?", (name,))
        return bool(marked) and os.path.exists(os.path.join(path, ".git"))

    if ready():
        return
    git = repository(session, task)
    require_can_make_worktree(session, task)
    with in_use(session, path):
        if ready():
            return
        had_branch = store.row(
            "SELECT 1 FROM bus_worktrees WHERE task_id = ? AND ready = 1", (task.name,)
        )
        _mark(session, name, "ready", 0)
        with registry_lock(session):
            # A worker that was frozen until now must not detach its successor's worktree.
            if not store.row(
                "SELECT 1 FROM bus_worktrees WHERE name = ? AND stale_token IS NULL", (name,)
            ):
                raise leases.stale_token_error(
                    task.name, task.token or 0, leases.current(store, task.name)
                )
            _prepare_branch(session, git, task, had_branch=bool(had_branch))
            with locations.making(session, path):
                check_out(git, path, branch)
        preparing.prepare(committer_of(session, task, Git(path)))
        _mark(session, name, "ready", 1)


def _prepare_branch(session: Session, git: Git, task: BranchTask, *, had_branch: bool) -> None:
    """Put the work so far on the branch, and leave the branch free to be checked out.

    The work comes from the task's earlier worktrees on this host, or from the remote if that has
    newer work.
    """
    branch, workspace = task.branch, session.workspace
    earlier = session.store.query(
        "SELECT name, carried_commit FROM bus_worktrees "
        "WHERE task_id = ? AND stale_token IS NOT NULL ORDER BY stale_token",
        (task.name,),
    )
    origin = remote.of(session, git)
    theirs = origin and origin.tip(branch)
    ours_is_older = bool(origin and theirs and origin.has_unseen_commits(branch, theirs))
    for name, carried in earlier:
        path = workspace.worktree(name)
        if carried is None and (os.path.exists(path) or not session.store.shared):
            carried = _save_old_worktree(session, git, task, path)
            is_passed_on = not (origin and ours_is_older) or origin.has_shared(branch, carried)
            _mark(session, name, "carried_commit", carried if is_passed_on else "")
    tip = git.tip(branch)
    if tip and earlier:
        _detach_old_worktrees(git, {workspace.worktree(name) for name, _ in earlier}, branch, tip)
    if origin and theirs and (tip is None or ours_is_older):
        git.run("update-ref", f"refs/heads/{branch}", theirs)
        origin.mark_seen(branch, theirs)
    elif tip is None:
        if had_branch:
            why = "is on no remote (git.remote)" if session.store.shared else "was deleted"
            session.warn(f"{branch} {why}, and starts again from {task.target}.")
        git.run("branch", "--no-track", branch, target_tip(session, git, task))


def share_work_so_far(session: Session, task: Task) -> None:
    """Push the task's work, with its uncommitted files, for the next worker's host.

    Neither the worktree nor the local branch changes.
    """
    if not (isinstance(task, BranchTask) and (git := checkout(task))):
        return
    if not os.path.exists(os.path.join(git.path, ".git")):
        return
    if (origin := remote.of(session, git)) and (tip := git.tip(task.branch)):
        if git.current_branch() == task.branch:
            tip = _packed(session, git, task, with_junk=False)
        origin.publish(task.branch, tip)


@transactional
def _mark(session: Session, name: str, column: str, value: object) -> None:
    session.store.execute(f"UPDATE bus_worktrees SET {column} = ? WHERE name = ?", (value, name))


def _save_old_worktree(session: Session, git: Git, task: BranchTask, path: str) -> str:
    """Commit an old worktree's edits to the branch, and return the branch's commit.

    The worktree's HEAD is detached, so that its worker can no longer move the branch. Its files
    stay.
    """
    branch = task.branch
    if any(each.half_made and each.path == os.path.realpath(path) for each in git.checkouts()):
        discard(git, path)  # Its missing files must not be committed as deletions.
    if not os.path.exists(os.path.join(path, ".git")):
        git.attempt("worktree", "remove", "--force", path)
        return git.tip(branch) or ""
    lock_files.remove_stale(old := Git(path), branch)
    if old.rebasing() == branch:
        old.run("rebase", "--quit")  # If it were finished later, it would move the branch.
    elif old.current_branch() == branch and (tip := git.tip(branch)):
        commit = _packed(session, old, task, with_junk=True)
        old.run("update-ref", f"refs/heads/{branch}", commit, tip)
        old.run("update-ref", "--no-deref", "HEAD", commit)
        if commit != tip:
            carrying.reset(old)
    return git.tip(branch) or ""


def _detach_old_worktrees(git: Git, old_paths: set[str], branch: str, tip: str) -> None:
    """Detach HEAD in each old worktree that is on the branch again.

    That happens when the rebase of an earlier worker finishes after the take-over.
    """
    old_paths = set(map(os.path.realpath, old_paths))
    for each in git.checkouts():
        if each.branch == branch and each.path in old_paths:
            Git(each.path).run("update-ref", "--no-deref", "HEAD", tip)


def _packed(session: Session, git: Git, task: BranchTask, *, with_junk: bool) -> str:
    """Return a commit with the worktree's edits, or its HEAD if they cannot be carried."""
    if conflicts.unresolved(git, changes.find(git)):
        session.warn(f"the uncommitted work in {git.path} stays there, since it has conflicts.")
        return git.run("rev-parse", "HEAD")
    commit, suspects = carrying.pack(git, with_junk=with_junk)
    if suspects.reasons:
        commits.require_review(session, task, suspects.reasons)
    return commit
