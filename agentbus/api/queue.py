"""Put tasks in the queue, and change them there."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from agentbus.api.handle import Handle

if TYPE_CHECKING:
    from agentbus.plans.results import AddedPlan, PlanItem
    from agentbus.tasks.task import Task, TaskOptions
    from agentbus.workspace import StrPath


class Queue(Handle):
    """These are the methods of `Bus` that fill the queue."""

    def add(
        self,
        task: str,
        description: str = "",
        *,
        after: Sequence[str] = (),
        into: str | None = None,
        worktree: bool = True,
        review: bool = True,
        **options: Unpack[TaskOptions],
    ) -> Task:
        """Queue a task for `next` or `work`."""
        from agentbus.tasks.queue.add import add, checked_spec

        spec = checked_spec(
            task, description, after=after, into=into, worktree=worktree, review=review, **options
        )
        return add(self.session, [spec])[0]

    def add_many(self, tasks: Iterable[Mapping[str, Any]], **defaults: Any) -> list[Task]:
        """Queue all of the tasks, or none.

        Each is a dict of the arguments of `add`. `defaults` has the arguments that a dict leaves
        out.
        """
        from agentbus.tasks.queue.add import add, checked_specs

        return add(self.session, checked_specs(enumerate(tasks, 1), "task", defaults))

    def add_lines(self, text: str, source: str = "the batch", /, **defaults: Any) -> list[Task]:
        """Queue JSON Lines or a JSON array of task objects, all or none. Errors name `source`."""
        from agentbus.plans.batches import read
        from agentbus.tasks.queue.add import add

        return add(self.session, read(text, source, defaults))

    def add_plan(
        self, text: str, path: StrPath | None = None, *, dry_run: bool = False, **defaults: Any
    ) -> AddedPlan:
        """Queue the new items of a plan, all or none, and return what has become of each item.

        `path` is the file that `text` comes from, and tells one plan from another. `defaults` has
        arguments of `add`.
        """
        from agentbus.plans.adding import add_plan

        file = None if path is None else os.fspath(path)
        return add_plan(self.session, text, file, defaults, dry_run=dry_run)

    def preview(self, task: str, description: str = "", **arguments: Any) -> PlanItem:
        """Return what `add` would do, or raise what it would raise. Nothing is written."""
        from agentbus.plans.results import preview
        from agentbus.tasks.queue.add import checked_spec

        return preview(self.session, [checked_spec(task, description, **arguments)])[0]

    def preview_lines(
        self, text: str, source: str = "the batch", /, **defaults: Any
    ) -> list[PlanItem]:
        """Return what `add_lines` would do, or raise what it would raise. Nothing is written."""
        from agentbus.plans.batches import read
        from agentbus.plans.results import preview

        return preview(self.session, read(text, source, defaults))

    def edit(
        self,
        task: str,
        description: str | None = None,
        *,
        priority: int | None = None,
        after: Sequence[str] | None = None,
    ) -> Task:
        """Change a task that is QUEUED, FAILED or CANCELLED. None leaves a value as it is.

        `after` replaces the task's dependencies, so an empty list removes them.
        """
        from agentbus.tasks.queue.edit import edit

        return edit(self.session, task, description, priority, after)
