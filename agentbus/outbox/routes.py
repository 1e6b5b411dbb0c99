"""Route patterns, such as `PATCH /tasks/{id}`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from urllib.parse import quote, unquote

from agentbus.errors import InputError
from agentbus.record import Record

WRITE_METHODS = ("POST", "PUT", "PATCH", "DELETE")
_FIELD = re.compile(r"\{(\w+)\}")


class Pattern(Record):
    method: str
    path: str

    @classmethod
    def parse(cls, text: object) -> Pattern:
        method, _, path = " ".join(str(text).split()).partition(" ")
        if method.upper() not in WRITE_METHODS:
            raise InputError(f"{text!r} is not a route", 'Write it like "PATCH /tasks/{id}".')
        return cls(method=method.upper(), path=template(path))

    def match(self, method: str, path: str) -> dict[str, str] | None:
        return match_path(self.path, path) if method == self.method else None


def template(path: str) -> str:
    literal = [each for each in path.split("/") if not _FIELD.fullmatch(each)]
    if not path.startswith("/") or re.search("[^!-~]|[{}?#]", "".join(literal)):
        raise InputError(
            f"{path!r} is not a path pattern",
            "Start with /, and give each {field} a segment of its own.",
        )
    return path


def fields(pattern: str) -> list[str]:
    return _FIELD.findall(pattern)


def match_path(pattern: str, path: str) -> dict[str, str] | None:
    """The fields' values, decoded."""
    wanted, given = pattern.split("/"), path.split("/")
    if len(wanted) != len(given):
        return None
    values = {}
    for expected, segment in zip(wanted, map(unquote, given), strict=True):
        if expected.startswith("{") and segment and "/" not in segment:
            values[expected[1:-1]] = segment
        elif unquote(expected) != segment:
            return None
    return values


def fill(pattern: str, values: Mapping[str, object]) -> str | None:
    """None if a field is missing, or cannot be one segment."""
    for name in fields(pattern):
        value = values.get(name)
        if not isinstance(value, str | int) or value in ("", ".", "..") or "/" in str(value):
            return None
    return canonical(_FIELD.sub(lambda field: quote(str(values[field[1]]), safe=""), pattern))


def canonical(path: str) -> str:
    """One spelling for all that name the same entity."""
    return "/".join(quote(unquote(each), safe="") for each in path.split("/"))


def require_safe(path: str, query: str) -> None:
    """Nothing that a server could resolve to another host, or above the upstream's own path."""
    segments = re.split(r"[/\\]", unquote(path))
    if (
        not re.fullmatch("/[!-~]*", path + query)
        or "#" in path + query
        or any(each.partition(";")[0] in (".", "..") for each in segments)
    ):
        raise InputError(
            "the path is not a plain path on the upstream",
            "Write it like /tasks/7, percent-encoded, with no host and no dot segments.",
            code="bad_path",
        )
