import pytest

from tests.real_clients.model import BusTool, Refusal, Shell, Verdict, Write
from tests.support import eventually

WORKER = """-- sh -c 'echo "$AGENTBUS_DESCRIPTION" > t'"""


def rounds(machine):
    found = machine.sh("agentbus log --type review_ended --json").lines
    return [each["payload"]["result"] for each in found]


def test_each_kind_of_verdict_counts_and_words_do_not(machine, client):
    machine.sh("agentbus add t -d 'Write the file t.'")

    def first_round(request):
        """A client may ask its model again for the answer that it has not given."""
        if not rounds(machine):
            machine.model.script("review of t", first_round)
            return "Looks good to me. I approve."
        edit = Write("stray", "The reviewer has written this.\n")
        machine.model.script("review of t", Verdict("request-changes", "Say @why."), edit, approve)
        return Shell("git log -1 --format=%H")

    approve = Shell("agentbus approve")
    machine.model.script("review of t", first_round)
    result = machine.sh(f"agentbus work --drain --reviewer {client} {WORKER}")
    assert result.err == ""
    assert rounds(machine) == ["failed", "changes_requested", "approved"]
    assert "Say @why." in machine.sh("git show main:t").out
    assert machine.sh("git ls-tree --name-only main").out.split()[-2:] == ["README", "t"]
    told = machine.model.asked("review of t")[0].text
    assert "+Write the file t." in told
    assert ('"request-changes", "undecided"' in told) == (client != "gemini")  # It is the schema.
    used = machine.task("t")["usage_by_attempt"]
    assert [(each["client"], each["review"]) for each in used] == [(client, n) for n in (1, 2, 3)]
    assert machine.sh("git worktree list").out.count("\n") == 1


@pytest.mark.parametrize("client", ["claude", "codex"])
def test_a_reviewer_waits_out_a_limit_and_may_use_the_mcp_tool(machine, client):
    machine.trust(client)
    machine.sh(f"agentbus setup {client} && agentbus add t -d 'Write the file t.'")
    machine.commit()
    approve = BusTool("task", {"action": "approve", "task": "t"})
    machine.model.script("review of t", Refusal("usage_limit"), approve)
    work = machine.start(f"exec agentbus work --drain --reviewer {client} {WORKER}")
    eventually(lambda: "Clients on hold" in machine.sh("sleep 0.5; agentbus status").out)
    machine.sh("agentbus resume --all")
    assert work.wait(120) == 0
    assert rounds(machine) == ["stopped", "approved"]
    assert machine.task("t")["state"] == "COMPLETED"
    assert [each["cause"] for each in machine.sh("agentbus report --json").one["lost"]] == ["limit"]
