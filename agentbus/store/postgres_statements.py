"""Turn statements and their parameters into SQL text.

Only a message without parameters can hold a whole transaction, so the values go into the text.
"""

from __future__ import annotations

import re
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, count
from typing import NamedTuple

import psycopg

from agentbus.store.base import Params, batches

_ROWS_PER_INSERT = 10_000
_USES_BEFORE_PREPARING = 2
_MOST_PREPARED = 400
_MOST_PARAMETERS = 40
_MOST_COUNTED = 2000


class Now(int):
    """This is a reading of the clock. A query that differs only in that is the same query."""

    __slots__ = ()


class Statement(NamedTuple):
    """A statement is SQL with `?` placeholders, and their values."""

    sql: str
    params: Params = ()

    @property
    def key(self) -> object:
        """Return a value that is equal for statements that ask the same thing."""
        return self.sql, *(Now if type(each) is Now else each for each in self.params)

    def at(self, now: Callable[[], int]) -> Statement:
        """Return the statement with the present time in place of each reading of the clock."""
        return Statement(self.sql, [now() if type(each) is Now else each for each in self.params])

    @property
    def text(self) -> str:
        """Return the SQL with the values in place."""
        if not self.params:
            return self.sql
        parts = zip(self.sql.split("?"), (*map(literal, self.params), ""), strict=True)
        return "".join(chain.from_iterable(parts))


def literal(value: object) -> str:
    """Return a value as SQL that means the same under any setting of the server."""
    if isinstance(value, str):
        if "\0" in value:
            raise psycopg.DataError("text cannot contain a NUL character")
        return "E'" + value.replace("\\", "\\\\").replace("'", "''") + "'"
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int):
        return f"{value:d}" if value >= 0 else f"({value:d})"
    if isinstance(value, float):
        return f"'{float(value)!r}'::float8"
    if isinstance(value, bytes):
        return f"decode('{b64encode(value).decode()}', 'base64')"
    raise TypeError(f"{type(value).__name__} has no SQL literal")


def inserts(sql: str, rows: Sequence[Params]) -> list[Statement]:
    """Return statements that insert all rows. `sql` ends with the VALUES clause for one row."""
    more = f", {sql.rpartition(' VALUES ')[2]}"
    return [
        Statement(sql + more * (len(batch) - 1), [*chain.from_iterable(batch)])
        for batch in batches(rows, _ROWS_PER_INSERT)
    ]


def script_of(statements: Sequence[Statement]) -> str:
    return "; ".join(each.text for each in statements)


def without_output(statements: Sequence[Statement]) -> Statement:
    """Return one statement that runs all of these, and sends the client nothing about them."""
    return Statement(f"DO {literal(f'BEGIN EXECUTE {literal(script_of(statements))}; END')}")


class Prepared:
    """This knows one connection's prepared statements, which spare the server the planning."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, ...], str] = {}
        self._uses: dict[tuple[str, ...], int] = {}
        self._numbers = count()

    def text(self, statement: Statement, new: dict[tuple[str, ...], tuple[str, str]]) -> str:
        """Return the SQL that runs a statement. Add the name and SQL of any PREPARE to `new`."""
        sql, params = statement
        if len(params) > _MOST_PARAMETERS or not sql.startswith(_PREPARABLE):
            return statement.text
        key = (sql, *map(_type_of, params))
        name = self._names.get(key) or (new[key][0] if key in new else None)
        if name is None:
            if not self._is_common(key):
                return statement.text
            name, types = f"bus_{next(self._numbers)}", _arguments(key[1:])
            new[key] = (name, f"PREPARE {name}{types} AS {_numbered(sql)}")
        return f"EXECUTE {name}{_arguments([*map(literal, params)])}"

    def add(self, key: tuple[str, ...], name: str) -> None:
        """Note that the server has run a PREPARE. A rollback does not undo that."""
        self._names[key] = name

    def _is_common(self, key: tuple[str, ...]) -> bool:
        if len(self._uses) > _MOST_COUNTED:
            self._uses.clear()
        self._uses[key] = uses = self._uses.get(key, 0) + 1
        return uses > _USES_BEFORE_PREPARING and len(self._names) < _MOST_PREPARED


_PREPARABLE = ("SELECT ", "INSERT ", "UPDATE ", "DELETE ", "WITH ")


def _arguments(values: Sequence[str]) -> str:
    return f"({', '.join(values)})" if values else ""


def _type_of(value: object) -> str:
    """Return the type that the server gives to the value's literal."""
    if value is None or isinstance(value, str):
        return "unknown"
    if isinstance(value, int) and not isinstance(value, bool):
        size = value.bit_length()
        return "integer" if size < 32 else "bigint" if size < 64 else "numeric"
    return {bool: "boolean", bytes: "bytea"}.get(type(value), "float8")


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> str:
    """Replace each `?` with `$1`, `$2` and so on, which are PostgreSQL's placeholders."""
    numbers = count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql)
