"""Check the promises of the merge queue after a run. Each function yields its violations."""

import re
import subprocess
from collections import Counter
from itertools import pairwise

from tests.chaos import batches
from tests.chaos.batches import BROKEN, TARGET

_TASK_NAME = re.compile(r"\b(?:good|bad)-[0-9a-f]{10}\b")


def the_target_moved_only_to_checked_trees(site, bus, told, hub):
    return unchecked_moves(site, TARGET)


def unchecked_moves(site, target, by_hand=()):
    """Judge each move of `target`. Those `by_hand`, as pairs of commits, need no check."""
    passed = {each.tree for each in batches.checks(site) if each.passed}
    history = set(site.git("rev-list", target).split())
    for before, after in pairwise(batches.tips(site, target)):
        if after.tree not in passed and (before.commit, after.commit) not in by_hand:
            yield f"the target moved to {after.commit}, on whose tree the check never passed"
        if before.commit not in history:
            yield f"the target has lost {before.commit}"


def no_task_merged_twice(site, bus, told, hub):
    """A task is on the target once if it is COMPLETED, and otherwise not at all."""
    moves = _moves_by_task(site)
    subjects = site.git("log", "--merges", "--format=%s", TARGET)
    merge_commits = Counter(_TASK_NAME.findall(subjects))
    changes = bus.log(type="state_change", limit=0)
    completed = Counter(m.correlation_id for m in changes if m.payload["to"] == "COMPLETED")
    for name in {*moves, *completed, *(name for (name,) in told["merged"])}:
        merges = max(moves[name], merge_commits[name])
        if (merges, completed[name]) != (1, 1):
            yield f"{name} was merged {merges} times, and completed {completed[name]} times"


def _moves_by_task(site):
    """Count the moves of the target whose commits name each task, or change its file."""
    first, *later = (tip.commit for tip in batches.tips(site))
    listing = ("log", "--first-parent", "-m", "--name-only", "--reverse", "--format=%x00%H %s")
    moves, names = Counter(), set()
    for commit in site.git(*listing, f"{first}..{TARGET}").split("\0")[1:]:
        names.update(_TASK_NAME.findall(commit))
        if commit.split()[0] in later:
            moves.update(names)
            names.clear()
    return moves


def the_target_has_the_approved_work(site, bus, told, hub):
    completed = [row.task for row in bus.status() if row.task.state == "COMPLETED"]
    approved = _objects(site, [f"{task.commit}:{task.name}" for task in completed])
    merged = _objects(site, [f"{TARGET}:{task.name}" for task in completed])
    for task, wanted, found in zip(completed, approved, merged, strict=True):
        if wanted != found:
            yield f"{task.name} is COMPLETED with {wanted}, and the target has {found}"


def _objects(site, names):
    asked = "".join(f"{name}\n" for name in names)
    command = ["git", "cat-file", "--batch-check"]
    return subprocess.check_output(command, cwd=site.root, input=asked, text=True).splitlines()


def no_good_task_was_blamed(site, bus, told, hub):
    """No two tasks share a file and the target is never red, so only a broken file is at fault."""
    for each in bus.log(type="review_result", limit=0):
        name, verdict = each.correlation_id, each.payload
        if not verdict["approved"] and BROKEN not in site.git(
            "show", f"{verdict['commit']}:{name}"
        ):
            yield f"{name} was sent back with good work: {verdict['text']}"
    for type in ("task_blocked", "target_red"):
        for each in bus.log(type=type, limit=0):
            yield f"{each.correlation_id} was held up: {each.payload['text']}"


def the_next_process_emptied_the_queue(site, bus, told, hub):
    errors = dict(told["left to merge"])
    for name in (row.task.name for row in bus.status("approved")):
        yield f"{name} is still APPROVED after `merge_all`: {errors.get(name)}"


ALL = (
    the_target_moved_only_to_checked_trees,
    no_task_merged_twice,
    the_target_has_the_approved_work,
    no_good_task_was_blamed,
    the_next_process_emptied_the_queue,
)
