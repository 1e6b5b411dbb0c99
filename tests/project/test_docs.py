import json
import os
import re
import sys

import pytest

from agentbus.tasks.states import TRANSITIONS
from scripts import example_state, reference
from tests.support import PROJECT, commit, finish, git

pytestmark = pytest.mark.engine("sqlite")

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("d*/*.md"))]
HAND_WRITTEN = [page for page in PAGES if not page.read_text().startswith("<!-- Generated")]
SYNONYMS = {
    "message": "mail",
    "heartbeat": "beats?|beaten|beating",
    "merged, or delivered": "lands?|landed|landing",
    "expired": "lapses?|lapsed",
}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.S)


def test_the_task_by_hand_works_as_written(empty):
    git(empty.root, "init", "-q", "-b", "trunk")
    commit(empty.root, "file", "x")
    script = blocks((PROJECT / "README.md").read_text().split("## One task by hand")[1], "sh")[0]
    path = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    result = finish(empty.launch(["sh", "-ec", script], env={"PATH": path}))
    assert (result.code, result.err) == (0, "")
    assert (empty.root / "hello.txt").read_text() == "Hello\n"


def test_the_readme_has_no_block_of_commands_that_nothing_runs():
    """`make test-clients` covers the first block, CI the second, and the test above the third."""
    sections = (PROJECT / "README.md").read_text().split("\n## ")
    with_blocks = {
        each.partition("\n")[0]: len(re.findall("```(?!text|markdown)\\w", each))
        for each in sections
    }
    assert [(title, count) for title, count in with_blocks.items() if count] == [
        ("# agentbus", 1),
        ("Install", 1),
        ("One task by hand", 1),
    ]


def test_the_state_diagrams_have_exactly_the_edges_of_the_state_table():
    diagram = "".join(blocks((PROJECT / "docs/tasks.md").read_text(), "mermaid"))
    edges = re.findall(r"(?m)^ *(\S+) --> (\w+): \S", diagram)
    assert len(edges) == diagram.count("-->"), "every edge needs a label"
    drawn = [(old, new) for old, new in edges if old != "[*]"]
    allowed = [(str(old), str(new)) for old in TRANSITIONS for new in TRANSITIONS[old]]
    assert sorted(drawn) == sorted(allowed)


def test_every_state_is_explained():
    explained = re.findall(r"(?m)^\| ([A-Z_]+) \|", (PROJECT / "docs/tasks.md").read_text())
    assert sorted(explained) == sorted(map(str, TRANSITIONS))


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


@pytest.mark.parametrize("page", HAND_WRITTEN, ids=lambda page: page.name)
def test_the_prose_uses_the_glossarys_words(page):
    prose = re.sub(r"```.*?```|`[^`]*`|\]\([^)]*\)", "", page.read_text(), flags=re.S)
    for word, synonyms in SYNONYMS.items():
        assert re.findall(rf"(?i)\b(?:{synonyms})\b", prose) == [], f"write {word}"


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
