"""Bring a task's branch up to date with its target, and lose nothing of either.

The result must have the files that a merge of the two would have. A rebase gives a tidier history,
so it is used where it gives those files and rewrites only commits that nobody else has.
"""

from __future__ import annotations

from agentbus.errors import RefusedError
from agentbus.record import Record
from agentbus.settings import GIT_REMOTE
from agentbus.system.git import Git
from agentbus.tasks.git import changes, conflicts, submodules
from agentbus.tasks.git.commits import Committer

# With updateRefs on, git would move other branches that point into this one.
_REBASE = ("-c", "rebase.updateRefs=false", "-c", "submodule.recurse=false", "rebase")


class _Merged(Record):
    """This is the outcome of a merge that has touched no file and no branch."""

    tree: str
    conflicts: frozenset[str]


def update(committer: Committer) -> list[str]:
    """Rebase the branch on its target, or merge the target into it. Return the conflicted files.

    After a conflict, the rebase or the merge stays in progress.
    """
    git, target = committer.git, committer.target
    before = submodules.listed(git)
    submodules.fetch_those_of(git, target, committer.others)
    files = _rebase(committer)
    if files is None:
        files = _merge(committer)
    submodules.remove_dropped(git, before)
    _update_submodules(committer)
    return files


def in_progress(git: Git, branch: str) -> bool:
    """Return whether a rebase or a merge has stopped on the branch.

    A rebase that was killed in its last step is cleared away, since git would refuse to continue
    it.
    """
    if git.rebasing() != branch:
        return git.has("MERGE_HEAD") and git.current_branch() == branch
    if git.current_branch() == branch and all(each.untracked for each in changes.find(git)):
        git.run("rebase", "--quit")
        return False
    return True


def resume(committer: Committer) -> list[str]:
    """Finish a stopped rebase or merge as far as it is resolved. Return the files that are not."""
    git = committer.git
    while git.rebasing() or git.has("MERGE_HEAD"):
        if files := _stage_resolved(committer):
            return files
        if not git.rebasing():
            committer.commit_staged("-m", _merge_message(committer))
            continue
        # `git rebase --continue` would commit the resolution without running any hook.
        if stopped_at := git.commit_of("REBASE_HEAD"):
            committer.commit_staged("--reuse-message", stopped_at)
        result = git.attempt(*_REBASE, "--continue", env=committer.env)
        if not result.ok and (result.status < 0 or git.commit_of("REBASE_HEAD") == stopped_at):
            raise git.failure("rebase", result)
        _update_submodules(committer)
    return []


def require_nothing_else_in_progress(git: Git) -> None:
    """Refuse a stopped series of commits, whose remaining ones would otherwise be left out."""
    for state, command in (("sequencer", "cherry-pick"), ("rebase-apply/applying", "am")):
        if git.has(state):
            raise RefusedError(
                f"`git {command}` has stopped before its last commit in {git.path}",
                f"Run `git {command} --continue` or `--quit` there, and then `done` again.",
                code="uncommitted",
                files=[],
            )


def _stage_resolved(committer: Committer) -> list[str]:
    """Stage the conflicted files if all are resolved. Otherwise return those that are not."""
    git = committer.git
    found = changes.find(git)
    if files := conflicts.unresolved(git, found):
        return files
    changes.stage(git, [each for each in found if each.sides])
    return conflicts.staged_markers(git, committer.target)


def _rebase(committer: Committer) -> list[str] | None:
    """Rebase, and return the conflicted files. Return None if the branch must be merged instead."""
    git, target = committer.git, committer.target
    head = git.run("rev-parse", "HEAD")
    own = git.run("rev-list", "--parents", f"{target}..HEAD").splitlines()
    if any(len(line.split()) != 2 for line in own) or _private_commits(committer) != len(own):
        return None
    expected = _merge_in_memory(git, target, head)
    if not _rebase_equals_merge(git, target, len(own), expected):
        return None
    result = git.attempt(*_REBASE, target, env=committer.env)
    if result.status < 0:
        raise git.failure("rebase", result)
    if not result.ok:
        if not git.commit_of("REBASE_HEAD") or not _stopped_on_conflict(git, result.out):
            git.attempt("rebase", "--abort")  # A hook may forbid rebasing, for example.
            if git.rebasing():
                raise git.failure("rebase", result)
            return None
        if files := resume(committer):  # git may have resolved it from an earlier resolution.
            return files
    if expected and _differing(git, expected.tree, "HEAD") - expected.conflicts:
        git.run("reset", "--quiet", "--keep", "--no-recurse-submodules", head)
        return None
    return []


def _stopped_on_conflict(git: Git, output: str) -> bool:
    return "CONFLICT" in output or any(each.sides for each in changes.find(git))


def _private_commits(committer: Committer) -> int:
    """Count the branch's commits that no other branch, no tag and no remote has.

    The branch's own copy on `git.remote` does not count, since agentbus replaces it.
    """
    branch = committer.task.branch
    remote = committer.session.settings.get(GIT_REMOTE)
    own_copy = [f"--exclude={remote}/{branch}"] if remote else []
    others = (f"--exclude={branch}", "--branches", *own_copy, "--remotes", "--tags")
    return int(committer.git.run("rev-list", "--count", "HEAD", "--not", committer.target, *others))


def _rebase_equals_merge(git: Git, target: str, commits: int, expected: _Merged | None) -> bool:
    """Return whether replaying the commits one by one would give the files of a merge.

    It may not. A rebase skips a commit that the target once had, even if the target has reverted
    it. And a commit that undoes an earlier one also undoes the same change on the target.
    """
    picks = ("rev-list", "--reverse", "--right-only", "--cherry-pick", f"{target}...HEAD")
    replayed = git.run(*picks).split()
    if len(replayed) == commits <= 1:
        return True
    if expected is None:
        return not _touched(git, f"{target}..HEAD") & _touched(git, f"HEAD..{target}")
    if expected.conflicts and len(replayed) != commits:
        return False  # Conflicted files cannot be compared, and may lack a skipped commit's change.
    tree, conflicted = f"{target}^{{tree}}", set[str]()
    for commit in replayed:
        # With the same parent, a merge of the two applies just this commit's change.
        sibling = git.run("commit-tree", tree, "-p", f"{commit}^", "-m", "-", env=git.identity)
        step = _merge_in_memory(git, sibling, commit)
        if step is None:
            return False
        tree, conflicted = step.tree, conflicted | step.conflicts
    return conflicted | _differing(git, expected.tree, tree) <= expected.conflicts


def _merge_in_memory(git: Git, ours: str, theirs: str) -> _Merged | None:
    """Return the merge of two commits, or None if git is older than 2.38 and cannot tell."""
    options = ("--write-tree", "--name-only", "--no-messages", "-z")
    result = git.attempt("merge-tree", *options, ours, theirs)
    if result.status not in (0, 1) or not result.entries:
        return None
    return _Merged(tree=result.entries[0], conflicts=frozenset(result.entries[1:]))


def _differing(git: Git, one: str, other: str) -> set[str]:
    return {each.path for each in git.differences("--no-renames", one, other)}


def _touched(git: Git, commits: str) -> set[str]:
    listing = ("--format=", "--name-only", "--no-renames", "--no-show-signature", "-m", "-z")
    return set(git.raw_paths("log", *listing, commits, "--"))


def _merge(committer: Committer) -> list[str]:
    """Merge the target into the branch, and return the conflicted files."""
    git, plainly = committer.git, ("-c", f"branch.{committer.task.branch}.mergeOptions=")
    command = ("merge", "--ff", "--no-edit", "-m", _merge_message(committer), committer.target)
    result = git.attempt(*plainly, *command, env=committer.env)
    if result.ok:
        return []
    if git.has("MERGE_HEAD") and _stopped_on_conflict(git, result.out):
        return resume(committer)
    git.attempt("merge", "--abort")  # Otherwise the next commit would get past a hook's refusal.
    raise git.failure("merge", result)


def _merge_message(committer: Committer) -> str:
    return committer.message("update task", "merge other work into its branch")


def _update_submodules(committer: Committer) -> None:
    for path, error in submodules.update(committer.git, committer.others).items():
        committer.session.warn(submodules.not_updated(committer.git, path, error))
