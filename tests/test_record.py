import pickle

import pytest

import agentbus
from agentbus.record import Record, as_dict, as_row, from_row, replace


class Point(Record):
    x: int
    y: int = 0


def test_a_record_is_made_by_keyword_and_cannot_change():
    point = Point(y=2, x=1)
    assert (as_dict(point), as_row(point)) == ({"x": 1, "y": 2}, (1, 2))
    assert replace(point, y=0) == Point(x=1) == from_row(Point, (1, 0)) != point
    assert len({point, replace(point), pickle.loads(pickle.dumps(point))}) == 1
    with pytest.raises(AttributeError):
        point.x = 5


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Point(1, 2),
        lambda: Point(y=2),
        lambda: Point(x=1, z=3),
        lambda: replace(Point(x=1), z=3),
        lambda: tuple(Point(x=1)),
    ],
)
def test_positions_and_wrong_fields_are_refused(mistake):
    with pytest.raises(TypeError):
        mistake()


@pytest.mark.engine("sqlite")
def test_programs_can_still_unpack_what_the_library_returns(site):
    bus = site.open()
    bus.add("a")
    rows, counts, mailboxes, paused = bus.board()
    assert (rows[0][0][0], counts["QUEUED"], mailboxes, paused) == ("a", 1, [], [])
    assert bus.send("note", 1)._asdict()["payload"] == 1
    kinds = [getattr(agentbus, name) for name in agentbus.__all__]
    assert [kind for kind in kinds if issubclass(kind, Record)] == []
