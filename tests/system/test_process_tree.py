import pytest

from tests.support import eventually, finish, is_running

DIES_AS_ITS_COMMAND_STARTS = """
import os, subprocess
from agentbus.system.process_tree import ProcessTree

class Fatal(subprocess.Popen):
    def __init__(self, argv, **options):
        super().__init__(argv, **options)
        if argv[0] == "sleep":
            print(self.pid, flush=True)
            os.kill(os.getpid(), 9)

subprocess.Popen = Fatal
ProcessTree(["sleep", "100"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
"""


@pytest.mark.engine("sqlite")
def test_a_command_ends_with_an_owner_that_died_before_telling_the_watchdog(empty):
    bystander = empty.launch(["sleep", "100"], env={"AGENTBUS_GUARD": "agentbus-guard-other"})
    owner = finish(empty.python(DIES_AS_ITS_COMMAND_STARTS))
    assert owner.code == -9
    eventually(lambda: not is_running(int(owner.out)))
    assert bystander.poll() is None
