"""Judge a night from git, the hub and the machine. Each function yields its violations."""

import json
from contextlib import suppress

from tests.chaos import batches, merge_checks
from tests.chaos.checks import writes_not_there_once
from tests.night import faults, history, leftovers, plan
from tests.night.project import MAIN
from tests.support import eventually

_TASKS_THAT_PROVE_BATCHES = 30


def each_task_is_on_main_once(night):
    landings = history.landings(night.project.origin)
    for item in night.project.items:
        if len(landings[item.name]) != 1:
            yield f"{item.name} came onto main {len(landings[item.name])} times"


def main_has_the_finished_work(night):
    """Each file is as its reviewer and the check wanted it, and no conflict has lost a line."""
    wanted, found = {}, history.files_on_main(night.project.origin)
    for item in night.project.items:
        wanted[f"work/{item.name}"] = plan.finished_work(item)
        if item.shared:
            wanted.setdefault(item.shared, []).append(item.name)
    for path in sorted({*wanted, *found}):
        if sorted(wanted.get(path, ())) != sorted(found.get(path, ())):
            yield f"{path} has {found.get(path)}, and not {wanted.get(path)}"


def each_task_came_after_its_dependencies(night):
    landings = history.landings(night.project.origin)
    for item in night.project.items:
        for landing in landings[item.name][:1]:
            for name in item.after:
                if not any(each.position < landing.position for each in landings[name]):
                    yield f"{item.name} came onto main before {name}"


def main_moved_only_to_checked_trees(night):
    return merge_checks.unchecked_moves(night.project.origin, MAIN, night.project.by_hand)


def the_hub_has_each_write_once(night):
    noted, sites = night.project.noted(), [host.site for host in night.project.hosts]
    return writes_not_there_once(night.hub, [*noted["receipt"], *noted["answer"]], sites)


def no_process_is_left(night):
    folder = night.project.folder
    with suppress(AssertionError):  # A watchdog may still be on its way out.
        eventually(lambda: not leftovers.processes(folder), night.size.lease / 2)
    return (f"{each.pid}: {each.info['cmdline']}" for each in leftovers.processes(folder))


def no_worktree_is_left(night):
    return leftovers.in_git(night.project)


def the_report_agrees_with_git(night):
    origin = night.project.origin
    wanted = {
        name: (landings[-1].commit, *history.size_of(origin, landings[-1]), False)
        for name, landings in history.landings(origin).items()
    }
    keys = ("merge_commit", "files", "insertions", "deletions", "left_target")
    for host in night.project.hosts:
        report = json.loads(night.run(host, "report", "--json"))
        found = {each["task"]: tuple(each[key] for key in keys) for each in report["merged"]}
        for name in sorted({*wanted, *found}):
            if wanted.get(name) != found.get(name):
                yield f"{host.name} reports {name} as {found.get(name)}; git has {wanted.get(name)}"
        yield from (f"{host.name} reports a need: {each}" for each in report["needs"])
        if report["open"]:
            yield f"{host.name} reports open tasks: {report['open']}"


def each_process_ended_well(night):
    yield from night.mishaps
    for path in sorted((night.project.folder / "output").glob("*.err")):
        if "Traceback" in (text := path.read_text(errors="replace")):
            yield f"{path.stem} printed: {text[text.index('Traceback') :][:2000]}"


def each_kind_of_fault_happened(night):
    for kind in faults.required(bool(night.server)):
        if not night.faults[kind]:
            yield f"there was no {kind}"
    is_large = night.size.tasks >= _TASKS_THAT_PROVE_BATCHES
    if is_large and not batches.signs_of_work(night.project.origin, MAIN)["batched"]:
        yield "there was no batch of several tasks"


ALL = (
    each_task_is_on_main_once,
    main_has_the_finished_work,
    each_task_came_after_its_dependencies,
    main_moved_only_to_checked_trees,
    the_hub_has_each_write_once,
    no_process_is_left,
    no_worktree_is_left,
    the_report_agrees_with_git,
    each_process_ended_well,
    each_kind_of_fault_happened,
)
