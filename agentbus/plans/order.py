"""Turn the dependencies between a plan's items into dependencies between tasks."""

from __future__ import annotations

import heapq
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from agentbus.plans.items import Item, LineError
from agentbus.record import Record
from agentbus.tasks.states import TaskState
from agentbus.tasks.task import Task

# If many tasks wait for a large group, only this many wait for each of its members. The others
# wait for the last of these. Otherwise two groups of 5,000 would need 25 million dependencies.
WIDEST = 20


class Order(Record):
    """This says what each item waits for. Items are given by their keys."""

    after: dict[str, list[str]]
    """This has the items that have or get an unfinished task. Each follows those it waits for."""
    held: dict[str, Item]
    """These items get no task, because they wait for one that is unfinished and has none."""
    narrowed: set[str]
    """These items wait for a large group through one other item."""


class _Awaited:
    """This is what a task must wait for if it depends on one item, or on a group of `parts`."""

    def __init__(self, keys: list[str], parts: Sequence[_Awaited] = ()) -> None:
        self.keys = keys
        self.parts = parts
        self.uses = 0
        self.narrowed = False

    def flattened(self) -> list[str]:
        """Return the keys of the items. It is done on demand, since groups can nest deeply."""
        keys, seen, pending = dict.fromkeys(self.keys), set(self.parts), list(self.parts)
        for part in pending:
            keys |= dict.fromkeys(part.keys)
            pending += [each for each in part.parts if each not in seen]
            seen.update(part.parts)
        self.keys, self.parts = list(keys), ()
        return self.keys


def resolve(items: Sequence[Item], tasks: Mapping[str, Task]) -> Order:
    """Return the order of the items. `tasks` has the task of each item that has one, by its key."""
    order = Order(after={}, held={}, narrowed=set())
    awaited: dict[str, _Awaited] = {}
    holders: dict[str, Item] = {}
    for item in _sorted(items):
        key, task = item.key, tasks.get(item.key)
        earlier = list(dict.fromkeys(awaited[each] for each in item.after if each in awaited))
        holder = next((holders[each] for each in item.after if each in holders), None)
        # A task that may still run counts even if its item is ticked: its work is not merged yet.
        given_up = task and task.state in (TaskState.FAILED, TaskState.CANCELLED)
        is_over = (task and task.state == TaskState.COMPLETED) or (
            item.finished and (task is None or given_up)
        )
        if task is None and item.skip and not item.finished:
            holders[key] = item
        elif holder and (is_over or task is None):
            holders[key] = order.held[key] = holder
        elif is_over:
            awaited[key] = earlier[0] if len(earlier) == 1 else _Awaited([], earlier)
        else:
            order.after[key] = list(dict.fromkeys(x for each in earlier for x in each.flattened()))
            awaited[key] = _Awaited([key])
            if holder:
                order.held[key] = holder
            for each in earlier:
                each.uses += 1
                if each.narrowed:
                    order.narrowed.add(key)
                elif each.uses >= WIDEST < len(each.keys):
                    each.keys, each.narrowed = [key], True
    return order


def waves(after: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Give each task a number from 1, so that it waits only for tasks with lower numbers."""
    numbers: dict[str, int] = {}
    for name in TopologicalSorter(after).static_order():
        if name in after:
            numbers[name] = 1 + max((numbers.get(each, 0) for each in after[name]), default=0)
    return numbers


def _sorted(items: Sequence[Item]) -> list[Item]:
    """Return the items in the plan's order, except that each follows those that it waits for."""
    places = {item.key: place for place, item in enumerate(items)}
    sorter = TopologicalSorter({places[x.key]: [places[key] for key in x.after] for x in items})
    try:
        sorter.prepare()
    except CycleError as error:
        raise _cycle([items[place] for place in error.args[1][:0:-1]]) from None
    ready: list[int] = []
    result = []
    while sorter.is_active():
        for place in sorter.get_ready():
            heapq.heappush(ready, place)
        result.append(items[place := heapq.heappop(ready)])
        sorter.done(place)
    return result


def _cycle(items: list[Item]) -> LineError:
    items = [item for item in items if item.title] or items
    chain = [f"{item.id or repr(item.title[:40])} (line {item.line})" for item in items]
    return LineError(
        items[0].line,
        f"a cycle: {' waits for '.join([*chain, chain[0]][:12])}",
        "Drop one of these dependencies. In Markdown, a task that names none waits for those "
        "above it.",
        code="cycle",
    )
