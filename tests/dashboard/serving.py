"""Start the dashboard for a test."""

import json
from pathlib import Path

import httpx

from agentbus.workers import logs
from tests.support import PATIENCE

HOSTILE = "<img src=x onerror=\"document.title='owned'\"><b>bold</b>"


def serving(site, *, cold=False):
    server = site.fork("-m", "agentbus", "ui", "--json", "--port", "0", cold=cold)
    return server, json.loads(server.stdout.readline())["url"]


def client_of(site):
    url = serving(site)[1]
    return site.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=PATIENCE))


def log_file(bus, task):
    logs.appending(bus.session, task).close()
    return Path(logs.path_of(bus.session, task))
