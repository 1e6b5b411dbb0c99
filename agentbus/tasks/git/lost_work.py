"""Notice work that a branch lacks, and changes of the target's that it undoes.

An agent may have meant any of this, so each finding is a reason for a review and not an error.
"""

from __future__ import annotations

import os
import tempfile
from itertools import pairwise

from agentbus.record import Record
from agentbus.system.git import Difference, Git, joined

_TELLING_BYTES = 16  # Two smaller files can be equal by chance, which git takes for a move.


class Merged(Record):
    """This is the outcome of a merge that has touched no file and no branch."""

    tree: str
    conflicts: frozenset[str]
    exact: bool = True
    """Without this, `conflicts` has every path that both sides have changed."""


def merge_in_memory(git: Git, ours: str, theirs: str) -> Merged | None:
    """Return the merge of two commits, or None if they have no common history."""
    options = ("--write-tree", "--name-only", "--no-messages", "-z")
    result = git.attempt("merge-tree", *options, ours, theirs)
    if result.status not in (0, 1) or not result.entries:
        return _merge_whole_files(git, ours, theirs)
    return Merged(tree=result.entries[0], conflicts=frozenset(result.entries[1:]))


def _merge_whole_files(git: Git, ours: str, theirs: str) -> Merged | None:
    """Merge the files that only one side has changed, which is all that git before 2.38 can do."""
    if not (base := git.attempt("merge-base", ours, theirs).out):
        return None
    with tempfile.TemporaryDirectory() as folder:
        env = {"GIT_INDEX_FILE": os.path.join(folder, "index")}
        git.run("read-tree", "-m", "-i", "--aggressive", base, ours, theirs, env=env)
        unmerged = git.raw_paths("ls-files", "--unmerged", "-z", env=env)
        both = frozenset(entry.partition("\t")[2] for entry in unmerged)
        git.run("update-index", "--force-remove", "-z", "--stdin", env=env, stdin=joined(both))
        return Merged(tree=git.run("write-tree", env=env), conflicts=both, exact=False)


def renamed(git: Git, old: str, new: str) -> set[str]:
    """Return the paths that are missing from `new` only because their files have moved."""
    listed = git.raw_paths("diff", "--name-status", "-M", "--diff-filter=R", "-z", old, new, "--")
    return {
        before
        for before, after in zip(listed[1::3], listed[2::3], strict=True)
        if os.path.basename(before) == os.path.basename(after)
        or len(git.attempt("cat-file", "blob", f"{old}:{before}").data) >= _TELLING_BYTES
    }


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
    names = (branch, branch.rpartition("/")[2])  # Older versions of git write only the last part.
    ours = tuple(f"{lead} {name}:" for lead in ("On", "WIP on") for name in names)

    def has_lost_file(commit: str) -> bool:
        untracked = git.attempt("ls-tree", "-r", "-z", "--name-only", f"{commit}^3").entries
        return not all(os.path.lexists(os.path.join(git.path, each)) for each in untracked)

    return [
        commit
        for commit, what in _reflog(git, "refs/stash")
        if what.startswith(ours) and (_adds_to(git, commit, "HEAD") or has_lost_file(commit))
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
    found = {each.path for each in changed if theirs.get(each.path) == each.new}
    return sorted(found and found - renamed(git, target, "HEAD"))


def removed_from_target(git: Git, name: str, target: str) -> str | None:
    """Return a commit that the branch builds on, and that was since taken off the target `name`."""
    fork = git.attempt("merge-base", "--fork-point", f"refs/heads/{name}", "HEAD").out
    if (
        fork in ("", target)
        or git.contains(f"refs/heads/{name}", fork)
        or git.contains(target, fork)
    ):
        return None
    return fork


def has_changes_of(git: Git, target: str, commit: str) -> bool:
    """Return whether the target has all the changes of a commit, though under other ids."""
    unmatched = ("rev-list", "--right-only", "--cherry-pick", "--no-merges", f"{target}...{commit}")
    if not git.run(*unmatched, "--"):
        return True
    merged = merge_in_memory(git, target, commit)
    return bool(merged and not merged.conflicts and not differing(git, merged.tree, target))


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
