"""Say which faults a night has, when each begins, and how it goes.

A fault is a generator. The harness advances it at each look, so that faults overlap. It counts
itself in `night.faults` only once it has really happened.
"""

import math
import random
import time
from functools import partial

from tests.chaos import batches
from tests.chaos.gateway import PAGES
from tests.night.actors import POINTS

# The agents themselves note these when they meet them.
MET_BY_AGENTS = (
    *("usage limit of claude", "usage limit of codex", "conflict", "request for changes"),
    *("failed check", "stray process"),
)
LONG_FREEZE, LOCK_FREEZE = "freeze longer than a lease", "freeze with the merge lock"
# On PostgreSQL, a process loses its locks if it is silent for less than this.
_LOCK_FREEZE_SECONDS = 30
_TASKS_PER_KILL, _TASKS_PER_FREEZE, _TASKS_PER_ROUND = 15, 20, 100
_LAST_SHARE = 0.9


def required(has_server):
    """Return the kinds of fault without which a night proves too little."""
    kinds = ["kill", "kill of a relay", *(f"kill {point}" for point in POINTS), "freeze"]
    kinds += [LONG_FREEZE, "red target", "hub outage", "gateway's page", *MET_BY_AGENTS]
    return kinds + ["server restart", LOCK_FREEZE] * has_server


def schedule(tasks, seed, has_server):
    """Return each fault with the number of tasks that must be on main before it begins."""
    chance = random.Random(f"faults {seed}")
    each_round = [partial(kill_at, point) for point in POINTS]
    each_round += [freeze_past_the_lease, hub_outage, gateway_pages, kill_relay]
    each_round += [restart_server] * has_server
    faults = [
        *each_round * max(1, tasks // _TASKS_PER_ROUND),
        *[kill] * max(1, tasks // _TASKS_PER_KILL),
        *[freeze] * max(1, tasks // _TASKS_PER_FREEZE),
        red_target,
        *[freeze_with_the_merge_lock] * has_server,
    ]
    timed = [(int(chance.random() * _LAST_SHARE * (tasks - 1)), each) for each in faults]
    # No later merge can clean up after the last one.
    return [*timed, (tasks - 1, partial(kill_at, "before the clean-up"))]


def kill(night):
    yield from _wait(night.chance.random() * night.size.lease / 2)
    for name in night.one_of("work"):
        night.restart(name)
        night.faults["kill"] += 1


def kill_relay(night):
    for name in night.one_of("relay"):
        night.restart(name)
        night.faults["kill of a relay"] += 1
    yield


def kill_at(point, night):
    name = yield from _reach(night, point)
    night.cast.kill(name)
    night.awaited[point].value = False
    night.start(name)
    night.faults[f"kill {point}"] += 1


def freeze(night):
    yield from _wait(night.chance.random() * night.size.lease / 2)
    for name in night.one_of("work"):
        yield from _freeze(night, name, night.chance.random() * night.size.lease / 4, "freeze")


def freeze_past_the_lease(night):
    yield from _freeze_at("after an agent's work", night, 1.5 * night.size.lease, LONG_FREEZE)


def freeze_with_the_merge_lock(night):
    yield from _freeze_at("in the check", night, _LOCK_FREEZE_SECONDS, LOCK_FREEZE)


def red_target(night):
    """Break main by hand, and mend it some time after the check has failed on main alone."""
    project = night.project
    project.break_main()
    night.is_red = True
    while all(each.passed or each.tasks for each in batches.checks(project.origin)):
        yield from _wait(night.size.lease / 20)
    night.faults["red target"] += 1
    yield from _wait(night.size.lease / 2)
    project.mend_main()
    night.go_on_after_the_red_target()


def hub_outage(night):
    """Stop the hub until some time after a relay has given a receipt."""
    while night.hub_is_down:
        yield
    before, night.hub_is_down = len(night.project.noted()["receipt"]), True
    night.hub.stop()
    while len(night.project.noted()["receipt"]) == before:
        yield from _wait(night.size.lease / 20)
    night.faults["hub outage"] += 1
    yield from _wait(night.size.lease / 2)
    night.restore_hub()


def gateway_pages(night, pages=tuple(PAGES)):
    """The harness counts these, since the gateway shows a page only when a write arrives."""
    for page in pages:
        night.hub.plan(page, night.size.lease / 10)
    yield


def restart_server(night):
    night.server_outages.append(outage := [time.monotonic(), math.inf])
    night.server.crash()
    yield from _wait(night.chance.random() * night.size.lease / 2)
    night.server.start()
    outage[1] = time.monotonic()
    night.faults["server restart"] += 1


def _reach(night, point):
    """Return the name of the next process that comes to `point`. It waits there for the fault."""
    flag, reached = night.awaited[point], night.cast.told[point]
    while flag.value:
        yield
    seen, flag.value = len(reached), True
    while True:
        for name, pid in reached[seen:]:
            if night.can_hit(name) and night.cast.actors[name].pid == pid:
                return name
        yield


def _freeze_at(point, night, seconds, kind):
    name = yield from _reach(night, point)
    freezing = _freeze(night, name, seconds, kind)
    next(freezing)
    night.awaited[point].value = False
    yield from freezing


def _freeze(night, name, seconds, kind):
    """Freeze a process, which no other fault hits meanwhile."""
    night.frozen.add(name)
    night.cast.freeze(name, seconds)
    yield
    yield from _wait(seconds)
    night.frozen.remove(name)
    night.faults[kind] += 1


def _wait(seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        yield
