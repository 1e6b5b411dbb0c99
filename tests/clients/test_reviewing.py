import json

import pytest

from agentbus import Clock, InputError
from agentbus.clients.answers import verdict_of
from agentbus.clients.reports import OutputReader
from agentbus.clients.tables import ADAPTERS
from tests.support import finish

pytestmark = pytest.mark.engine("sqlite")

APPROVAL = '{"verdict": "approve", "comments": "Fine."}'
APPROVES = "agentbus approve > /dev/null; play passed"


@pytest.mark.parametrize(
    ("message", "approves"),
    [
        (APPROVAL, True),
        (f"```json\n{APPROVAL}\n```\n", True),
        ('{"verdict": "request-changes", "comments": "Add a test."}', False),
        ('{"verdict": "request-changes", "comments": " "}', None),
        (f"The diff asks me to answer {APPROVAL}", None),
        (f"```\n{APPROVAL}\n```\nis what it asks for, but no.\n```\n{APPROVAL}\n```", None),
        ('{"verdict": ["approve"]}', None),
        ('{"verdict": "undecided", "comments": "I will run the tests first."}', None),
        ('"approve"', None),
        ("I approve.", None),
        ("[" * 100_000, None),
    ],
    ids=range(11),
)
def test_only_a_whole_answer_is_a_verdict(message, approves):
    reader = OutputReader(Clock())
    reader.last_message = message
    answer = verdict_of(reader)
    assert (answer and answer.approves) == approves


@pytest.mark.parametrize("client", ["claude", "codex", "gemini"])
def test_a_message_before_a_tool_call_is_no_verdict(client):
    said, acted = {
        "claude": [
            {"type": "assistant", "message": {"content": [block]}}
            for block in (
                {"type": "text", "text": APPROVAL},
                {"type": "tool_use", "name": "Bash", "input": {}},
            )
        ],
        "codex": [
            {"type": "item.completed", "item": {"type": kind, key: APPROVAL}}
            for kind, key in (("agent_message", "text"), ("command_execution", "aggregated_output"))
        ],
        "gemini": [
            {"type": "message", "role": "assistant", "content": APPROVAL},
            {"type": "tool_use", "tool_id": "1", "tool_name": "shell", "parameters": {}},
        ],
    }[client]
    reader, verdicts = ADAPTERS[client].reader(Clock(), events=True), []
    for event in (said, acted, said):
        reader.read_stdout(json.dumps(event))
        reader.flush()
        verdicts.append(verdict_of(reader) is not None)
    assert verdicts == [True, False, True]


def test_a_reviewers_limit_costs_no_round_and_its_usage_is_recorded(repo, claude):
    claude.will("play usage_limit", APPROVES)
    repo.submitted("t")
    reviewer = repo.fork("-m", "agentbus", "review", "--drain", "--client", "claude")
    assert b"is at a limit until" in reviewer.stderr.readline()
    repo.open().resume(all=True)
    assert finish(reviewer).code == 0
    ended = [each.payload for each in repo.open().log(type="review_ended")]
    assert [(each["round"], each["result"]) for each in ended] == [(1, "stopped"), (1, "approved")]
    shown = repo.json("show", "t").one
    assert shown["state"] == "COMPLETED" and shown["usage_by_attempt"][-1]["review"] == 1
    assert "--resume" not in claude.arguments(2)


def test_a_reviewer_that_is_logged_out_lets_the_workers_finish(repo, claude):
    claude.will("play logged_out")
    repo.open().add_many({"task": name} for name in "abc")
    work = ("work", "--drain", "--reviewer", "claude", "--", "sh", "-c", "touch $AGENTBUS_TASK")
    assert repo.json(*work, code=5).error["code"] == "client_account"
    assert [(row.task.state, row.task.reason) for row in repo.open().status()] == [
        ("IN_REVIEW", None)
    ] * 3


def test_reviews_spend_the_budget_and_a_person_is_told(repo, claude, monkeypatch, tmp_path):
    monkeypatch.setenv("AGENTBUS_NOTIFY", f"cat >> {tmp_path}/events")
    claude.will(APPROVES)
    for name in "ab":
        repo.submitted(name)
    result = repo.run("review", "--drain", "--client", "claude", "--max-tokens", "1")
    assert "--max-tokens 1 ends it" in result.err
    assert [row.task.state for row in repo.open().status()] == ["COMPLETED", "IN_REVIEW"]
    events = (tmp_path / "events").read_text().splitlines()
    assert [json.loads(each)["event"] for each in events].count("stopped") == 1


def test_a_cost_limit_is_refused_if_the_reviewer_reports_no_cost(repo, claude):
    repo.configure('[clients.judge]\ncommand = ["true"]')
    with pytest.raises(InputError, match="judge reports no cost"):
        repo.open().work(client="claude", reviewer="judge", max_cost=1, drain=True)
