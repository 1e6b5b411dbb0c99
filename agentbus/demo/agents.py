"""Play a coding agent in the demo. This script runs as a process in its task's worktree."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from agentbus.api import Bus
from agentbus.bus.message import Message
from agentbus.errors import WaitTimeoutError
from agentbus.system.git import Git

TIMEOUT = "60s"


def greeting(bus: Bus) -> None:
    """Write the function, and answer another worker's question about it."""
    _commit("greet.py", 'def greet(name):\n    return f"Hello, {name}!"\n', "Add greet()")
    bus.reply(_next(bus, "question").id, "greet(name), in greet.py")


def command(bus: Bus) -> None:
    """Ask what to call, write the command, and tell the docs worker how to run it."""
    answer = bus.ask("What should I call?", to="worker-greeting", wait=TIMEOUT)
    function = answer.payload["text"].split("(")[0]
    source = f"import sys\n\nfrom greet import {function}\n\nprint({function}(sys.argv[1]))\n"
    _commit("hello.py", source, "Add the hello command")
    bus.send("note", {"text": "Run it as: python hello.py NAME"}, to="worker-docs")


def docs(bus: Bus) -> None:
    """Write the README from the usage that another worker sends."""
    usage = _next(bus, "note").payload["text"]
    _commit("README.md", f"# hello\n\n{usage}\n", "Describe the usage")


def revise_docs() -> None:
    example = "\nFor example, `python hello.py world` prints `Hello, world!`.\n"
    _commit("README.md", Path("README.md").read_text() + example, "Add an example")


def tests(bus: Bus) -> None:
    """Write half a test and wait to be killed, or finish the test in the next attempt.

    This task runs under `work`, which commits the file and hands it in.
    """
    draft = Path("test_greet.py")
    if not draft.exists():
        draft.write_text("from greet import greet\n")
        print("Wrote the first half.", flush=True)
        bus.progress(0.5)
        _next(bus, "message that never comes")
    print("Found the first half, and wrote the second.")
    draft.write_text(draft.read_text() + '\nassert greet("you") == "Hello, you!"\n')


SCRIPTS: dict[str, Callable[[Bus], None]] = {"greeting": greeting, "command": command, "docs": docs}


def main() -> None:
    # The worktree says which bus this is, who we are, and what our task is.
    with Bus.open() as bus:
        task = bus.start()
        if task.from_queue:
            tests(bus)
            return
        with bus.heartbeat(progress=0.1) as heartbeat:
            SCRIPTS[task.name](bus)
            heartbeat.update(progress=0.9)
        bus.done()
        while not _next(bus, "review_result").payload["approved"]:
            revise_docs()
            bus.done()


def _next(bus: Bus, type: str) -> Message:
    """Ack messages until one of this type arrives, and return that message."""
    while found := bus.poll(1, wait=TIMEOUT):
        bus.ack(found[0].seq)
        if found[0].type == type:
            return found[0]
    raise WaitTimeoutError(f"no {type} came for {bus.agent}")


def _commit(name: str, content: str, subject: str) -> None:
    Path(name).write_text(content)
    Git(".").run("add", name)
    Git(".").run("commit", "--quiet", "-m", subject)


if __name__ == "__main__":
    main()
