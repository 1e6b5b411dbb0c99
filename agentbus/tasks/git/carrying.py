"""Carry uncommitted work from one worktree of a task to the next, which may be on another host.

The work travels as a commit that no hook has seen, since the old worktree may be broken or still in
use. That commit never reaches the target. The new worktree undoes it, and commits the files again.
"""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agentbus.errors import ConflictError, GitError
from agentbus.system.git import GITLINK, Git
from agentbus.tasks.git import changes, staging, submodules
from agentbus.tasks.git.commits import Committer
from agentbus.tasks.git.staging import Suspects

_SUBJECT = "chore: keep the uncommitted work of the previous worker"
_SUBJECTS = (
    _SUBJECT,
    "Keep the uncommitted work of the previous worker",
)  # Format 7 had the second.


def pack(git: Git, *, with_junk: bool) -> tuple[str, Suspects]:
    """Return a commit on top of HEAD with the working tree's files, or HEAD if nothing differs.

    No branch, index or file changes.
    """
    tree, suspects = tree_with_edits(git, with_junk=with_junk)
    head, merging = git.run("rev-parse", "HEAD"), git.commit_of("MERGE_HEAD")
    if not merging and tree == git.run("rev-parse", "HEAD^{tree}"):
        return head, suspects
    command = ("commit-tree", tree, "-p", head, *(("-p", merging) if merging else ()))
    # A remote may refuse unsigned commits. But a key that is locked must not cost the work.
    if git.signs_commits():
        signed = git.attempt(*command, "-S", "-m", _SUBJECT, env=git.identity)
        if signed.ok:
            return signed.out, suspects
    return git.run(*command, "-m", _SUBJECT, env=git.identity), suspects


@contextmanager
def copy_of_index(git: Git) -> Iterator[dict[str, str]]:
    """Yield the environment for a copy of the index, since a dead worker may have locked it."""
    with tempfile.TemporaryDirectory() as folder:
        env = {"GIT_INDEX_FILE": os.path.join(folder, "index")}
        if git.has("index"):
            shutil.copy2(os.path.join(git.own_folder, "index"), folder)
        else:
            git.run("read-tree", "HEAD", env=env)
        yield env


def tree_with_edits(git: Git, *, with_junk: bool) -> tuple[str, Suspects]:
    """Store the current files, with the edits in submodules, and return the tree's id."""
    with copy_of_index(git) as env:
        behind = submodules.left_behind(git, found := changes.find(git, env))
        found = [each for each in found if each not in behind]
        known = ("HEAD", "MERGE_HEAD")
        suspects = staging.stage_work(git, found, known=known, with_junk=with_junk, env=env)
        for each in found:
            if each.dirty and each.path in submodules.declared(git):
                commit, inner = pack(git.below(each.path), with_junk=with_junk)
                git.run("update-index", "--cacheinfo", GITLINK, commit, each.path, env=env)
                suspects = suspects.together_with(inner, f"{each.path}/")
        return git.run("write-tree", env=env), suspects


def reset(git: Git) -> None:
    """Make an old worktree clean, whose HEAD is now the commit that `pack` made. Its files stay."""
    git.attempt("reset", "--quiet", "--no-recurse-submodules")
    for each in submodules.listed(git):
        clone = git.below(each.path)
        if submodules.is_populated(clone) and _packed_parents(clone, each.commit):
            clone.run("update-ref", "--no-deref", "HEAD", each.commit)
            reset(clone)


def unpack(committer: Committer) -> None:
    """Undo the packed commits at the tip of a new worktree, and commit their files with hooks.

    What a hook refuses stays uncommitted, as it was in the old worktree.
    """
    git = committer.git
    if not _undo(git, committer.target):
        return
    carried = {each.path for each in changes.find(git) if each.staged != "." or each.dirty}
    try:
        committer.commit_leftovers({}, only=carried)
    except (GitError, ConflictError) as error:
        committer.session.warn(f"the carried work stays uncommitted in {git.path}: {error.message}")
    for reason in committer.suspects.reasons:
        committer.session.warn(f"{committer.task.name} needs a review: {reason}.")


def unchecked_commit(git: Git, target: str) -> str | None:
    """Return a packed commit that is still on the branch, if a hook should have seen it."""
    wanted = (f"--grep=^{subject}$" for subject in _SUBJECTS)
    commit = git.run("rev-list", "-1", *wanted, f"{target}..HEAD")
    return commit if commit and os.access(git.internal_path("hooks/pre-commit"), os.X_OK) else None


def _undo(git: Git, target: str | None = None) -> bool:
    """Make the packed commits at HEAD uncommitted changes again. Return whether there were any.

    One that the target has is another task's, on whose branch this task builds.
    """
    clones = [git.below(each.path) for each in submodules.listed(git)]
    undone = [_undo(clone) for clone in clones if submodules.is_populated(clone)]
    while (parents := _packed_parents(git, "HEAD")) and not (
        target and git.contains(target, "HEAD")
    ):
        git.run("update-ref", "-m", "agentbus: unpack", "HEAD", parents[0])
        if merging := parents[1:]:
            Path(git.own_folder, "MERGE_HEAD").write_text(f"{merging[0]}\n")
        undone.append(True)
    return any(undone)


def _packed_parents(git: Git, commit: str) -> list[str]:
    """Return the parents of a commit that `pack` made, or none for any other commit."""
    shown = git.attempt("log", "-1", "--no-show-signature", "--format=%P%n%s", commit, "--").out
    parents, _, subject = shown.partition("\n")
    return parents.split() if subject in _SUBJECTS else []
