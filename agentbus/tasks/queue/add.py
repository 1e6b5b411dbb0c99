"""Carry out `add`, which puts tasks in the queue: all of them, or none."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

from agentbus import validate
from agentbus.bus import roster, sending
from agentbus.bus.session import Session
from agentbus.errors import AgentBusError, InputError, suggestion
from agentbus.record import Record
from agentbus.settings import BRANCH_PREFIX
from agentbus.system.git import Git
from agentbus.tasks import readiness, task_rows, transitions
from agentbus.tasks.git import locations, placement, same_project, worktrees
from agentbus.tasks.git.branch_names import BranchNames
from agentbus.tasks.queue import dependencies
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import (
    DEFAULTS,
    NUMBERS,
    OPTIONS,
    BranchTask,
    Task,
    TaskOptions,
    checked_options,
    with_branch,
)

_SWITCHES = ("worktree", "review")
FIELDS = ("task", "description", "after", "into", *_SWITCHES, *OPTIONS)
"""A line of `add --batch` may have these fields."""


class TaskSpec(Record):
    """A spec is a task as it was asked for, after its values have been checked."""

    task: str
    description: str
    after: Sequence[str]
    into: str | None
    worktree: bool
    review: bool
    options: TaskOptions


def checked_spec(
    task: str,
    description: str = "",
    *,
    after: object = (),
    into: str | None = None,
    worktree: bool = True,
    review: bool = True,
    **options: object,
) -> TaskSpec:
    """Check the arguments of `add`, and return them as a spec."""
    for name, switch in zip(_SWITCHES, (worktree, review), strict=True):
        if not isinstance(switch, bool):
            raise InputError(f"{name} is not a boolean", "Write true or false.")
    return TaskSpec(
        task=validate.task(task),
        description=validate.text(description, "description"),
        after=dependencies.checked_names(after),
        into=None if into is None else validate.label(into, "branch name"),
        worktree=worktree,
        review=review,
        options=checked_options(options),
    )


def checked_specs(
    numbered: Iterable[tuple[int, object]], unit: str, defaults: Mapping[str, Any]
) -> list[TaskSpec]:
    """Check the task objects of a batch. An error names the bad one by `unit` and its number."""
    checked_options({name: defaults.get(name) for name in OPTIONS})  # No line is to blame here.
    specs = []
    for number, fields in numbered:
        try:
            specs.append(checked_spec(**_arguments(fields, defaults)))
        except AgentBusError as error:
            raise InputError(
                f"{unit} {number}: {error.message}", f"{error.hint} Nothing was added."
            ) from None
    return specs


def _arguments(fields: object, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that one task object gives, on top of the batch's defaults."""
    if not isinstance(fields, Mapping):
        raise InputError("not a task object", 'Write it like {"task": "auth", "priority": 1}.')
    given = {
        name: value for name, value in (*defaults.items(), *fields.items()) if value is not None
    }
    for switch in _SWITCHES:  # A batch may also spell these as the flags do.
        if (off := given.pop(f"no_{switch}", None)) is not None:
            given[switch] = not off if isinstance(off, bool) else off
    for name in given.keys() & NUMBERS:
        given[name] = _whole(given[name])
    for unknown in given.keys() - set(FIELDS):
        raise InputError(
            f"a task has no field {unknown!r}",
            f"{suggestion(str(unknown), FIELDS)}Its fields are {', '.join(FIELDS)}.",
        )
    if "task" not in given:
        raise InputError("the task has no name", 'Give it one, like "task": "auth".')
    return given


def _whole(value: object) -> object:
    """Return "2" or 2.0 as 2, since spreadsheets and templates write numbers so."""
    if not isinstance(value, str | float):
        return value
    written = re.fullmatch(r"\s*([-+]?[0-9]{1,18})(\.0*)?\s*", str(value))
    return int(written[1]) if written else value


def add(
    session: Session, specs: Sequence[TaskSpec], notices: Sequence[sending.Draft] = ()
) -> list[Task]:
    """Queue the tasks, and return them. The `notices` are logged in the same transaction.

    A task that already exists just as it is asked for is returned as it stands, so that a script
    can be run again. One that exists with other values is refused.
    """
    tasks, names = _prepared(session, specs, dry_run=False)
    roster.register(session)

    def insert_new() -> dict[str, Task]:
        known = _require_addable(session, specs, tasks, names)
        if new := [task for task in tasks if task.name not in known]:
            _insert(session, new, {spec.task: spec.after for spec in specs})
        if notices:
            sending.publish(session, notices)
        return known

    known = session.store.transact(insert_new)
    found = (known[spec.task] for spec in specs if spec.task in known)
    if past := [each for each in found if each.state != TaskState.QUEUED]:
        more = f", and {len(past) - 1} more were too" if len(past) > 1 else ""
        session.warn(f"{past[0].name} was added before{more}. Nothing is queued twice.")
    return [known.get(task.name, task) for task in tasks]


def check(session: Session, specs: Sequence[TaskSpec]) -> dict[str, Task]:
    """Raise what `add` would raise, but write nothing. Return the tasks that exist already."""
    return _require_addable(session, specs, *_prepared(session, specs, dry_run=True))


def _prepared(
    session: Session, specs: Sequence[TaskSpec], *, dry_run: bool
) -> tuple[list[Task], BranchNames | None]:
    """Do the part of `add` that asks git, which a transaction should not wait for."""
    _require_no_cycle(specs)
    git = worktrees.find_repository(session) if any(each.worktree for each in specs) else None
    if git:
        same_project.require_same_project(session, record=not dry_run)
        locations.folder(session, git)  # A bad setting is refused while somebody is watching.
    return _new_tasks(session, git, specs), BranchNames(session, git) if git else None


def _require_addable(
    session: Session, specs: Sequence[TaskSpec], tasks: list[Task], names: BranchNames | None
) -> dict[str, Task]:
    """Check the tasks against those on the bus, and return the ones that exist already."""
    store = session.store
    # Tasks are never deleted, so it does not matter if one that exists changes meanwhile.
    known = store.peek(partial(task_rows.find_many, session, [spec.task for spec in specs]))
    after = store.peek(partial(dependencies.of_each, store, list(known)))
    new = []
    for spec, task in zip(specs, tasks, strict=True):
        if task.name in known:
            _require_same(session, spec, task, known[task.name], after[task.name])
        else:
            new.append((spec, task))
    task_rows.require_new(session, [task.name for _, task in new])
    if new and names:
        names.note_open_tasks()
        for _, task in new:
            if isinstance(task, BranchTask):
                names.take(task.name, task.branch, task.target)
    links = [(task, name) for spec, task in new for name in spec.after]
    dependencies.require_known(session, links, {task.name: task for _, task in new})
    return known


def _require_no_cycle(specs: Sequence[TaskSpec]) -> None:
    """Refuse tasks that wait for each other. An older task cannot wait for one of these."""
    graph: dict[str, list[str]] = {}
    last_of_key: dict[str | None, str] = {}
    for spec in specs:
        if spec.task in graph:
            raise InputError(f"{spec.task} is named twice", "Keep one. Nothing was added.")
        graph[spec.task], key = list(spec.after), spec.options.get("key")
        if key is not None and key in last_of_key:
            graph[spec.task].append(last_of_key[key])
        last_of_key[key] = spec.task
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        raise InputError(
            f"a cycle: {' waits for '.join(error.args[1][::-1][:12])}",
            "Drop one of these dependencies. Tasks that share a key wait in the order given.",
            code="cycle",
        ) from None


def _new_tasks(session: Session, git: Git | None, specs: Sequence[TaskSpec]) -> list[Task]:
    """Return the tasks as they are to be stored, with the names of their branches and targets.

    A branch is only made when its task is taken, so that it starts from the target as it is then.
    """
    prefix = session.settings.get(BRANCH_PREFIX) if git else ""
    now, targets, tasks = session.store.now(), dict[str | None, str](), []
    for spec in specs:
        task = Task(
            name=spec.task,
            state=TaskState.QUEUED,
            description=spec.description,
            owner=session.agent,
            worker=None,
            needs_review=spec.review,
            last_command="add",
            created_at_ms=now,
            updated_at_ms=now,
            from_queue=True,
            **spec.options,
        )
        if git and spec.worktree:
            if spec.into not in targets:
                targets[spec.into] = placement.checked_target(git, spec.into)
            task = with_branch(task, prefix + task.name, targets[spec.into])
        elif spec.into is not None:
            raise InputError(
                "--into needs a worktree",
                "Leave it out, or add inside a git repository and without --no-worktree.",
            )
        tasks.append(task)
    return tasks


def _require_same(
    session: Session, spec: TaskSpec, task: Task, existing: Task, after: list[str]
) -> None:
    """Refuse a task whose name is taken, unless the existing task is what was asked for."""
    if not existing.from_queue:
        raise task_rows.name_taken(existing)
    # A worker may have filled in a default since, which makes no difference.
    compared = [name for name in OPTIONS if name in spec.options or name not in DEFAULTS]
    same = {
        "description": existing.description == task.description,
        **{name: getattr(existing, name) == getattr(task, name) for name in compared},
        "after": set(after) == set(spec.after),
        "into": spec.into in (None, existing.target),
        "worktree": (existing.branch is None) == (task.branch is None),
        "review": existing.needs_review == task.needs_review
        or _review_was_forced(session, existing),
    }
    if different := [field for field, agrees in same.items() if not agrees]:
        raise task_rows.name_taken(existing, different)


def _review_was_forced(session: Session, task: Task) -> bool:
    """Return whether the task may need a review only because of what an attempt did."""
    from agentbus.history.archive import all_messages  # It is slow to load, and seldom needed.

    causes = ("correlation_id = ? AND type IN ('task_blocked', 'review_required')", (task.name,))
    found = partial(all_messages, session, 0, *causes, resolve=False)
    return task.needs_review and session.store.peek(lambda: any(found()))


def _insert(session: Session, tasks: list[Task], after: Mapping[str, Sequence[str]]) -> None:
    """Store the tasks, their dependencies and their first messages, in the open transaction."""
    store = session.store
    task_rows.insert(session, tasks)
    dependencies.insert(store, [(task.name, name) for task in tasks for name in after[task.name]])
    readiness.update(
        store, "number >= (SELECT number FROM bus_tasks WHERE task_id = ?)", (tasks[0].name,)
    )
    sending.publish(session, [transitions.state_change(session, task, None) for task in tasks])
