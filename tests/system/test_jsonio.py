"""A short command does without orjson, and nobody can tell."""

import itertools
import json
import sys
from unittest import mock

from hypothesis import example, given, settings
from hypothesis import strategies as st

from agentbus.system import jsonio

TEXT = st.text(st.characters(exclude_categories=()), max_size=8)  # lone surrogates too
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.floats(-1e3, 1e3) | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=5,
)


def outcomes(value):
    found = []
    for call in (
        lambda: jsonio.dumps(value, sort_keys=True),
        lambda: jsonio.dump_line(value),
        lambda: repr(jsonio.loads(json.dumps(value))),
    ):
        try:
            found.append(call())
        except (TypeError, ValueError) as error:
            found.append(str(error))
    return found


@settings(max_examples=500)
@given(VALUES)
@example("".join(map(chr, range(0x3000))))
@example([1e15, 1e16, 1e-4, 1e-5, -0.0])
@example([9999999999999998.0, 0.0001, -0.0, 2**64])
@example({1: 2})
def test_both_libraries_give_the_same(value):
    jsonio._orjson()
    loaded = outcomes(value)
    with (
        mock.patch.dict(sys.modules),
        mock.patch.object(jsonio, "_values_before_import", itertools.count()),
    ):
        del sys.modules["orjson"]
        assert outcomes(value) == loaded
