import shlex
from itertools import chain

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agentbus import InputError
from agentbus.cli import catalog, fast_parser, typer_parser

APP = typer_parser.build()
COMMANDS = [command for section in catalog.by_section().values() for command in section]
VALUES = st.sampled_from(
    ["a", "7", "", "-", "--", "-1", "--json", "--to", "a=b", "-x", "é b", "-dx"]
)


def calls_of(command):
    flags = st.sampled_from([flag for each in command.parameters.values() for flag in each.flags])
    piece = st.one_of(
        st.tuples(flags, VALUES),
        st.tuples(flags),
        st.tuples(VALUES),
        st.builds(lambda flag, value: (f"{flag}={value}",), flags, VALUES),
    )
    return st.builds(
        lambda before, pieces: [*before, *command.name.split(), *chain(*pieces)],
        st.sampled_from([[], ["--json"], ["--as", "me"], ["--dir=x"]]),
        st.lists(piece, max_size=4),
    )


def reading(parsed):
    command, raw = parsed
    return command.name, {
        name: each.value(raw.get(name))
        if each.metavar is None or each.repeats
        else raw.get(name, each.default)
        for name, each in command.parameters.items()
    }


@settings(max_examples=1500)
@given(st.one_of(*map(calls_of, COMMANDS)))
def test_both_parsers_read_the_same_arguments_the_same_way(argv):
    words, arguments = fast_parser.command_first(argv)
    if short := fast_parser.parse(words, arguments):
        assert reading(short) == reading(typer_parser.parse_with(APP, words, arguments))


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_every_command_is_documented_with_examples_that_parse(command):
    assert command.paragraphs[0].endswith(".")
    assert all(each.help for each in command.parameters.values())
    assert command.examples
    for example in command.examples:
        words = shlex.split(example)
        words = words[words.index("agentbus") + 1 :]
        end = next((n for n, word in enumerate(words) if word in ("&", ">", "|", "&&")), None)
        words, arguments = fast_parser.command_first(words[:end])
        parsed = fast_parser.parse(words, fast_parser.without_trailing(words, arguments)[0])
        assert parsed[0].name == command.name


def test_typer_explains_what_the_fast_parser_leaves():
    with pytest.raises(InputError, match="--to"):
        typer_parser.parse_with(APP, ["send"], ["--too", "a"])


@pytest.mark.engine("sqlite")
def test_the_hot_commands_load_no_slow_library(repo):
    repo.configure('merge.check = "make test"')
    slow = {"typer", "rich", "filelock", "tabulate", "tomllib", "subprocess", "sqlite_utils"}
    slow |= {"httpx", "psycopg", "asyncio", "logging", "orjson", "tomlkit"}
    messaging = ("send hi", "poll", "ack 1", "poll --ack 1")
    for command in (*messaging, "heartbeat", "claim k", "renew k", "release k"):
        report = repo.run(*command.split(), env={"PYTHONPROFILEIMPORTTIME": "1"}).err
        loaded = {line.split("|")[-1].strip() for line in report.splitlines()}
        assert "sqlite3" in loaded
        assert not loaded & slow, command
    event = b'{"hook_event_name": "PostToolUse"}'
    report = repo.run("hook", stdin=event, env={"PYTHONPROFILEIMPORTTIME": "1"}).err
    assert "sqlite3" in report and "tomlkit" not in report
