"""After COMPLETED, the target has exactly its own work and the task's, and the check saw that tree.

`RANDOM_HISTORIES=500` runs the first 500 seeds, and `RANDOM_HISTORIES=500-900` runs that range.
"""

import io
import json
import os
import shlex
import subprocess
import tarfile
from collections import Counter

import pytest

from agentbus import ConflictError
from tests.support import git
from tests.tasks.git import histories
from tests.tasks.git.histories import FILE, LIBRARY, LINK, PROGRAM, History, files_of, plan_of

# Together, these seeds have every kind of step. In 332, one file has a clash and a reverted pick.
USUAL_SEEDS = (0, 67, 272, 332, 757, 800, 812)


def seeds():
    first, _, end = os.environ.get("RANDOM_HISTORIES", "").rpartition("-")
    return range(int(first or 0), int(end)) if end else USUAL_SEEDS


def on_disk(folder):
    """Return the kind and the content of each file below the folder, by its path."""
    files = {}
    for path in folder.iterdir():
        if path.name == ".git":
            continue
        if path.is_symlink():
            files[path.name] = (LINK, os.readlink(path))
        elif path.is_dir():
            files |= {f"{path.name}/{name}": file for name, file in on_disk(path).items()}
        else:
            files[path.name] = (PROGRAM if path.stat().st_mode & 0o100 else FILE, path.read_text())
    return files


def in_commit(folder, commit):
    """Return what `on_disk` would for a complete checkout of the commit."""
    data = subprocess.check_output(["git", "archive", commit], cwd=folder)
    files = {}
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        for each in archive:
            if each.issym():
                files[each.name] = (LINK, each.linkname)
            elif each.isfile():
                text = archive.extractfile(each).read().decode()
                files[each.name] = (PROGRAM if each.mode & 0o100 else FILE, text)
            elif each.name == LIBRARY:
                inner = in_commit(folder / LIBRARY, git(folder, "rev-parse", f"{commit}:{LIBRARY}"))
                files |= {f"{LIBRARY}/{name}": file for name, file in inner.items()}
    return files


def hand_in(worker, history, plan):
    """Hand the task in, through a supervisor if work is uncommitted, and resolve any clash."""
    if plan.leftovers:
        return worker.run("task", ["sh", "-ec", histories.RESOLVE])
    try:
        return worker.done("task")
    except ConflictError:
        if "clash" not in plan.actions:
            raise
    history.resolve()
    return worker.done("task")


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize("seed", seeds())
def test_the_target_gets_exactly_the_tasks_work_and_the_check_sees_that_tree(repo, tmp_path, seed):
    plan, check, seen = plan_of(seed), tmp_path / "check.sh", tmp_path / "seen"
    print(plan)
    repo.configure(f"merge.check = {json.dumps(shlex.join(['sh', '-e', str(check)]))}")
    history = History(repo.root, seed, plan)
    first = files_of(history.target.facts)
    others = {
        name: file for name, file in in_commit(repo.root, "main").items() if name not in first
    }
    owner = repo.open()
    task = owner.spawn("task")
    history.start_task(task.worktree)

    history.take(plan.steps + plan.leftovers)
    handed_in = hand_in(repo.open(task.worker), history, plan)
    assert handed_in.state == "IN_REVIEW", handed_in
    history.expect_merge()
    owner.approve("task")
    history.take(plan.before_merge)
    move = history.postpone(plan.during_check) if plan.during_check else ""
    copy, root = shlex.quote(str(seen)), shlex.quote(str(repo.root))
    check.write_text(f"rm -rf {copy}\ncp -RPp . {copy}\ncd {root}\n{move}\n")
    # No plan has a conflict that stays unresolved, so every one must get this far.
    assert owner.merge("task").state == "COMPLETED"

    history.expect_merge()
    expected = others | files_of(history.task.facts)
    assert in_commit(repo.root, "main") == expected, "the target has other files"
    assert on_disk(seen) == expected, "the check saw other files"
    assert not repo.git("status", "--porcelain"), "the main checkout has not followed"
    merged = histories.subjects(repo.root, "main")
    assert history.published.items() <= merged.items(), "a published commit is missing"
    copies = Counter(merged.values())
    assert all(copies[each] == 1 for each in history.published.values()), "a commit was copied"


def test_the_usual_seeds_have_every_kind_of_step():
    plans = [plan_of(seed) for seed in USUAL_SEEDS]
    actions = {*histories.STEPS, *histories.SUBMODULE_STEPS, *histories.LEFTOVERS}
    assert {action for plan in plans for action in plan.actions} == actions
    for action in ("commit", "target_commits"):
        steps = [step for plan in plans for part in plan for step in part if step.action == action]
        assert {step.change for step in steps} == set(histories.CHANGES)
    assert any(plan.before_merge for plan in plans)
    assert any(plan.during_check for plan in plans)
    # Only a branch without merges and published commits can be rebased.
    linear = [p for p in plans if not {"merge_target", "merge_side", "publish"} & set(p.actions)]
    rebased = [plan for plan in linear if "leave_merge" not in plan.actions]
    assert set(histories.LINEAR_STEPS) <= {action for plan in rebased for action in plan.actions}
