"""Carry out `add --plan`, which queues the new items of a plan: all of them, or none."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from agentbus.bus.session import Session
from agentbus.errors import InputError
from agentbus.plans import memory, order, reading, results
from agentbus.plans.items import Item, LineError, Plan, gist, paragraphs
from agentbus.plans.names import Names
from agentbus.plans.results import AddedPlan, PlanItem
from agentbus.record import replace
from agentbus.system.git import Git
from agentbus.tasks import task_rows
from agentbus.tasks.queue import add, dependencies
from agentbus.tasks.queue.add import TaskSpec
from agentbus.tasks.queue.edit import EDITABLE
from agentbus.tasks.states import OPEN, TaskState
from agentbus.tasks.task import Task
from agentbus.workspace import checkout_of

# What follows this in a description does not come from the plan's text, and is never compared.
_FOOTER = "\n\nThis task is one part of a plan"
_LOCK_SECONDS = 120
_MOST_WARNINGS = 10


def add_plan(
    session: Session, text: str, path: str | None, defaults: Mapping[str, Any], *, dry_run: bool
) -> AddedPlan:
    """Queue the items that have no task yet, and return what has become of each item."""
    given = {name: value for name, value in defaults.items() if value is not None}
    common, source = add.checked_spec("plan", **given), path or "the plan"
    try:
        plan = reading.read(text, source, path, session.store.now())
        # Without the lock, two commands could each add the same item, under different names.
        lock = session.store.lock
        with nullcontext() if dry_run else lock("plans", _LOCK_SECONDS, "another `add --plan`"):
            items = _Adding(session, plan, memory.place(session, path), common).run(dry_run)
    except LineError as error:
        raise InputError(
            f"{source}, {error.message}",
            f"{error.hint} Nothing was added.",
            code=error.code,
            **error.details,
        ) from None
    if plan.format == "spec-kit" and path and _is_uncommitted(path):
        session.warn(f"{path} is not committed, so workers will not find the specification.")
    for warning in plan.warnings[:_MOST_WARNINGS]:
        session.warn(f"{source}, {warning}" if warning.startswith("line") else warning)
    if (more := len(plan.warnings) - _MOST_WARNINGS) > 0:
        session.warn(f"{more:,} more warnings are left out.")
    return AddedPlan(format=plan.format, items=items)


def _is_uncommitted(path: str) -> bool:
    """Return whether a file is in a checkout, but not in its last commit."""
    folder, name = os.path.split(os.path.abspath(path))
    if not (os.path.isfile(path) and checkout_of(folder)):
        return False
    return not Git(folder).attempt("cat-file", "-e", f"HEAD:./{name}").ok


class _Adding:
    """This class compares one plan with the tasks on the bus. `common` has the defaults."""

    def __init__(self, session: Session, plan: Plan, path: str | None, common: TaskSpec) -> None:
        self._session, self._plan, self._path, self._common = session, plan, path, common
        self._origin = f"{_FOOTER}{f', {path}' if path else ''}. Do only this part."
        self._recalled = recalled = memory.recall(session, plan, path)
        self._tasks = {key: recalled.tasks[name] for key, name in recalled.matches.items()}
        namer = Names(plan, path, task_rows.names(session))
        self._tasks |= self._forgotten(namer)
        self._order = order.resolve(plan.items, self._tasks)
        self._names = {key: task.name for key, task in self._tasks.items()}
        self._new = {
            item.key: item
            for item in plan.items
            if item.key in self._order.after and item.key not in self._tasks
        }
        self._names |= {key: namer.take(item) for key, item in self._new.items()}
        self._own = recalled.tasks | {task.name: task for task in self._tasks.values()}
        self._after = dependencies.of_each(session.store, list(self._own))
        self._wide = {name: set(x) for name, x in self._after.items() if len(x) > order.WIDEST}

    def run(self, dry_run: bool) -> list[PlanItem]:
        """Add the new tasks unless this is a dry run, and return the result for each item."""
        session, plan = self._session, self._plan
        # Tasks that share a key run in the order of their creation, so dependencies come first.
        keys = self._order.after if self._common.options.get("key") else self._new
        specs = {key: self._spec(self._new[key]) for key in keys if key in self._new}
        if dry_run:
            add.check(session, list(specs.values()))
        else:
            notices = memory.notices(session, self._recalled, plan, self._path, self._names)
            add.add(session, list(specs.values()), notices)
        shown = [item for item in plan.items if not item.hidden]
        items = [self._result(item, specs.get(item.key)) for item in shown]
        present = {each.task for each in items}
        items += [
            replace(results.of_task(task, self._after[name]), action="missing")
            for name, task in self._own.items()
            if name not in present and task.state in OPEN
        ]
        return results.with_waves(items, list(specs.values()))

    def _forgotten(self, namer: Names) -> dict[str, Task]:
        """Recognise tasks by name and text, if the plan's messages are in an archive elsewhere."""
        unmatched = (x for x in self._plan.items if not (x.hidden or x.key in self._tasks))
        choices = {namer.first_choice(item): item for item in reversed(list(unmatched))}
        found = task_rows.find_many(self._session, list(choices.keys() - self._recalled.claimed))
        return {
            choices[name].key: task
            for name, task in found.items()
            if task.description.startswith(f"{choices[name].title}\n")
            and (_FOOTER if choices[name].id else self._origin) in task.description
        }

    def _spec(self, item: Item) -> TaskSpec:
        common, earlier = self._common, self._order.after[item.key]
        after = [self._names[key] for key in earlier]
        if not any(key in self._new for key in earlier):  # The others wait through these.
            after += common.after
        options = common.options.copy()
        if item.priority is not None:
            options["priority"] = item.priority
        description = paragraphs(item.text + self._origin, common.description)
        try:
            spec = add.checked_spec(self._names[item.key], description, after=after)
        except InputError as error:
            raise LineError(item.line, error.message, error.hint) from None
        return replace(
            common, task=spec.task, description=description, after=spec.after, options=options
        )

    def _result(self, item: Item, spec: TaskSpec | None) -> PlanItem:
        task, reason = self._tasks.get(item.key), item.skip
        if not reason and (holder := self._order.held.get(item.key)):
            reason = f"waits for {holder.id or repr(holder.title[:60])}, which {holder.skip}"
        if spec:
            result = results.of_spec(spec)
        elif task is None:
            result = PlanItem(action="skipped", title=item.title, reason=reason)
        else:
            result = results.of_task(task, self._after[task.name])
            if item.skip or (reason and task.state == TaskState.QUEUED):
                result = replace(result, action="skipped", reason=reason)
            elif changes := self._changes(item, task):
                result = replace(result, action="changed", changes=changes)
        return replace(result, title=item.title, line=item.line)

    def _changes(self, item: Item, task: Task) -> dict[str, Any]:
        """Return the plan's values where the task has others. The order is over once it starts."""
        changes: dict[str, Any] = {}
        text, footer, rest = task.description.rpartition(_FOOTER)
        text, started = text if footer else rest, task.state not in EDITABLE
        if gist(item.text) != gist(text) if started else item.text != text:
            changes["description"] = item.text + (footer + rest if footer else self._origin)
        if started:
            return changes
        if item.priority not in (None, task.priority):
            changes["priority"] = item.priority
        wanted = [self._names[key] for key in self._order.after[item.key]]
        # The plan has no say in a dependency on a task from elsewhere, or on a completed one.
        kept = [name for name in self._after[task.name] if self._is_beyond_plan(name)]
        extra = set(self._after[task.name]) - {*wanted, *kept}
        # Which task stands in for a large group varies with the plan, and makes no difference.
        narrowed = item.key in self._order.narrowed or any(
            name in self._wide and self._wide[name].issuperset(wanted) for name in extra if wanted
        )
        if (extra or set(wanted) - set(self._after[task.name])) and not narrowed:
            changes["after"] = kept + wanted
        return changes

    def _is_beyond_plan(self, name: str) -> bool:
        task = self._own.get(name)
        return task is None or task.state == TaskState.COMPLETED
