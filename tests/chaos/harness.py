"""Real processes on one bus, under kills, freezes, a full disk, clock jumps and outages.

The seed fixes the order of the faults. Where each one falls is up to the scheduler.
"""

import json
import os
import random
import resource
import time
from collections import Counter, deque
from contextlib import ExitStack, chdir, closing, suppress
from typing import Any, NamedTuple

from agentbus import Bus, Outbox
from tests.chaos import actors, batches, checks
from tests.chaos.cast import Cast, Teller
from tests.chaos.gateway import PAGES, HubBehindGateway
from tests.support import eventually

CAST = (
    *("sender-1", "sender-2", *actors.LISTENERS, "claimer-1", "claimer-2"),
    *("worker-1", "worker-2", "merger-1", "merger-2", "relay", "writer"),
)
FAULTS = {"kill": 20, "freeze": 3, "full disk": 3, "clock jump": 1, "hub outage": 1}
# This share of the faults comes with one of the gateway's pages as well.
_SHARE_WITH_A_PAGE = 0.06
# This share comes with a kill or a freeze that waits for a process that is merging.
_SHARE_WITH_AN_AIM = 0.08
# This share comes with a change of merge.strategy, so a killed batch may be redone with another.
_SHARE_WITH_A_STRATEGY = 0.06
# Without each of these, a run would have passed by doing nothing.
SIGNS_OF_WORK = ("sent", "got", "accepted", "merged", "answered")
# A run of this many kills goes on until it has each sign of batches, and each first aim has hit.
KILLS_THAT_PROVE_BATCHES = 20
SIGNS_OF_BATCHES = ("batched", "bisected")
FIRST_AIMS = (("freeze", "in the check"), ("kill", "while the target moves"))
_PAUSE_SECONDS = 0.1
_LOOK_SECONDS = 0.003
_AIM_DELAY_SECONDS = 0.02
_MORE_PORTALS = 3
_FIRST_PAGE_SECONDS = 0.2


class Stage(NamedTuple):
    """What an actor is given."""

    root: str
    env: dict
    hub_url: str
    relay_port: int
    clock_offset: Any
    tell: Teller
    sabotage: tuple


class Outcome(NamedTuple):
    faults: Counter
    hits: Counter
    """This counts the kills and freezes that hit a merging process, by fault and phase."""
    told: dict
    violations: dict


def run(site, seed, kills, *, sabotage=(), server=None, pages=()):
    """`site` is a bus in a repository. A `server` that is given is crashed too.

    The gateway shows each of `pages` once, whatever faults the seed chooses.
    """
    proves_batches = kills >= KILLS_THAT_PROVE_BATCHES
    batches.prepare(site, batches.STRATEGIES[seed % len(batches.STRATEGIES)])
    if proves_batches or actors.MERGE_SABOTAGE.keys() & sabotage:
        batches.approve_first_batch(site)
    with ExitStack() as stack:
        play = _Play(stack, site, seed, sabotage)
        for page in pages:
            play.hub.plan(page, _FIRST_PAGE_SECONDS)
        if proves_batches:
            play.aims.extend(FIRST_AIMS)
        while play.faults["kill"] < kills:
            play.strike(server)
        play.calm_down(pages, proves_batches)
        bus = site.open()
        found = {
            check.__name__: list(check(site, bus, play.told, play.hub)) for check in checks.ALL
        }
    violations = {name: each for name, each in found.items() if each}
    return Outcome(play.faults, play.hits, play.told, violations)


class _Play:
    def __init__(self, stack, site, seed, sabotage):
        self.faults, self.hits = Counter(), Counter()
        self.hub = stack.enter_context(closing(HubBehindGateway()))
        self.hub.start()
        self._site, self._chance, self._cast = site, random.Random(seed), Cast(stack)
        self.told = self._cast.told
        self._page_chance = random.Random(f"pages {seed}")
        self._merge_chance, self._phases = random.Random(f"merges {seed}"), {}
        self.aims = deque()
        """Each of these faults waits, in turn, for a process that is in the given phase."""
        env = os.environ | {
            "AGENTBUS_TASK_BACKOFF": "1ms",
            "AGENTBUS_OUTBOX_BACKOFF": "200ms",
            "AGENTBUS_OUTBOX_MAX_BACKOFF": "1s",
        }
        place = (str(site.root), env, self.hub.url, self._cast.reserve_port())
        clock_offset = self._cast.context.RawValue("q", 0)
        self._stage = Stage(*place, clock_offset, self._cast.tell, sabotage)
        for name in CAST:
            self._start(name, self._chance)

    def strike(self, server):
        chance, weights = self._chance, FAULTS | ({"server crash": 0.1} if server else {})
        (fault,), name = chance.choices(list(weights), weights.values()), chance.choice(CAST)
        lasts = 0.1 + chance.random()
        self._pause(chance.random() * 2 * _PAUSE_SECONDS)
        self._disturb_merges()
        actor = self._cast.actors[name]
        if self._page_chance.random() < _SHARE_WITH_A_PAGE:
            self.hub.plan(self._page_chance.choice(list(PAGES)), lasts)
        if fault == "kill":
            self._kill(name, chance)
        elif fault == "freeze":
            self._freeze(name, lasts)
        elif fault == "full disk" and hasattr(resource, "prlimit"):
            self._limit_files(actor, 0)
            self._cast.later(lasts, lambda: self._limit_files(actor, resource.RLIM_INFINITY))
        elif fault == "clock jump":
            self._stage.clock_offset.value = chance.choice([-8, 0, 8]) * 3_600_000
        elif fault == "hub outage":
            self.hub.stop()
            self._cast.later(lasts, lambda: (self.hub.stop(), self.hub.start()))
        elif fault == "server crash":
            server.crash()
            server.start()
        else:
            return
        self.faults[fault] += 1

    def _kill(self, name, chance):
        self._cast.kill(name)
        self._count_hit("kill", name)
        self._start(name, chance)

    def _freeze(self, name, seconds):
        self._cast.freeze(name, seconds)
        self._count_hit("freeze", name)

    def _phase_of(self, name):
        return (None, *actors.PHASES)[self._phases[name].value]

    def _count_hit(self, fault, name):
        if phase := self._phase_of(name):
            self.hits[fault, phase] += 1

    def _disturb_merges(self):
        chance = self._merge_chance
        if chance.random() < _SHARE_WITH_AN_AIM:
            fault = chance.choice(["kill", "kill", "freeze"])
            self.aims.append((fault, chance.choice(list(actors.PHASES))))
        if chance.random() < _SHARE_WITH_A_STRATEGY:
            batches.change_strategy(self._site, chance.choice(batches.STRATEGIES))
            self.faults["change of strategy"] += 1

    def _pause(self, seconds):
        """Wait, and meanwhile carry out the aimed faults whose moment comes."""
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            time.sleep(_LOOK_SECONDS)
            if self.aims:
                self._aim(*self.aims[0])
        self._cast.recover(time.monotonic())

    def _aim(self, fault, phase):
        """Hit the process that is in the phase, at some moment of it, if there is one."""
        name = next((each for each in CAST if self._phase_of(each) == phase), None)
        if name is None:
            return
        chance = random.Random()  # How often we get here is up to the scheduler.
        time.sleep(chance.random() * _AIM_DELAY_SECONDS)
        if self._phase_of(name) != phase:
            return
        before = self.hits[fault, phase]
        if fault == "kill":
            self._kill(name, chance)
        else:
            self._freeze(name, 0.1 + chance.random() / 2)
        self.faults[f"aimed {fault}"] += 1
        if self.hits[fault, phase] > before:
            self.aims.popleft()

    def _has_proved_batches(self):
        self.aims = deque(aim for aim in FIRST_AIMS if not self.hits[aim])
        self._pause(_PAUSE_SECONDS * bool(self.aims))
        signs = batches.signs_of_work(self._site)
        return not self.aims and all(signs[each] for each in SIGNS_OF_BATCHES)

    def calm_down(self, pages, proves_batches):
        """Let the work go on until all has been seen to happen, and what is queued has landed."""
        self._cast.recover(float("inf"))
        self._stage.clock_offset.value = 0
        if proves_batches:
            eventually(lambda: self.told["crashed"] or self._has_proved_batches())
            self._cast.recover(float("inf"))
        signs = (*SIGNS_OF_WORK, *["fenced"] * ("fencing" not in self._stage.sabotage))
        eventually(lambda: self.told["crashed"] or all(self.told[each] for each in signs))
        eventually(lambda: self.told["crashed"] or all(self.hub.shown[each] for each in pages))
        if "gateway" in self._stage.sabotage:
            # The relay may be killed before it has believed a page, so one page proves nothing.
            enough = self.hub.shown["portal"] + _MORE_PORTALS
            for _ in range(_MORE_PORTALS):
                self.hub.plan("portal", _FIRST_PAGE_SECONDS)
            eventually(lambda: self.told["crashed"] or self.hub.shown["portal"] >= enough)
        self._cast.end_all()
        self.hub.restore()
        self.faults += self.hub.shown
        # Read before anything opens the bus again, since that may mend the file.
        *lines, _torn = self._site.export.read_bytes().split(b"\n")
        self.told["exported"] = [json.loads(line) for line in lines]
        self.told.update(batches.signs_of_work(self._site))
        with Outbox.open(self._site.folder) as outbox:
            outbox.replay(self.hub.url)
        if not self._stage.sabotage:
            self._merge_the_rest()

    def _merge_the_rest(self):
        """Act as the next process, which finds the queue as the last kills have left it."""
        with chdir(self._site.root), Bus.open(on_warning=lambda text: None) as bus:
            self.told["left to merge"] = [(task.name, error) for task, error in bus.merge_all()]

    def _start(self, name, chance):
        self._phases[name] = self._cast.context.RawValue("b", 0)
        arguments = (name, self._stage, chance.getrandbits(64), self._phases[name])
        self._cast.start(name, actors.act, *arguments)

    def _limit_files(self, actor, size):
        """Every write to a file fails. Its word to us goes through a pipe, and still arrives."""
        with suppress(ProcessLookupError):
            if actor.is_alive():
                resource.prlimit(actor.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
