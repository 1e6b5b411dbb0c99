"""Read from git alone how each task came onto main."""

import re
from collections import defaultdict
from typing import NamedTuple

from tests.chaos import batches
from tests.night.project import MAIN

_TRAILER = re.compile(r"(?m)^Agentbus-Task: (\S+)$")


class Landing(NamedTuple):
    """A landing is a run of main's commits that belong to one task. Only a rebase makes several."""

    position: int
    before: str
    commit: str


def landings(origin):
    """Return each task's landings, oldest first.

    A commit belongs to the task that its trailer names, or else to the task whose work it changes.
    """
    tips = [tip.commit for tip in batches.tips(origin, MAIN)]
    listing = ("log", "--first-parent", "-m", "--reverse", "--patch", "--no-renames", "-U0")
    log = origin.git(*listing, "--format=%x00%H%n%B%x01", f"{tips[0]}..{MAIN}")
    found, before, unfinished = defaultdict(list), tips[0], set()
    for position, entry in enumerate(log.split("\0")[1:]):
        message, _, patch = entry.partition("\x01")
        commit, named = message.split()[0], set(_TRAILER.findall(message))
        names = named | set(
            re.findall(r"(?m)^(?:diff --git a/(?:work/|bad-)|\+)(night-\w+)", patch)
        )
        for name in names:
            if name in unfinished and not named:
                found[name][-1] = found[name][-1]._replace(commit=commit)
            else:
                found[name].append(Landing(position, before, commit))
        before, unfinished = commit, set() if named or commit in tips else names
    return found


def size_of(origin, landing):
    """Return the files, insertions and deletions of a landing."""
    lines = origin.git("diff", "--numstat", landing.before, landing.commit).splitlines()
    counts = [line.split("\t") for line in lines]
    return len(counts), sum(int(e[0]) for e in counts), sum(int(e[1]) for e in counts)


def files_on_main(origin):
    """Return the lines of each file that the agents write."""
    paths = ("work", "shared", "bad-night-*")
    found = defaultdict(list)
    for line in origin.git("grep", "--no-color", "-e", "", MAIN, "--", *paths).splitlines():
        _, path, text = line.split(":", 2)
        found[path].append(text)
    return dict(found)
