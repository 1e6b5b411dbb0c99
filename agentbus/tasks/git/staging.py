"""Decide which uncommitted changes are work, and stage those."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence

from agentbus.errors import some_of
from agentbus.record import Record
from agentbus.system.git import GITLINK, Git, joined, readable
from agentbus.tasks.git import changes, junk, submodules
from agentbus.tasks.git.changes import Change


class Suspects(Record):
    """The suspects are what an agent has left uncommitted, and a person should look at."""

    left_out: Mapping[str, str] = {}
    """These paths are not committed. Each has what it looks like."""
    nested: Sequence[str] = ()
    """The files of these nested repositories are committed as ordinary files."""

    def together_with(self, other: Suspects, prefix: str = "") -> Suspects:
        """Return these suspects and the other ones, whose paths get the prefix."""
        return Suspects(
            left_out={**self.left_out, **{prefix + k: v for k, v in other.left_out.items()}},
            nested=list(dict.fromkeys([*self.nested, *(prefix + each for each in other.nested)])),
        )

    @property
    def reasons(self) -> list[str]:
        """Return why the task needs a review. There is no reason if there are no suspects."""
        kinds = [f"{readable(path)} looks like {kind}" for path, kind in self.left_out.items()]
        nested = some_of([readable(path) for path in self.nested])
        return [
            *([f"left uncommitted, to be ignored or committed: {some_of(kinds)}"] if kinds else []),
            *([f"{nested} was a nested repository, whose files are committed"] if nested else []),
        ]


def uncommitted(git: Git, besides: Collection[str] = ()) -> list[Change]:
    """Return the uncommitted work in a checkout and its submodules, except the paths `besides`."""
    found = []
    for each in changes.find(git):
        if each.dirty and not each.moved and each.staged == ".":
            prefix = f"{each.path}/"
            inner = [path.removeprefix(prefix) for path in besides if path.startswith(prefix)]
            quiet = submodules.ignores_untracked(git, each.path)
            if all(quiet and one.untracked for one in uncommitted(git.below(each.path), inner)):
                continue
        if not junk.covers(besides, each.path):
            found.append(each)
    return found


def stage_work(
    git: Git,
    found: list[Change],
    *,
    known: Sequence[str] = (),
    links: Sequence[str] = (),
    with_junk: bool = False,
    env: Mapping[str, str] | None = None,
) -> Suspects:
    """Stage the changes, with the files of a nested repository in place of a link to it.

    `links` names nested repositories that are committed as links already. A file that one of the
    `known` commits has is never junk.
    """
    nested: list[str] = []
    while True:
        suspect = junk.find(git, found, known)
        names = submodules.declared(git)
        new = (e.path for e in found if e.path[-1] == "/" or (e.mode == GITLINK and not e.sides))
        closed = [
            f"{path}/"
            for path in dict.fromkeys(each.rstrip("/") for each in (*new, *links))
            if path not in names and f"{path}/" not in nested
            if not junk.covers(suspect, f"{path}/") and os.path.isdir(f"{git.path}/{path}/.git")
        ]
        if not closed:
            break
        changes.open_up(git, closed, env)
        nested += closed
        found = changes.find(git, env)
    # What is still one entry is another worktree, or a repository with no file to commit.
    whole = [each.path for each in found if each.path[-1] == "/" and each.path[:-1] not in names]
    suspect |= {path: junk.NESTED for path in whole if not junk.covers(suspect, path)}
    left_out = {path: suspect[path] for path in suspect if not with_junk or path in whole}
    skipped = [each for each in found if each.new and junk.covers(left_out, each.path)]
    unwanted = {each.path for each in skipped}.union(whole)
    changes.stage(git, [each for each in found if each.path not in unwanted], env)
    if staged := joined(each.path for each in skipped if not each.untracked):
        git.run("update-index", "--force-remove", "-z", "--stdin", env=env, stdin=staged)
    return Suspects(left_out=left_out, nested=nested)
