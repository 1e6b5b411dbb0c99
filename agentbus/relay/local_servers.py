"""Run a practice hub and a relay as processes on loopback, which can be killed and restarted."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from agentbus.api.outbox import Outbox
from agentbus.errors import AgentBusError


class Server:
    """A server is a Python module that runs as a child process, with a port as its last argument.

    The port stays reserved while the server is down, so that connections are refused and no other
    program takes it.
    """

    def __init__(self, stack: ExitStack, arguments: list[str], env: Mapping[str, str]) -> None:
        placeholder = stack.enter_context(socket.socket())
        for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
            placeholder.setsockopt(socket.SOL_SOCKET, option, 1)
        placeholder.bind(("127.0.0.1", 0))
        port = placeholder.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        self.process: subprocess.Popen[bytes] | None = None
        self._argv = [sys.executable, "-m", *arguments, str(port)]
        self._env = env
        stack.callback(self.kill)

    def start(self) -> None:
        """Start the process, and wait for the line that it prints once it listens."""
        self.process = subprocess.Popen(
            self._argv, env=self._env, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        assert self.process.stdout
        if not self.process.stdout.readline():
            raise AgentBusError(f"{self._argv[2]} did not start", "See its error above.")

    def kill(self) -> None:
        """Kill the process if it is running, and wait until it has ended."""
        if self.process:
            with self.process:
                self.process.kill()
            self.process = None


class LocalServers(ExitStack):
    """This pairs a practice hub with a relay in front of it. The caller starts each of them.

    They get none of the environment variables that name the user's bus, upstream or tokens.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        env = {k: v for k, v in os.environ.items() if not k.startswith(("AGENTBUS_", "STATE"))}
        self.folder = folder / "relay"
        (folder / "hub").mkdir()
        Outbox.init(self.folder).close()
        self.hub = Server(self, ["agentbus.relay.practice_hub", str(folder / "hub")], env)
        relay = ["agentbus", "relay", "--dir", str(self.folder), "--upstream", self.hub.url]
        self.relay = Server(self, [*relay, "--port"], env)
