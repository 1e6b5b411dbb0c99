import sys

import pytest

from tests.chaos import harness
from tests.support import PROJECT, finish


def test_every_promise_holds_through_a_short_storm(repo):
    outcome = harness.run(repo, seed=1, kills=30)
    assert outcome.violations == {}
    assert {"kill", "freeze", "clock jump"} <= set(outcome.faults)


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize(
    ("sabotage", "check"),
    [("fencing", "no_stale_token_was_accepted"), ("export", "the_export_equals_the_table")],
)
def test_the_harness_notices_what_is_broken_on_purpose(repo, sabotage, check):
    assert check in harness.run(repo, seed=1, kills=8, sabotage=sabotage).violations


@pytest.mark.engine("sqlite")
def test_the_long_runs_command_reports_on_both_engines(empty):
    result = finish(empty.launch([sys.executable, "-m", "tests.chaos", 2], cwd=PROJECT))
    assert (result.code, result.out.count("violations: none")) == (0, 2), result
