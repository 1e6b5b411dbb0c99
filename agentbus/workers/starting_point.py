"""Note the state of a worktree before a command runs, to tell later what the command has done."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from agentbus.record import Record
from agentbus.system.files import write_atomically
from agentbus.tasks.git import carrying, conflicts
from agentbus.tasks.git.commits import Committer


class StartingPoint(Record):
    """A starting point describes the worktree as the command finds it."""

    conflicts: Mapping[str, int | None] = {}
    """Each conflicted file has the time of its last write, or None if it does not exist."""
    tree: str | None = None
    """This git tree has the files, committed or not. It is recorded only for a client."""
    untouched_tree: str | None = None
    """This git tree has the files before any client ran, with those that `spawn.setup` made."""


def starting_point(
    committer: Committer, conflicted: list[str], *, for_client: bool
) -> StartingPoint:
    """Return the state of the task's worktree, with which its state after the run is compared."""
    session, git, task = committer.session, committer.git, committer.task
    written = conflicts.write_times(git, conflicted)
    if not for_client:
        return StartingPoint(conflicts=written)
    tree = carrying.tree_with_edits(git, with_junk=False)[0]
    kept = Path(session.workspace.attempts_of(task.name), "untouched-tree")
    if not kept.exists() and git.contains(committer.target, "HEAD"):
        write_atomically(str(kept), [tree.encode()], scratch=session.workspace.run, sync=False)
    untouched = kept.read_text() if kept.exists() else None
    return StartingPoint(conflicts=written, tree=tree, untouched_tree=untouched)
