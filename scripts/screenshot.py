"""Take the README's picture of `agentbus ui`, after a night's work on a made-up repository."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from agentbus import Bus, Clock, Usage, settings
from agentbus.system.git import Git
from agentbus.tasks import attempt_usage
from scripts.browser import chromium

PICTURE = Path(__file__).parent.parent / "docs" / "ui.png"
WIDTH = 1200
PLAN = {
    "schema": ("Add the tables for users and articles", []),
    "users": ("Add the user model", ["schema"]),
    "articles": ("Add the article model", ["schema"]),
    "login": ("Add login and logout", ["users"]),
    "billing": ("Send invoices monthly", ["users"]),
    "search": ("Index the articles", ["articles"]),
    "feeds": ("Publish a feed of new articles", ["articles"]),
    "profile": ("Let users edit their profile", ["login"]),
    "receipts": ("Email a receipt for each payment", ["billing"]),
    "search-page": ("Add a page for search results", ["search"]),
    "api-docs": ("Describe the API", ["profile", "receipts"]),
    "release": ("Write the release notes", ["api-docs", "search-page", "feeds"]),
}
# Each of these tasks is worked on in turn, and has this many files, lines in each, and minutes.
WORK = {
    "schema": (2, 43, 6.2),
    "users": (4, 53, 14.7),
    "articles": (3, 58, 11.1),
    "login": (5, 61, 23.4),
    "billing": (3, 47, 38.0),
    "search": (4, 39, 17.9),
    "feeds": (2, 36, 8.6),
}


class Night(Clock):
    """This clock starts three hours ago, and moves only when it is told to."""

    def __init__(self) -> None:
        self.ms = super().now_ms() - 3 * 3600_000

    def now_ms(self) -> int:
        return self.ms


def commit(folder: str, name: str, files: int, lines: int) -> None:
    for number in range(files):
        Path(folder, f"{name}_{number}.py").write_text(f"# This is part of {name}.\n" * lines)
    Git(folder).run("add", "--all")
    Git(folder).run("commit", "-m", f"Add {name}")


def populate(root: Path) -> Path:
    """Work through most of the plan in a new repository, and return its state folder."""
    folder, clock = root / ".worker-state", Night()
    Git(str(root)).run("init", "-b", "main")
    with Bus.init(folder, clock=clock) as owner, Bus.open(folder, "claude-1", clock=clock) as agent:
        commit(str(root), "app", 1, 1)
        for name, (text, after) in PLAN.items():
            owner.add(name, text, after=after)
        for name, (files, lines, minutes) in WORK.items():
            task = agent.next(lease="1h")
            assert task and task.name == name and task.worktree
            commit(task.worktree, name, files, lines)
            clock.ms += round(minutes * 60_000)
            tokens = round(minutes * 9137)
            used = Usage(input_tokens=tokens, output_tokens=tokens // 9, cost_usd=minutes / 14)
            with agent.session.store.transaction():
                attempt_usage.record(agent.session, task, "claude", used)
            if name == "billing":
                agent.fail(name, "test_invoice_rounding still fails after 3 attempts")
                continue
            agent.done(name)
            if name != "login":
                owner.approve(name)
                owner.merge(name)
    with Bus.open(folder, "claude-1") as agent:
        agent.next(lease="1h")
    return folder


def take(picture: Path, scheme: str) -> None:
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        folder = str(populate(Path(scratch).resolve()))
        argv = [sys.executable, "-m", "agentbus", "ui", "--json", "--port", "0", "--dir", folder]
        with subprocess.Popen(argv, stdout=subprocess.PIPE) as server:
            try:
                assert server.stdout
                page = browser.new_page(viewport={"width": WIDTH, "height": 900}, bypass_csp=True)
                page.emulate_media(color_scheme="dark" if scheme == "dark" else "light")
                page.goto(json.loads(server.stdout.readline())["url"])
                page.wait_for_selector(".need")
                page.wait_for_selector(".node")
                bottom = page.evaluate("document.getElementById('tasks').offsetTop")
                page.set_viewport_size({"width": WIDTH, "height": bottom})
                style = "#folder { visibility: hidden } #graph { max-height: none }"
                page.screenshot(path=picture, style=style)
            finally:
                server.terminate()


if __name__ == "__main__":
    settings.forget_environment()
    os.environ |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    for role in ("AUTHOR", "COMMITTER"):
        os.environ |= {f"GIT_{role}_NAME": "agent", f"GIT_{role}_EMAIL": "agent@example.invalid"}
    take(Path(sys.argv[1]) if sys.argv[1:] else PICTURE, sys.argv[-1])
