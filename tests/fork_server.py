"""Start real Python processes by forking one that has already imported agentbus.

Importing psycopg takes ten times as long as a typical command, and the tests run more than a
thousand commands. A forked process has its own pid, environment, folder, pipes and exit status.
It differs from a cold one, which is a new interpreter, in two ways: its modules are already
loaded, and its parent is the server. So use a cold process to test start-up, imports, signals or
ancestry. `pytest --cold` makes every process cold.
"""

import gc
import importlib
import os
import pkgutil
import runpy
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, redirect_stdout, suppress
from multiprocessing.connection import Connection

# No module reads these variables while it is imported, so each process may have its own values.
_READ_LATER = ("AGENTBUS_", "CLAUDE", "CODEX_", "GEMINI_", "GIT_", "PATH", "PYTEST_", "STATE")
# Agentbus and its libraries import these on first use.
_LIBRARIES = (
    *("anyio._backends._asyncio", "difflib", "httpcore", "psutil", "sqlite_utils", "tabulate"),
    *("tomlkit", "tomllib", "uvicorn.protocols.http.h11_impl"),
)
# The first would run a command, and the second is large and seldom needed.
_NOT_LOADED = ("agentbus.__main__", "agentbus.agents.mcp_server")


class ForkServer(ExitStack):
    """Fork processes on request. The server starts at the first request, and ends with us."""

    def __init__(self, env):
        super().__init__()
        self._env, self._control, self._starting = _read_at_start(env), None, threading.Lock()

    def suits(self, env):
        """Return whether a cold process with this environment would start as the server did."""
        return _read_at_start(env) == self._env

    def ask(self, *request, descriptors=()):
        """Send a request over a connection of its own, so that threads cannot mix up answers."""
        with self._starting:
            self._control = self._control or self._start()
        ours, theirs = socket.socketpair()
        with Connection(ours.detach()) as connection:
            with theirs:
                socket.send_fds(self._control, [b"."], [theirs.fileno(), *descriptors])
            connection.send(request)
            return connection.recv()

    def _start(self):
        ours, theirs = socket.socketpair()
        with theirs:
            server = subprocess.Popen(
                [sys.executable, "-P", __file__, str(theirs.fileno())],
                cwd="/",
                env=self._env,
                pass_fds=[theirs.fileno()],
                # The children inherit sys.stdin and the rest, which must have been made for pipes.
                **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
            )
        self.enter_context(server)
        self.callback(server.kill)
        self.enter_context(ours)
        assert ours.recv(1), f"The fork server did not start:\n{server.stderr.read().decode()}"
        return ours


class Forked(ExitStack):
    """A forked process, with the part of Popen's interface that the tests use.

    `arguments` are those of the interpreter, and begin with `-m MODULE` or `-c SOURCE`.
    """

    def __init__(self, server, arguments, cwd, env):
        super().__init__()
        self.args, self.returncode, self._server = arguments, None, server
        with ExitStack() as ends:
            (stdin, self.stdin), (self.stdout, stdout), (self.stderr, stderr) = (
                (open(reading, "rb", 0), open(writing, "wb", 0))  # noqa: SIM115
                for reading, writing in (os.pipe() for _ in range(3))
            )
            for pipe in (self.stdin, self.stdout, self.stderr):
                self.enter_context(pipe)
            theirs = [ends.enter_context(each).fileno() for each in (stdin, stdout, stderr)]
            self.pid = server.ask("fork", arguments, os.path.abspath(cwd), env, descriptors=theirs)
        self.callback(self.wait)

    def poll(self):
        if self.returncode is None:
            self.returncode = self._server.ask("poll", self.pid)
        return self.returncode

    def wait(self, timeout=None):
        began = time.monotonic()
        while self.poll() is None:
            waited = time.monotonic() - began
            if timeout is not None and waited > timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(min(0.002 + waited / 2, 0.05))
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:  # The server reaps only in `poll`, so the pid is still valid.
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, data, timeout):
        if data:
            threading.Thread(target=self._feed, args=(data,), daemon=True).start()
        elif self.stdin:
            self.stdin.close()
        deadline, read = time.monotonic() + timeout, {self.stdout: [], self.stderr: []}
        with selectors.DefaultSelector() as selector:
            for pipe in read:
                selector.register(pipe, selectors.EVENT_READ)
            while selector.get_map():
                if (left := deadline - time.monotonic()) < 0:
                    raise subprocess.TimeoutExpired(self.args, timeout)
                for key, _ in selector.select(left):
                    read[key.fileobj].append(chunk := key.fileobj.read(65536))
                    if not chunk:
                        selector.unregister(key.fileobj)
        self.wait(deadline - time.monotonic())
        return tuple(map(b"".join, read.values()))

    def _feed(self, data):
        with suppress(BrokenPipeError), self.stdin:
            while data:
                data = data[self.stdin.write(data) :]


def _read_at_start(env):
    return {name: value for name, value in env.items() if not name.startswith(_READ_LATER)}


def _load():
    importlib.import_module("tests.repeating").install()
    package = importlib.import_module("agentbus")
    ours = [each.name for each in pkgutil.walk_packages(package.__path__, "agentbus.")]
    for name in (*ours, *_LIBRARIES):
        if name not in _NOT_LOADED:
            importlib.import_module(name)
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        sys.modules["agentbus.cli.main"].main(["send", "--help"])  # This loads the rest of Typer.
    assert "orjson" not in sys.modules, "A short command takes another path once it is loaded."
    gc.freeze()  # Otherwise a collection in a child would copy most of the server's memory.


def _serve(control):
    """Answer requests until the tests end. Return only in a child, with what it is to run."""
    control.send(b".")
    while descriptors := socket.recv_fds(control, 1, 4)[1]:
        with Connection(descriptors.pop(0)) as connection, suppress(EOFError, ConnectionError):
            verb, *details = connection.recv()
            if verb == "poll":
                ended, status = os.waitpid(*details, os.WNOHANG)
                connection.send(os.waitstatus_to_exitcode(status) if ended else None)
            elif pid := os.fork():
                connection.send(pid)
            else:
                control.close()
                return descriptors, *details
        for each in descriptors:
            os.close(each)
    os._exit(0)


def _run(descriptors, arguments, cwd, env):
    """Do in this child what a new interpreter would do with these arguments."""
    for standard, given in enumerate(descriptors):
        os.dup2(given, standard)
        os.close(given)
    os.chdir(cwd)
    os.environ.update(env)
    option, program, *rest = arguments
    sys.argv = [option, *rest]
    sys.path.insert(0, cwd)
    if option == "-m":
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(compile(program, "<string>", "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    _load()
    _run(*_serve(socket.socket(fileno=int(sys.argv[1]))))
