"""Check that a forked process behaves like a cold one, and that a cold one is used where needed."""

import subprocess

import pytest

from tests.support import finish

pytestmark = pytest.mark.engine("sqlite")

REPORT = """
import os, sys
print(sys.argv, os.getcwd(), sorted(os.environ.items()), sorted(os.listdir("/dev/fd")))
sys.stderr.write(sys.stdin.read())
"""


@pytest.mark.parametrize(
    ("ending", "code"), [("", 0), ("sys.exit(7)", 7), ("os.kill(os.getpid(), 9)", -9)]
)
def test_a_forked_process_does_what_a_cold_one_does(empty, ending, code):
    source = f"{REPORT}sys.stdout.flush(); sys.stderr.flush(); {ending}"
    forked, cold = (
        finish(empty.fork("-c", source, "é", env={"AGENTBUS_X": "1"}, cold=cold), b"x" * 500_000)
        for cold in (False, True)
    )
    assert forked == cold
    assert (forked.code, len(forked.err)) == (code, 500_000)


def test_whatever_may_affect_start_up_gets_a_cold_process(empty, pytestconfig):
    def is_cold(**options):
        probe = "import sys; sys.exit('agentbus' not in sys.modules)"
        return finish(empty.fork("-c", probe, **options)).code == 1

    assert is_cold() == pytestconfig.getoption("cold")
    assert is_cold(cold=True) and is_cold(env={"PYTHONUTF8": "0"}) and is_cold(umask=0o77)


def test_a_process_that_hangs_times_out(empty):
    with pytest.raises(subprocess.TimeoutExpired):
        empty.fork("-c", "import time; time.sleep(600)").communicate(None, timeout=0.05)
