from functools import partial

import pytest

from tests.night import checks, faults, harness
from tests.night.sabotage import SABOTAGE

pytestmark = pytest.mark.long
SHORT = harness.Size(tasks=5, workers=3, lease=0.6, agent_seconds=0, check_seconds=0, patience=60)
RULE_BY_SABOTAGE = {
    "twice": ("each_task_is_on_main_once", "night-part0000 came onto main 2 times"),
    "lost": ("main_has_the_finished_work", "work/night-part0004 has None"),
    "order": ("each_task_came_after_its_dependencies", "came onto main before"),
    "check": ("main_moved_only_to_checked_trees", "the check never passed"),
    "gateway": ("the_hub_has_each_write_once", " 0 times"),
    "processes": ("no_process_is_left", "sleep"),
    "worktrees": ("no_worktree_is_left", "the worktree"),
    "report": ("the_report_agrees_with_git", "reports night-part0001"),
    "exit": ("each_process_ended_well", "exited 1"),
}


def test_every_promise_holds_through_a_short_night(tmp_path):
    assert harness.run(tmp_path.resolve() / "night", 1, SHORT).violations == {}


def test_the_night_notices_each_rule_that_is_broken_on_purpose(tmp_path):
    portal = [(0, partial(faults.gateway_pages, pages=["portal"]))]
    folder = tmp_path.resolve() / "night"
    found = harness.run(folder, 1, SHORT, sabotage=tuple(SABOTAGE), schedule=portal).violations
    assert found.keys() == {check.__name__ for check in checks.ALL}
    for rule, words in map(RULE_BY_SABOTAGE.get, SABOTAGE):
        assert any(words in each for each in found[rule]), found[rule]
    assert "there was no red target" in found["each_kind_of_fault_happened"]
