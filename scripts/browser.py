"""The Chromium that is installed on this machine, for the page's test and its picture."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, sync_playwright

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_ON_MACOS = "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"
PROGRAM = next(filter(None, map(shutil.which, (*_NAMES, _ON_MACOS))), None)


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        arguments = ["--disable-background-networking", *["--no-sandbox"] * (os.geteuid() == 0)]
        yield playwright.chromium.launch(executable_path=PROGRAM, args=arguments)
