import os
import sys

import pytest

from tests.real_hooks.tools import MODULES, PRE_COMMIT


@pytest.fixture(autouse=True)
def _tools(tmp_path, monkeypatch):
    """Require the tools, and keep the developer's settings for them out of the test."""
    assert MODULES.exists() and PRE_COMMIT.exists(), "Run these tests with `make test-hooks`."
    # lefthook installs no hooks if CI is set.
    for name in list(os.environ):
        if name in ("CI", "SKIP") or name.startswith(("HUSKY", "LEFTHOOK", "PRE_COMMIT")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("PRE_COMMIT_HOME", str(tmp_path / "pre-commit"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
