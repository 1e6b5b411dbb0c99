import pytest

from agentbus import InputError, TurnState


def test_a_turn_has_a_typed_state_and_a_plain_dict(site):
    bus = site.open("a")
    assert bus.submit_turn("Go", id="t", typed=True).state is TurnState.SUBMITTED
    assert bus.mark_turn("t", TurnState.WORKER_STARTED).state is TurnState.WORKER_STARTED
    (turn,) = bus.turns(TurnState.WORKER_STARTED)
    fields = turn.to_dict()
    assert repr((fields["state"], fields["origin"])) == "('worker_started', 'typed')"
    assert [each.type for each in turn.events] == ["turn_submitted", "turn_worker_started"]
    assert repr(turn.events[0].payload["origin"]) == "'typed'"


def test_an_error_names_a_state_by_its_stored_value(site):
    bus = site.open("a")
    bus.submit_turn("Go", id="t")
    with pytest.raises(InputError) as caught:
        bus.mark_turn("t", TurnState.SUBMITTED)
    assert caught.value.message == "'submitted' is not an event"
    assert "worker_started, assistant_started, completed, interrupted" in caught.value.hint


def test_a_finding_has_a_plain_dict(site):
    bus = site.open("a")
    bus.submit_turn("Go", id="t", to="b")
    (finding,) = bus.recover()
    assert repr(finding.to_dict()["status"]) == "'manual'"
