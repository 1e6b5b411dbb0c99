"""Choose where a new worktree goes, according to `worktrees.dir`.

The setting is read only here. The choice is recorded, so a later change moves no worktree.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from agentbus.bus import git_protection, worktree_links
from agentbus.bus.session import Session
from agentbus.errors import InputError
from agentbus.settings import WORKTREES_DIR
from agentbus.system import sparse
from agentbus.system.git import Git
from agentbus.workspace import (
    Workspace,
    bus_of_worktree,
    checkout_of,
    common_git_folder_of,
    link_target,
    pending_link,
)


def folder(session: Session, git: Git | None) -> str:
    """Return the folder for new worktrees, or refuse one that cannot hold them."""
    workspace, named = session.workspace, session.settings.get(WORKTREES_DIR)
    if not (named and git):
        return workspace.worktrees
    path = os.path.realpath(os.path.join(git.path, os.path.expanduser(named)))
    if path == workspace.worktrees:
        return path
    common = common_git_folder_of(git.path) or git.path
    reserved = (
        *(workspace.worktrees, workspace.history, workspace.blobs, workspace.workers),
        *(workspace.logs, workspace.run),
        *(os.path.join(common, each) for each in ("worktrees", "refs", "objects", "modules")),
    )
    existing = path
    while not os.path.lexists(existing):
        existing = os.path.dirname(existing)
    if path == workspace.folder or any(_is_within(path, each) for each in reserved):
        raise _unusable(session, path, "agentbus or git keeps its own files there")
    if not (os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK)):
        raise _unusable(session, path, f"{existing} is not a writable folder")
    return path


def choose(session: Session, git: Git | None, name: str) -> str:
    """Return the path for the new worktree `name`, and record it.

    If something else has that name in the folder, or the folder holds a project's tracked files,
    the worktree goes into a subfolder that is named after this bus.
    """
    workspace = session.workspace
    if os.path.lexists(path := workspace.worktree(name)):
        return path  # A killed `spawn` has left it.
    release(workspace, path)
    parent = folder(session, git)
    with _blaming_the_setting(session, parent):
        with suppress(FileNotFoundError):
            os.unlink(os.path.join(workspace.worktree_links, name))
        if parent == workspace.worktrees:
            return workspace.worktree(name)
        parents = [] if _has_tracked_files(parent) else [parent]
        for each in (*parents, os.path.join(parent, _own_subfolder(workspace, git))):
            if _reserve(workspace, path := os.path.join(each, name)):
                worktree_links.link_to_worktree(workspace, path)
                return path
    raise _unusable(session, parent, f"{path} is in use")


@contextmanager
def making(session: Session, path: str) -> Iterator[None]:
    """Reserve `path` while the block checks a worktree out there, and then link it to the bus."""
    workspace = session.workspace
    if os.path.dirname(path) == workspace.worktrees:
        worktree_links.forget_if_displaced(workspace, os.path.basename(path))
        yield
        return
    with _blaming_the_setting(session, os.path.dirname(path)):
        if not _reserve(workspace, path):
            raise _unusable(session, os.path.dirname(path), f"{path} is in use")
    yield
    worktree_links.link_to_bus(workspace, path)
    release(workspace, path)


def release(workspace: Workspace, path: str) -> None:
    """Give up this bus's reservation of `path`, if it has one."""
    if link_target(pending_link(path)) == workspace.folder:
        with suppress(FileNotFoundError):
            os.unlink(pending_link(path))


def _reserve(workspace: Workspace, path: str) -> bool:
    """Take `path` for this bus, and return False if another bus or a person has it."""
    if os.path.lexists(path) and not (os.path.isdir(path) and workspace.owns(path)):
        return False
    if not _is_within(path, workspace.folder):
        _hide_from_git(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with suppress(FileExistsError):
        os.symlink(workspace.folder, pending_link(path))  # Of several buses, only one succeeds.
    if bus_of_worktree(path) not in (None, workspace.folder):
        release(workspace, path)  # Another bus has finished making it since the first check.
    return link_target(pending_link(path)) == workspace.folder


def _hide_from_git(path: str) -> None:
    """Keep a worktree out of `git status` in the checkout around it, if there is one.

    The whole folder is ignored only if it is empty, since other files in it are not ours to hide.
    """
    parent = os.path.dirname(path)
    if (git := _checkout_around(parent)) is None:
        return
    hidden = [parent]
    if os.path.isdir(parent) and os.listdir(parent):
        if git.attempt("check-ignore", "--quiet", "--", parent).ok:
            return
        hidden = [path, pending_link(path)]
    patterns = (sparse.pattern_of(git.path, each).replace(" ", "\\ ") for each in hidden)
    git_protection.add_lines(git.internal_path("info/exclude"), "\n".join(patterns) + "\n")


def _has_tracked_files(parent: str) -> bool:
    """Return whether a folder is part of a project.

    Ignoring a name there would also hide a task's new files of that name, in every worktree.
    """
    if (git := _checkout_around(parent)) is None:
        return False
    if parent == git.path:
        return True
    tracked = git.paths("--literal-pathspecs", "ls-files", "-z", "--", parent)
    return any(os.path.basename(each) not in (".gitkeep", ".gitignore") for each in tracked)


def _checkout_around(parent: str) -> Git | None:
    checkout = checkout_of(parent)
    if checkout is None or _is_within(parent, os.path.join(checkout, ".git")):
        return None
    return Git(checkout)


def _own_subfolder(workspace: Workspace, git: Git | None) -> str:
    from hashlib import sha256

    project = os.path.basename(git.path if git else workspace.folder)[:100]
    return f"{project}@{sha256(os.fsencode(workspace.folder)).hexdigest()[:8]}"


def _is_within(path: str, parent: str) -> bool:
    return (path + os.sep).startswith(parent + os.sep)


@contextmanager
def _blaming_the_setting(session: Session, parent: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _unusable(session, parent, str(error)) from None


def _unusable(session: Session, parent: str, why: str) -> InputError:
    return InputError(
        f"{parent} cannot hold worktrees: {why}",
        f"Name another folder in {session.settings.source(WORKTREES_DIR)}.",
        code="bad_setting",
    )
