"""Check the rules on the code's structure that neither ruff nor import-linter can express."""

import ast
import re

import pytest

from tests.support import PROJECT

FRONT_DOORS = ("cli", "agents", "dashboard", "relay")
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


@pytest.mark.parametrize("package", FRONT_DOORS)
def test_a_front_door_holds_no_sql_and_runs_no_statement(package):
    paths = list((PROJECT / "agentbus" / package).rglob("*.py"))
    assert paths
    assert [(path, n) for path in paths for n in database_access(path.read_text())] == []


@pytest.mark.parametrize(
    "source", ['x = "SELECT 1 FROM t"', 'x = f"SELECT {a} FROM t"', "self._session.store.row(x)"]
)
def test_the_check_for_database_access_finds_it(source):
    assert database_access(source) == [1]
