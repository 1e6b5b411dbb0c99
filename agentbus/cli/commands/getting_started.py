"""Define `init` and `demo`."""

from __future__ import annotations

import os

from agentbus import settings
from agentbus.api import Bus
from agentbus.bus import git_protection
from agentbus.cli.call import Call, unwind_on_termination
from agentbus.cli.spec import flag
from agentbus.workspace import checkout_of


def init(call: Call) -> None:
    """Create the bus for this repository or folder.

    It creates the state folder, `.worker-state/`, at the top of the main checkout. A second run
    changes nothing.

    $ agentbus init
    $ agentbus init --dir ~/buses/nightly
    """
    with Bus.init(call.folder, call.agent, on_warning=call.warn) as bus:
        text = f"The bus is ready in {bus.folder}"
        if settings.database_uri():
            text += ", on PostgreSQL"
        if os.listdir(os.path.join(bus.folder, "history")):
            text += "\nIts history is in `agentbus log`."
        elif checkout_of(bus.folder):
            text += (
                "\nCommit that folder. Its .gitignore leaves out the database and the worktrees."
            )
        if checkout_of(bus.folder):
            danger = f"{git_protection.CLEAN_DELETES}. {git_protection.KEEP_ELSEWHERE}"
            text += f"\nWarning: {danger}"
            if call.as_json:
                call.warn(danger)
        call.result({"dir": bus.folder}, text)


def demo(call: Call, *, keep: bool = flag("--keep", "Keep the scratch repository.")) -> None:
    """Watch a plan being worked, reviewed and merged in a scratch repository, with no model.

    Your own repository and bus are not touched.

    $ agentbus demo
    """
    from agentbus.demo.scenario import play

    unwind_on_termination()
    settings.forget_environment()
    outcome = play(call.note if call.as_json else call.text, keep=keep)
    if call.as_json:
        call.json(outcome)
