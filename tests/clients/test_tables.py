import re

import pytest

from agentbus import InputError
from agentbus.clients import tables
from tests.support import PROJECT

pytestmark = pytest.mark.engine("sqlite")


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("[clients.other]", "there is no client 'x'"),
        ("clients = 1", "is not a table"),
        ("clients.x = 1", "is not a table"),
        ("[clients.x]", "has no command"),
        ('[clients.x]\ncommand = "true"', "not a list"),
        ('[clients.x]\ncommand = ["true", 1]', "1 in command is not text"),
        ('[clients.x]\nlike = "claude"\nmodle = "m"', "modle is not a key"),
        ('[clients.x]\nlike = "cursor"', "not a built-in client"),
        ('[clients.x]\nlike = "codex"\nallowed_tools = ["a"]', "takes no allowed_tools"),
        ('[clients.x]\ncommand = ["true"]\nmodel = "m"', "passed nowhere"),
        ('[clients.x]\ncommand = ["sh", "-c", "echo {prompt}"]', "would be run as code"),
        ('[clients.x]\ncommand = ["no-such-program"]', "not a command that can be run"),
    ],
)
def test_a_wrong_table_is_refused_before_any_task_is_taken(site, table, complaint):
    site.configure(table)
    bus = site.open()
    bus.add("t")
    with pytest.raises(InputError, match=complaint):
        bus.work(client="x", drain=True)
    assert bus.show("t").task.attempts == 0


def test_a_client_that_is_missing_says_how_to_install_it(site):
    error = site.json("work", "--client", "codex", env={"PATH": "/nowhere"}, code=2).error
    assert "npm install --global @openai/codex" in error["hint"]
    assert "--client" in site.run("work", code=2).err
    site.run("work", "--client", "codex", "--", "true", code=2)


def test_the_tables_in_the_manual_change_the_command_line(site, claude):
    site.configure(
        re.search(r"```toml\n(.*?)```", (PROJECT / "docs/clients.md").read_text(), re.S)[1]
    )
    claude.will("play passed")
    bus = site.open("w")
    for name in ("claude", "careful"):
        bus.add(name)
        bus.run(name, client=name)
    assert claude.arguments(1)[-6:] == [
        *("--allowedTools=Bash(make test:*)", "--allowedTools=Bash(agentbus:*)"),
        *("--model", "sonnet", "--max-turns", "80"),
    ]
    assert claude.arguments(2)[-3:] == ["--allowedTools=mcp__agentbus", "--model", "opus"]
    assert site.warnings == []


@pytest.mark.parametrize("command", ['["tee", "got"]', '["cp", "{prompt_file}", "got"]'])
def test_a_fourth_client_needs_only_a_table(repo, command):
    repo.configure(f"[clients.mine]\ncommand = {command}")
    bus = repo.open("w")
    bus.add("t", "/do {task} it", review=False)
    bus.work(client="mine", drain=True)
    prompt = (repo.root / "got").read_text()
    assert prompt.startswith("You are w,") and "\n/do {task} it\n" in prompt


@pytest.mark.parametrize(
    ("command", "client"),
    [
        ("/usr/local/bin/claude -p x", "claude"),
        ("env A=b timeout -s KILL 1h codex exec x", "codex"),
        ("npx -y @google/gemini-cli@0.72.0 -p x", "gemini"),
        ("./agent.sh claude", None),
        ("env echo claude", None),
    ],
)
def test_a_known_client_is_recognised_in_a_command(command, client):
    known = tables.recognise(command.split())
    assert (known and known.name) == client


@pytest.mark.parametrize(
    ("script", "client"),
    [
        ('claude -p "$AGENTBUS_DESCRIPTION"', "claude"),
        ("cd app && A=b exec codex exec - < $AGENTBUS_DESCRIPTION_FILE\n", "codex"),
        ("claude -p x; make test", None),
        ("echo 'a; claude'", None),
        ("claude 'unfinished", None),
    ],
)
def test_a_known_client_is_recognised_at_the_end_of_a_script(script, client):
    known = tables.recognise_in_script(script)
    assert (known and known.name) == client
