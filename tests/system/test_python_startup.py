"""Check the redirection of imports against each way in which an editable install is made."""

import os
import subprocess
import venv

import pytest

from agentbus.system.python_startup import sitecustomize
from tests.support import git

FINDER = """
import importlib.util, sys
class Finder:
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        file = {{"pkg": "pkg/__init__.py", "gone": "gone.py"}}.get(name)
        return file and importlib.util.spec_from_file_location(name, "{src}/" + file)
sys.meta_path.append(Finder)
"""


class Project:
    """The main checkout has a virtual environment, and the modules `pkg` and `gone`."""

    def __init__(self, folder):
        self.main, self.other = folder / "main", folder / "other: 100%"
        self.src = self.main / "src"
        (self.src / "pkg").mkdir(parents=True)
        (self.src / "pkg/__init__.py").write_text("N = 'main'")
        (self.src / "gone.py").write_text("N = 'main'")
        for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Start"]):
            git(self.main, *command)
        git(self.main, "worktree", "add", "-q", "--detach", self.other)
        (self.other / "src/pkg/__init__.py").write_text("N = 'other'")
        (self.other / "src/pkg/new.py").write_text("N = 'other'")
        (self.other / "src/gone.py").unlink()
        venv.create(self.main / ".venv", symlinks=True)
        (self.site,) = self.main.glob(".venv/lib/*/site-packages")
        (self.site / "dependency.py").write_text("N = 'installed'")

    def python(self, source, strict=True):
        marker = sitecustomize.Checkout(str(self.other), strict).marker()
        env = os.environ | {"PYTHONPATH": f"{sitecustomize.FOLDER}:{marker}"}
        argv = [self.main / ".venv/bin/python", "-c", source]
        done = subprocess.run(argv, env=env, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def by_path(project):
    (project.site / "pkg.pth").write_text(str(project.src))


def by_finder(project):
    (project.site / "finder.py").write_text(FINDER.format(src=project.src))
    (project.site / "pkg.pth").write_text("import finder")


def by_linked_folder(project):
    for name in ("pkg", "gone.py"):
        (project.site / name).symlink_to(project.src / name)


def by_linked_files(project):
    links = project.main / "build/__editable__.pkg-1-py3-none-any"
    (links / "pkg").mkdir(parents=True)
    for name in ("pkg/__init__.py", "gone.py"):
        (links / name).symlink_to(project.src / name)
    (project.site / "pkg.pth").write_text(str(links))


@pytest.mark.parametrize("install", [by_path, by_finder, by_linked_folder, by_linked_files])
def test_an_editable_install_is_redirected_and_a_deleted_module_stays_deleted(project, install):
    install(project)
    source = (
        "import importlib.util, pkg.new, dependency; "
        "print(pkg.N, pkg.new.N, dependency.N, importlib.util.find_spec('gone') is not None)"
    )
    assert project.python(source) == ["other", "other", "installed", "False"]
    assert project.python(source, strict=False) == ["other", "other", "installed", "True"]


def test_the_environments_own_sitecustomize_still_runs(project):
    (project.site / "sitecustomize.py").write_text("N = 'own'")
    assert project.python("import sitecustomize; print(sitecustomize.N)") == ["own"]


def test_a_dependency_that_is_cloned_inside_the_main_checkout_stays(project):
    git(project.main, "init", "-q", "vendor")
    (project.main / "vendor/cloned.py").write_text("N = 'cloned'")
    (project.site / "cloned.pth").write_text(str(project.main / "vendor"))
    assert project.python("import cloned; print(cloned.N)") == ["cloned"]


def test_the_metadata_of_setup_py_develop_is_still_found(project):
    by_path(project)
    (project.src / "pkg.egg-info").mkdir()
    (project.src / "pkg.egg-info/PKG-INFO").write_text("Name: pkg\nVersion: 7\n")
    source = "import importlib.metadata as m, pkg; print(m.version('pkg'), pkg.N)"
    assert project.python(source) == ["7", "other"]
