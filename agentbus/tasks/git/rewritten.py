"""Recognise the work of completed tasks that a squash or a rebase has given other commit ids.

git does not know that the target has such a task's commits. A branch that builds on them would
conflict with their copies, and bring them in a second time. So it is merged with a stand-in for the
target: a throwaway commit that has the target's files, and those tasks as further parents.
"""

from __future__ import annotations

from collections.abc import Sequence

from agentbus.bus.session import Session
from agentbus.record import Record
from agentbus.system.git import Git
from agentbus.tasks import task_rows
from agentbus.tasks.git import lost_work
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

_STAND_IN = "agentbus: stand-in for the target"


class Beneath(Record):
    """These are the approved commits of the rewritten tasks that a branch builds on."""

    commits: Sequence[str] = ()
    parents: Sequence[str] = ()
    """The branch lacks the target's copies of these commits, so the stand-in needs them."""


def beneath(session: Session, git: Git, task: Task, tip: str, target: str) -> Beneath:
    """Find the rewritten tasks that share a commit with `tip`, a commit of the task's branch."""
    since = "state = ? AND commit_id IS NOT NULL AND updated_at_ms >= ? AND task_id <> ?"
    ended = task_rows.select(session, since, (TaskState.COMPLETED, task.created_at_ms, task.name))
    if not ended:
        return Beneath()
    asked = "".join(f"{each.commit}\n" for each in ended) + f"{tip}\n^{target}\n"
    listing = ("rev-list", "--ignore-missing", "--parents", "--topo-order", "--reverse", "--stdin")
    lines = [line.split() for line in git.run(*listing, stdin=asked.encode()).splitlines()]
    reached = {tip}
    for commit, *parents in reversed(lines):
        if commit in reached:
            reached.update(parents)
    sharing: set[str] = set()
    for commit, *parents in lines:
        if commit in reached or sharing.intersection(parents):
            sharing.add(commit)
    found = {
        each.commit: each
        for each in ended
        if each.commit and each.commit in sharing and is_on(session, git, each, target)
    }
    lacking = [
        commit
        for commit, each in found.items()
        if not any(git.contains(tip, copy) for copy in _copies(session, each))
    ]
    return Beneath(commits=list(found), parents=lacking)


def is_on(session: Session, git: Git, completed: Task, target: str) -> bool:
    """Return whether the commit `target` has a completed task's work, under whichever ids."""
    if any(git.contains(target, copy) for copy in _copies(session, completed)):
        return True
    # The copy may be unknown, or rewritten once more. Then a merge must have nothing left to add.
    merged = lost_work.merge_in_memory(git, target, completed.commit) if completed.commit else None
    return bool(merged and not (merged.conflicts or lost_work.differing(git, merged.tree, target)))


def stand_in(git: Git, target: str, parents: Sequence[str]) -> str:
    """Return a commit with the files of `target` and these further parents, or else `target`."""
    if not parents:
        return target
    options = (word for each in (target, *parents) for word in ("-p", each))
    return git.run("commit-tree", f"{target}^{{tree}}", *options, "-m", _STAND_IN, env=git.identity)


def stood_in_for(git: Git, commit: str) -> str | None:
    """Return the target's commit if `commit` is a stand-in for it, and otherwise None."""
    *_, parents, subject = git.run("rev-list", "-1", "--format=%P%n%s.", commit, "--").split("\n")
    return parents.split()[0] if subject == f"{_STAND_IN}." else None


def _copies(session: Session, completed: Task) -> list[str]:
    """Return the commits that took a task's work to its target, and from there to later targets."""
    chain = [completed]
    while lower := task_rows.select(
        session,
        "branch = ? AND state = ? AND updated_at_ms >= ?",
        (chain[-1].target, TaskState.COMPLETED, chain[-1].created_at_ms),
    ):
        if lower[0].name in (each.name for each in chain):
            break
        chain.append(lower[0])
    return [each.merge_commit for each in chain if each.merge_commit]
