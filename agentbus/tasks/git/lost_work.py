"""Notice work that a branch lacks, and changes of the target's that it undoes.

An agent may have meant any of this, so each finding is a reason for a review and not an error.
"""

from __future__ import annotations

from itertools import pairwise

from agentbus.record import Record
from agentbus.system.git import Difference, Git


class Merged(Record):
    """This is the outcome of a merge that has touched no file and no branch."""

    tree: str
    conflicts: frozenset[str]


def merge_in_memory(git: Git, ours: str, theirs: str) -> Merged | None:
    """Return the merge of two commits, or None if git is older than 2.38 and cannot tell."""
    options = ("--write-tree", "--name-only", "--no-messages", "-z")
    result = git.attempt("merge-tree", *options, ours, theirs)
    if result.status not in (0, 1) or not result.entries:
        return None
    return Merged(tree=result.entries[0], conflicts=frozenset(result.entries[1:]))


def differing(git: Git, one: str, other: str) -> set[str]:
    """Return the paths at which two commits or trees differ."""
    return {each.path for each in git.differences("--no-renames", one, other)}


def left_commits(git: Git, tip: str) -> list[str]:
    """Return the commits that the worktree has made and switched away from, and `tip` lacks."""
    moves = _reflog(git, "HEAD")
    made = {commit for commit, what in moves if what.startswith("commit")}
    left = [
        at for (_, what), (at, _) in pairwise(moves) if what.startswith("checkout:") and at in made
    ]
    # A commit of the task's own branch may have been rewritten since.
    own = {commit for commit, _ in _reflog(git, git.current_branch() or "HEAD")} if left else ()
    return [each for each in dict.fromkeys(left) if each not in own and _adds_to(git, each, tip)]


def stashes(git: Git, branch: str) -> list[str]:
    """Return the stashes that were made on the branch, and whose changes HEAD lacks."""
    return [
        commit
        for commit, what in _reflog(git, "refs/stash")
        if what.startswith((f"On {branch}:", f"WIP on {branch}:"))
        if _adds_to(git, commit, "HEAD") or git.attempt("ls-tree", f"{commit}^3").out
    ]


def undone(git: Git, target: str, changed: list[Difference]) -> list[str]:
    """Return the files that the branch puts back as they were before the target changed them.

    `git reset --soft` on a target that has moved does that, for example.
    """
    moves = _reflog(git, "HEAD")
    start = git.attempt("merge-base", moves[-1][0], target).out if moves else ""
    if start in ("", target):
        return []
    theirs = {each.path: each.old for each in git.differences("--no-renames", start, target)}
    return [each.path for each in changed if theirs.get(each.path) == each.new]


def removed_from_target(git: Git, name: str, target: str) -> str | None:
    """Return a commit that the branch builds on, and that was since taken off the target `name`."""
    fork = git.attempt("merge-base", "--fork-point", f"refs/heads/{name}", "HEAD").out
    if fork in ("", target) or git.contains(target, fork):
        return None
    unmatched = git.run("rev-list", "--right-only", "--cherry-pick", f"{target}...{fork}", "--")
    return fork if unmatched and _adds_to(git, fork, target) else None


def _adds_to(git: Git, commit: str, tip: str) -> bool:
    """Return whether merging `commit` would change a file of `tip`, apart from any conflicts."""
    if git.contains(tip, commit):
        return False
    merged = merge_in_memory(git, tip, commit)
    return merged is None or bool(differing(git, merged.tree, tip) - merged.conflicts)


def _reflog(git: Git, ref: str) -> list[tuple[str, str]]:
    """Return each commit that a ref has had, with the reason, newest first."""
    shown = git.attempt(
        "log", "--walk-reflogs", "--no-show-signature", "--format=%H %gs", ref, "--"
    )
    return [line.partition(" ")[::2] for line in shown.out.splitlines()]
