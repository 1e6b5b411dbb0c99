"""Move a target to its new commit, together with the checkout that has it checked out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import RefusedError, some_of
from agentbus.system.git import GITLINK, Difference, Git, Result, readable
from agentbus.tasks.git import changes, lock_files, submodules, worktrees
from agentbus.tasks.task import BranchTask
from agentbus.workspace import checkout_of, current_folder, git_folder_of, is_checkout

_REF_REFUSED = re.compile("aborted by|update_ref failed for ref 'HEAD'")


def advance(
    session: Session, git: Git, tasks: Sequence[BranchTask], base: str, merged: str
) -> bool:
    """Move the tasks' target from `base` to `merged`. Return False if it has left `base`."""
    target, names = tasks[0].target, some_of([each.name for each in tasks])
    if git.tip(target) != base:
        return False
    checkout = _checkout_on(session, git, target)
    if checkout:
        checkout.require_writable(f"merging {names}", files=True)
    session.require_locks()
    # This file stays only if our git is killed, and then shows that the locks are ours to remove.
    mark = Path(session.workspace.run, "advancing")
    if mark.exists() and mark.read_bytes() == target.encode():
        lock_files.remove_stale(checkout or git, target, only_branch=not checkout)
    mark.write_bytes(target.encode())
    if checkout:
        changed = git.differences("--no-renames", base, merged)
        emptied = submodules.empty_dropped(checkout, changed, with_ignored=False)
        result = _fast_forward(checkout, merged)
        if not result.ok and _REF_REFUSED.search(result.err) and git.tip(target) == base:
            checkout.attempt("read-tree", "-m", "-u", merged, base)  # git has moved the files.
        _update_submodules(session, git, checkout, tasks, changed if result.ok else [], emptied)
    else:
        note = f"agentbus: merge {names}"
        result = git.attempt("update-ref", "-m", note, f"refs/heads/{target}", merged, base)
    if result.status >= 0:
        mark.unlink()
    if result.ok or git.tip(target) != base:
        return result.ok
    files = [line.strip() for line in result.err.splitlines() if line.startswith("\t")]
    if checkout and files:
        subject = "The task is" if len(tasks) == 1 else "The tasks are"
        raise RefusedError(
            f"merging {names} would overwrite edits in {checkout.path}: {some_of(files)}",
            f"Commit, stash or move them, then merge again. {subject} still APPROVED.",
            code="would_overwrite",
            files=files,
        )
    raise (checkout or git).failure("merge", result)


def _fast_forward(checkout: Git, merged: str) -> Result:
    """Move a checkout's branch and files. Moving only the ref would leave the files behind."""
    safely = ("--ff-only", "--no-squash", "--no-autostash", "--no-overwrite-ignore")
    command = ("merge", "--quiet", *safely, merged)
    result = checkout.attempt(*command, env=checkout.identity)
    if result.status > 0 and changes.settle(checkout):
        return checkout.attempt(*command, env=checkout.identity)
    return result


def _update_submodules(
    session: Session,
    git: Git,
    checkout: Git,
    tasks: Sequence[BranchTask],
    changed: list[Difference],
    emptied: list[str],
) -> None:
    """Let a checkout's submodules follow the merge, which its next `commit -a` would else undo.

    New submodules are checked out. So are those that were emptied for a merge that then failed.
    """
    links = [each for each in changed if each.new_mode == GITLINK]
    if links or emptied:
        sources = submodules.sources(session, git, *tasks)
        wanted = [*emptied, *(each.path for each in links if each.old_mode != GITLINK)]
        failed = submodules.follow(checkout, links, sources)
        for path in [*failed, *submodules.update(checkout, sources, wanted)]:
            session.warn(f"{readable(path)} in {checkout.path} needs a `git submodule update`.")


def _checkout_on(session: Session, git: Git, branch: str) -> Git | None:
    """Return the checkout that has the branch checked out, if there is one."""
    with worktrees.registry_lock(session):
        listed = git.checkouts()
    if listed[0].branch == branch and not is_checkout(listed[0].path):
        return _unlisted_main_checkout(git, listed[0].path)
    for checkout in (each for each in listed if is_checkout(each.path)):
        if checkout.branch == branch:
            return Git(checkout.path)
        if checkout.branch is None and Git(checkout.path).rebasing() == branch:
            raise RefusedError(
                f"{branch} is being rebased in {checkout.path}",
                "Finish or abort that rebase, then merge again. The task is still APPROVED.",
                code="target_busy",
            )
    return None


def _unlisted_main_checkout(git: Git, folder: str) -> Git:
    """Return the main checkout that git lists by its git folder, as it does for a submodule."""
    recorded = git.attempt("config", worktrees.MAIN_CHECKOUT).out
    for path in filter(None, (git.path, checkout_of(current_folder() or "/"), recorded)):
        if git_folder_of(path) == folder:
            return Git(path)
    raise RefusedError(
        f"the target is checked out in the main checkout of {folder}, which cannot be found",
        "Run the merge in that checkout. The task is still APPROVED.",
        code="target_busy",
    )
