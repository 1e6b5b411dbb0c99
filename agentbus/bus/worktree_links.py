"""Link a bus and a worktree that `worktrees.dir` has put outside the state folder.

The state folder has a symbolic link to the worktree, and git's private folder for the worktree has
one back to the state folder. git removes that second link together with the worktree, so whatever
appears at the same path later is not taken for the task's. `Workspace.worktree` reads the links.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from glob import escape, glob

from agentbus.workspace import (
    BUS_LINK,
    Workspace,
    common_git_folder_of,
    current_folder,
    git_folder_of,
    link_target,
)


def link_to_worktree(workspace: Workspace, path: str) -> None:
    """Record in the state folder where a worktree is, or is about to be."""
    _link(workspace, os.path.join(workspace.worktree_links, os.path.basename(path)), path)


def link_to_bus(workspace: Workspace, path: str) -> None:
    """Record in git's folder for a worktree which bus it belongs to."""
    if private := git_folder_of(path):
        _link(workspace, os.path.join(private, BUS_LINK), workspace.folder)


def unlinked(workspace: Workspace) -> list[str]:
    """Return the worktrees that link to this bus, but that the state folder does not link to.

    That is the case after `git worktree move`, and after a lost state folder is restored.
    """
    return [
        path
        for private, path in _registered(workspace)
        if git_folder_of(path) == private
        and not os.path.exists(workspace.worktree(os.path.basename(path)))
    ]


def forget_if_displaced(workspace: Workspace, name: str) -> None:
    """Make git forget a worktree that was deleted by hand, if something else now has its path.

    git would go on counting its branch as checked out. What is at the path is not touched.
    """
    link = os.path.join(workspace.worktree_links, name)
    if (old := link_target(link)) in (None, workspace.worktree(name)):
        return
    for private, path in _registered(workspace):
        if path == old and git_folder_of(path) != private:
            shutil.rmtree(private)
    os.unlink(link)


def _registered(workspace: Workspace) -> Iterator[tuple[str, str]]:
    """Yield git's private folder and the path of each worktree that links to this bus."""
    starts = filter(None, (workspace.folder, current_folder()))
    common = next(filter(None, map(common_git_folder_of, starts)), None)
    for link in glob(os.path.join(escape(common), "worktrees", "*", BUS_LINK)) if common else ():
        private = os.path.dirname(link)
        if link_target(link) == workspace.folder and os.path.isfile(f"{private}/gitdir"):
            with open(f"{private}/gitdir", "rb") as file:
                entry = os.path.join(private, os.fsdecode(file.read()).rstrip("\n"))
            yield private, os.path.realpath(os.path.dirname(entry))


def _link(workspace: Workspace, link: str, target: str) -> None:
    """Create or replace a link. It is relative inside the project, so that a project can move."""
    folder, project = os.path.dirname(link), os.path.dirname(workspace.folder) + os.sep
    if link.startswith(project) and target.startswith(project):
        target = os.path.relpath(target, folder)
    os.makedirs(folder, exist_ok=True)
    new = os.path.join(folder, f".{os.urandom(6).hex()}")
    os.symlink(target, new)
    os.replace(new, link)
