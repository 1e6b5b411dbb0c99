import json
import os
import re
import sys

import pytest

from scripts import example_state, reference
from tests.support import PROJECT, commit, finish, git

pytestmark = pytest.mark.engine("sqlite")

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("d*/*.md"))]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def test_the_first_run_works_as_written(empty):
    git(empty.root, "init", "-q", "-b", "trunk")
    commit(empty.root, "file", "x")
    script = blocks((PROJECT / "README.md").read_text().split("## First run")[1], "sh")[0]
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    result = finish(empty.launch(["sh", "-ec", script], env={"PATH": path}))
    assert (result.code, result.err) == (0, "")
    assert (empty.root / "hello.txt").read_text() == "Hello\n"


@pytest.mark.parametrize("source", blocks((PROJECT / "docs/library.md").read_text(), "python"))
def test_the_library_examples_run(site, source):
    result = finish(site.python(source))
    assert (result.code, result.err) == (0, "")
    assert result.out


@pytest.mark.parametrize("page", reference.pages())
def test_the_generated_pages_are_up_to_date(page):
    assert (reference.DOCS / page).read_text() == reference.pages()[page], "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_page_is_listed_and_its_links_lead_somewhere(page):
    listed = f"({page.relative_to(PROJECT)})" in (PROJECT / "README.md").read_text()
    assert listed or page.name == "README.md"
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_example_folder_is_what_a_run_makes_today(tmp_path):
    def steady(text):
        return re.sub(r"[0-9a-f-]{36,40}\b|\d{4}-?\d\d-?\d\dT[\w:.-]+", "", text)

    def contents(folder):
        files = [path for path in folder.rglob("*") if path.is_file()]
        return {steady(str(path.relative_to(folder))): steady(path.read_text()) for path in files}

    example_state.write(tmp_path / "fresh")
    assert contents(example_state.EXAMPLE) == contents(tmp_path / "fresh"), "run `make docs`"
    lines = (example_state.EXAMPLE / "bus.jsonl").read_text().splitlines()
    refs = {json.loads(line)["payload_ref"] for line in lines} - {None}
    assert refs == set(os.listdir(example_state.EXAMPLE / "blobs"))


def test_each_guarantee_names_tests_that_exist():
    page = (PROJECT / "design/guarantees.md").read_text()
    source = "".join(path.read_text() for path in PROJECT.glob("tests/**/test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", page))
    assert named - set(re.findall(r"(?m)^def (test_\w+)", source)) == set()
    guarantees = re.findall(r"(?m)^(\d+)\. (.*\n(?: .*\n)*)", page)
    assert [int(number) for number, _ in guarantees] == list(range(1, max(len(guarantees), 1) + 1))
    assert [number for number, text in guarantees if "`test_" not in text] == []
