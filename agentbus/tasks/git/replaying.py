"""Read the commits of a task, and find the files that each has on top of another commit."""

from __future__ import annotations

import os

from agentbus.record import Record, replace
from agentbus.system.git import WITHOUT_HOOKS, Git
from agentbus.tasks.git import changes, stacking
from agentbus.tasks.git.stacking import Layer

_FORMAT = "--format=%H%n%T%n%P%n%an%n%ae%n%ad%n%B%x00"


class Commit(Record):
    """This is one of a task's own commits."""

    id: str
    tree: str
    parent: str
    """This is empty for a root commit."""
    name: str
    email: str
    date: str
    message: bytes
    replayed: str = ""
    """The commit has this tree on top of the target."""


def own_commits(git: Git, layer: Layer) -> list[Commit]:
    """Return the commits that a layer adds, oldest first, without its merge commits."""
    order = ("--reverse", "--topo-order", "--no-merges", "--encoding=UTF-8", "--date=raw")
    span = (layer.commit, "--not", layer.before, *layer.rewritten, "--")
    found = []
    for entry in git.checked("rev-list", *order, _FORMAT, *span).data.split(b"\0\n")[:-1]:
        _, *fields, message = entry.split(b"\n", 7)
        id, tree, parent, name, email, date = map(os.fsdecode, fields)
        found.append(
            Commit(
                id=id, tree=tree, parent=parent, name=name, email=email, date=date, message=message
            )
        )
    return found


def replay(git: Git, layer: Layer) -> list[Commit] | None:
    """Apply a layer's commits one by one to the commit beneath it, in a checkout of the layer.

    Return None if one conflicts, or if they do not end with the files of the merge. That happens
    when a merge commit of the task holds work, for example.
    """
    commits = own_commits(git, layer)
    before, after = trees(git, layer)
    if not commits:
        return None
    chained = [each.parent for each in commits[1:]] == [each.id for each in commits[:-1]]
    start = git.attempt("rev-parse", "-q", "--verify", f"{commits[0].id}^^{{tree}}").out
    if chained and start == before and commits[-1].tree == after:
        return [replace(each, replayed=each.tree) for each in commits]
    if len(commits) == 1 and commits[0].id == layer.commit and _is_plain(git, layer):
        return [replace(commits[0], replayed=after)]
    replayed = _picked(git, layer, commits)
    return replayed if replayed and replayed[-1].replayed == after else None


def trees(git: Git, layer: Layer) -> list[str]:
    """Return the trees before and after a layer."""
    return git.run("rev-parse", f"{layer.before}^{{tree}}", f"{layer.after}^{{tree}}").split()


def _is_plain(git: Git, layer: Layer) -> bool:
    """Return whether a layer's merge has applied only the changes of the task's last commit."""
    return git.contains(layer.before, f"{layer.commit}^")


def _picked(git: Git, layer: Layer, commits: list[Commit]) -> list[Commit] | None:
    """Cherry-pick the commits without committing, and go back to the layer's merge afterwards."""
    stacking.reset(git, layer.before)
    picked = []
    for each in commits:
        pick = (*WITHOUT_HOOKS, *stacking.NO_RERERE, "cherry-pick", "--no-commit", each.id)
        if (result := git.attempt(*pick, env=git.identity)).status < 0:
            raise git.failure("cherry-pick", result)
        if not result.ok:
            stacking.reset(git, layer.after, changes.find(git))
            return None
        picked.append(replace(each, replayed=git.run("write-tree")))
    stacking.reset(git, layer.after)
    return picked
