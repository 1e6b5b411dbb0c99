"""Define `hook`. It has a module to itself, so that it loads no other command."""

from __future__ import annotations

import json
import os
import sys
from contextlib import closing

from agentbus.agents.hook import Hook
from agentbus.cli.call import Call
from agentbus.cli.spec import flag
from agentbus.errors import AgentBusError
from agentbus.system.files import read_input

_WAKES_THE_AGENT = 2
_MAX_EVENT_BYTES = 64 << 20


def hook(
    call: Call,
    *,
    wait: bool = flag("--wait", "Wait for a message, and wake the idle client."),
) -> None:
    """Handle one hook event of a coding client, given as JSON on stdin.

    `agentbus setup` makes the client run this command. It sends a heartbeat, shows each new message
    to the agent once, and journals prompts. It acks nothing, and exits 0 even if something goes
    wrong. The exception is `--wait`, which exits 2 when a message arrives, because that wakes
    Claude Code.

    $ agentbus hook
    """
    try:
        if sys.stdin.isatty():
            raise AgentBusError("this command reads a client's event from stdin")
        # The standard library's parser is used because it loads faster than orjson.
        event = dict(json.loads(read_input("-", _MAX_EVENT_BYTES)))
        with closing(Hook(event, call.folder, call.agent, lambda warning: None)) as serving:
            if wait and (messages := serving.wait_for_messages()):
                print(messages, file=sys.stderr, flush=True)
                call.exit_code = _WAKES_THE_AGENT
            elif not wait and (answer := serving.answer()):
                call.json(answer)
    except Exception as error:  # Any exit code but 0 could reject the user's prompt.
        if os.environ.get("AGENTBUS_DEBUG"):
            raise
        if getattr(error, "code", None) != "no_bus":
            call.warn(f"the hook did nothing: {error}")
