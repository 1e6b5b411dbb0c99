"""Take a plan through one night of faults, with the commands that a user would run.

The seed fixes the plan, the strategy and the faults. Where each fault falls is up to the scheduler.
"""

import random
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

import httpx

from tests.chaos import batches
from tests.chaos.cast import Cast
from tests.chaos.gateway import HubBehindGateway
from tests.night import actors, checks, faults, leftovers, plan
from tests.night.project import MAIN, Project
from tests.support import PATIENCE, eventually

_LOOK_SECONDS = 0.02
_WORKERS_PER_PROCESS = 9
_UNAVAILABLE = 5


class Size(NamedTuple):
    tasks: int = 300
    workers: int = 50
    lease: float = 12
    """The lengths of most faults follow from this."""
    agent_seconds: float = 4
    check_seconds: float = 1
    patience: float = 300
    """A night is given up if main gets no new task for this long."""


class Outcome(NamedTuple):
    faults: Counter
    work: dict
    """This counts the checks, the batches and the writes."""
    violations: dict


def run(folder, seed, size, *, server=None, uris=(), sabotage=(), schedule=None, on_progress=None):
    """Run a night in the new `folder`. On PostgreSQL, `uris` has one host's way to `server` each.

    A `schedule` takes the place of the seed's faults.
    """
    with ExitStack() as stack:
        night = Night(stack, folder, seed, size, server, uris, sabotage)
        night.begin()
        if schedule is None:
            schedule = faults.schedule(size.tasks, seed, bool(server))
        night.go_through(schedule, on_progress or (lambda merged: None))
        night.end()
        found = {check.__name__: list(check(night)) for check in checks.ALL}
        signs, noted = batches.signs_of_work(night.project.origin, MAIN), night.project.noted()
    work = {kind: len(each) for kind, each in signs.items()}
    work |= {"writes answered": len(noted["answer"]), "writes receipted": len(noted["receipt"])}
    return Outcome(night.faults, work, {name: each for name, each in found.items() if each})


class Night:
    def __init__(self, stack, folder, seed, size, server, uris, sabotage):
        self.size, self.server, self.chance = size, server, random.Random(seed)
        self.faults, self.frozen = Counter(), set()
        self.is_red = self.hub_is_down = False
        self.server_outages = []
        """Each is a pair of times. The last may not have ended."""
        self.mishaps = []
        """These say which processes have failed, or have not ended by themselves."""
        self.hub = stack.enter_context(closing(HubBehindGateway()))
        stack.callback(leftovers.end_processes, folder)
        self.cast = Cast(stack)
        self.awaited = {point: self.cast.context.RawValue("b", False) for point in actors.POINTS}
        items = plan.make(size.tasks, size.workers, seed)
        self.project = stack.enter_context(Project(folder, items, uris, self.cast.reserve_port))
        self._seed, self._sabotage, self._commands = seed, sabotage, {}
        self._saw_red, self._started_at = set(), {}

    def begin(self):
        project, size = self.project, self.size
        (project.folder / "output").mkdir()
        project.create(size, self._seed, self.run)
        self.run(project.hosts[0], "add", "--plan", project.plan)
        self.hub.start()
        for host in project.hosts:
            relay = ("relay", "--upstream", self.hub.url, "--port", host.relay_port)
            self._commands[f"relay-{host.name}"] = host, relay
            self.start(f"relay-{host.name}")
        eventually(lambda: all(_unsent(host) is not None for host in project.hosts))
        count = max(2, -(-size.workers // _WORKERS_PER_PROCESS))
        for number in range(count):
            host = project.hosts[number % len(project.hosts)]
            work = ("work", "--drain", "--client", "worker", "--reviewer", "reviewer")
            work += ("--concurrency", len(range(number, size.workers, count)))
            name = f"work-{host.name}-{number + 1}"
            self._commands[name] = host, (*work, "--lease", f"{size.lease}s")
            self.start(name)

    def go_through(self, schedule, on_progress):
        """Inject the faults until every `work` has exited."""
        waiting, active = list(schedule), []
        merged, counted_at, grown_at = 0, 0, time.monotonic()
        while self._running("work") or (self.is_red and active):
            now = time.monotonic()
            if now - counted_at > self.size.lease / 20:
                counted_at, before, merged = now, merged, self.project.tasks_on_main()
                if merged > before:
                    grown_at = now
                    on_progress(merged)
            if now - grown_at > self.size.patience:
                self.mishaps.append(f"{self._running('work')} were stuck at {merged} tasks")
                break
            active += [fault(self) for at, fault in waiting if at <= merged]
            waiting = [(at, fault) for at, fault in waiting if at > merged]
            active = [each for each in active if next(each, each) is not each]
            if merged == self.size.tasks - 1:  # Each fault has begun, and has a task left to hit.
                self.project.let_the_last_task_start()
            self.cast.recover(now)
            self._note_exits()
            time.sleep(_LOOK_SECONDS)

    def end(self):
        """End the outages, and stop each relay once it has sent what it holds."""
        self.cast.recover(float("inf"))
        if self.server:
            self.server.start()
        self.restore_hub()
        self.hub.restore()
        self.faults["gateway's page"] = self.hub.shown.total()
        noted = self.project.noted()
        self.faults.update({kind: len(noted[kind]) for kind in faults.MET_BY_AGENTS})
        with suppress(AssertionError):  # The check of the hub names the writes.
            eventually(lambda: all(_unsent(host) == 0 for host in self.project.hosts))
        for name in self._running("work"):
            self.cast.kill(name)
        for name in self._running("relay"):
            relay = self.cast.actors[name]
            relay.terminate()
            relay.join(PATIENCE)

    def run(self, host, *arguments):
        """Run a command to its end, and return what it has printed."""
        name = f"{arguments[0]}-{host.name}"
        self._commands[name] = host, arguments
        self.start(name)
        actor, output = self.cast.actors[name], self.project.folder / "output"
        actor.join(2 * PATIENCE)
        assert actor.exitcode == 0, (output / f"{name}.err").read_text()
        del self.cast.actors[name]
        return (output / f"{name}.out").read_text()

    def start(self, name):
        host, arguments = self._commands[name]
        command = (host.site.root, host.env, list(map(str, arguments)))
        output = self.project.folder / "output" / name
        shared = (self.cast.tell, self.awaited, self._sabotage)
        self._started_at[name] = time.monotonic()
        self.cast.start(name, actors.act, name, *command, output, *shared)

    def restart(self, name):
        self.cast.kill(name)
        self.start(name)

    def can_hit(self, name):
        actor = self.cast.actors.get(name)
        return actor is not None and actor.is_alive() and name not in self.frozen

    def one_of(self, command):
        """Return a list with one process that a fault can hit, or an empty list."""
        names = [name for name in self._running(command) if self.can_hit(name)]
        return self.chance.sample(names, min(1, len(names)))

    def restore_hub(self):
        if self.hub_is_down:
            self.hub.start()
        self.hub_is_down = False

    def go_on_after_the_red_target(self):
        """A drain may end while its target is red, so each `work` is now started once more."""
        self.is_red, works = False, [name for name in self._commands if name.startswith("work")]
        self._saw_red = {actor.pid for actor in self.cast.actors.values()}
        for name in works:
            if name not in self.cast.actors:
                self.start(name)

    def _note_exits(self):
        for name, actor in list(self.cast.actors.items()):
            if actor.is_alive():
                continue
            del self.cast.actors[name]
            if actor.exitcode == _UNAVAILABLE and self._started_without_a_server(name):
                self.start(name)
            elif actor.exitcode or name.startswith("relay"):
                self.mishaps.append(f"{name} exited {actor.exitcode}: {self._errors(name)[-500:]}")
            elif actor.pid in self._saw_red and self.project.tasks_on_main() < self.size.tasks:
                self.start(name)

    def _started_without_a_server(self, name):
        """A command that cannot reach its server as it starts is right to give up."""
        started = self._started_at[name]
        return any(began - self.size.lease < started < end for began, end in self.server_outages)

    def _errors(self, name):
        return (self.project.folder / "output" / f"{name}.err").read_text(errors="replace")

    def _running(self, command):
        return sorted(name for name in self.cast.actors if name.startswith(command))


def _unsent(host):
    """Return how many writes the host's relay still holds, or None if it does not answer."""
    with suppress(httpx.HTTPError):
        url = f"http://127.0.0.1:{host.relay_port}/edge/status"
        return httpx.get(url, trust_env=False, verify=False).json()["pending"]
    return None
