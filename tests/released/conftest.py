import compileall
import subprocess

import pytest

from tests.support import PROJECT

LAST_RELEASE = "5c5a33e"


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    """Unpack and compile the package of the last release."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(
        ["git", "archive", LAST_RELEASE, "agentbus", "schema"], cwd=PROJECT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout lacks the history that has the last release")
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    (folder / "schema").rename(folder / "agentbus" / "_schema")
    compileall.compile_dir(folder, quiet=1)
    return folder / "agentbus"
