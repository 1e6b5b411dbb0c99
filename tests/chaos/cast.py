"""Start, kill and freeze the processes of a run, and record what they tell it."""

import json
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections import defaultdict

_LIBRARIES = [
    *("agentbus.relay.server", "agentbus.workers.work", "agentbus.store.postgres"),
    *("agentbus.store.host_locks", "agentbus.bus.listener", "httpx", "orjson", "psutil"),
    "tests.chaos.actors",
]


class Teller:
    """An actor calls this with a kind of fact and its details, which then appear in `told`."""

    def __init__(self, pipe):
        self._pipe = pipe

    def __call__(self, *record):
        # One small write, so that it is whole or absent whenever the process dies.
        os.write(self._pipe.fileno(), json.dumps(record).encode() + b"\n")


class Cast:
    """These are the running actors, by name. Leaving `stack` kills them."""

    def __init__(self, stack):
        self.told, self.actors = defaultdict(list), {}
        self.context = multiprocessing.get_context("forkserver")  # restarts cost no imports
        self.context.set_forkserver_preload(_LIBRARIES)
        reading, writing = self.context.Pipe(duplex=False)
        self.tell = Teller(writing)
        self._stack, self._undo = stack, []
        self._recorder = threading.Thread(target=self._record, args=(reading,), daemon=True)
        self._recorder.start()
        stack.callback(self.end_all)

    def reserve_port(self):
        """Return a port for an actor's server, which nobody else gets while that is restarted."""
        holder = self._stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def start(self, name, function, *arguments):
        self.actors[name] = self.context.Process(target=function, args=arguments)
        self.actors[name].start()

    def kill(self, name):
        actor = self.actors.pop(name)
        actor.kill()
        actor.join()

    def freeze(self, name, seconds):
        """Stop an actor. The first `recover` after this time lets it go on."""
        actor = self.actors[name]
        os.kill(actor.pid, signal.SIGSTOP)
        self.later(seconds, lambda: actor.is_alive() and os.kill(actor.pid, signal.SIGCONT))

    def later(self, seconds, action):
        self._undo.append((time.monotonic() + seconds, action))

    def recover(self, now):
        """Take the actions that are due at the time `now`."""
        due = [action for at, action in self._undo if at <= now]
        self._undo = [each for each in self._undo if each[0] > now]
        for action in due:
            action()

    def end_all(self):
        """Kill the actors that are left, and wait until `told` has all that they have said."""
        for name in list(self.actors):
            self.kill(name)
        if self._recorder.is_alive():
            self.tell("end")
            self._recorder.join()

    def _record(self, reading):
        with open(reading.fileno(), "rb", closefd=False) as lines:
            for kind, *facts in map(json.loads, lines):
                if kind == "end":
                    return
                self.told[kind].append(facts)
