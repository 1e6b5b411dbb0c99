"""Check the rules on the code's structure that neither ruff nor import-linter can express."""

import ast
import re

import pytest

from agentbus.record import field_names
from agentbus.tasks import task
from tests.support import PROJECT

ENTRY_POINTS = ("cli", "agents", "dashboard", "relay")
SQL = re.compile(
    r"\b(SELECT\s.*\bFROM|INSERT (OR \w+ )?INTO|UPDATE \S+ SET|DELETE FROM|PRAGMA|ORDER BY"
    r"|(CREATE|DROP|ALTER) (TABLE|INDEX))\b",
    re.S,
)
STATEMENT_METHODS = {
    *("query", "row", "value", "execute", "write", "append", "append_one", "read_only"),
    *("counter", "set_counter"),
}


def database_access(source):
    """Return the lines that hold SQL, or that pass a statement to a store."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    found = set()
    for node in nodes:
        if isinstance(node, ast.Constant | ast.JoinedStr) and node not in docstrings:
            if SQL.search(ast.unparse(node)):
                found.add(node.lineno)
        elif isinstance(node, ast.Attribute) and node.attr in STATEMENT_METHODS:
            found.update([node.lineno] * ast.unparse(node.value).endswith("store"))
    return sorted(found)


@pytest.mark.parametrize("package", ENTRY_POINTS)
def test_an_entry_point_holds_no_sql_and_runs_no_statement(package):
    paths = list((PROJECT / "agentbus" / package).rglob("*.py"))
    assert paths
    assert [(path, n) for path in paths for n in database_access(path.read_text())] == []


@pytest.mark.parametrize(
    "source", ['x = "SELECT 1 FROM t"', 'x = f"SELECT {a} FROM t"', "self._session.store.row(x)"]
)
def test_the_check_for_database_access_finds_it(source):
    assert database_access(source) == [1]


def sources(*folders):
    package = PROJECT / "agentbus"
    paths = (path for folder in folders for path in package.glob(folder))
    return {str(path.relative_to(package)): path.read_text() for path in paths}


def test_below_the_cli_an_option_of_a_task_is_named_in_two_files():
    about_tasks = ("tasks/**/*.py", "workers/**/*.py", "plans/**/*.py", "api/[qw]*.py")
    naming = {path for path, text in sources(*about_tasks).items() if "max_attempts" in text}
    assert naming == {"tasks/task.py", "tasks/queue/requeue.py"}


def test_each_option_of_a_task_has_a_field_a_key_and_a_check():
    assert set(task.OPTIONS) == set(task.TaskOptions.__annotations__) <= set(field_names(task.Task))


def test_no_code_stands_an_empty_name_in_for_a_missing_branch():
    fallback = re.compile(r'\.(branch|target|commit|worktree) or ""')
    assert [path for path, text in sources("**/*.py").items() if fallback.search(text)] == []


def test_the_architecture_page_names_files_and_functions_that_exist():
    page = (PROJECT / "design/architecture.md").read_text()
    paths = set(re.findall(r"(?<![\w./])(?:\w+/)+\w+\.(?:py|toml)", page))
    roots = (PROJECT, PROJECT / "agentbus")
    assert {path for path in paths if not any((root / path).exists() for root in roots)} == set()
    drawn = re.findall(r"(?m)^(\w+/\S+\.py) +(\w+)", page)
    cited = [(path, name) for name, path in re.findall(r"`(\w+)` in\s+`(\w+/\S+\.py)`", page)]
    assert len(drawn) > 10 and len(cited) > 4
    code = sources("**/*.py")
    defined = r"(?m)^( *def )?{}\b"
    assert [(p, n) for p, n in drawn + cited if not re.search(defined.format(n), code[p])] == []
