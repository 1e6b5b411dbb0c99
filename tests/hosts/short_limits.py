"""Start commands whose locks are lost within seconds, so that no test waits for the real limit."""

import os
import signal

SERVER_SECONDS = 2.5

_MAIN = f"""
import agentbus.cli.main, agentbus.store.lock_loss
agentbus.store.lock_loss.SERVER_SECONDS = {SERVER_SECONDS}
agentbus.cli.main.run()
"""


def start(site, *args, uri=None):
    """Start a command with the short limits. With `uri`, it reaches the server by that."""
    return site.fork("-c", _MAIN, *args, env={"AGENTBUS_DB_URI": uri} if uri else None)


def freeze(process):
    os.kill(process.pid, signal.SIGSTOP)


def thaw(process):
    os.kill(process.pid, signal.SIGCONT)
