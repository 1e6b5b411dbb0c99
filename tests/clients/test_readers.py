import json
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agentbus.clients import claude, codex, gemini, tables
from agentbus.clients.reports import Report
from agentbus.usage import Usage
from agentbus.workers.conversations import usage_of_run
from tests.clients.replaying import recorded
from tests.support import PROJECT, FakeClock

CLIENTS = list(tables.ADAPTERS)
KINDS = {
    **dict.fromkeys(("usage_limit", "rate_limit", "overloaded", "spend_limit"), "limit"),
    **dict.fromkeys(("logged_out", "no_credit", "bad_key"), "account"),
    **dict.fromkeys(("bad_request", "unknown_conversation", "stopped_while_retrying")),
    "bad_flag": "unusable",
}
NOW = datetime(2026, 3, 10, 12, 0, tzinfo=UTC).timestamp()


def read(client, case, **changes):
    run = recorded(client)[case] | changes
    known = tables.recognise(run["argv"])
    reader = known.adapter.reader(FakeClock(), events=known.prints_events)
    account = [told for line in run["out"].splitlines() for told in reader.read_stdout(line)]
    account += [told for line in run["err"].splitlines() for told in reader.read_stderr(line)]
    return reader, "\n".join(account + reader.flush()), reader.report(run["status"])


@pytest.mark.parametrize(("client", "case"), [(c, case) for c in CLIENTS for case in recorded(c)])
def test_each_recorded_run_is_judged_by_the_clients_own_report(client, case):
    reader, _, report = read(client, case)
    what = case.removeprefix("text_").removeprefix("document_")
    assert bool(report.failure) == (what in KINDS)
    assert (report.problem and report.problem.kind) == KINDS.get(what)
    if what == "passed":  # The agent's last words sound like a limit.
        assert report.understood and reader.last_message.startswith("API Error: 429 You've hit")
    if what == "bad_request":
        assert "The script refuses this request." in report.failure


@pytest.mark.parametrize("client", CLIENTS)
def test_the_account_has_what_was_said_and_run_and_denials_are_named(client):
    account = read(client, "passed")[1]
    assert all(each in account for each in ("echo tested", "\n  tested", "made", "Not logged in"))
    assert '"type"' not in account
    tool = {"claude": "Write", "codex": "apply_patch", "gemini": "write_file"}[client]
    assert (read(client, "denied")[0].denied, read(client, "passed")[0].denied) == ([tool], [])


@pytest.mark.parametrize("client", CLIENTS)
def test_a_resumed_run_counts_only_its_own_usage(client):
    first, second = (read(client, case)[0] for case in ("passed", "resumed"))
    assert first.conversation == second.conversation is not None
    own, whole = usage_of_run(first, Usage())
    cost = 0.0006 if client == "claude" else None
    assert own[:2] == (300, 30) and usage_of_run(second, whole)[0] == Usage(
        input_tokens=100, output_tokens=10, cached_tokens=0, cost_usd=cost
    )


@pytest.mark.parametrize("client", CLIENTS)
def test_the_agents_words_are_no_limit_even_when_the_client_crashes_after_them(client):
    out = recorded(client)["passed"]["out"].splitlines()[:-1]
    report = read(client, "passed", out="\n".join(out), err="Segmentation fault", status=1)[2]
    assert (report.failure, report.problem) == ("Segmentation fault", None)


def test_retries_are_no_sign_of_life_and_say_what_they_wait_for():
    assert read("gemini", "stopped_while_retrying")[0].retrying.kind == "limit"
    retry = recorded("claude")["rate_limit"]["out"].splitlines()[1]
    reader = read("claude", "rate_limit", out=f"{retry}\n" * 3)[0]
    assert (reader.activity_count, reader.retrying.kind) == (0, "limit")


@pytest.mark.parametrize("joint", ["whole line", "", "\n"])
def test_a_subscriptions_limit_has_its_reset_time_also_from_inside_another_line(joint):
    info = {"status": "rejected", "resetsAt": 2_000_000_000}
    event = json.dumps({"type": "rate_limit_event", "rate_limit_info": info}, separators=(",", ":"))
    result = recorded("claude")["usage_limit"]["out"].splitlines()[-1]
    out = (
        f"{event}\n{result}" if joint == "whole line" else result[:99] + event + joint + result[99:]
    )
    report = read("claude", "usage_limit", out=out)[2]
    assert report.problem.resets_at == 2_000_000_000 and report.failure.startswith("API Error")
    passed = recorded("claude")["passed"]["out"]
    assert read("claude", "passed", out=f"{event}\n{passed}")[2] == Report(
        failure=None, problem=None, understood=True
    )


@pytest.mark.parametrize(
    ("client", "message", "hours"),
    [
        (claude, "You've hit your limit · resets 2pm (Asia/Shanghai)", 18),
        (claude, "You've hit your limit · resets 11:30am (UTC)", -0.5),
        (claude, "You've hit your weekly limit · resets Mar 12, 12am (UTC)", 36),
        (claude, "You will regain access on 2026-03-11 at 00:00 UTC.", 12),
        (claude, "resets 2pm (No/Where)", None),
        (gemini, "Your quota will reset after 2h30m0s.", 2.5),
        (gemini, "Please retry in 1800.0s.", 0.5),
        (codex, "try again later.", None),
    ],
)
def test_reset_times(client, message, hours):
    assert client.reset_time(message, NOW) == (hours and NOW + hours * 3600)


def test_codex_names_its_reset_in_local_time():
    later = codex.reset_time("or try again at Dec 28th, 2026 12:18 AM.", NOW)
    assert datetime.fromtimestamp(later) == datetime(2026, 12, 28, 0, 18)
    today = codex.reset_time("Try again at 1:58 PM.", NOW)
    assert datetime.fromtimestamp(today) == datetime.fromtimestamp(NOW).replace(hour=13, minute=58)


JUNK = (
    st.none() | st.booleans() | st.floats() | st.text(max_size=3) | st.sampled_from([[], [1], {}])
)


@settings(max_examples=150)
@given(st.data())
def test_no_change_to_an_event_crashes_a_reader(data):
    client = data.draw(st.sampled_from(CLIENTS))
    case = data.draw(st.sampled_from(["passed", "denied", "usage_limit"]))
    events = [json.loads(line) for line in recorded(client)[case]["out"].splitlines()]
    place = data.draw(st.sampled_from(events))
    key = data.draw(st.sampled_from(list(place)))
    while isinstance(place[key], dict) and place[key] and data.draw(st.booleans()):
        place = place[key]
        key = data.draw(st.sampled_from(list(place)))
    place[key] = data.draw(JUNK)
    reader, _, report = read(client, case, out="\n".join(map(json.dumps, events)))
    assert usage_of_run(reader, Usage())[0].tokens >= 0
    assert report.failure is not None or case != "usage_limit"


def test_the_readme_names_the_pinned_versions():
    pinned = json.loads((PROJECT / "tests/real_clients/package.json").read_text())["dependencies"]
    assert pinned.keys() == {each.package for each in tables.ADAPTERS.values()}
    assert all(version in (PROJECT / "README.md").read_text() for version in pinned.values())
