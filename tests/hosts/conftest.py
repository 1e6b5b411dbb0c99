import os
from contextlib import ExitStack

import pytest

from agentbus.store import lock_loss
from scripts import delay_proxy, postgres
from tests.hosts import pgbouncer
from tests.hosts.short_limits import SERVER_SECONDS
from tests.support import Site, git


@pytest.fixture
def clones(repo, tmp_path):
    """Two clones of one bare remote, each with a state folder of its own."""
    repo.configure('git.remote = "origin"')
    repo.git("commit", "-qam", "Share branches")
    git(tmp_path, "clone", "-q", "--bare", str(repo.root), "remote.git")
    repo.git("remote", "add", "origin", str(tmp_path / "remote.git"))
    git(tmp_path, "clone", "-q", "remote.git", "other")
    with Site(tmp_path.resolve() / "other", repo.clock) as other:
        yield repo, other


@pytest.fixture(scope="session")
def _mortal_server():
    with postgres.running() as server:
        yield server


@pytest.fixture
def server(_mortal_server, empty, monkeypatch):
    """A bus on a server that the test may crash."""
    monkeypatch.setenv("AGENTBUS_DB_URI", _mortal_server.uri)
    monkeypatch.setenv("AGENTBUS_DB_SCHEMA", f"test_{os.urandom(6).hex()}")
    with ExitStack() as stack:
        stack.callback(_mortal_server.start)
        empty.init()
        yield _mortal_server


@pytest.fixture
def proxy(server):
    """A proxy in front of `server`, which can go silent."""
    with delay_proxy.running(server) as running:
        yield running


@pytest.fixture
def start_pooler(server, empty):
    """Return a function that starts a pgbouncer in front of `server`, and returns its URI."""
    if not pgbouncer.PROGRAM:
        missing = "pgbouncer is not installed: run `apt-get install pgbouncer`."
        if os.environ.get("REQUIRE_REAL_SERVICES"):
            pytest.fail(missing, pytrace=False)
        pytest.skip(missing)
    return lambda *args, **settings: empty.enter_context(
        pgbouncer.running(server, *args, **settings)
    )


@pytest.fixture
def with_short_limits(monkeypatch):
    """Make a silent holder in this process lose its locks soon."""
    monkeypatch.setattr(lock_loss, "SERVER_SECONDS", SERVER_SECONDS)
