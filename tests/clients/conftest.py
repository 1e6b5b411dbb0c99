import os
import sys

import pytest

from tests.clients.replaying import Replayed


@pytest.fixture
def claude(tmp_path, monkeypatch):
    folder = tmp_path / "claude"
    path = [str(folder), os.path.dirname(sys.executable), os.environ["PATH"]]
    monkeypatch.setenv("PATH", os.pathsep.join(path))
    monkeypatch.setenv("AGENTBUS_TASK_BACKOFF", "1ms")
    return Replayed(folder)
