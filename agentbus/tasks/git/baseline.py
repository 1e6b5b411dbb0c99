"""Remember what preparing a worktree has put there, to tell it from an agent's work later."""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path

from agentbus.record import Record
from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.tasks.git import changes

_FILE = "agentbus-baseline.json"


class Baseline(Record):
    """A baseline describes a worktree as it was before any agent worked there."""

    copied: Collection[str] = ()
    """`.worktreeinclude` has brought in these files."""
    hidden: Mapping[str, str] = {}
    """`spawn.setup` has edited these files, and hidden that from git. Each has its blob's id."""


def save(git: Git, copied: Collection[str], *, was_set_up: bool) -> None:
    """Store the worktree's baseline. An interrupted preparation may have copied files too."""
    hidden = _hidden(git) if was_set_up else {}
    if copied or hidden:
        text = json.dumps({"copied": sorted({*copied, *load(git).copied}), "hidden": hidden})
        path = os.path.join(git.own_folder, _FILE)
        write_atomically(path, [text.encode()], scratch=git.own_folder, sync=False)


def load(git: Git) -> Baseline:
    """Return the worktree's baseline, which is empty if none is stored."""
    try:
        stored = json.loads(Path(git.own_folder, _FILE).read_text())
    except (OSError, ValueError):
        return Baseline()
    return Baseline(copied=set(stored["copied"]), hidden=stored["hidden"])


def hidden_edits(git: Git) -> list[str]:
    """Return the files that were edited since, and that git is told not to look at."""
    before = load(git).hidden
    return [path for path, blob in _hidden(git).items() if before.get(path) != blob]


def _hidden(git: Git) -> dict[str, str]:
    """Return the blob of each edited file that is marked as assume-unchanged or skip-worktree."""
    found = {}
    for entry in git.raw_paths("ls-files", "-v", "--stage", "-z"):
        if entry[0] == "S" or entry[0].islower():
            details, _, name = entry.partition("\t")
            _, mode, indexed, _ = details.split()
            path = os.path.join(git.path, name)
            edited = mode.startswith("100") and os.path.isfile(path)
            if edited and changes.blob_id(path, indexed) != indexed:
                found[name] = git.run("hash-object", "--", name)
                if found[name] == indexed:
                    del found[name]
    return found
