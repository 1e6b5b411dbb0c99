"""Check, store and read which tasks come after which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from agentbus import validate
from agentbus.bus.session import Session
from agentbus.store.base import Store, batches, placeholders
from agentbus.tasks import task_rows
from agentbus.tasks.task import Task


def checked_names(after: object) -> list[str]:
    """Check the value of `after`, which is one task's name or a list of names."""
    awaited = after if isinstance(after, list | tuple) else [after]
    return list(dict.fromkeys(map(validate.task, awaited)))


def require_known(
    session: Session, links: Sequence[tuple[Task, str]], new: Mapping[str, Task]
) -> None:
    """Refuse to let a task wait for one that is neither on the bus nor among the `new` ones."""
    wanted = list({name for _, name in links} - new.keys())
    older = session.store.peek(lambda: task_rows.find_many(session, wanted))
    for task, name in links:
        earlier = new.get(name) or older.get(name)
        if earlier is None:
            raise task_rows.not_found(session, name)
        if earlier.target and task.target not in (None, earlier.target, earlier.branch):
            session.warn(
                f"{task.name} starts from {task.target}, but {name} merges into "
                f"{earlier.target}, so its work will not be there."
            )


def insert(store: Store, links: Sequence[tuple[str, str]]) -> None:
    """Make the first task of each pair wait for the second, in the open transaction."""
    for batch in batches(links):
        values = ", ".join(["(?, ?)"] * len(batch))
        store.execute(
            f"INSERT INTO bus_dependencies (task_id, after_id) VALUES {values}",
            [name for link in batch for name in link],
        )


def of_each(store: Store, tasks: Sequence[str]) -> dict[str, list[str]]:
    """Return the names of the tasks that each of `tasks` comes after."""
    after: dict[str, list[str]] = {name: [] for name in tasks}
    for batch in batches(tasks):
        for task, earlier in store.query(
            "SELECT task_id, after_id FROM bus_dependencies "
            f"WHERE task_id IN ({placeholders(batch)}) ORDER BY after_id",
            batch,
        ):
            after[task].append(earlier)
    return after
