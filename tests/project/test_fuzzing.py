"""Whatever a parser of ours is given, the answer is a result or an error that says what to do."""

import json
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agentbus import AgentBusError, InputError, clock
from agentbus.bus import sending
from agentbus.cli import catalog, fast_parser
from agentbus.history import lines
from agentbus.outbox import policy
from agentbus.system import jsonio
from agentbus.tasks import path_patterns
from agentbus.tasks.queue import add

COMMANDS = [command for section in catalog.by_section().values() for command in section]
WORDS = sorted(
    {word for each in COMMANDS for word in each.name.split()}
    | {flag for each in COMMANDS for known in each.parameters.values() for flag in known.flags}
)
FIELDS = [*add.FIELDS, "id", "seq", "ts", "ts_ms", "from", "from_agent", "to", "type"]
FIELDS += ["payload", "payload_ref", "text", "correlation_id", "no_review"]

any_text = st.text(st.characters(exclude_categories=()), max_size=12)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | any_text | st.just("2026-01-10"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(any_text, inner, max_size=2),
    max_leaves=4,
)
many = settings(max_examples=400)


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces) | any_text, max_size=8).map("".join)


@contextmanager
def result_or_clear_error(kind=InputError):
    try:
        yield
    except kind as error:
        assert error.message and error.exit_code != 1


@many
@given(
    st.sampled_from(COMMANDS), st.lists(st.sampled_from([*WORDS, "--", "-"]) | any_text, max_size=5)
)
def test_the_fast_parser(command, rest):
    words, arguments = fast_parser.command_first([*command.name.split(), *rest])
    if parsed := fast_parser.parse(words, fast_parser.without_trailing(words, arguments)[0]):
        for name, each in parsed[0].own.items():
            with result_or_clear_error():
                each.value(parsed[1].get(name))


@many
@given(
    made_of("1", "0", ".", "9" * 400, "ms", "s", "d", "-", "e9", "T", ":", "2026-01-10", "²")
    | st.floats()
)
def test_durations(text):
    with result_or_clear_error():
        assert 0 <= clock.seconds(text) <= 100 * 365 * 86400
    with result_or_clear_error():
        assert isinstance(clock.moment_ms(text, 0), int)


@pytest.mark.engine("sqlite")
def test_json_lines(site):
    session = site.open().session
    sound = {"task": "t", "id": "i", "ts_ms": 1, "from": "a", "type": "t"}
    objects = st.dictionaries(st.sampled_from(FIELDS), values, max_size=2)

    @many
    @given(objects, st.sampled_from([["task"], ["type"], list(sound)]), st.integers(0, 400))
    def feed(fields, base, cut):
        text = json.dumps({name: sound[name] for name in base} | fields)[:cut]
        with result_or_clear_error():
            lines.parse(text)
        with result_or_clear_error():
            add.checked_specs(jsonio.parse_lines(text, "input"), "line", {})
        with result_or_clear_error(AgentBusError):
            sending.send(
                session, sending.drafts(session, jsonio.parse_lines(text, "input"), "line")
            )

    feed()


@many
@given(
    made_of("PATCH ", "/", "{id}", "{", "}", "..", "%2f", "%", "?"), made_of("/", "a", "%2e", "%ff")
)
def test_route_patterns(pattern, path):
    with result_or_clear_error():
        parsed = policy.Pattern.parse(f"PATCH /{pattern}")
        policy.require_safe_path(f"/{path}", "")
        if (found := parsed.match("PATCH", f"/{path}")) is not None:
            assert set(found) == set(policy.path_fields(parsed.path))
            policy.fill_path(parsed.path, found)


@many
@given(*[made_of("*", "**", "?", "/", "..", "a", "[", "{", ",")] * 2)
def test_path_patterns(first, second):
    with result_or_clear_error():
        one, other = (path_patterns.from_root(each, "/none", "/none") for each in (first, second))
        assert path_patterns.overlap(one, one)
        assert path_patterns.overlap(one, other) == path_patterns.overlap(other, one)
