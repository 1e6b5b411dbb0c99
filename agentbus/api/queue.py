"""Put tasks in the queue, and change them there."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from agentbus.api.handle import Handle

if TYPE_CHECKING:
    from agentbus.tasks.task import Task, TaskOptions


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
        """Queue JSON Lines of task objects, all or none. An error names `source` and the line."""
        from agentbus.system.jsonio import parse_lines
        from agentbus.tasks.queue.add import add, checked_specs

        lines = list(parse_lines(text, source))
        return add(self.session, checked_specs(lines, f"{source}, line", defaults))
