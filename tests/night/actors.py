"""Run a command of agentbus as one of the night's processes, which faults can wait for."""

import os
import sys
import tempfile
import time
from functools import partial

from agentbus.cli import main
from agentbus.tasks.git import preparing
from agentbus.tasks.merging import aftermath
from agentbus.tasks.merging.target import Target
from agentbus.workers import review
from agentbus.workers.stages import judge
from tests.night.sabotage import SABOTAGE

# A process that is about to call one of these functions is at that point.
POINTS = {
    "after an agent's work": (judge, "require_success"),
    "in a review": (review, "_take_answer"),
    "in the check": (preparing, "run_in"),
    "after the target has moved": (Target, "_complete"),
    "before the clean-up": (aftermath, "finish_under_lock"),
}
_LOOK_SECONDS = 0.01


def act(name, root, env, arguments, output, tell, awaited, sabotage):
    """`awaited` has a shared flag for each point. It is set while a fault waits there."""
    os.environ.clear()
    os.environ.update(env)
    tempfile.tempdir = None
    os.chdir(root)
    for stream, suffix in ((sys.stdout, "out"), (sys.stderr, "err")):
        with open(f"{output}.{suffix}", "a") as file:
            os.dup2(file.fileno(), stream.fileno())
    for each in sabotage:
        SABOTAGE[each]()
    for point, (owner, function) in POINTS.items():
        changed = _waiting(
            getattr(owner, function), awaited[point], partial(tell, point, name, os.getpid())
        )
        setattr(owner, function, changed)
    sys.argv[1:] = arguments
    main.run()


def _waiting(function, is_awaited, announce):
    """Return `function`, changed to wait first for the fault that awaits it, if one does."""

    def waits(*args, **options):
        if is_awaited.value and not options.get("is_setup"):
            announce()
            while is_awaited.value:
                time.sleep(_LOOK_SECONDS)
        return function(*args, **options)

    return waits
