"""Dataclasses and enum members in a payload follow the same rules as dicts and plain values."""

import enum
import itertools
import json
import resource
import subprocess
import sys
from collections import OrderedDict, namedtuple
from dataclasses import InitVar, dataclass, field
from datetime import date
from typing import ClassVar

import orjson
import pytest

from agentbus import InputError, TaskState
from agentbus.system import jsonio

NAN, INFINITY = float("nan"), float("inf")


@dataclass
class Box:
    value: object


@dataclass(slots=True)
class SlotBox:
    value: object


@dataclass
class LabelledBox(Box):
    label: str = "a"


@dataclass(slots=True)
class LabelledSlotBox(SlotBox):
    label: str = "a"


class HidingList(list):
    def __iter__(self):
        return iter(())


def with_extra_attribute(value):
    box = Box(1)
    box.extra = value
    return box


def member(value):
    return enum.Enum("Level", {"ONLY": value}).ONLY


# Each function wraps a value. Beside it is the function that gives the JSON which readers get.
WRAPPERS = {
    "dataclass": (Box, lambda x: {"value": x}),
    "slots": (SlotBox, lambda x: {"value": x}),
    "nested": (lambda x: Box(SlotBox(x)), lambda x: {"value": {"value": x}}),
    "in containers": (lambda x: {"a": [(Box(x),)]}, lambda x: {"a": [[{"value": x}]]}),
    "subclass": (LabelledBox, lambda x: {"value": x, "label": "a"}),
    "slots subclass": (LabelledSlotBox, lambda x: {"value": x, "label": "a"}),
    "extra attribute": (with_extra_attribute, lambda x: {"value": 1, "extra": x}),
    "enum": (member, lambda x: x),
    "enum of a dataclass": (lambda x: member(Box(x)), lambda x: {"value": x}),
    "dict subclass": (lambda x: OrderedDict(a=Box(x)), lambda x: {"a": {"value": x}}),
    "list subclass": (lambda x: HidingList([x]), lambda x: [x]),
    "wide integer": (lambda x: Box([2**70, x]), lambda x: {"value": [2**70, x]}),
    "wide integer and date": (
        lambda x: Box([-(2**70), date(2026, 1, 2), x]),
        lambda x: {"value": [-(2**70), "2026-01-02", x]},
    ),
    "StrEnum key": (lambda x: {TaskState.FAILED: x}, lambda x: {"FAILED": x}),
    "StrEnum key in a dataclass": (
        lambda x: Box({TaskState.FAILED: x}),
        lambda x: {"value": {"FAILED": x}},
    ),
}
each_wrapper = pytest.mark.parametrize(("wrap", "as_json"), WRAPPERS.values(), ids=WRAPPERS)


@pytest.fixture(params=["orjson", "before orjson is imported", "memory limit"])
def encoder(request, monkeypatch):
    """Run the test once for each way in which jsonio chooses its library."""
    jsonio._orjson()
    monkeypatch.setattr(jsonio, "_values_before_import", itertools.count())
    if request.param == "memory limit":
        monkeypatch.setattr(jsonio, "_CAPPED", True)
    elif request.param != "orjson":
        monkeypatch.delitem(sys.modules, "orjson")


def refusal(call, *args, **options):
    with pytest.raises(InputError) as raised:
        call(*args, **options)
    return raised.value.to_dict()


@each_wrapper
def test_a_finite_number_is_written(encoder, wrap, as_json):
    assert json.loads(jsonio.encode_payload(wrap(1.5))) == as_json(1.5)


@each_wrapper
def test_nan_and_infinity_are_refused_as_in_a_dict(encoder, wrap, as_json):
    for number in (NAN, INFINITY, -INFINITY):
        expected = refusal(jsonio.encode_payload, {"value": number})
        assert refusal(jsonio.encode_payload, wrap(number)) == expected
        assert expected["code"] == "bad_json"


def test_a_member_of_a_float_enum_is_checked(encoder):
    limit = enum.Enum("Limit", {"NONE": INFINITY, "HALF": 0.5}, type=float)
    assert jsonio.encode_payload(Box(limit.HALF)) == b'{"value":0.5}'
    assert "inf" in refusal(jsonio.encode_payload, Box(limit.NONE))["message"]


@pytest.mark.parametrize("slots", [False, True])
def test_only_the_fields_that_orjson_would_write_are_written_and_checked(encoder, slots):
    @dataclass(slots=slots)
    class Reading:
        shown: object = None
        _private: float = NAN
        shared: ClassVar[float] = NAN
        argument: InitVar[float] = NAN
        late: int = field(init=False, default=7)

    assert jsonio.encode_payload(Reading()) == orjson.dumps(Reading())


def test_an_unset_slot_is_refused(encoder):
    box = SlotBox(1)
    del box.value
    assert refusal(jsonio.encode_payload, box)["code"] == "bad_json"


@pytest.mark.parametrize("wrap", [Box, SlotBox, lambda x: {TaskState.FAILED: x}, lambda x: [x]])
def test_the_depth_limit_counts_a_dataclass_as_one_level(encoder, wrap):
    value = 1
    for depth in range(1, 601):
        value = wrap(value)
        if depth == jsonio.MAX_DEPTH:
            assert jsonio.encode_payload(value)
        elif depth in (jsonio.MAX_DEPTH + 1, 256, 600):
            assert refusal(jsonio.encode_payload, value)["code"] == "too_deep"


def test_a_dataclass_that_contains_itself_is_too_deep(encoder):
    box = Box(None)
    box.value = [box, box]
    assert refusal(jsonio.encode_payload, box)["code"] == "too_deep"


@pytest.mark.parametrize(
    "value",
    [
        {1: 2},
        {None: 2},
        {member("a"): 2},
        {enum.IntEnum("Number", "ONE").ONE: 2},
        {type("Text", (str,), {})("a"): 2},
        namedtuple("Pair", "a b")(1, 2),
        type("Undecorated", (Box,), {})(1),
        Box,
    ],
    ids=repr,
)
def test_other_keys_and_types_stay_refused(encoder, value):
    for payload in (value, Box(value), {TaskState.FAILED: value}, [2**70, value]):
        assert refusal(jsonio.encode_payload, payload)["code"] == "bad_json"


def test_fields_and_str_enum_keys_are_sorted_like_text_keys(encoder):
    counts = {TaskState.FAILED: LabelledBox(1), "A": 2}
    assert jsonio.dumps(counts, sort_keys=True) == b'{"A":2,"FAILED":{"label":"a","value":1}}'


def run_python(code, **options):
    subprocess.run([sys.executable, "-c", code], check=True, **options)


def test_simple_values_need_neither_orjson_nor_dataclasses():
    run_python(
        """
import enum, sys
from agentbus.system import jsonio
state = enum.StrEnum("State", "done").done
assert jsonio.encode_payload({state: [None, state]}) == b'{"done":[null,"done"]}'
assert not {"orjson", "dataclasses"} & sys.modules.keys()
"""
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_under_a_memory_limit_a_dataclass_does_not_reach_orjson():
    run_python(
        """
import dataclasses, sys
from agentbus import InputError
from agentbus.system import jsonio
Box = dataclasses.make_dataclass("Box", ["value"])
assert jsonio.encode_payload(Box(1.5)) == b'{"value":1.5}'
try:
    jsonio.encode_payload(Box(float("nan")))
except InputError:
    sys.exit("orjson" in sys.modules)
sys.exit("NaN was accepted")
""",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (512 << 20, 512 << 20)),
    )


def test_send_and_send_many_store_nothing(site):
    bus = site.open()
    assert refusal(bus.send, "note", Box(NAN)) == refusal(bus.send, "note", {"value": NAN})
    assert refusal(bus.send_many, [{"payload": 1}, {"payload": Box(NAN)}]) == refusal(
        bus.send_many, [{"payload": 1}, {"payload": {"value": NAN}}]
    )
    assert list(bus.log()) == []


def test_a_dataclass_can_be_sent_again_under_its_id(site):
    bus = site.open()
    first = bus.send("note", LabelledBox(1), id="once")
    assert bus.send("note", LabelledBox(1), id="once").seq == first.seq


def test_a_refused_step_result_is_not_stored(site):
    bus = site.open()
    bus.add("measure")
    bus.next()
    assert refusal(bus.step, "read", lambda: Box(NAN), task="measure")["code"] == "bad_json"
    assert bus.step("read", lambda: Box(1.5), task="measure") == {"value": 1.5}


def test_a_refused_outbox_body_is_not_queued(outbox):
    expected = refusal(outbox.enqueue, "POST", "/progress/", {"value": NAN})
    assert refusal(outbox.enqueue, "POST", "/progress/", Box(NAN)) == expected
    assert list(outbox.list()) == []
