"""Choose and check the branches of a new task."""

from __future__ import annotations

from agentbus import validate
from agentbus.errors import InputError, NotFoundError, RefusedError
from agentbus.record import Record
from agentbus.system.git import Git
from agentbus.workspace import common_git_folder_of, current_folder


class Placement(Record):
    """A placement holds the --from, --into and --branch of `spawn`. None means the default."""

    start: str | None = None
    target: str | None = None
    branch: str | None = None


def callers_checkout(git: Git) -> Git:
    """Return git in the caller's own checkout, so that HEAD means what the caller sees."""
    here = current_folder()
    same = here and common_git_folder_of(here) in (git.path, common_git_folder_of(git.path))
    return Git(here) if here and same else git


def checked_target(git: Git, wanted: str | None) -> str:
    """Return the target for a new task's branch, or refuse a bad name.

    The target is `wanted`, or else the branch that the caller has checked out.
    """
    target = wanted or callers_checkout(git).current_branch()
    if target is None:
        raise InputError("no branch is checked out", "Name the one to merge into with --into.")
    if not validate.is_branch_name(target):
        raise InputError(f"{target!r} is not a branch name", "`git branch` lists the branches.")
    if git.tip(target):
        return target
    if wanted:
        raise NotFoundError(f"there is no local branch {target}", "`git branch` lists them.")
    raise RefusedError(f"{target} has no commits yet", "Make a first commit, then try again.")
