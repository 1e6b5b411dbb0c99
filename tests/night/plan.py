"""Make up the night's plan: its tasks, their order, and the trouble that each one meets."""

import random
from typing import NamedTuple

SHARES = {
    "revised": 0.1,  # Its reviewer asks for a change.
    "bad": 0.04,  # It fails the merge check at first.
    "limited": 0.02,  # Its first worker hits a usage limit.
    "limited in review": 0.01,
    "untidy": 0.05,  # Its worker leaves a process running.
}
_SHARE_OF_PAIRS = 0.05
_MOST_DEPENDENCIES = 3


class Item(NamedTuple):
    name: str
    after: list
    shared: str | None
    """The task adds its name to this file, and so does one other task, at the same time."""
    traits: list


def make(tasks, workers, seed):
    """Return the items. Each worker has one to start with, and the last waits for all others."""
    chance, items = random.Random(f"plan {seed}"), []
    for number in range(tasks - 1):
        name, after, shared = _name(number), [], None
        if (awaitable := number - workers + 1) > 0:
            earlier = [each.name for each in items[max(0, awaitable - workers) : awaitable]]
            count = min(len(earlier), chance.randint(1, _MOST_DEPENDENCIES))
            after = sorted(chance.sample(earlier, count))
        if number == 1 or (items and not items[-1].shared and chance.random() < _SHARE_OF_PAIRS):
            after, shared = items[-1].after, f"shared/{number}"
            items[-1] = items[-1]._replace(shared=shared)
        items.append(Item(name, after, shared, []))
    for trait, share in SHARES.items():
        for item in chance.sample(items, max(1, round(share * tasks))):
            item.traits.append(trait)
    awaited = {name for item in items for name in item.after}
    leaves = [item.name for item in items if item.name not in awaited]
    return [*items, Item(_name(tasks - 1), leaves, None, ["last"])]


def markdown(items):
    lines = ["# Night", ""]
    for item in items:
        after = ", ".join(map(_id, item.after)) or "nothing"
        lines.append(f"- [ ] Write work/{item.name} (id: {_id(item.name)}) (after {after})")
    return "\n".join([*lines, ""])


def finished_work(item):
    """Return the lines of the task's file if all has gone well."""
    lines = [item.name, *(f"built on {name}" for name in item.after)]
    return lines + ["revised"] * ("revised" in item.traits)


def _name(number):
    return f"night-part{number:04}"


def _id(name):
    return name.removeprefix("night-")
