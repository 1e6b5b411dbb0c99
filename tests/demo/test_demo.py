import pytest

pytestmark = pytest.mark.engine("sqlite")


def test_the_demo_lands_four_tasks_and_leaves_the_callers_bus_alone(site, tmp_path):
    (tmp_path / "scratch").mkdir()
    env = {"TMPDIR": str(tmp_path / "scratch"), "AGENTBUS_DIR": str(site.folder)}
    out = site.run("demo", env=env).out
    assert "Hello, world!" in out
    assert "Found the first half" in out.split("attempt 2, by lucky")[1]
    assert out.split("$ agentbus status")[1].count("COMPLETED") == 4
    assert out.split("$ git log")[1].count("chore: merge task") == 4
    assert site.exported() == list((tmp_path / "scratch").iterdir()) == []
