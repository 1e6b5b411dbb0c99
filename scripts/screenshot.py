"""Take the README's picture of `agentbus ui`, on a made-up bus."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from agentbus import Bus, Outbox, settings
from scripts.browser import chromium

PICTURE = Path(__file__).parent.parent / "docs" / "ui.png"
TASKS = {
    "schema": "Add the users table",
    "search": "Index the articles",
    "login": "Add login and logout",
    "billing": "Send invoices monthly",
    "profile": "Let users edit their profile",
    "docs": "Describe the API",
}


def populate(folder: Path) -> None:
    with Bus.init(folder) as owner, Outbox.open(folder) as outbox:
        for name, text in TASKS.items():
            after = ["login"] if name == "profile" else []
            owner.add(name, text, after=after, worktree=False, review=name != "schema")
        one, two = (Bus.open(folder, name) for name in ("claude-3fa2", "codex-91c0"))
        for worker in (one, two):
            worker.done((worker.next() or sys.exit(1)).name)
        for worker, pattern in ((one, "src/auth/**"), (two, "src/billing/**")):
            worker.next()
            worker.reserve(pattern)
        one.progress(0.6, "Writing the session tests")
        two.send("question", {"text": "Which column holds the email address?"}, to=one.agent)
        one.send("answer", {"text": "users.email, unique and lower-cased"}, to=two.agent)
        two.progress(0.25, "Drafting the invoice model")
        outbox.enqueue("POST", "/progress/", {"summary": "Schema merged"})


def take(picture: Path, scheme: str) -> None:
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        populate(Path(scratch))
        argv = [sys.executable, "-m", "agentbus", "ui", "--json", "--port", "0", "--dir", scratch]
        with subprocess.Popen(argv, stdout=subprocess.PIPE) as server:
            assert server.stdout
            page = browser.new_page(viewport={"width": 1200, "height": 680}, bypass_csp=True)
            page.emulate_media(color_scheme="dark" if scheme == "dark" else "light")
            page.goto(json.loads(server.stdout.readline())["url"])
            page.wait_for_selector("#feed .line")
            page.screenshot(path=picture, style="#folder { visibility: hidden }")
            server.terminate()


if __name__ == "__main__":
    settings.forget_environment()
    take(Path(sys.argv[1]) if sys.argv[1:] else PICTURE, sys.argv[-1])
