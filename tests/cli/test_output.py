import os

import pytest

import agentbus
from agentbus.cli import catalog
from tests.support import PATIENCE, finish

HOSTILE = "a\x1b[2Jb\rc\x07\x9b\u202e\nerror: forged"


@pytest.mark.parametrize(
    "argv", [["sned"], ["send", "--too", "a"], ["ack"], ["ack", "x"], ["poll", "--wait", "soon"]]
)
def test_an_error_is_a_cause_and_a_remedy(site, argv):
    text = site.run(*argv, code=2)
    assert [line.split(":")[0] for line in text.err.splitlines()] == ["error", "hint"]
    as_json = site.json(*argv, code=2)
    assert all(as_json.error[key] for key in ("code", "message", "hint"))
    assert text.out == as_json.out == ""


def test_users_control_characters_never_reach_a_terminal(site):
    site.open().spawn("job", HOSTILE)
    site.open().send("note", {"text": HOSTILE})
    for command in (["log"], ["status"], ["show", "job"], ["log", "--json"]):
        out = site.run(*command).out
        assert "[2J" in out
        assert not set(out) & set("\x1b\r\x07\x9b")
        assert "\nerror" not in out


def test_an_argument_that_is_not_utf8_is_refused_clearly(site):
    for command in ("send", "claim", "spawn"):
        site.run(command, os.fsdecode(b"\xff"), code=2)


def test_output_is_utf8_in_any_locale(site):
    assert "é" in site.run("send", "--payload", '"\\u00e9"', env={"PYTHONIOENCODING": "ascii"}).out


def test_a_reader_that_leaves_early_is_no_error(site):
    site.open().send_many([{}] * 5000)
    log = site.start("log", "--limit", "0")
    log.stdout.close()
    assert (log.wait(PATIENCE), log.stderr.read()) == (0, b"")


def test_help_groups_the_commands_and_gives_examples(empty):
    text = empty.run("help", "--all").out
    assert all(title in text for title, _, _ in catalog.SECTIONS)
    assert "Examples" in text
    pages = text + empty.run("outbox", "-h").out + empty.run("ack", "-h").out
    assert "<bool>" not in pages and "<str>" not in pages
    assert "agentbus send --batch messages.jsonl" in empty.run("send", "--help").out


def test_version(empty):
    assert empty.run("--version").out == f"agentbus {agentbus.__version__}\n"


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("agentbus request-", "request-changes"), ("agentbus poll --w", "--wait")],
)
def test_shell_completion(empty, typed, offered):
    env = {"_AGENTBUS_COMPLETE": "complete_bash", "COMP_WORDS": typed}
    result = finish(empty.start(env=env | {"COMP_CWORD": str(typed.count(" "))}))
    assert result.out.split() == [offered]


def test_every_public_name_loads_and_every_error_is_ours():
    for name in agentbus.__all__:
        value = getattr(agentbus, name)
        assert not name.endswith("Error") or issubclass(value, agentbus.AgentBusError)
