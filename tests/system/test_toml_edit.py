import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agentbus.system.toml_edit import with_table, with_value, without_table

SERVER = {"command": "agentbus", "mode": "approve", "env": ["A", "B"]}
OURS = {"servers": {"agentbus": SERVER}}
OLDER = (
    '# agentbus: begin\n[servers.agentbus]\ncommand = "agentbus"\nenv = ["A"]\n# agentbus: end\n'
)
THEIRS = {
    "empty": "",
    "comments": '# Mine\nmodel   = "x"  # why\n\n\n# The end\n',
    "blank lines at the end": "a = 1\n\n\n",
    "no final line ending": "[a]\nb = 1",
    "crlf": '# Mine\r\n[servers.other]\r\ncommand = "o"\r\n',
    "crlf without a final one": "a = 1\r\nb = 2",
    "mixed line endings": "a = 1\r\nb = 2\nc = 3\r\n",
    "inline": 'servers = { other = { command = "o" } }  # mine\n',
    "indented inline": "  servers = { other = {} }\n",
    "empty inline": "servers = {}\n",
    "dotted": 'servers.other.command = "o"\nz = 1\n',
    "dotted below a header": '[servers]\nother.command = "o"\n',
    "quoted": '"servers.agentbus" = 1\n[ "servers" . \'a b\' ]\nc = 1\n',
    "out of order": "[servers.a]\n[z]\n  [servers.b]\n[z.y]\n[servers.a.env]\n",
    "interleaved arrays": "[[h.a]]\nx = 1\n[[h.b]]\n[c]\n[[h.a]]\nx = 2\n",
    "nested array": 'a = [\n["servers"]\n,\n[1],\n]\n',
    "our block in a string": f"a = '''\n{OLDER}'''\n",
}


@pytest.mark.parametrize("text", THEIRS.values(), ids=THEIRS)
def test_a_table_is_added_once_and_removed_to_the_byte(text):
    added = with_table(text, OURS)
    expected = tomllib.loads(text)
    expected.setdefault("servers", {})["agentbus"] = SERVER
    assert tomllib.loads(added) == expected
    assert with_table(added, OURS) == added
    assert without_table(added, OURS) == without_table(text, OURS) == text
    if "\n" not in text.replace("\r\n", "") and text:
        assert "\n" not in added.replace("\r\n", "")


@given(st.lists(st.sampled_from([*THEIRS.values(), "\n", " ", "# c"]), max_size=4).map("".join))
def test_any_text_is_restored_or_refused(text):
    try:
        tomllib.loads(text)
    except ValueError:
        with pytest.raises(ValueError, match=r"line|end of document"):
            with_table(text, OURS)
    else:
        assert without_table(with_table(text, OURS), OURS) == text


@pytest.mark.parametrize(
    "text",
    [
        '[servers."agentbus"]\ncommand = "mine"\n',
        'servers.agentbus.command = "mine"\n',
        'servers = { agentbus = { command = "mine" } }\n',
        '[servers]\nagentbus = { command = "mine" }\n',
    ],
)
def test_the_users_own_table_is_left_alone(text):
    assert with_table(text, OURS) == without_table(text, OURS) == text


def test_an_older_block_is_upgraded_in_place():
    upgraded = with_table(f"a = 1\n\n{OLDER}\n[z]\n", OURS)
    assert upgraded == with_table("a = 1\n", OURS) + "\n[z]\n"


def test_what_others_wrote_between_our_comments_survives():
    theirs = '\n# Mine\n[projects.here]\ntrust = "yes"\n'
    text = OLDER.replace("# agentbus: end", f"extra = 1\n{theirs}# agentbus: end")
    text += "[servers.agentbus.tools]\nsend = true\n"
    upgraded = with_table(text, OURS)
    wanted = SERVER | {"extra": 1, "tools": {"send": True}}
    assert tomllib.loads(upgraded)["servers"]["agentbus"] == wanted
    subtable = "# [servers.agentbus.tools]\n# send = true\n"
    assert without_table(upgraded, OURS) == f"# extra = 1\n{theirs}{subtable}"


def test_our_element_of_an_array_stands_beside_the_users():
    text, ours = '[[rule]]\nname = "mine"\n', {"rule": [{"name": "ours"}]}
    added = with_table(text, ours) + text
    assert [each["name"] for each in tomllib.loads(added)["rule"]] == ["mine", "ours", "mine"]
    assert with_table(added, ours) == added
    assert without_table(added, ours) == text + text


@pytest.mark.parametrize("text", ["servers = 1\n", "a = \n", "a = " + "[" * 5000 + "]" * 5000])
def test_text_that_cannot_take_the_table_is_refused(text):
    with pytest.raises(ValueError):
        with_table(text, OURS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", 'key = "new"\n'),
        ("# Mine\r\n[t]\r\nkey = 1\r\n", 'key = "new"\r\n# Mine\r\n[t]\r\nkey = 1\r\n'),
        ("a = 1\n\n\"key\" = 'old'  # why\n", "a = 1\n\n\"key\" = 'new'  # why\n"),
        ('a = """\nkey = 1\n"""\n', 'key = "new"\na = """\nkey = 1\n"""\n'),
    ],
)
def test_a_value_is_set_at_the_top_level_only(text, expected):
    assert with_value(text, "key", "new") == expected
