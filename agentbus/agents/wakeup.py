"""Wake an idle client when a message arrives, for `agentbus hook --wait`."""

from __future__ import annotations

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from contextlib import closing, suppress

import psutil

from agentbus import client_names, upgrade
from agentbus.agents import inbox_text, shown_state
from agentbus.bus.session import Session
from agentbus.client_names import Process
from agentbus.system.fair_lock import FairLock

# Codex sends no event when a turn ends in an error. So a session that still seems busy this long
# after a message has arrived is woken anyway.
_BUSY_SECONDS = 10
_QUEUE_SECONDS = 30


def wait_for_messages(
    session: Session, client: Process, id: str | None, heartbeat: Callable[[], None]
) -> str:
    """Wait for new messages, and return them as the text that wakes Claude Code.

    For Codex, this function queues a prompt instead, and keeps waiting. The result is empty if
    another hook is already waiting, or once the client has exited.
    """
    if not _is_attended(client):
        return ""
    upgrade.preload()
    wake_codex = _codex_waker(session, client, id) if client.is_codex and id else None

    def check() -> str | bool:
        if not client_names.is_alive(client.key):
            return True
        if wake_codex and not client_names.is_bound(session.workspace, client, id):
            return True
        heartbeat()
        if wake_codex:
            return wake_codex()
        with shown_state.locked(session, client) as state:
            return inbox_text.announce(session, state)

    session.store.reconnect_seconds = float("inf")
    # Each Codex session needs its own waiting hook, even if it took over another session's name.
    key = client_names.key_of(client, id if wake_codex else None)
    path = os.path.join(session.workspace.run, "notes", f"{key}.waiting")
    with closing(FairLock(path)) as only_one:
        found = only_one.acquire(0) and session.store.wait(session.agent, check, None)
    return found if isinstance(found, str) else ""


def _is_attended(client: Process) -> bool:
    """Return whether the client is interactive.

    A client that runs one prompt and exits would wait for this hook to end, and so would hang.
    """
    if os.environ.get("AGENTBUS_TURN"):
        return False
    words: list[str] = []
    with suppress(psutil.Error):
        words = psutil.Process(client.pid).cmdline()[1:]
    if client.is_codex:
        return not {"exec", "e"} & set(words)
    if attended := os.environ.get("CLAUDE_CODE_SESSION_ATTENDED"):
        return attended != "0"
    by_sdk = os.environ.get("CLAUDE_CODE_ENTRYPOINT", "").startswith("sdk")
    return not (by_sdk or {"-p", "--print"} & set(words))


def _codex_waker(session: Session, client: Process, id: str) -> Callable[[], bool]:
    """Return a function that queues a prompt in Codex whenever there are new messages.

    The prompt is a fixed text, because Codex treats it as the user's words. The hook for that
    prompt then adds the messages.
    """
    woken_for, waiting_since = 0, None

    def wake_codex() -> bool:
        nonlocal woken_for, waiting_since
        with shown_state.locked(session, client) as state:
            newest, busy = inbox_text.newest_unannounced(session, state), state.busy
        if newest <= woken_for:
            waiting_since = None
            return False
        waiting_since = waiting_since or time.monotonic()
        if not busy or time.monotonic() - waiting_since > _BUSY_SECONDS:
            woken_for = newest
            _queue_prompt(client, id)
        return False

    return wake_codex


def _queue_prompt(client: Process, id: str) -> None:
    with suppress(OSError, psutil.Error, subprocess.TimeoutExpired):
        program = shutil.which("codex") or psutil.Process(client.pid).exe()
        argv = [program, "queue", f"--thread={id}", f"--message={inbox_text.WAKE_UP}"]
        subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=_QUEUE_SECONDS)
