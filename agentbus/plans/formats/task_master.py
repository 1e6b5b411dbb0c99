"""Read the tasks.json of task-master. Each task's open subtasks go into its description."""

from __future__ import annotations

import os
import textwrap
from contextlib import suppress

from agentbus.errors import InputError
from agentbus.plans.formats.entries import Entry, by_id
from agentbus.plans.items import Item, LineError, Plan, paragraphs, priority_of
from agentbus.system import jsonio
from agentbus.system.files import read_text

_FINISHED = ("done", "completed")
_OPEN = ("pending", "in-progress")
_PARTS = {"description": "", "details": "Details", "testStrategy": "How to test it"}


def tags(document: Entry) -> dict[str, Entry]:
    """Return the document's lists of tasks by their tags. An old file has one, without a tag."""
    if isinstance(document.fields.get("tasks"), list):
        return {"master": document}
    return {
        name: document.entries(name)[0]
        for name, value in document.fields.items()
        if isinstance(value, dict) and isinstance(value.get("tasks"), list)
    }


def read(document: Entry, path: str | None) -> Plan:
    """Return the tasks of the current tag, in the order in which `task-master next` takes them."""
    lists = tags(document)
    tag = next(each for each in (_current_tag(path), "master", *lists) if each in lists)
    tasks = by_id(lists[tag].entries("tasks"), "id")
    parts = {
        f"{key}.{part.text('id')}": part
        for key, task in tasks.items()
        for part in task.entries("subtasks")
    }

    def rank(key: str) -> tuple[object, ...]:
        task = tasks[key]
        begun = _status(task) == "in-progress" and bool(_open_parts(task))
        number = key.zfill(20) if key.isdigit() else ""  # Other ids keep the order of the file.
        return not begun, len(task.values("dependencies")), number

    items = [_item(key, tasks, parts) for key in sorted(tasks, key=rank)]
    items += [
        Item(
            key=f"tag {name}",
            line=other.line,
            title=f"The tag {name}",
            skip=f"is not the current tag. `task-master tags use {name}` makes it so",
        )
        for name, other in lists.items()
        if name != tag
    ]
    return Plan(format="task-master", items=items, title=tag)


def _item(key: str, tasks: dict[str, Entry], parts: dict[str, Entry]) -> Item:
    task = tasks[key]
    status, word = _status(task), task.text("priority")
    if word and priority_of(word) is None:
        raise LineError(
            task.line, f"{word!r} is not a priority", "Use low, medium, high or critical."
        )
    checklist = "\n".join(map(_checkbox, _open_parts(task)))
    return Item(
        key=key,
        label=key,
        line=task.line,
        title=task.required("title"),
        body=paragraphs(task.sections(**_PARTS), checklist and f"Subtasks:\n{checklist}"),
        priority=priority_of(word),
        after=_after(key, tasks, parts) if status in _OPEN else (),
        skip=None if status in _OPEN else f"has the status {status}",
        finished=status in _FINISHED,
    )


def _after(key: str, tasks: dict[str, Entry], parts: dict[str, Entry]) -> list[str]:
    """Return the tasks that a task waits for. To wait for a subtask is to wait for its task."""
    task, after = tasks[key], []
    wanted = task.texts("dependencies")
    for part in _open_parts(task):
        wanted += [each for each in part.texts("dependencies") if "." in each]
    for other in wanted:
        if other in tasks:
            after.append(other)
        elif other not in parts:
            raise LineError(
                task.line,
                f"task {key} depends on {other}, which is not in the file",
                "`task-master fix-dependencies` removes such dependencies.",
            )
        elif (owner := other.rpartition(".")[0]) in tasks and owner != key:
            after += [] if _status(parts[other]) in _FINISHED else [owner]
    return after


def _checkbox(part: Entry) -> str:
    after = ", ".join(part.texts("dependencies"))
    head = f"- [ ] {part.text('id')}. {part.text('title')}" + (f" (after {after})" * bool(after))
    return f"{head}\n{textwrap.indent(part.sections(**_PARTS), '  ')}".rstrip()


def _open_parts(task: Entry) -> list[Entry]:
    left_out = (*_FINISHED, "cancelled", "deferred")
    return [part for part in task.entries("subtasks") if _status(part) not in left_out]


def _status(task: Entry) -> str:
    return task.text("status").lower() or "pending"


def _current_tag(path: str | None) -> str:
    """Return the tag that .taskmaster/state.json names, or "" if there is no such file."""
    state = os.path.join(os.path.dirname(path or ""), os.pardir, "state.json")
    if path and os.path.isfile(state):
        with suppress(InputError, ValueError, LookupError, TypeError):
            return str(jsonio.loads(read_text(state, 1 << 20))["currentTag"])
    return ""
