from itertools import combinations

import pytest
from playwright.sync_api import expect

from scripts import browser
from tests.dashboard.serving import HOSTILE, log_file, serving
from tests.support import PATIENCE, commit

expect.set_options(timeout=PATIENCE * 1000)

TRICKY = f"{HOSTILE}\u202e\x1b]0;x\x07\r+\u200b"
SHOWN = HOSTILE + r"\u202e\x1b]0;x\x07\r+\u200b"


@pytest.mark.engine("sqlite")
@pytest.mark.skipif(browser.PROGRAM is None, reason="no Chromium is installed")
def test_the_page_shows_the_report_the_plan_a_diff_and_a_log_as_text(repo):
    bus = repo.open()
    commit(repo.root, "<b>\u202e.txt", "-- old\nsame\n")
    repo.approved("a.b", "<b>\u202e.txt", f"same\n++ new\n{TRICKY}\n")
    bus.merge("a.b")
    bus.add("constructor", TRICKY, after=["a.b"], worktree=False)
    bus.add("toString", after=["a.b", "constructor"], key=HOSTILE)
    bus.add("last", key=HOSTILE)
    bus.add("alone")
    bus.fail("constructor", TRICKY)
    log = log_file(bus, "a.b")
    log.write_text(f"\x1b[32mpassed\x1b[0m {TRICKY}\n")
    url, trouble, asked = serving(repo)[1], [], []
    root = url.rpartition("/")[0]
    with browser.chromium() as chromium:
        page = chromium.new_page()
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda each: asked.append(each.url))
        page.goto(url)
        need = page.locator(".need").first
        for text in (
            "constructor failed, and holds up 1 task",
            SHOWN,
            "agentbus retry constructor",
        ):
            expect(need).to_contain_text(text)
        for text in ("Merged: 1 task, +2 -1", "Still open: 3 QUEUED"):
            expect(page.locator("#report")).to_contain_text(text)
        expect(page.locator("#locked")).to_be_hidden()

        def node(name):
            return page.locator(f".node[data-task='{name}']")

        expect(page.locator(".edge.after")).to_have_count(3)
        expect(page.locator(".edge.key")).to_have_count(1)
        expect(node("constructor")).to_have_class("node bad")
        names = ("a.b", "constructor", "toString", "last", "alone")
        boxes = [node(name).bounding_box() for name in names]
        assert boxes[0]["x"] < boxes[1]["x"] < boxes[2]["x"] < boxes[3]["x"]
        for a, b in combinations(boxes, 2):
            assert abs(a["x"] - b["x"]) > a["width"] or abs(a["y"] - b["y"]) > a["height"]

        page.click("#report td button")
        expect(page.locator("#diff .removed")).to_have_text(["--- old"])
        expect(page.locator("#diff .added")).to_have_text(["+++ new", f"+{SHOWN}"])
        expect(page.locator("#diff td code")).to_have_text(r"<b>\u202e.txt")
        page.click("#tabs [value=log]")
        expect(page.locator("#log")).to_have_text(f"passed {SHOWN}")
        log.write_text(f"{TRICKY}\nmore\n")
        expect(page.locator("#log")).to_have_text(f"{SHOWN} more")
        # The log's new line came with a tick, and no message did, so git has not run again.
        assert asked.count(f"{url}/diff?task=a.b") == asked.count(f"{url}/report?") == 1
        assert page.locator("img, b").count() == 0
        page.keyboard.press("Escape")

        node("alone").focus()
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("#detail-about")).to_have_text(SHOWN)
        page.click("#tabs [value=diff]")
        expect(page.locator("#diff")).to_contain_text("constructor has no branch")
        page.click("#tabs [value=log]")
        expect(page.locator("#log")).to_contain_text("has no log")
        bus.retry("constructor")
        expect(node("constructor")).to_contain_text("QUEUED")
        page.keyboard.press("Escape")
        expect(node("constructor")).to_be_focused()
        assert page.locator("img, b").count() == 0 and page.title() == "agentbus"

        page.goto(f"{root}/{'0' * 32}")
        expect(page.locator("#locked")).to_be_visible()
        expect(page.locator(".card")).to_have_count(5)
        expect(page.locator(".private:visible")).to_have_count(0)
    assert trouble == [] and all(each.startswith(f"{root}/") for each in asked)
