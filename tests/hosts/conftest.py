import os
from contextlib import ExitStack

import pytest

from scripts import postgres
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
