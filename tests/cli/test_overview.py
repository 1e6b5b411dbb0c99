import re

import pytest

from agentbus.cli import catalog, overview
from tests.support import PROJECT, finish

pytestmark = pytest.mark.engine("sqlite")

NAMES = [name for _, _, names in catalog.SECTIONS for name in names]
FIRST_DAY = [name for commands in overview.FIRST_DAY.values() for name in commands]


def test_the_help_fits_one_screen_and_ends_with_the_way_to_the_rest(empty):
    text = empty.run("--help", env={"COLUMNS": "80"}).out
    lines = text.splitlines()
    assert len(lines) <= 50 and max(map(len, lines)) <= 80
    assert "agentbus help --all" in lines[-1]
    assert all(f"\n  {name} " in text for name in (*FIRST_DAY, "--as", "--json", "--dir"))
    for argv in ([], ["help"], ["-h"], ["help", "help"], ["--as", "me", "help"]):
        assert empty.run(*argv, env={"COLUMNS": "200"}).out == text


def test_a_narrow_terminal_gets_the_same_words(empty):
    narrow, wide = (empty.run("help", env={"COLUMNS": each}).out for each in ("40", "80"))
    assert max(map(len, narrow.splitlines())) <= 40
    assert narrow.split() == wide.split()


def test_the_first_day_has_the_commands_that_the_readme_types():
    blocks = re.findall(r"```sh\n(.*?)```", (PROJECT / "README.md").read_text(), re.S)
    assert set(re.findall(r"(?m)^agentbus (\S+)", "".join(blocks))) <= set(FIRST_DAY) <= set(NAMES)


def test_all_names_every_command(empty):
    text = empty.run("help", "--all").out
    listed = re.findall(r"(?m)^\W ([a-z][\w-]*) ", text)
    assert {name.split()[0] for name in NAMES} <= set(listed)
    words = " ".join(text.replace("│", " ").split())
    for group, _, name in (name.partition(" ") for name in NAMES if " " in name):
        assert re.search(rf" {group} .*?Commands: [a-z, ]*\b{name}\b", words), (group, name)
    assert empty.run("--help", "--all").out == empty.run("--all", "-h").out == text


def test_json_lists_the_commands(empty):
    every = empty.run("help", "--all", "--json").lines
    assert [each["command"] for each in every] == NAMES
    assert all(each["section"] and each["summary"] for each in every)
    assert {each["command"] for each in empty.json("help").lines} == set(FIRST_DAY)


@pytest.mark.parametrize("name", ["doctor", "outbox", "outbox replay"])
def test_a_command_outside_the_first_day_has_its_help(empty, name):
    text = empty.run("help", "--all", *name.split()).out
    assert f"Usage: agentbus {name} " in text
    assert empty.run(*name.split(), "--help").out == text


def test_a_command_outside_the_first_day_is_suggested_and_completed(empty):
    for argv in (["docter"], ["help", "docter"]):
        refusal = empty.run(*argv, code=2).err
        assert "doctor" in refusal and "agentbus help --all" in refusal
    env = {"_AGENTBUS_COMPLETE": "complete_bash", "COMP_WORDS": "agentbus ", "COMP_CWORD": "1"}
    offered = finish(empty.start(env=env)).out.split()
    assert set(offered) == {name.split()[0] for name in NAMES}


def test_all_is_no_global_option(empty):
    assert "--all" in empty.run("--all", "status", code=2).err
