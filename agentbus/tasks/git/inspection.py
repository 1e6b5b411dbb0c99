"""Look at a branch that is being handed in for what must not be merged, or not unseen."""

from __future__ import annotations

import re
from collections.abc import Sequence

from agentbus.errors import RefusedError
from agentbus.record import Record
from agentbus.system.git import ABSENT, GITLINK, Difference, Git, listed, readable
from agentbus.tasks.git import baseline, carrying, conflicts, lost_work, submodules
from agentbus.tasks.git.commits import Committer

_HOOK = re.compile(
    r"(^|/)(pre-(merge-)?commit|(prepare-)?commit-msg|\.pre-commit-config\.yaml|\.?lefthook\.ya?ml)$"
)


class Verdict(Record):
    """A verdict says what keeps a branch from being handed in, and what needs a review."""

    conflicts: Sequence[str] = ()
    reasons: Sequence[str] = ()


def inspect(committer: Committer, *, markers_are_conflicts: bool) -> Verdict:
    """Compare the worktree's HEAD with the target, and return the verdict."""
    git, span = committer.git, f"{committer.target}...HEAD"
    changed = git.differences("--no-renames", span)
    require_declared_submodules(git, changed)
    marked = conflicts.with_new_markers(git, span) if changed else []
    if markers_are_conflicts and (files := conflicts.from_merges(marked)):
        return Verdict(conflicts=files)
    reasons = [
        *committer.doubts,
        *_of_work_left_out(committer),
        *_of_submodules(committer, changed),
    ]
    plain = [each for each in changed if each.new_mode != GITLINK]
    if undone := lost_work.undone(git, committer.target, plain):
        reasons.append(f"it undoes the target's change of {listed(undone)}")
    copied = baseline.load(git).copied
    if private := [each.path for each in changed if each.path in copied]:
        reasons.append(f"it commits {listed(private)}, which .worktreeinclude has copied in")
    if hooks := [e.path for e in changed if e.old_mode != ABSENT and _HOOK.search(e.path)]:
        reasons.append(f"it changes the hooks in {listed(hooks)}")
    if marked:
        reasons.append(f"there are conflict markers in {listed([e.path for e in marked])}")
    if any(each.path.endswith("config.toml") for each in changed) and (
        keys := committer.settings.changed_by(git.run("rev-parse", "HEAD"))
    ):
        reasons.append(f"it changes {' and '.join(keys)}")
    if changed and (commit := carrying.unchecked_commit(git, committer.target)):
        reasons.append(f"no hook has seen the commit {commit[:12]}, which a take-over made")
    return Verdict(reasons=reasons)


def committed_conflicts(git: Git, target: str, tip: str = "HEAD") -> list[str]:
    """Return the files in which the branch has committed the markers of a conflict."""
    return conflicts.from_merges(conflicts.with_new_markers(git, f"{target}...{tip}"))


def require_declared_submodules(git: Git, changed: list[Difference]) -> None:
    """Refuse a nested repository that is committed as a link, without its files."""
    if links := submodules.undeclared(git, changed):
        raise RefusedError(
            f"{listed(links)} is committed as a link to a nested repository, without its files",
            "In the task's worktree, `git rm --cached` it, move its .git folder away, and commit "
            "its files. Or make it a submodule. Then run `done` again.",
            code="nested_repository",
            files=[readable(each) for each in links],
        )


def _of_work_left_out(committer: Committer) -> list[str]:
    git, branch = committer.git, committer.task.branch
    elsewhere = {
        "commit": lost_work.left_commits(git, "HEAD"),
        "stash": lost_work.stashes(git, branch),
    }
    reasons = [
        f"the {kind} {commit[:12]} is not on its branch"
        for kind, commits in elsewhere.items()
        for commit in commits
    ]
    if hidden := baseline.hidden_edits(git):
        reasons.append(f"git is told to overlook the edits of {listed(hidden)}")
    return reasons


def _of_submodules(committer: Committer, changed: list[Difference]) -> list[str]:
    git, reasons = committer.git, []
    if hidden := submodules.with_hidden_files(git):
        reasons.append(f"git cannot see the files in {listed(hidden)}, an uninitialised submodule")
    if any(each.new_mode == GITLINK for each in changed):
        submodules.update(git, committer.others)
        if back := submodules.moved_back(git, changed):
            reasons.append(f"it undoes the target's change of the submodule {listed(back)}")
        reasons += [each.text for each in submodules.unpublished(git, changed, committer.main)]
    return reasons
