import re

import pytest

from agentbus.demo.scenario import PLAN
from tests.support import PROJECT

pytestmark = pytest.mark.engine("sqlite")


def steady(report):
    """The times differ between runs, and so does the order of tasks that run side by side."""
    return {" ".join(re.sub(r"\b\d+[ms]\b", "", line).split()) for line in report.splitlines()}


def test_the_demo_tells_the_readmes_story_and_leaves_the_callers_bus_alone(site, tmp_path):
    (tmp_path / "scratch").mkdir()
    env = {"TMPDIR": str(tmp_path / "scratch"), "AGENTBUS_DIR": str(site.folder)}
    out, readme = site.run("demo", env=env).out, (PROJECT / "README.md").read_text()
    assert f"```markdown\n{PLAN.read_text()}```" in readme
    shown = re.search(r"```text\n(.*?)```", readme, re.S)[1]
    assert steady(shown) <= steady(out.split("$ agentbus report")[1].split("\n$ ")[0])
    assert "was killed by signal 9" in out
    assert out.split("$ git log")[1].count("chore: merge task") == 5
    assert out.endswith("Hello, world!\n")
    assert site.exported() == list((tmp_path / "scratch").iterdir()) == []
