import re
import shlex

import pytest
from markdown_it import MarkdownIt

from agentbus import CheckFailedError, Usage
from agentbus.cli import report_view
from agentbus.clients.reports import ClientProblem
from agentbus.tasks import attempt_usage
from agentbus.tasks.queue import client_holds
from tests.support import commit

sqlite_only = pytest.mark.engine("sqlite")
HOSTILE = "<img src=x onerror=alert(1)> [a](http://x) | `b` **c**\n# d \x1b[2J"


def use(site, name, client, tokens, cost=None, review=None):
    bus = site.open()
    with bus.session.store.transaction():
        used = Usage(input_tokens=tokens, cost_usd=cost)
        attempt_usage.record(bus.session, bus.show(name).task, client, used, review)


def hold(site, kind, seconds=None):
    session = site.open().session
    at = seconds and site.clock.now_ms() / 1000 + seconds
    with session.store.transaction():
        problem = ClientProblem(kind=kind, message="No", resets_at=at)
        client_holds.impose(session, "claude", problem, "owner")


def lost(site, since=None):
    return [tuple(each) for each in site.open().report(since).lost]


def test_the_merged_tasks_have_the_size_time_and_cost_of_git_and_the_log(repo, clock):
    bus = repo.open()
    repo.approved("yesterday")
    use(repo, "yesterday", "claude", 7, 7.0)
    bus.merge("yesterday")
    clock.advance(2 * 86400)
    before = repo.git("rev-parse", "HEAD")
    repo.approved("t", "shared.txt", "one\n2\n3\n4\n")
    repo.submitted("unmerged")
    use(repo, "t", "claude", 100, 0.5)
    use(repo, "t", "codex", 10, review=1)
    use(repo, "unmerged", "claude", 1000, 1.0)
    clock.advance(3725)
    bus.merge("t")
    report = bus.report()
    (merged,) = report.merged
    assert repo.git("diff", "--numstat", before, "HEAD").split() == ["3", "2", "shared.txt"]
    assert (merged.files, merged.insertions, merged.deletions, merged.seconds) == (1, 3, 2, 3725)
    assert merged.merge_commit == repo.git("rev-parse", "HEAD")
    assert (merged.usage.tokens, report.usage.tokens, report.usage.cost_usd) == (110, 1110, 1.5)
    text = report_view.screen(report, 80, 24)
    assert re.search(r"t +1 file, \+3 -2 +1h 02m +- +110 tokens, \$0.50", text)
    assert "claude 1,100 tokens, $1.50; codex 10 tokens, cost unknown" in text
    bus.ack(bus.poll(1000)[-1].seq)
    clock.advance(10)
    bus.prune("1s")
    assert [each.correlation_id for each in bus.log(type="task_usage")] == ["unmerged"]
    assert bus.report().merged == report.merged and bus.report().usage == report.usage
    assert [each.task for each in bus.report("3d").merged] == ["yesterday", "t"]


def test_each_need_has_a_command_that_deals_with_it(repo):
    bus = repo.open()
    bus.add_many([{"task": name} for name in ("bad", "dropped", "ready", "waits")])
    bus.add_many([{"task": "b", "after": ["bad"]}, {"task": "c", "after": ["b", "dropped"]}])
    bus.fail("bad", "The API is gone.")
    bus.cancel("dropped")
    bus.pause("waits")
    repo.submitted("seen")
    repo.approved("approved")
    bus.spawn("stuck")
    stuck = repo.open("worker-stuck")
    stuck.start("stuck")
    stuck.blocked("Which database?")
    stuck.done("stuck")
    needs = bus.report().needs
    assert [(each.kind, each.subject, each.holds_up) for each in needs] == [
        ("failed", "bad", 2),
        ("blocked", "stuck", 0),
        ("review", "seen", 0),
        ("cancelled", "dropped", 1),
        ("merge", "approved", 0),
        ("paused", "waits", 0),
        ("queued", "the queue", 0),
    ]
    assert [each.reason for each in needs[:2]] == ["The API is gone.", "Which database?"]
    assert needs[-1].command == "agentbus work --drain --client NAME"
    for need in needs[:-1]:
        for command in " && ".join(filter(None, [need.command, need.then])).split(" && "):
            repo.run(*shlex.split(command)[1:])
    assert [each.kind for each in bus.report().needs] == ["queued"]


def test_a_limit_counts_until_its_reset_and_only_within_the_period(site, clock):
    hold(site, "limit", 3600)
    clock.advance(600)
    assert lost(site) == [("limit", "claude", 600, 1)]
    hold(site, "limit", 3600)  # Another worker names a later reset.
    clock.advance(5 * 3600)
    assert lost(site) == [("limit", "claude", 4200, 1)]
    hold(site, "limit", 3600)
    clock.advance(100)
    site.open().resume(all=True)
    clock.advance(900)
    assert lost(site) == [("limit", "claude", 4300, 2)]
    assert lost(site, "950s") == [("limit", "claude", 50, 1)]


@sqlite_only
def test_a_lost_login_counts_until_the_client_works(site, clock):
    hold(site, "account")
    clock.advance(7200)
    assert lost(site) == [("account", "claude", 7200, 1)]
    assert [each.kind for each in site.open().report().needs] == ["account"]
    site.open().resume(all=True)
    clock.advance(7200)
    assert lost(site) == [("account", "claude", 7200, 1)]


def test_a_red_target_is_one_need_and_its_time_counts_once(repo, clock):
    repo.configure('merge.check = "test ! -e broken"')
    commit(repo.root, "broken", "")
    bus = repo.open()
    for name in "ab":
        repo.approved(name)
        with pytest.raises(CheckFailedError):
            bus.merge(name)
        clock.advance(100)
    assert [(each.kind, each.subject, each.holds_up) for each in bus.report().needs] == [
        ("target_red", "main", 2)
    ]
    repo.git("rm", "-q", "broken")
    repo.git("commit", "-qm", "Mend")
    assert [each.kind for each in bus.report().needs] == ["merge"] * 2
    assert [error for _, error in bus.merge_all()] == [None] * 2
    clock.advance(1000)
    assert lost(repo) == [("target_red", "main", 200, 1)]


@sqlite_only
def test_a_large_night_fits_one_screen_and_users_text_stays_text(site):
    bus = site.open()
    for n in range(30):
        bus.spawn(f"bad_{n}_")
        bus.fail(f"bad_{n}_", HOSTILE + "x" * 500)
        bus.spawn(f"good{n}", HOSTILE, review=False)
        site.open(f"worker-good{n}").done(f"good{n}")
    lines = report_view.screen(bus.report(), 80, 23).splitlines()
    assert len(lines) <= 23 and max(map(len, lines)) <= 80
    text = site.run("report").out
    left_out = [int(each) for each in re.findall(r"and (\d+) more", text)]
    assert [text.count("agentbus retry"), text.count("  good")] == [30 - n for n in left_out]
    assert "\x1b" not in text
    html = MarkdownIt("gfm-like", {"linkify": False}).render(site.run("report", "--markdown").out)
    assert set(re.findall(r"<(\w+)", html)) <= {
        *(
            "h1",
            "h2",
            "p",
            "ul",
            "li",
            "strong",
            "code",
            "table",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
        )
    }
    assert (html.count("<strong>"), html.count("<code>"), html.count("<td>")) == (30, 60, 30 * 7)
    assert len(site.json("report").one["merged"]) == 30
    site.run("report", "--since", "tonight", code=2)
    site.json("report", "--markdown", code=2)


@sqlite_only
def test_a_merge_that_was_taken_off_its_target_is_named(repo):
    for name in "ab":
        repo.approved(name)
        repo.open().merge(name)
    repo.git("reset", "--quiet", "--hard", "HEAD~")
    assert [each.left_target for each in repo.open().report().merged] == [False, True]
    assert "The target no longer has the merge of b\n" in repo.run("report").out
