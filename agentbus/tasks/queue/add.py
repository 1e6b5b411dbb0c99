"""`add`: putting tasks in the queue, all or none."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from agentbus import validate
from agentbus.bus import roster, sending
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, InputError, RefusedError, suggestion
from agentbus.record import Record, field_names, replace
from agentbus.store.base import batches
from agentbus.tasks import readiness, task_rows, transitions
from agentbus.tasks.git import placement, same_project, worktrees
from agentbus.tasks.git.placement import Placement
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

_MAX_PRIORITY = 10**9
_SWITCHES = ("worktree", "review")


class TaskSpec(Record):
    """A task as it is asked for. These are also the fields of a line of `add --batch`."""

    task: str
    description: str = ""
    priority: int = 0
    after: Sequence[str] = ()
    key: str | None = None
    max_attempts: int | None = None
    into: str | None = None
    worktree: bool = True
    review: bool = True

    def checked(self) -> TaskSpec:
        validate.task(self.task)
        validate.text(self.description, "description")
        if type(self.priority) is not int or abs(self.priority) > _MAX_PRIORITY:
            raise InputError(
                f"{self.priority!r} is not a priority",
                f"Give a whole number within {_MAX_PRIORITY:,} of 0. Higher goes first.",
            )
        if self.key is not None:
            validate.label(self.key, "key")
        if self.into is not None:
            validate.label(self.into, "branch name")
        if self.max_attempts is not None:
            validate.count(self.max_attempts, "number of attempts", least=1)
        for switch in _SWITCHES:
            if not isinstance(getattr(self, switch), bool):
                raise InputError(f"{switch} is not a boolean", "Write true or false.")
        after = self.after if isinstance(self.after, list | tuple) else [self.after]
        return replace(self, after=list(dict.fromkeys(map(validate.task, after))))


def orders(
    numbered: Iterable[tuple[int, object]], unit: str, defaults: Mapping[str, Any]
) -> list[TaskSpec]:
    """Check task objects. An error says which one, as `unit` and its number."""
    checked = []
    for number, fields in numbered:
        try:
            checked.append(TaskSpec(**_known(fields, defaults)).checked())
        except AgentBusError as error:
            raise InputError(
                f"{unit} {number}: {error.message}", f"{error.hint} Nothing was added."
            ) from None
    return checked


def _known(fields: object, defaults: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(fields, Mapping):
        raise InputError("not a task object", 'Write it like {"task": "auth", "priority": 1}.')
    known = {
        name: value for name, value in (*defaults.items(), *fields.items()) if value is not None
    }
    for switch in _SWITCHES:  # as the flags spell them
        if (off := known.pop(f"no_{switch}", None)) is not None:
            known[switch] = not off if isinstance(off, bool) else off
    for unknown in known.keys() - set(field_names(TaskSpec)):
        raise InputError(
            f"a task has no field {unknown!r}",
            f"{suggestion(str(unknown), field_names(TaskSpec))}"
            f"Its fields are {', '.join(field_names(TaskSpec))}.",
        )
    if "task" not in known:
        raise InputError("the task has no name", 'Give it one, like "task": "auth".')
    return known


def add(session: Session, wanted: Sequence[TaskSpec]) -> list[Task]:
    """A task that exists just as it is asked for is returned as it stands."""
    store = session.store
    _require_no_cycle(wanted)
    tasks = _placed(session, wanted)
    roster.register(session)
    with store.transaction():
        known = task_rows.find_many(session, [order.task for order in wanted])
        found = [known.get(order.task) for order in wanted]
        fresh = []
        for order, task, existing in zip(wanted, tasks, found, strict=True):
            if existing:
                _require_same(session, order, task, existing)
            else:
                fresh.append((order, task))
        if fresh:
            _insert(session, fresh)
    if past := [each for each in found if each and each.state != TaskState.QUEUED]:
        more = f", and {len(past) - 1} more were too" if len(past) > 1 else ""
        session.warn(f"{past[0].name} was added before{more}. Nothing is queued twice.")
    return [existing or task for task, existing in zip(tasks, found, strict=True)]


def _require_no_cycle(wanted: Sequence[TaskSpec]) -> None:
    """Tasks that exist cannot wait for new ones, so only the new can form a cycle."""
    graph: dict[str, list[str]] = {}
    last_of_key: dict[str | None, str] = {}
    for order in wanted:
        if order.task in graph:
            raise InputError(f"{order.task} is named twice", "Keep one. Nothing was added.")
        graph[order.task] = list(order.after)
        if order.key is not None and order.key in last_of_key:
            graph[order.task].append(last_of_key[order.key])
        last_of_key[order.key] = order.task
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        raise InputError(
            f"a cycle: {' waits for '.join(error.args[1][::-1][:12])}",
            "Drop one of these dependencies. Tasks that share a key wait in the order given.",
            code="cycle",
        ) from None


def _placed(session: Session, wanted: Sequence[TaskSpec]) -> list[Task]:
    """The branch and the worktree are made when it is taken, from the target as it is then."""
    git = worktrees.find_repository(session) if any(each.worktree for each in wanted) else None
    if git:
        same_project.require_same_project(session, record=True)
    branches = set(git.branches()) if git else set()
    now, targets, tasks = session.store.now(), dict[str | None, str](), []
    for order in wanted:
        task = Task(
            name=order.task,
            state=TaskState.QUEUED,
            description=order.description,
            owner=session.agent,
            worker=None,
            needs_review=order.review,
            last_command="add",
            created_at_ms=now,
            updated_at_ms=now,
            from_queue=True,
            priority=order.priority,
            key=order.key,
            max_attempts=order.max_attempts,
        )
        if git and order.worktree:
            task = replace(task, branch=f"feat/{task.name}")
            if order.into not in targets:
                targets[order.into] = placement.target(git, task, Placement(target=order.into))
            if task.branch in branches and not task_rows.find(session, task.name):
                raise RefusedError(
                    f"the branch {task.branch} already exists",
                    "Choose another name, or rename that branch. Nothing was added.",
                    code="branch_in_use",
                )
            task = replace(task, target=targets[order.into])
        elif order.into is not None:
            raise InputError(
                "--into needs a worktree",
                "Leave it out, or add inside a git repository and without --no-worktree.",
            )
        tasks.append(task)
    return tasks


def _require_same(session: Session, order: TaskSpec, task: Task, existing: Task) -> None:
    if not existing.from_queue:
        raise task_rows.taken(existing)
    after = {name for name, _ in readiness.dependencies(session.store, task.name)}
    same = {
        "description": existing.description == task.description,
        "priority": existing.priority == task.priority,
        "after": after == set(order.after),
        "key": existing.key == task.key,
        "max_attempts": order.max_attempts in (None, existing.max_attempts),
        "into": order.into in (None, existing.target),
        "worktree": existing.branch == task.branch,
        "review": existing.needs_review == task.needs_review
        or _review_was_forced(session, existing),
    }
    if different := [field for field, agrees in same.items() if not agrees]:
        raise task_rows.taken(existing, different)


def _review_was_forced(session: Session, task: Task) -> bool:
    """A run that ends blocked gets a review that nobody had asked for."""
    from agentbus.history.archive import all_messages  # rarely needed

    blocked = ("correlation_id = ? AND type = 'task_blocked'", (task.name,))
    return task.needs_review and any(all_messages(session, 0, *blocked, resolve=False))


def _insert(session: Session, fresh: list[tuple[TaskSpec, Task]]) -> None:
    store, tasks = session.store, [task for _, task in fresh]
    numbers = task_rows.insert(session, tasks)
    links = [(task, name) for order, task in fresh for name in order.after]
    awaited = task_rows.find_many(session, list({name for _, name in links}))
    for task, name in links:
        if name not in awaited:
            raise task_rows.missing(session, name)
        earlier = awaited[name]
        if earlier.target and task.target not in (None, earlier.target, earlier.branch):
            session.warn(
                f"{task.name} starts from {task.target}, but {name} merges into "
                f"{earlier.target}, so its work will not be there."
            )
    for batch in batches(links):
        values = ", ".join(["(?, ?)"] * len(batch))
        store.execute(
            f"INSERT INTO bus_dependencies (task_id, after_id) VALUES {values}",
            [each for task, name in batch for each in (task.name, name)],
        )
    readiness.reconsider(store, "number >= ?", (numbers[0],))
    sending.publish(session, [transitions.state_change(session, task, None) for task in tasks])
