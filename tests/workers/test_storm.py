import os
import random
import signal
import time
from collections import Counter

import pytest

pytestmark = pytest.mark.engine("sqlite")

TASKS = int(os.environ.get("STORM_TASKS", 80))  # CI runs 200. The number of blows is the same.
BLOWS = 40
COUNT_COMPLETED = "SELECT COUNT(*) FROM bus_tasks WHERE state = 'COMPLETED'"
# It fails unless the work of its dependencies is there, and can be run again after a crash.
SCRIPT = 'for t in $AGENTBUS_DESCRIPTION; do test -e $t || exit; done; echo x > "$AGENTBUS_TASK"'
# Nobody reads a worker's output, so it goes to a file and not to a pipe that would fill.
LOGGED = """
import os, sys
from agentbus.cli.main import run

log = os.open(sys.argv.pop(1), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
os.dup2(log, 1), os.dup2(log, 2)
run()
"""


@pytest.mark.long
@pytest.mark.timeout(500)
def test_each_task_completes_once_while_workers_are_killed_and_frozen(repo):
    chance, tasks = random.Random(4), []
    for n in range(TASKS):
        after = [f"t{each}" for each in chance.sample(range(n), min(n, chance.randrange(3)))]
        tasks.append({"task": f"t{n}", "description": " ".join(after), "after": after})
    bus = repo.open()
    bus.add_many(tasks, review=False, max_attempts=100)

    def start(slot):
        env = {"AGENTBUS_TASK_BACKOFF": "1ms"}
        work = ("work", "--as", f"w{slot}", "--lease", "500ms", "--", "sh", "-c", SCRIPT)
        return repo.fork("-c", LOGGED, repo.root.parent / "output", *work, env=env)

    workers, seq, blows = [start(slot) for slot in range(4)], 0, Counter()
    while (done := repo.sql(COUNT_COMPLETED)[0][0]) < TASKS:
        assert not bus.status("failed")
        assert all(worker.poll() is None for worker in workers)
        seq = bus.wait_for_news(seq, 1) or seq
        if done > TASKS / BLOWS * blows.total():
            slot, blow = chance.randrange(4), chance.choice(["kill", "kill", "freeze"])
            blows[blow] += 1
            time.sleep(chance.random() / 10)  # to fall at any point of an attempt
            workers[slot].send_signal(signal.SIGKILL if blow == "kill" else signal.SIGSTOP)
            if blow == "kill":
                workers[slot] = start(slot)
            else:
                time.sleep(0.8)  # past its lease
                workers[slot].send_signal(signal.SIGCONT)

    assert len(bus.status("completed")) == TASKS
    assert blows["kill"] > 10 and blows["freeze"] > 5
    once = Counter(task["task"] for task in tasks)
    changes = list(bus.log(type="state_change", limit=0))
    assert Counter(m.correlation_id for m in changes if m.payload["to"] == "COMPLETED") == once
    merges = repo.git("log", "--merges", "--format=%s").split("\n")
    assert Counter(line.removeprefix("chore: merge task ") for line in merges) == once
    reasons = [each.payload.get("reason", "") for each in changes]
    assert any("lost its lease" in each for each in reasons)
    assert not any("the command exited" in each for each in reasons)
    assert repo.git("status", "--porcelain") == ""
