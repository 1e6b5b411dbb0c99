"""Bring a task's branch up to date with its target, and lose nothing of either.

The result must have the files that a merge of the two would have. A rebase gives a tidier history,
so it is used where it gives those files and rewrites only commits that nobody else has.
"""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from agentbus.errors import RefusedError
from agentbus.settings import GIT_REMOTE
from agentbus.system.git import Git, listed
from agentbus.tasks.git import carrying, changes, conflicts, lost_work, rewritten, submodules
from agentbus.tasks.git.commits import Committer
from agentbus.tasks.git.lost_work import Merged, differing, merge_in_memory

# With updateRefs on, git would move other branches that point into this one.
_REBASE = ("-c", "rebase.updateRefs=false", "-c", "submodule.recurse=false", "rebase")


def update(committer: Committer) -> list[str]:
    """Rebase the branch on its target, or merge the target into it. Return the conflicted files.

    After a conflict, the rebase or the merge stays in progress.
    """
    git, target, name = committer.git, committer.target, committer.task.target
    removed = lost_work.removed_from_target(git, name, target)
    # If the owner has only rewritten the target's commits, the rebase leaves out the old ones.
    fork = removed if removed and lost_work.has_changes_of(git, target, removed) else None
    brings_back = f"it brings back the commit {(removed or '')[:12]}, which was taken off {name}"
    if removed and not fork:
        committer.doubt(brings_back)
    if git.contains("HEAD", target):
        return []
    other = _stand_in(committer, target, git.run("rev-parse", "HEAD"))
    # A rebase also leaves out the commits of a task that the target has squashed or rebased.
    since = fork if other == target else git.run("merge-base", "HEAD", other)
    if submodules.declared(git):
        theirs = git.differences("--no-renames", f"HEAD...{other}")
        submodules.empty_dropped(git, theirs, with_ignored=True)
        submodules.fetch_those_of(git, target, committer.others)
    try:
        if (files := _rebase(committer, since)) is not None:
            return files
        if fork:
            committer.doubt(brings_back)
        return _merge(committer) if other == target else _merge_stand_in(committer, other)
    finally:
        _update_submodules(committer)


def _stand_in(committer: Committer, target: str, tip: str) -> str:
    """Return the commit that gives the right files when it is merged with `tip` for `target`."""
    lower = rewritten.beneath(committer.session, committer.git, committer.task, tip, target)
    return rewritten.stand_in(committer.git, target, lower.parents)


def in_progress(committer: Committer) -> bool:
    """Return whether a rebase or a merge has stopped on the branch, and can go on.

    A rebase that was killed is undone. git counts a commit as replayed before it has done so, and
    would go on without it.
    """
    git, branch = committer.git, committer.task.branch
    if git.rebasing() != branch:
        return git.has("MERGE_HEAD") and git.current_branch() == branch
    if git.current_branch() == branch:  # Only its notes are left, or it never began.
        git.run("rebase", "--quit")
        return False
    if not _was_killed(git):
        return True
    _save_edits(committer)
    # git refuses to abort over the files that the killed step has written and not yet staged.
    git.run("checkout", "--quiet", "--force", "--no-recurse-submodules", branch, "--")
    git.run("rebase", "--quit")
    _update_submodules(committer)
    return False


def _save_edits(committer: Committer) -> None:
    """Keep what somebody has edited since a rebase was killed, and ask for a review of that."""
    git, branch = committer.git, f"refs/heads/{committer.task.branch}"
    saved, _ = carrying.pack(git, with_junk=True)
    done = Path(git.own_folder, "rebase-merge", "done")
    pick = done.read_bytes().splitlines()[-1:] if done.exists() else []
    # The killed step has written files of one of these commits.
    sides = ["HEAD", branch, committer.target, *(step.split()[1].decode() for step in pick)]
    edited = set.intersection(*(differing(git, side, saved) for side in sides))
    untracked = {each.path for each in changes.find(git) if each.untracked}
    if edited := edited - (untracked - differing(git, "HEAD", branch)):
        git.run("update-ref", f"refs/agentbus/interrupted/{saved}", saved)
        committer.doubt(
            f"a killed rebase is undone, so only the commit {saved[:12]} has the edits "
            f"of {listed(edited)}"
        )


def _was_killed(git: Git) -> bool:
    """Return whether a plain rebase has stopped without a conflict, with no commit made since."""
    done = Path(git.own_folder, "rebase-merge", "done")
    if git.commit_of("REBASE_HEAD") or not done.parent.exists():
        return False
    steps = done.read_bytes().splitlines() if done.exists() else []
    last = git.attempt("log", "-1", "--walk-reflogs", "--no-show-signature", "--format=%gs").out
    return all(step.startswith(b"pick ") for step in steps) and not last.startswith("commit")


def resume(committer: Committer) -> list[str]:
    """Finish a stopped rebase or merge as far as it is resolved. Return the files that are not."""
    git = committer.git
    notes = [Path(git.own_folder, "rebase-merge", name) for name in ("onto", "orig-head")]
    sides = [each.read_text().strip() for each in notes if each.exists()]
    if git.has("MERGE_HEAD") and (target := rewritten.stood_in_for(git, "MERGE_HEAD")):
        Path(git.own_folder, "MERGE_HEAD").write_text(f"{target}\n")
    while git.rebasing() or git.has("MERGE_HEAD"):
        if files := _stage_resolved(committer):
            return files
        if not git.rebasing():
            committer.commit_tracked("-m", _merge_message(committer))
            continue
        # `git rebase --continue` would commit the resolution without running any hook.
        if stopped_at := git.commit_of("REBASE_HEAD"):
            committer.commit_tracked("--reuse-message", stopped_at)
        # The older backend must be told that the commit has been made.
        step = "--skip" if git.has("rebase-apply") and stopped_at else "--continue"
        result = git.attempt(*_REBASE, step, env=committer.env)
        if not result.ok and (result.status < 0 or git.commit_of("REBASE_HEAD") == stopped_at):
            raise git.failure("rebase", result)
        _update_submodules(committer)
    if len(sides) == len(notes) and (
        expected := merge_in_memory(git, _stand_in(committer, *sides), sides[1])
    ):
        # Other differences are the edits that resolved the conflicts.
        lost = _unexpected(git, expected) - differing(git, sides[0], "HEAD")
        if lost := lost and lost - lost_work.renamed(git, expected.tree, "HEAD"):
            committer.doubt(f"its rebase has left out its change of {listed(lost)}")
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


def _rebase(committer: Committer, fork: str | None) -> list[str] | None:
    """Rebase the commits since `fork`, or else all that the target lacks.

    Return the conflicted files, or None if the branch must be merged instead.
    """
    git, target = committer.git, committer.target
    head, since = git.run("rev-parse", "HEAD"), fork or target
    own = git.run("rev-list", "--parents", f"{since}..HEAD").splitlines()
    is_linear = all(len(line.split()) == 2 for line in own)
    if not is_linear or _private_commits(committer, since) != len(own):
        return None
    other = _with_parent(git, f"{target}^{{tree}}", fork) if fork else target
    expected = merge_in_memory(git, other, head)
    if not _rebase_equals_merge(git, other, len(own), expected):
        return None
    result = git.attempt(*_REBASE, "--merge", "--onto", target, since, env=committer.env)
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
    if expected and _unexpected(git, expected):
        git.run("reset", "--quiet", "--keep", "--no-recurse-submodules", head)
        return None
    return []


def _unexpected(git: Git, expected: Merged) -> set[str]:
    """Return the files of HEAD that differ from the merge, apart from those that conflict."""
    return differing(git, expected.tree, "HEAD") - expected.conflicts


def _stopped_on_conflict(git: Git, output: str) -> bool:
    return "CONFLICT" in output or any(each.sides for each in changes.find(git))


def _private_commits(committer: Committer, since: str) -> int:
    """Count the branch's commits that no other branch, no tag and no remote has.

    The branch's own copy on `git.remote` does not count, since agentbus replaces it.
    """
    branch = committer.task.branch
    remote = committer.session.settings.get(GIT_REMOTE)
    own_copy = [f"--exclude={remote}/{branch}"] if remote else []
    others = (f"--exclude={branch}", "--branches", *own_copy, "--remotes", "--tags")
    return int(committer.git.run("rev-list", "--count", "HEAD", "--not", since, *others, "--"))


def _rebase_equals_merge(git: Git, target: str, commits: int, expected: Merged | None) -> bool:
    """Return whether replaying the commits one by one would give the files of a merge.

    It may not. A rebase skips a commit that the target once had, even if the target has reverted
    it. And a commit that undoes an earlier one also undoes the same change on the target.
    """
    picks = ("rev-list", "--reverse", "--right-only", "--cherry-pick", f"{target}...HEAD")
    replayed = git.run(*picks).split()
    if len(replayed) == commits <= 1:
        return True
    if not (expected and expected.exact):
        return not _touched(git, f"{target}..HEAD").keys() & _touched(git, f"HEAD..{target}")
    if expected.conflicts:
        # A conflicted file cannot be compared, so it is safe only if one commit has changed it.
        times = _touched(git, f"{target}..HEAD")
        if len(replayed) != commits or any(times[path] > 1 for path in expected.conflicts):
            return False
    tree, conflicted = f"{target}^{{tree}}", set[str]()
    for commit in replayed:
        step = merge_in_memory(git, _with_parent(git, tree, f"{commit}^"), commit)
        if step is None:
            return False
        tree, conflicted = step.tree, conflicted | step.conflicts
    return conflicted | differing(git, expected.tree, tree) <= expected.conflicts


def _with_parent(git: Git, tree: str, parent: str) -> str:
    """Return a throwaway commit of `tree`. A merge with it applies the changes since `parent`."""
    return git.run("commit-tree", tree, "-p", parent, "-m", "-", env=git.identity)


def _touched(git: Git, commits: str) -> Counter[str]:
    """Count how many of the commits have changed each file."""
    listing = ("--format=", "--name-only", "--no-renames", "--no-show-signature", "-m", "-z")
    return Counter(git.raw_paths("log", *listing, commits, "--"))


def _merge(committer: Committer) -> list[str]:
    """Merge the target into the branch, and return the conflicted files."""
    git, plainly = committer.git, ("-c", f"branch.{committer.task.branch}.mergeOptions=")
    message, expected = _merge_message(committer), merge_in_memory(git, committer.target, "HEAD")
    while True:
        command = ("merge", "--ff", "--no-edit", "-m", message, committer.target)
        result = git.attempt(*plainly, *command, env=committer.env)
        if result.ok:
            break
        stopped = git.has("MERGE_HEAD")
        if stopped and _stopped_on_conflict(git, result.out):
            return resume(committer)
        try:
            if not stopped or message == (message := committer.accepted(git, message)):
                raise git.failure("merge", result)
        finally:
            git.attempt("merge", "--abort")  # Otherwise the next commit would get past the hook.
    # A merge driver such as `ours` gives another result when the two sides change places.
    if expected and expected.exact and (other := _unexpected(git, expected)):
        committer.doubt(f"a merge driver has kept only one side of {listed(other)}")
    return []


def _merge_stand_in(committer: Committer, stand_in: str) -> list[str]:
    """Merge the target through its stand-in. `resume` makes the target itself the second parent."""
    git, plainly = committer.git, ("-c", f"branch.{committer.task.branch}.mergeOptions=")
    options = ("--no-ff", "--no-commit", "--no-verify-signatures", "-m", _merge_message(committer))
    result = git.attempt(*plainly, "merge", *options, stand_in, env=committer.env)
    if not git.has("MERGE_HEAD"):
        raise git.failure("merge", result)
    return resume(committer)


def _merge_message(committer: Committer) -> str:
    return committer.message("update task", "merge other work into its branch")


def _update_submodules(committer: Committer) -> None:
    for path, error in submodules.update(committer.git, committer.others).items():
        committer.session.warn(submodules.not_updated(committer.git, path, error))
