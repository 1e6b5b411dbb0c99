import sys

import pytest

from tests.chaos import harness
from tests.chaos.gateway import PAGES
from tests.support import PROJECT, finish


def test_every_promise_holds_through_a_short_storm(repo):
    outcome = harness.run(repo, seed=1, kills=30, pages=PAGES)
    assert outcome.violations == {}
    assert {"kill", "freeze", "clock jump", *PAGES} <= set(outcome.faults)
    assert all(outcome.hits[aim] for aim in harness.FIRST_AIMS)
    assert all(outcome.told[sign] for sign in harness.SIGNS_OF_BATCHES)


@pytest.mark.engine("sqlite")
@pytest.mark.parametrize(
    "check_by_sabotage",
    [
        # Parts that do not depend on each other are broken in one run.
        {
            "fencing": "no_stale_token_was_accepted",
            "check": "the_target_moved_only_to_checked_trees",
        },
        {
            "export": "the_export_equals_the_table",
            "gateway": "the_hub_has_each_write_once",
            "blame": "no_good_task_was_blamed",
            "move": "no_task_merged_twice",
        },
    ],
    ids=" and ".join,
)
def test_the_harness_notices_what_is_broken_on_purpose(repo, check_by_sabotage):
    pages = ["portal"] * ("gateway" in check_by_sabotage)
    outcome = harness.run(repo, seed=1, kills=8, sabotage=tuple(check_by_sabotage), pages=pages)
    assert set(check_by_sabotage.values()) <= set(outcome.violations)


@pytest.mark.engine("sqlite")
def test_the_long_runs_command_reports_on_both_engines(empty):
    result = finish(empty.launch([sys.executable, "-m", "tests.chaos", 2], cwd=PROJECT))
    assert (result.code, result.out.count("violations: none")) == (0, 2), result
