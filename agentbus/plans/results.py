"""Define what `add` reports about a plan, and work out the same for a dry run of a batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from agentbus.bus.session import Session
from agentbus.plans import order
from agentbus.record import PublicRecord, as_dict, replace
from agentbus.tasks.queue import add
from agentbus.tasks.queue.add import TaskSpec
from agentbus.tasks.states import OPEN, TaskState
from agentbus.tasks.task import Task


class PlanItem(PublicRecord):
    """This says what `add` has done with one item of a plan, or what it would do in a dry run."""

    action: str
    """This is `added`, `unchanged`, `changed`, `skipped`, or `missing` if it has left the plan."""
    title: str
    task: str | None = None
    state: TaskState | None = None
    description: str | None = None
    priority: int | None = None
    after: Sequence[str] = ()
    wave: int | None = None
    """The open tasks of one wave can run side by side. The first wave is 1."""
    line: int | None = None
    reason: str | None = None
    """This says why the item was skipped."""
    changes: Mapping[str, Any] | None = None
    """These are the plan's values where the task has others, as the arguments of `Bus.edit`."""

    def to_dict(self) -> dict[str, Any]:
        return as_dict(self)


class AddedPlan(PublicRecord):
    """This is the result of adding a plan."""

    format: str
    """This is `markdown`, `spec-kit`, `beads`, `task-master` or `github`."""
    items: list[PlanItem]


def of_spec(spec: TaskSpec) -> PlanItem:
    """Return the result for a new task."""
    return PlanItem(
        action="added",
        title=spec.description.strip().partition("\n")[0],
        task=spec.task,
        state=TaskState.QUEUED,
        description=spec.description,
        priority=spec.options.get("priority", 0),
        after=spec.after,
    )


def of_task(task: Task, after: Sequence[str]) -> PlanItem:
    """Return the result for a task that was added before."""
    return PlanItem(
        action="unchanged",
        title=task.description.strip().partition("\n")[0],
        task=task.name,
        state=task.state,
        description=task.description,
        priority=task.priority,
        after=after,
    )


def with_waves(items: Sequence[PlanItem], specs: Sequence[TaskSpec]) -> list[PlanItem]:
    """Give each open task its wave. Among `specs`, tasks that share a key wait for each other."""
    after = {each.task: list(each.after) for each in items if each.task and each.state in OPEN}
    last_of_key: dict[str, str] = {}
    for spec in specs:
        if (key := spec.options.get("key")) and spec.task in after:
            after[spec.task] += [last_of_key[key]] if key in last_of_key else []
            last_of_key[key] = spec.task
    waves = order.waves(after)
    return [replace(each, wave=waves.get(each.task or "")) for each in items]


def preview(session: Session, specs: Sequence[TaskSpec]) -> list[PlanItem]:
    """Return what `add` would do with these tasks, and write nothing."""
    known = add.check(session, specs)
    items = [of_task(known[x.task], x.after) if x.task in known else of_spec(x) for x in specs]
    return with_waves(items, specs)
