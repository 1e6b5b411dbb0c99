"""Print what `add` has done with a plan, or what it would do in a dry run."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from agentbus.cli.output import Output, inline
from agentbus.cli.render import shorten, table
from agentbus.errors import counted, some_of
from agentbus.tasks.states import OPEN, TaskState

if TYPE_CHECKING:
    from agentbus.plans.results import AddedPlan, PlanItem

_TITLE_CHARACTERS = 60
_SIDE_BY_SIDE = {
    "markdown": "mark neighbours with [P], or write (after nothing) or (after TASK).",
    "spec-kit": "put [P] in the headings of neighbouring phases.",
}


def show_plan(output: Output, plan: AddedPlan, path: str, *, dry_run: bool) -> None:
    """Print the result for each item, and then what the user may want to do."""
    show(output, plan.items, dry_run=dry_run)
    items = plan.items
    changed = [each for each in items if each.action == "changed"]
    waiting = (TaskState.QUEUED, TaskState.FAILED, TaskState.CANCELLED)
    if editable := [each for each in changed if each.state in waiting]:
        name = editable[0].task if len(editable) == 1 else "TASK"
        command = f"agentbus edit {name} --plan {shlex.quote(path)}"
        output.note(f"no task was changed. `{command}` applies the plan's version.")
    if len(editable) < len(changed):
        output.note("a task that has started is not added again. Further work needs a new item.")
    if any(each.action in ("skipped", "missing") and each.state in OPEN for each in items):
        output.note(
            "a task stays open though its item is skipped or missing. To drop it, run `agentbus "
            "cancel TASK`, and add the plan again to see which tasks still wait for it."
        )
    waves = [each.wave for each in items if each.wave]
    is_serial = len(waves) > 1 and max(waves) == len(waves)
    if is_serial and plan.format in _SIDE_BY_SIDE and any(x.action == "added" for x in items):
        how = _SIDE_BY_SIDE[plan.format]
        output.note(f"the tasks run one after another. To run some side by side, {how}")


def show(output: Output, items: Sequence[PlanItem], *, dry_run: bool) -> None:
    """Print the items as JSON Lines, or as a table of the new tasks with a line for the others."""
    if output.as_json:
        for each in items:
            output.json(each.to_dict() | {"dry_run": dry_run})
        return
    added = sorted(
        (each for each in items if each.action == "added"),
        key=lambda each: (each.wave, -(each.priority or 0)),
    )
    numbers = {each.task: f"#{number}" for number, each in enumerate(added, 1)}
    rows = [
        (numbers[x.task], x.wave, x.task, x.priority, _after(x, numbers), _title(x)) for x in added
    ]
    lines = [table(("", "WAVE", "TASK", "PRIORITY", "AFTER", "TITLE"), rows)] if rows else []
    lines += map(inline, _other_lines(sorted(items, key=lambda each: each.line or 0)))
    counts = Counter(each.action for each in items if each.action != "added")
    summary = [f"{counted(len(added), 'task')} {'would be queued' if dry_run else 'queued'}"]
    summary += [f"{count:,} {action}" for action, count in counts.items()]
    lines.append(", ".join(summary) + ".")
    if (widest := max(Counter(each.wave for each in added).values(), default=0)) > 1:
        lines[-1] += f" The tasks of one wave can run side by side: up to {widest:,} here."
    output.text("\n".join(lines))


def _other_lines(items: Sequence[PlanItem]) -> Iterator[str]:
    for each in items:
        task = f"{each.task} ({each.state})"
        if each.action == "skipped":
            still = f". Its task {each.task} is still {each.state}" if each.state in OPEN else ""
            yield f'skipped: "{_title(each)}" (line {each.line}) {each.reason}{still}'
        elif each.action == "changed":
            what = ", ".join(each.changes or ())
            yield f'changed: {task} differs from "{_title(each)}" (line {each.line}) in: {what}'
        elif each.action == "missing":
            yield f"missing: {task} is no longer in the plan"
        elif each.action == "unchanged" and each.state != TaskState.QUEUED:
            yield f"unchanged: {task} was added before"


def _after(item: PlanItem, numbers: Mapping[str | None, str]) -> str | None:
    """Return what a task waits for. A task in the table is given by its row, which is shorter."""
    return some_of([numbers.get(name, name) for name in item.after], 4) or None


def _title(item: PlanItem) -> str:
    return shorten(item.title, _TITLE_CHARACTERS)
