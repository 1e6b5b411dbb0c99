import json
import re

import pytest

from tests.real_clients.machine import Window
from tests.real_clients.model import BusTool, Refusal, Shell
from tests.support import eventually

COMMANDS = {"claude": "claude --permission-mode default", "codex": "codex", "gemini": "gemini"}
READY = {"claude": "? for shortcuts", "codex": "? for shortcuts", "gemini": "Type your message"}


@pytest.fixture
def open_window(machine, client):
    machine.trust(client)
    machine.sh(f"agentbus setup {client}")
    machine.commit()
    # Codex's login shell finds what is installed for the user.
    machine.write(".profile", f"PATH={machine.env['PATH']}\n")
    opened = []

    def start(variables=""):
        window = Window(machine, f"w{len(opened)}", f"env {variables} {COMMANDS[client]}")
        if client == "codex" and not opened:
            window.answer("Trust all", "2", "Enter")
        window.wait_for(READY[client])
        opened.append(window)
        return window

    return start


def converse(machine, window, script, *steps):
    """Type a prompt, and wait for the end of the turn. Return the agent's name."""
    window.say(machine.model.script(script, *steps, f"End of {script}."))
    window.wait_for(f"End of {script}.")
    wait_until_idle(machine)
    return re.findall(r"You are (\S+) on agentbus", machine.model.asked(script)[0].text)[-1]


def wait_until_idle(machine):
    eventually(lambda: not machine.sh("agentbus agents --status working --json").out)


def heard(machine, script, text):
    return any(text in each.text for each in machine.model.asked(script))


def turns(machine):
    listed = machine.sh("agentbus turn list --json").lines
    return [machine.sh(f"agentbus turn show {each['turn']} --json").one for each in listed]


@pytest.mark.parametrize("client", ["claude", "codex"], indirect=True)
@pytest.mark.parametrize("named", [False, True], ids=["", "first one named"])
def test_two_windows_have_their_own_names_and_wake_for_their_own_mail(
    machine, client, open_window, named
):
    windows = {"one": open_window("AGENTBUS_AGENT=first" * named), "two": open_window()}
    names = {
        script: converse(
            machine,
            window,
            script,
            Shell(f"agentbus send shell-{script} --to orchestrator"),
            BusTool("send", {"text": f"mcp-{script}", "to": "orchestrator"}),
        )
        for script, window in windows.items()
    }
    assert names["one"] != names["two"] and names["two"].startswith(f"{client}-")
    assert (names["one"] == "first") == named
    senders = {m["payload"]["text"]: m["from"] for m in machine.sh("agentbus poll --json").lines}
    assert senders == {f"{way}-{s}": names[s] for way in ("shell", "mcp") for s in windows}

    for script in windows:
        machine.sh(f"agentbus send only-for-{script} --to {names[script]}")
        eventually(lambda script=script: heard(machine, script, f"only-for-{script}"))
    assert not heard(machine, "one", "only-for-two") and not heard(machine, "two", "only-for-one")
    assert sorted(each["prompt"] for each in turns(machine)) == ["SCRIPT_one", "SCRIPT_two"]
    assert machine.sh("agentbus doctor").code == 0


@pytest.mark.parametrize("client", ["claude", "codex"], indirect=True)
def test_an_idle_client_wakes_after_an_api_error_and_after_a_clear(machine, client, open_window):
    window = open_window()
    name = converse(machine, window, "start")
    machine.model.refusal = Refusal("bad_request")
    machine.sh(f"agentbus send first --to {name}")
    window.wait_for("The script refuses")
    machine.model.refusal = None
    machine.model.script("start", "Awake.")
    machine.sh(f"agentbus send after-the-error --to {name}")
    eventually(lambda: heard(machine, "start", "after-the-error"))
    window.wait_for("Awake.")
    wait_until_idle(machine)

    window.say("/clear")
    eventually(lambda: "Awake." not in window.screen)
    window.wait_for(READY[client])
    assert converse(machine, window, "cleared") == name
    machine.sh(f"agentbus send after-the-clear --to {name}")
    eventually(lambda: heard(machine, "cleared", "after-the-clear"))


@pytest.mark.parametrize("client", ["codex"], indirect=True)
def test_codex_is_not_woken_for_mail_that_it_has_had_since(machine, client, open_window):
    window = open_window()
    slow = Shell("agentbus send to-everyone --as other; sleep 14")
    converse(machine, window, "one", slow)
    window.wait_for("has already seen those")
    assert heard(machine, "one", "to-everyone") and len(machine.model.asked("one")) == 2


@pytest.mark.parametrize("client", ["gemini"], indirect=True)
def test_gemini_uses_the_bus_unasked_and_still_asks_for_the_rest(machine, client, open_window):
    window = open_window()
    steps = (Shell("agentbus send by-shell --to orchestrator"), BusTool("status", {}))
    name = converse(machine, window, "one", *steps)
    assert name.startswith("gemini-") and machine.sh("agentbus poll --json").one["from"] == name
    assert (
        json.dumps(json.dumps({"you": name}, separators=(",", ":")))[2:-2]
        in machine.model.asked("one")[-1].text
    )
    machine.sh(f"agentbus send for-gemini --to {name}")
    window.say(machine.model.script("two", Shell("agentbus run -- touch x")))
    window.wait_for("Allow once")
    assert heard(machine, "two", "for-gemini")
    assert sorted(each["prompt"] for each in turns(machine)) == ["SCRIPT_one", "SCRIPT_two"]


def test_doctor_says_when_a_client_does_not_trust_the_hooks(machine):
    machine.write(".profile", f"PATH={machine.env['PATH']}\n")
    machine.write(".claude/.claude.json", '{"hasCompletedOnboarding": true}')
    machine.sh("for client in claude codex gemini; do agentbus setup $client; done")
    machine.commit()

    def problems():
        found = machine.sh("agentbus doctor --json", code=1).lines
        return [each["problem"] for each in found if each["kind"].startswith("hooks_")]

    assert [each.split(" does not trust this folder")[0] for each in problems()] == [
        "Claude Code",
        "Codex",
        "Gemini CLI",
    ]
    for client in COMMANDS:
        machine.trust(client)
    assert problems() == ["Codex does not trust these hooks as they are now"]
