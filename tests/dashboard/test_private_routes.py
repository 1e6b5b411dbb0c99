import re

import httpx
import pytest

from agentbus.dashboard import private_views
from tests.dashboard.serving import client_of, log_file, serving
from tests.support import commit

PRIVATE = ("/graph", "/report", "/task", "/diff", "/log")
DAY = 86400


def finished(bus, name, **options):
    bus.add(name, review=False, priority=1, **options)
    assert bus.done(bus.next().name).state == "COMPLETED"


@pytest.mark.engine("sqlite")
def test_only_this_runs_token_opens_source_and_prompts(repo):
    repo.submitted("login", content="SECRET\n", description="x" * 400 + "SECRET")
    log_file(repo.open(), "login").write_text("SECRET\n")
    url, earlier = serving(repo)[1], serving(repo)[1].rpartition("/")[2]
    root, _, token = url.rpartition("/")
    assert re.fullmatch("[0-9a-f]{32}", token) and token != earlier
    with httpx.Client(trust_env=False, params={"task": "login"}) as client:
        for prefix in ("", f"/{earlier}", f"/{token[:-1]}", f"/{token}0", "/%C3%A9%FF", "/log"):
            for route in (*PRIVATE, "/diff/"):
                answer = client.get(root + prefix + route)
                assert answer.status_code == 403 and "token" in answer.json()["error"]
                assert token not in answer.text + str(answer.headers)
        for base in (root, f"{root}/{earlier}", url):
            for route in ("", "/", "/page.js", "/page.css", "/messages", "/messages/"):
                answer = client.get(base + route)
                assert answer.status_code == 200
                assert "SECRET" not in answer.text and token not in answer.text
                assert answer.headers["referrer-policy"] == "no-referrer"
                assert "default-src 'self'" in answer.headers["content-security-policy"]
            with client.stream("GET", f"{base}/events") as events:
                state = next(events.iter_lines())
            assert "login" in state and "SECRET" not in state and token not in state
        for route in PRIVATE:
            assert client.get(url + route).status_code == 200
            assert client.post(url + route).status_code == 405
            assert client.get(url + route, headers={"Host": "evil.example"}).status_code == 403
            assert client.get(url + route, headers={"Origin": "http://a.test"}).status_code == 403
        for route in ("/task", "/diff", "/log"):
            assert "SECRET" in client.get(url + route).text
            for name, status in (("", 400), ("..", 400), ("../logs/login", 400), ("nobody", 404)):
                assert client.get(url + route, params={"task": name}).status_code == status
        assert client.get(f"{root}/nothing").status_code == 404


@pytest.mark.engine("sqlite")
def test_a_large_diff_or_log_is_cut_and_a_missing_one_is_explained(repo):
    bus, client = repo.open(), client_of(repo)

    def get(route, task):
        return client.get(route, params={"task": task}).json()

    task = bus.spawn("big", "x" * 30_000)
    bus.add("plain", worktree=False)
    assert "plain has no branch" in get("/diff", "plain")["note"]
    assert get("/diff", "big") == {"note": "big has changed no file."}
    assert "has no log" in get("/log", "big")["note"]
    about = get("/task", "big")
    assert len(about["description"]) == 20_000 and "`agentbus show big`" in about["cut"]
    for text in ("a\n" * 6000 + "last\n", "a" * 2_000_000 + "last\n"):
        commit(task.worktree, "big.txt", text)
        log_file(bus, "big").write_text(text)
        diff, log = get("/diff", "big"), get("/log", "big")
        for lines in (diff["lines"], log["lines"]):
            assert len(lines) <= 5000 and sum(map(len, lines)) <= 500_000
        assert diff["lines"][0].startswith("diff --git") and "`agentbus diff big`" in diff["cut"]
        assert log["lines"][-1].endswith("last") and "`agentbus logs big`" in log["cut"]
    log_file(bus, "big").write_bytes(b"\x1b[31mred\x1b[0m\r\n\xff\n")
    assert get("/log", "big") == {"lines": ["red", "\\xff"], "cut": None}
    repo.submitted("gone")
    repo.sql("UPDATE bus_tasks SET commit_id = ? WHERE task_id = 'gone'", "1" * 40)
    assert "not in this clone" in get("/diff", "gone")["note"]


def test_the_plan_leaves_out_old_tasks_that_nothing_recent_follows(site, clock):
    bus = site.open()
    assert private_views.plan(bus) == {"nodes": [], "links": [], "cut": None}
    finished(bus, "ancient")
    finished(bus, "base", after=["ancient"])
    bus.cancel(bus.add("dropped").name)
    bus.fail(bus.add("broken", key="k").name, "no")
    clock.advance(2 * DAY)
    finished(bus, "recent")
    bus.add("one", after=["base"], key="k")
    bus.add("two", key="k")
    bus.add("three", after=["two"], key="k")
    plan = private_views.plan(bus)
    assert " ".join(each["task"] for each in plan["nodes"]) == "base broken recent one two three"
    assert {tuple(each.values()) for each in plan["links"]} == {
        ("base", "one", "after"),
        ("one", "two", "key"),
        ("two", "three", "after"),
    }


def test_a_large_plan_and_a_large_report_are_cut(site, clock):
    bus, names = site.open(), [f"t{n}" for n in range(700)]
    bus.add_many(
        {"task": name, "after": names[:40] if 40 <= n < 80 else []} for n, name in enumerate(names)
    )
    bus.spawn("late")
    plan = private_views.plan(bus)
    assert [each["task"] for each in plan["nodes"]] == [*names[:299], "late"]
    assert len(plan["links"]) == 1500
    assert "401 more tasks" in plan["cut"] and "1,500 of the arrows" in plan["cut"]
    change = "UPDATE bus_tasks SET state = ?, updated_at_ms = ? + number WHERE number > ?"
    first = site.sql("SELECT MIN(number) FROM bus_tasks")[0][0]
    site.sql(change, "FAILED", clock.ms, first - 1)
    site.sql(change, "COMPLETED", clock.ms, first + 149)
    clock.advance(60)
    report = private_views.report(bus)
    assert (report["needs_title"], len(report["needs"])) == ("Needs you: 150", 100)
    assert [row[0] for row in report["merged"]] == [*names[-199:], "late"]
    for text in ("50 more needs", "shorter than a day", "`agentbus report --markdown`"):
        assert text in report["cut"]
