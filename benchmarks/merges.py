"""Measure the merge queue: fifty workers at once, two bad tasks, and one merge of many files."""

from __future__ import annotations

import json
import os
import shlex
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from operator import add
from pathlib import Path
from statistics import median
from typing import NamedTuple

from agentbus import Bus
from benchmarks.report import Figure, seconds_for
from benchmarks.repositories import repository, run
from benchmarks.startup import AGENTBUS

TASKS = 50
CHECK_SECONDS = 3
FILES = 20_000
ROUNDS = 7
_WORK = 'echo "$AGENTBUS_ATTEMPT" > "$AGENTBUS_TASK.txt"'
_QUICK_CHECK = "test -e README"


class _Drained(NamedTuple):
    seconds: float
    checks: int
    merged: int
    """This many good tasks are COMPLETED after one attempt, and have their file on the target."""


def measure(folder: Path) -> list[Figure]:
    return [*_good_tasks(folder), *_two_bad_tasks(folder), *_one_merge(folder)]


def _good_tasks(folder: Path) -> list[Figure]:
    names = [f"good-{n}" for n in range(TASKS)]
    batched, single = _drain(folder / "batched", names), _drain(folder / "single", names, batch=1)
    assert batched.merged == single.merged == TASKS, (batched, single)
    work = f"{TASKS} tasks, {TASKS} workers, a {CHECK_SECONDS} s check"
    checks, share = batched.checks, batched.seconds / single.seconds
    ours, theirs = f"{batched.seconds:.0f} s", f"batch of 1: {single.seconds:.0f} s"
    return [
        Figure(
            f"{work}: checks", str(checks), f"batch of 1: {single.checks}", checks, "", at_most=10
        ),
        Figure(f"{work}: time", ours, theirs, share, at_most=0.25),
    ]


def _two_bad_tasks(folder: Path) -> list[Figure]:
    """Put the bad tasks far apart in the queue, so that they seldom share a bisection."""
    bad = (TASKS // 4, TASKS * 3 // 4)
    names = [f"{'bad' if n in bad else 'good'}-{n}" for n in range(TASKS)]
    seconds, checks, merged = _drain(folder / "bad", names)
    work = "The same with two bad tasks"
    return [
        Figure(f"{work}: checks", f"{checks} in {seconds:.0f} s", "", checks, "", at_most=25),
        Figure(f"{work}: others merged", str(merged), "", merged, "", at_least=TASKS - len(bad)),
    ]


def _drain(folder: Path, names: Sequence[str], batch: int | None = None) -> _Drained:
    """Run one `work --drain` with a worker for each task. The check fails on a file named bad-*."""
    runs = folder / "runs"
    note = f'echo "$AGENTBUS_TASKS" >> {shlex.quote(str(runs))}'
    root = repository(folder, f"{note}; sleep {CHECK_SECONDS}; ! ls bad-*")
    if batch:
        config = root / ".worker-state" / "config.toml"
        kept = [line for line in config.read_text().splitlines() if "merge.batch" not in line]
        config.write_text("\n".join([*kept, f"merge.batch = {batch}\n"]))
        run(root, "git", "commit", "-qam", "Set the size of a batch")
    lines = "".join(json.dumps({"task": name}) + "\n" for name in names)
    run(root, AGENTBUS, "add", "--no-review", "--batch", "-", stdin=lines)
    work = (AGENTBUS, "work", "--drain", "--concurrency", str(len(names)), "--", "sh", "-c", _WORK)
    seconds = seconds_for(lambda: run(root, *work))
    with Bus.open(root / ".worker-state") as bus:
        tasks = [row.task for row in bus.status()]
    bad = {task.state for task in tasks if task.name.startswith("bad")}
    assert bad <= {"FAILED"} and not list(root.glob("bad-*")), bad
    merged = sum(
        (task.state, task.attempts) == ("COMPLETED", 1) and (root / f"{task.name}.txt").exists()
        for task in tasks
    )
    return _Drained(seconds, len(runs.read_text().splitlines()), merged)


def _one_merge(folder: Path) -> list[Figure]:
    """Time `agentbus merge` and plain git in turns, each on a new task that adds one file.

    `agentbus merge` also removes the task's worktree and branch, and leaves the deleting of the
    files to a background process. The target's reference does none of that. A second figure, which
    has no target, waits for that process, and adds the git commands for the removal.
    """
    root = repository(folder / "large", _QUICK_CHECK, FILES)
    times: dict[Callable[[Path, str], None], list[float]] = defaultdict(list)
    sides = [[_merge_with_agentbus, _wait_for_deletion], [_merge_with_git, _remove_task_with_git]]
    for turn in range(ROUNDS):
        sides.reverse()
        for number, steps in enumerate(sides):
            name = f"t{turn}-{number}"
            _approve_new_task(root, name)
            for step in steps:
                times[step].append(seconds_for(partial(step, root, name)))
            assert (root / f"{name}.txt").exists() and not _worktree(root, name).exists()
    ours, plain = median(times[_merge_with_agentbus]), median(times[_merge_with_git])
    whole = median(map(add, times[_merge_with_git], times[_remove_task_with_git]))
    to_the_end = median(map(add, times[_merge_with_agentbus], times[_wait_for_deletion]))
    work = f"One merge in a repository of {FILES:,} files"
    same = "The same, until the task's worktree is deleted on both sides"
    return [
        Figure(work, f"{ours:.2f} s", f"plain git {plain:.2f} s", ours / plain, at_most=2),
        Figure(same, f"{to_the_end:.2f} s", f"plain git {whole:.2f} s", to_the_end / whole),
    ]


def _worktree(root: Path, name: str) -> Path:
    return root / ".worker-state" / "worktrees" / name


def _approve_new_task(root: Path, name: str) -> None:
    run(root, AGENTBUS, "spawn", name)
    worktree = _worktree(root, name)
    (worktree / f"{name}.txt").write_text(name)
    run(worktree, "git", "add", f"{name}.txt")
    run(worktree, "git", "commit", "-qm", "Add a file")
    run(worktree, AGENTBUS, "done")
    run(root, AGENTBUS, "approve", name)
    os.sync()  # Neither side should pay for writing out the files of the preparation.


def _merge_with_agentbus(root: Path, name: str) -> None:
    run(root, AGENTBUS, "merge", name)


def _wait_for_deletion(root: Path, name: str) -> None:
    while any(root.glob(".worker-state/run/trash/*")):
        time.sleep(0.01)


def _merge_with_git(root: Path, name: str) -> None:
    """Build and check the merge in a new checkout, move the target, and remove that checkout."""
    checkout = root.parent / "checkout"
    run(root, "git", "worktree", "add", "-q", "--detach", str(checkout), "main")
    run(checkout, "git", "merge", "-q", "--no-ff", "--no-edit", f"feat/{name}")
    run(checkout, "sh", "-c", _QUICK_CHECK)
    run(root, "git", "merge", "-q", "--ff-only", run(checkout, "git", "rev-parse", "HEAD"))
    run(root, "git", "worktree", "remove", "--force", str(checkout))


def _remove_task_with_git(root: Path, name: str) -> None:
    run(root, "git", "worktree", "remove", str(_worktree(root, name)))
    run(root, "git", "branch", "-q", "-d", f"feat/{name}")
