import json

import httpx
import pytest
from playwright.sync_api import expect

from agentbus import Usage
from agentbus.clients.reports import ClientProblem
from agentbus.tasks import attempt_usage
from agentbus.tasks.merging.entries import Cause
from agentbus.tasks.queue import client_holds
from scripts import browser
from tests.dashboard.serving import HOSTILE, serving
from tests.hub import T0
from tests.support import PATIENCE, finish
from tests.tasks.views.queue_scenes import checking, defer, queued

expect.set_options(timeout=PATIENCE * 1000)


def test_it_only_reads_and_only_for_this_machine(site):
    site.open().send("note", "hello")
    server, url = serving(site, cold=True)
    with httpx.Client(base_url=url, trust_env=False) as client:
        assert client.get("/messages?type=note").json()[0]["text"] == "hello"
        assert client.get("/messages", headers={"Host": "evil.example"}).status_code == 403
        assert client.post("/messages").status_code == 405
        assert client.get("/messages?type=%00").status_code == 400
        with client.stream("GET", "/events") as events:
            assert json.loads(next(events.iter_lines()).removeprefix("data: "))["seq"] == 1
    server.terminate()
    assert finish(server)[::2] == (0, "")


@pytest.mark.skipif(browser.PROGRAM is None, reason="no Chromium is installed")
def test_the_page_follows_the_bus_and_shows_text_as_text(site, hub, outbox):
    owner, worker = site.open(), site.open("w")
    owner.send_many([{"to": "old", "text": "x"}] * 100_000)
    owner.add("login", HOSTILE)
    outbox.enqueue("PATCH", "/tasks/1", {"status": "done", "expected_updated_at": T0})
    hub.change("1", status="cancel")
    outbox.replay()
    url, trouble = serving(site)[1].rpartition("/")[0], []
    with browser.chromium() as chromium:
        page = chromium.new_page()
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda each: each.url.startswith(url) or trouble.append(each.url))
        page.goto(url)
        expect(page.locator(".column")).to_contain_text("QUEUED")
        expect(page.locator("#locked")).to_be_visible()
        expect(page.locator("#outbox")).to_contain_text("PATCH /tasks/1")
        task = worker.next()
        worker.reserve("src/**")
        worker.send("note", {"text": HOSTILE})
        for part, text in (("tasks", "WORKING"), ("agents", "OK"), ("reservations", "src/**")):
            expect(page.locator(f"#{part}")).to_contain_text(text)
        expect(page.locator("#feed .line").first).to_contain_text(HOSTILE)
        expect(page.locator("#feed .line")).to_have_count(100)
        page.fill("[name=type]", "task_claim")
        expect(page.locator("#feed .line")).to_have_count(1)
        session = worker.session
        with session.store.transaction():
            attempt_usage.record(
                session,
                task,
                "claude",
                Usage(input_tokens=1000, output_tokens=200, cached_tokens=0, cost_usd=1.5),
            )
            client_holds.impose(
                session, "claude", ClientProblem(kind="account", message=HOSTILE), "owner"
            )
        expect(page.locator(".card")).to_contain_text("1,200 tokens, $1.50")
        expect(page.locator("#holds")).to_contain_text(HOSTILE)
        expect(page.locator("#merge-panel")).to_be_hidden()
        queued(site, "first", "second", "held")
        defer(site, "held", Cause.TARGET_RED, HOSTILE)
        with checking(site, "first"):
            for text in ("Checkingfirst on main, for ", "Waitingfor no branch: second (", HOSTILE):
                expect(page.locator("#merge-queue")).to_contain_text(text)
        expect(page.locator("#merge-queue")).to_contain_text("Nothing is merging")
        page.click(".card:has-text('login')")
        expect(page.locator("#timeline .line")).to_have_count(5)
        expect(page.locator(".private:visible")).to_have_count(0)
        assert page.locator("img, b").count() == 0 and page.title() == "agentbus"
        backgrounds = set()
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            backgrounds.add(
                page.locator("body").evaluate("e => getComputedStyle(e).backgroundColor")
            )
    assert len(backgrounds) == 2 and trouble == []
