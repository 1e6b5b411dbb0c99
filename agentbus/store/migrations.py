"""Find the numbered SQL files in schema/, and apply them to a database.

The same code serves PostgreSQL, which the migrations of sqlite-utils cannot.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache

from agentbus.errors import UnavailableError
from agentbus.store.base import Store

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def schema_path(name: str) -> str:
    """Return the path of a file or folder in schema/, in an installed package or a checkout."""
    installed = os.path.join(_PACKAGE, "_schema", name)  # The wheel puts schema/ here.
    if os.path.exists(installed):
        return installed
    return os.path.join(os.path.dirname(_PACKAGE), "schema", name)


@cache
def files(engine: str) -> list[str]:
    """Return the paths of an engine's migrations, in order.

    The first one creates version 1. Both engines have the same number of migrations.
    """
    folder = schema_path(engine)
    return sorted(f"{folder}/{name}" for name in os.listdir(folder) if name.endswith(".sql"))


def latest() -> int:
    """Return the schema version that this agentbus writes."""
    return len(files("sqlite"))


def version(store: Store) -> int:
    """Return the schema version of a database that has the table `meta`.

    Raise UnavailableError if this agentbus does not know that version.
    """
    stored = str(store.value("SELECT value FROM meta WHERE key = 'schema_version'") or 0)
    if not stored.isdecimal() or int(stored) > latest():
        raise UnavailableError(
            f"the bus has schema version {stored}, newer than this agentbus knows ({latest()})",
            "Upgrade agentbus. The database was not changed.",
            code="schema_too_new",
        )
    return int(stored)


def upgrade(store: Store, engine: str, found: int, run_script: Callable[[str], object]) -> None:
    """Apply the migrations after version `found`, in the transaction that read that version."""
    for path in files(engine)[found:]:
        with open(path, encoding="utf-8") as file:
            run_script(file.read())
    store.execute("DELETE FROM meta WHERE key = 'schema_version'")
    store.execute("INSERT INTO meta (key, value) VALUES ('schema_version', ?)", (str(latest()),))
