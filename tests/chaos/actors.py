"""The processes that the harness torments. Each tells it what agentbus has confirmed."""

import os
import random
import signal
import time
from contextlib import suppress

import httpx

from agentbus import AgentBusError, Bus, Clock, LeaseLostError, Outbox, RefusedError
from agentbus.bus import leases
from agentbus.bus.export import Export
from agentbus.bus.message import newest_seq
from agentbus.outbox.upstream import Upstream
from agentbus.record import replace
from agentbus.relay.server import serve
from agentbus.tasks.git import preparing
from agentbus.tasks.merging.batches import Batches
from agentbus.tasks.merging.target import Target
from tests.chaos import batches

LISTENERS = ("listener-1", "listener-2")
# An actor shows the harness which of these it is in. Each is inside the first one.
PHASES = {
    "in a batch": (Batches, "merge"),
    "in the check": (preparing, "run_in"),
    "while the target moves": (Target, "merge"),
}
_SHARE_OF_BAD_TASKS = 0.15


def act(name, stage, seed, phase):
    os.environ.clear()
    os.environ.update(stage.env)
    os.chdir(stage.root)
    # git inherits the mask, and so meets a full disk as an error, like a real one.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGXFSZ])
    # One clock for all, on PostgreSQL too, so that the harness can make it jump.
    Clock.now_ms = lambda self: time.time_ns() // 1_000_000 + stage.clock_offset.value
    Clock.is_real = False
    for each in stage.sabotage:
        SABOTAGE[each]()
    for number, (owner, function) in enumerate(PHASES.values(), 1):
        setattr(owner, function, _showing(phase, number, getattr(owner, function)))
    role, chance = ROLES[name.partition("-")[0]], random.Random(seed)
    while True:
        try:
            handle = Outbox if role is relay else Bus
            with handle.open(agent=name, on_warning=lambda text: None) as bus:
                role(bus, stage, chance)
        except (AgentBusError, OSError):  # as a script would, it tries again
            time.sleep(0.05)
        except Exception as error:
            stage.tell("crashed", name, repr(error)[:2000])
            raise


def _showing(phase, number, function):
    """Return `function`, changed to keep `number` in the shared value `phase` while it runs."""

    def shown(*args, **options):
        if options.get("is_setup"):
            return function(*args, **options)
        before, phase.value = phase.value, number
        try:
            return function(*args, **options)
        finally:
            phase.value = before

    return shown


def sender(bus, stage, chance):
    while True:
        payload = [chance.random()] * chance.choice([1, 1, 1, 400])
        sent = bus.send("chaos", payload, to=chance.choice([*LISTENERS, None]))
        stage.tell("sent", sent.id, sent.seq, payload[0])
        time.sleep(0.03)


def listener(bus, stage, chance):
    bus.listen(lambda message: stage.tell("got", bus.agent, message.seq, message.payload_error))


def claimer(bus, stage, chance):
    """All go by one name, and each goes on using its token after the lease has run out."""
    with Bus.open(agent="claimer", on_warning=lambda text: None) as bus:
        while True:
            with suppress(RefusedError):
                token = bus.claim("key", 0.02).token
                stage.tell("granted", token, time.monotonic())
                time.sleep(chance.random() / 10)
                began = time.monotonic()
                try:
                    bus.renew("key", token)
                except LeaseLostError:
                    stage.tell("fenced", token)
                else:
                    stage.tell("accepted", token, began)
            time.sleep(0.03)


def worker(bus, stage, chance):
    bus.work(batches.WORK, lease=0.6)


def merger(bus, stage, chance):
    while True:
        for row in bus.status("in_review"):
            bus.approve(row.task.name)
        for task, error in bus.merge_all():
            if error is None:
                stage.tell("merged", task.name)
        for _ in range(3 - len(bus.status("queued", limit=3))):
            name = batches.new_name(chance, bad=chance.random() < _SHARE_OF_BAD_TASKS)
            bus.add(name, review=chance.random() < 0.5, max_attempts=50, into=batches.TARGET)
            stage.tell("added", name)
        time.sleep(0.3)


def relay(outbox, stage, chance):
    serve(outbox, stage.hub_url, port=stage.relay_port)


def writer(bus, stage, chance):
    with httpx.Client(base_url=f"http://127.0.0.1:{stage.relay_port}", trust_env=False) as client:
        while True:
            key = f"{chance.getrandbits(64):x}"
            with suppress(httpx.HTTPError):
                answer = client.post("/progress/", json={"n": key}, timeout=2)
                if answer.is_success:
                    stage.tell("answered", key)
            time.sleep(0.08)


def ignore_tokens():
    require_held = leases.require_held
    leases.require_held = lambda session, key, token=None: require_held(
        session, key, (lease := leases.current(session.store, key)) and lease.token
    )


def drop_exported_lines():
    append = Export._append
    Export._append = lambda self, data: None if b'"type":"chaos"' in data else append(self, data)
    Export._line_ends_at = lambda *_: True
    Export._rewrite = lambda self: newest_seq(self._store)


def believe_every_answer():
    async def confirm(self, request, answer, config):
        return True

    Upstream.confirm = confirm


def pass_every_check():
    run_in = preparing.run_in
    preparing.run_in = lambda *args, **options: replace(run_in(*args, **options), failure=None)


def blame_the_whole_batch():
    Batches.bisect = Batches.merge


def complete_without_merging():
    Target._move = lambda self, tasks, merged: True


ROLES = {each.__name__: each for each in (sender, listener, claimer, worker, merger, relay, writer)}
MERGE_SABOTAGE = {
    "check": pass_every_check,
    "blame": blame_the_whole_batch,
    "move": complete_without_merging,
}
SABOTAGE = {
    "fencing": ignore_tokens,
    "export": drop_exported_lines,
    "gateway": believe_every_answer,
    **MERGE_SABOTAGE,
}
