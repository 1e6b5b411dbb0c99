"""Play a coding client in the demo. This script reads its prompt from stdin, as a real one does."""

from __future__ import annotations

import json
import os
import signal
import sys
from pathlib import Path

from agentbus.api import Bus

_COMMAND = "import sys\n\nfrom greet import greet\n\nprint(greet(sys.argv[1]))\n"
_ASKED_FOR = 'Greet "world" if no name is given.'


def code(prompt: str) -> None:
    """Do a task of plan.md. One task crashes once, and one needs an answer from a person."""
    match os.environ["AGENTBUS_TASK"].removeprefix("greeter-"):
        case "write-greet":
            _write("greet.py", 'def greet(name):\n    return f"Hello, {name}!"\n')
        case "add-a-command" if _ASKED_FOR in prompt:
            _write("hello.py", _COMMAND.replace("sys.argv[1]", '" ".join(sys.argv[1:]) or "world"'))
        case "add-a-command":
            _write("hello.py", _COMMAND)
        case "add-a-test" if not Path("test_greet.py").exists():
            _write("test_greet.py", "from greet import greet\n")
            os.kill(os.getpid(), signal.SIGKILL)
        case "add-a-test":
            first_half = Path("test_greet.py").read_text()
            _write("test_greet.py", first_half + '\nassert greet("you") == "Hello, you!"\n')
        case "add-a-licence" if "Use MIT." in prompt:
            _write("LICENSE", "SPDX-License-Identifier: MIT\n")
        case "add-a-licence":
            with Bus.open() as bus:
                bus.blocked("Which licence do you want?")
        case "write-the-readme":
            _write("README.md", "# Greeter\n\nRun `python hello.py NAME`.\n")


def review(prompt: str) -> None:
    """Approve the diff in the prompt, unless it has a command that fails without a name."""
    if "+print(greet(sys.argv[1]))" in prompt:
        print(json.dumps({"verdict": "request-changes", "comments": _ASKED_FOR}))
    else:
        print(json.dumps({"verdict": "approve", "comments": "It does what the task asks."}))


def _write(name: str, content: str) -> None:
    Path(name).write_text(content)
    print(f"I wrote {name}.", flush=True)


if __name__ == "__main__":
    {"coder": code, "critic": review}[sys.argv[1]](sys.stdin.read())
