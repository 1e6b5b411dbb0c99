"""Choose and check the branches of a new task."""

from __future__ import annotations

from agentbus.errors import InputError, NotFoundError, RefusedError
from agentbus.record import Record
from agentbus.system.git import Git
from agentbus.workspace import current_folder, main_checkout_of


class Placement(Record):
    """A placement holds the --from, --into and --branch of `spawn`. None means the default."""

    start: str | None = None
    target: str | None = None
    branch: str | None = None


def callers_checkout(git: Git) -> Git:
    """Return git in the caller's own checkout, so that HEAD means what the caller sees."""
    here = current_folder()
    return Git(here) if here and main_checkout_of(here) == git.path else git


def checked_target(git: Git, branch: str, wanted: str | None) -> str:
    """Return the target for a new task's branch, or refuse a bad name for either.

    The target is `wanted`, or else the branch that the caller has checked out.
    """
    target = wanted or callers_checkout(git).current_branch()
    if target is None:
        raise InputError("no branch is checked out", "Name the one to merge into with --into.")
    for name in (target, branch):
        malformed = not git.attempt("check-ref-format", f"refs/heads/{name}").ok
        if malformed or name.startswith("-") or name in ("HEAD", "@"):
            raise InputError(f"{name!r} is not a branch name", "Use one like feat/login.")
    if target == branch:
        raise InputError(f"{target} cannot be merged into itself", "Change --branch or --into.")
    if git.tip(target):
        return target
    if wanted:
        raise NotFoundError(f"there is no local branch {target}", "`git branch` lists them.")
    raise RefusedError(f"{target} has no commits yet", "Make a first commit, then try again.")
