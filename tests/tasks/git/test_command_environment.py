"""Check what the environment of a supervised command, `spawn.setup` and the check holds."""

import os
import sys
import venv
from pathlib import Path

import pytest

from agentbus import CheckFailedError
from agentbus.tasks.git import editable_installs
from tests.support import commit

pytestmark = pytest.mark.engine("sqlite")


@pytest.fixture(autouse=True)
def _agentbus_on_path(monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])


@pytest.fixture
def python(repo, tmp_path):
    """This Python has an editable install of the main checkout's `pkg`."""
    commit(repo.root, ".gitignore", "__pycache__\n")
    commit(repo.root, "src/pkg.py", "N = 1")
    venv.create(tmp_path / "venv", symlinks=True)
    (site,) = tmp_path.glob("venv/lib/*/site-packages")
    (site / "pkg.pth").write_text(str(repo.root / "src"))
    return tmp_path / "venv/bin/python"


def configure(repo, *lines):
    repo.configure("\n".join(lines))
    repo.git("commit", "-qam", "Configure")


def note(name, text):
    return f'echo "{text}" >> "$AGENTBUS_DIR/{name}"'


def noted(repo, name):
    return (repo.folder / name).read_text().splitlines()


def test_the_command_and_the_check_import_their_own_checkout(repo, python):
    show = note("seen", f'$({python} -Bc "import pkg; print(pkg.N)")')
    configure(repo, f"merge.check = '{show}'")
    repo.open().add("t", review=False)
    repo.run("work", "--drain", "--", "sh", "-c", f"echo 'N = 22' > src/pkg.py; {show}")
    assert noted(repo, "seen") == ["22", "22"]


def test_a_check_that_hides_pythonpath_is_refused_while_an_editable_install_exists(repo, python):
    repo.approved("t", "test.sh", f"#!/bin/sh\nPYTHONPATH=lib {python} -c pass\n")
    for check in (f"{python} -I -c pass", "sh test.sh"):
        with pytest.raises(CheckFailedError, match="editable install"):
            repo.open().merge("t", check=check)
        assert repo.open().show("t").task.state == "APPROVED"
    next(python.parent.parent.rglob("pkg.pth")).unlink()
    assert repo.open().merge("t", check="sh test.sh").state == "COMPLETED"


@pytest.mark.parametrize(
    ("check", "loses"),
    [
        ("python3.12 -W error -bE -m pytest", True),
        ('"$PYTHON" -I t.py', True),
        ("env -i make test", True),
        ("env -u PYTHONPATH pytest", True),
        ("unset A PYTHONPATH; pytest", True),
        ("export PYTHONPATH=.; pytest", True),
        ("PYTHONPATH=src:$PYTHONPATH pytest", False),
        ('PYTHONPATH="src${PYTHONPATH:+:$PYTHONPATH}" pytest', False),
        ("python -m mypy -I | grep -E x", False),
        ("python -Werror::ImportWarning t.py", False),
        ("env A=1 sed -i s/a/b/ x", False),
    ],
)
def test_the_ways_to_lose_pythonpath_are_told_from_harmless_commands(check, loses):
    assert bool(editable_installs._LOSES_PYTHONPATH.search(check)) == loses


def test_a_command_that_calls_done_passes_on_neither_its_variables_nor_its_ports(repo):
    ports = note("ports", "$AGENTBUS_SLOT $AGENTBUS_PORT")
    configure(repo, f"merge.check = '{note('seen', '$ANY $PYTEST_ADDOPTS')}; {ports}'")
    repo.open().add("t", review=False)
    script = f"{ports}; touch f; git add f; git commit -qm f; ANY=worker agentbus done"
    env = {"ANY": "supervisor", "PYTEST_ADDOPTS": "-q"}
    repo.run("work", "--drain", "--", "sh", "-c", f"export PYTEST_ADDOPTS=--co; {script}", env=env)
    assert noted(repo, "seen") == ["supervisor -q"]
    (slot, port), (other_slot, other_port) = (map(int, e.split()) for e in noted(repo, "ports"))
    assert slot != other_slot and abs(port - other_port) >= 10


def test_a_worker_without_a_supervisor_cannot_pass_on_options_or_its_worktree(repo):
    commit(repo.root, ".gitignore", "tools\nnode_modules\n")
    for folder in ("tools", "node_modules"):
        (repo.root / folder).mkdir()
    shown = "$PWD|$PYTEST_ADDOPTS$VIRTUAL_ENV|$NODE_PATH|$PATH"
    configure(repo, f"merge.check = '{note('seen', shown)}'")
    task = repo.open().spawn("t", review=False)
    commit(task.worktree, "f", "")
    path = os.environ["PATH"]
    env = {
        "PYTEST_ADDOPTS": "--co",
        "VIRTUAL_ENV": f"{task.worktree}/.venv",
        "NODE_PATH": f"{repo.root}/node_modules",
        "PATH": f"{task.worktree}/bin:{repo.root}/tools:{path}",
    }
    assert "PYTEST_ADDOPTS" in repo.run("done", cwd=task.worktree, env=env).err
    merged, dropped, node_path, seen_path = noted(repo, "seen")[0].split("|")
    assert (dropped, node_path) == ("", f"{merged}/node_modules")
    assert seen_path.endswith(f"{merged}/tools:{repo.root}/tools:{path}:{merged}/bin")


def test_each_checkout_keeps_the_port_that_its_set_up_saw(repo):
    same = 'test "$(cat port)" = "$AGENTBUS_PORT"'
    commit(repo.root, ".gitignore", "port\n")
    configure(repo, "spawn.setup = 'echo $AGENTBUS_PORT > port'", f"merge.check = '{same}'")
    tasks = [repo.open().spawn(name, review=False) for name in ("by-hand", "t")]
    assert len({Path(each.worktree, "port").read_text() for each in tasks}) == 2
    repo.run("run", "t", "--", "sh", "-c", f"{same} && touch f")
    assert repo.open().show("t").task.state == "COMPLETED"


def test_pytest_and_agentbus_work_in_a_check(repo):
    repo.approved("t", "test_it.py", "def test_it(): pass")
    check = "agentbus status && PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 python -m pytest -q test_it.py"
    assert repo.open().merge("t", check=check).state == "COMPLETED"
