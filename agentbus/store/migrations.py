"""The numbered SQL files of schema/, and how they are applied."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cache

from agentbus.errors import UnavailableError
from agentbus.store.base import Store

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def schema_path(name: str) -> str:
    installed = os.path.join(_PACKAGE, "_schema", name)  # where the wheel puts it
    if os.path.exists(installed):
        return installed
    return os.path.join(os.path.dirname(_PACKAGE), "schema", name)


@cache
def files(engine: str) -> list[str]:
    """The migrations in order: the first makes version 1. Both engines have as many."""
    folder = schema_path(engine)
    return sorted(f"{folder}/{name}" for name in os.listdir(folder) if name.endswith(".sql"))


def latest() -> int:
    return len(files("sqlite"))


def version(store: Store) -> int:
    """The version of a database that has the table `meta`. Refuses one that we do not know."""
    stored = str(store.value("SELECT value FROM meta WHERE key = 'schema_version'") or 0)
    if not stored.isdecimal() or int(stored) > latest():
        raise UnavailableError(
            f"the bus has schema version {stored}, newer than this agentbus knows ({latest()})",
            "Upgrade agentbus. The database was not changed.",
            code="schema_too_new",
        )
    return int(stored)


def upgrade(store: Store, engine: str, found: int, run_script: Callable[[str], object]) -> None:
    """Apply all that is missing, within the transaction in which the version was found."""
    for path in files(engine)[found:]:
        with open(path, encoding="utf-8") as file:
            run_script(file.read())
    store.execute("DELETE FROM meta WHERE key = 'schema_version'")
    store.execute("INSERT INTO meta (key, value) VALUES ('schema_version', ?)", (str(latest()),))
