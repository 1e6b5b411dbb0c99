import json
import re
import time
from itertools import pairwise

import pytest

from tests.real_clients.machine import CLIENTS
from tests.real_clients.model import SILENCE, TOKENS_IN, TOKENS_OUT, BusTool, Refusal, Shell, Write
from tests.support import PROJECT, eventually

# Only so that a test need not wait for 15 minutes of silence, or for a lease of a minute.
# Gemini CLI now and then takes 15 s to start.
IDLE_SECONDS = {"claude": 15, "codex": 15, "gemini": 45}


def set_up(machine, client):
    machine.trust(client)
    machine.sh(f"agentbus setup {client}")
    machine.commit()


def night(machine, client, options, patience):
    page = (PROJECT / "docs/queue.md").read_text()
    *adding, work = re.search(r"```sh\n(.*?)\n```", page, re.S)[1].split("\n")
    work = f"exec {work.replace('claude', client)} {options}"
    machine.sh("\n".join(adding))
    names = ["schema", "login", "reset", "audit", "docs"]
    for earlier, name in pairwise(names[1:]):
        machine.sh(f"agentbus add {name} -d 'Add {name}' --after {earlier} --no-review")

    def kill_the_supervisor(_):
        time.sleep(2)  # A client stores its conversation a moment after each step.
        first.kill()
        return SILENCE

    def never_answer_the_first_attempt(request):
        """The clients try a request again by themselves."""
        if "The last one failed" in request.text:
            return Shell("(cat login; echo reset) > reset")
        script("reset", never_answer_the_first_attempt)
        return SILENCE

    script = machine.model.script
    script("schema", Write("schema", "schema\n"))
    script(
        "login",
        Shell("cat schema > login"),
        Refusal("usage_limit", 70),
        Shell("echo login >> login"),
    )
    script("reset", never_answer_the_first_attempt)
    script("audit", Shell("cat reset > audit"), kill_the_supervisor, Shell("echo audit >> audit"))
    script("docs", Shell("(cat audit; echo docs) > docs"), Shell("agentbus done"))

    first = machine.start(work)
    eventually(lambda: "Clients on hold" in machine.sh("sleep 0.5; agentbus status").out, patience)
    assert machine.task("login")["attempts"] == 0
    machine.sh("agentbus resume --all")
    assert first.wait(patience) == -9
    second = machine.start(work)
    eventually(lambda: time.sleep(0.5) or machine.task("docs")["state"] == "COMPLETED", patience)
    second.terminate()
    assert second.communicate()[1] == "" and second.returncode == 0

    assert machine.sh("git show main:docs").out.split() == names
    tasks = [machine.task(name) for name in names]
    assert [(each["state"], each["attempts"]) for each in tasks] == [
        ("COMPLETED", attempts) for attempts in (1, 1, 2, 2, 1)
    ]
    # The model is shown what it did before the limit, and before the kill.
    assert "cat schema > login" in machine.model.asked("login")[-1].text
    resumed = "cat reset > audit" in machine.model.asked("audit")[-1].text
    assert resumed == (client != "gemini")  # It cannot resume in another worktree.
    assert len(machine.sh("agentbus turn list --json").lines) == 8
    assert "$ " in machine.sh("agentbus logs docs").out
    assert tasks[0]["usage"]["tokens"] == 2 * (TOKENS_IN + TOKENS_OUT)
    assert tasks[1]["usage"]["tokens"] == 3 * (TOKENS_IN + TOKENS_OUT)
    assert (tasks[0]["usage"]["cost_usd"] is not None) == (client == "claude")


@pytest.mark.parametrize("plugged_in", [False, True], ids=["before setup", "after setup"])
def test_the_overnight_lines_land_five_tasks_through_a_bad_night(machine, client, plugged_in):
    if plugged_in:
        set_up(machine, client)
    night(machine, client, f"--idle-timeout {IDLE_SECONDS[client]} --lease 10", 240)


RELEASED_LINES = {
    "claude": "claude -p {description}",
    "codex": "codex exec {description}",
    "gemini": "gemini -p {description}",
}


@pytest.mark.parametrize("plugged_in", [False, True], ids=["before setup", "after setup"])
def test_a_plain_command_neither_hangs_nor_completes_denied_work(machine, client, plugged_in):
    if plugged_in:
        set_up(machine, client)
    forbidden = machine.root / "home" / "file"  # A trusted Codex may write in its worktree.
    machine.add("t", Write(str(forbidden), "x"), "I was not allowed to.")
    done = machine.sh(f"agentbus work --drain -- {RELEASED_LINES[client]}")
    assert f"--client {client}" in done.err
    task = machine.task("t")
    assert task["state"] == "IN_REVIEW" and "I was not allowed to." in task["reason"]


def test_a_plain_command_waits_at_a_limit(machine, client):
    machine.add("t", Refusal("usage_limit"))
    worker = machine.start(f"exec agentbus work --drain -- {RELEASED_LINES[client]}")
    assert worker.stdout.readline().startswith("t is QUEUED: handed back")
    assert machine.task("t")["attempts"] == 0


def test_a_description_stays_text(machine, client):
    texts = {"a": "/help me", "b": "--version", "c": f"See @README. {'long ' * 40_000}end"}
    lines = (json.dumps({"task": name, "description": text}) for name, text in texts.items())
    machine.sh("agentbus add --batch -", stdin="\n".join(lines))
    machine.sh(f"agentbus work --drain --client {client}")
    for name, text in texts.items():
        sent = text.replace("@", "\\\\@") if client == "gemini" else text
        assert sent in machine.model.asked(name)[0].text


def test_no_credit_holds_the_work_and_tells_the_owner_once(machine, client):
    for name in "abc":
        machine.add(name, Shell(f"touch {name}"))
    machine.model.refusal = Refusal("no_credit")
    failed = machine.sh(f"agentbus work --drain --concurrency 2 --client {client}", code=5)
    assert "No attempt was used" in failed.err
    assert [machine.task(name)["attempts"] for name in "abc"] == [0, 0, 0]
    assert [each["type"] for each in machine.sh("agentbus poll --json").lines].count(
        "client_held"
    ) == 1
    machine.model.refusal = None
    machine.sh(f"agentbus work --drain --concurrency 2 --client {client}")
    machine.sh("test -e a -a -e b -a -e c")


def test_a_lost_conversation_gives_way_to_a_new_one_in_the_same_attempt(machine, client):
    machine.add("t", Refusal("bad_request"))
    machine.model.refusal = Refusal("bad_request")
    machine.sh(f"agentbus work --drain --max-attempts 1 --client {client}")
    assert "The script refuses this request" in machine.task("t")["reason"]
    machine.model.refusal = None
    machine.model.script("t", Shell("touch made"))
    machine.sh("cd $HOME; rm -rf .claude/projects .codex/sessions .codex/*.sqlite* .gemini/tmp")
    machine.sh(f"agentbus retry --all; agentbus work --drain --client {client}")
    assert "starting a new conversation" in machine.sh("agentbus logs t").out
    machine.sh("test -e made")


def test_the_agent_can_use_the_bus_and_no_setting_of_the_users_is_changed(machine, client):
    files = [machine.home / name for name in (".codex/config.toml", ".gemini/settings.json")]
    before = [path.read_text() for path in files]
    machine.add("t", Shell('echo "$(pwd)" > half; agentbus blocked "no key"'))
    machine.sh(f"agentbus run t --client {client}")
    task = machine.task("t")
    assert (task["state"], task["blocked"]) == ("IN_REVIEW", "no key")
    assert [path.read_text() for path in files] == before
    assert not (machine.home / ".claude/settings.json").exists()


@pytest.mark.parametrize("client", ["claude", "gemini"], indirect=True)
def test_the_users_own_rules_still_deny(machine, client):
    machine.write(".claude/settings.json", '{"permissions": {"deny": ["Bash(touch:*)"]}}')
    rule = (
        'toolName = "run_shell_command"\ncommandPrefix = "touch"\ndecision = "deny"\npriority = 1'
    )
    machine.write(".gemini/policies/mine.toml", f"[[rule]]\n{rule}\n")
    machine.add("t", Shell("touch made"))
    machine.sh(f"agentbus work --drain --max-attempts 1 --client {client}")
    tool = "Bash" if client == "claude" else "run_shell_command"
    assert machine.task("t")["reason"].endswith(f"was denied {tool}")


def test_codex_stays_in_its_sandbox_and_reaches_the_bus_by_mcp(machine):
    outside = machine.repo / "outside"
    machine.add("other", options="--no-review --priority -1")
    machine.add(
        "t",
        Shell(f"touch inside; touch {outside}; agentbus next 2> said"),
        BusTool("send", {"text": "by MCP", "to": "orchestrator"}),
    )
    machine.sh("agentbus run t --client codex")
    assert "read-only" in (machine.repo / "said").read_text() and not outside.exists()
    assert (machine.task("other")["state"], machine.task("other")["attempts"]) == ("QUEUED", 0)
    assert "by MCP" in machine.sh("agentbus poll").out


def test_a_client_that_is_logged_out_takes_no_task(machine, client):
    machine.add("t")
    for name in ("ANTHROPIC_API_KEY", "GEMINI_API_KEY"):
        del machine.env[name]
    machine.write(".codex/config.toml", "analytics.enabled = false\n")
    error = machine.sh(f"agentbus work --client {client} --json", code=5).error
    assert error["code"] == "client_account" and client in error["hint"]
    assert [each["type"] for each in machine.task("t")["history"]] == ["state_change"]


def test_gemini_says_how_to_trust_the_folder(machine):
    assert "trust the folder" in machine.sh("agentbus spawn t --client gemini", code=5).err
    assert machine.sh("agentbus status --json").out == ""


@pytest.mark.parametrize(
    ("client", "argument"),
    [
        *((each, "--no-such-flag") for each in CLIENTS),
        ("claude", "--settings=no-such.json"),
        ("codex", "--config=model_provider=no-such"),
    ],
    indirect=["client"],
)
def test_an_argument_that_the_client_refuses_costs_no_attempt(machine, client, argument):
    (machine.state / "config.toml").write_text(f'[clients.{client}]\nargs = ["{argument}"]\n')
    machine.add("t")
    error = machine.sh(f"agentbus work --client {client} --json", code=5).error
    assert error["code"] == "client_unusable" and "such" in error["message"]
    assert machine.task("t")["attempts"] == 0
