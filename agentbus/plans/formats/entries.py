"""Read the objects of a tracker's JSON file, each with the line on which it starts."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from agentbus.plans.items import LineError, paragraphs, require_few_enough
from agentbus.system import jsonio

_STRING_OR_BRACE = re.compile(r'"(?:[^"\\]++|\\.)*+"|\{')
# A line with a quotation mark or a bracket may be a broken entry, which must not be dropped.
_ABOVE_JSON = re.compile(r'(?:[^"{}\[\]\n]*+\n){0,10}+(?=\s*[{\[])')


class Entry:
    """An entry is one JSON object. A field of the wrong type is an error that names the line."""

    def __init__(self, fields: object, line: int, lines: dict[int, int]) -> None:
        if not isinstance(fields, dict):
            raise LineError(line, "an entry is not an object", "Export the file again.")
        self.fields: dict[str, Any] = fields
        self.line = lines.get(id(fields), line)
        self._lines = lines

    def text(self, *names: str) -> str:
        """Return the first of these fields that has a value, or "". A number counts as text."""
        for name in names:
            if text := self._as_text(name, self.fields.get(name)):
                return text
        return ""

    def required(self, name: str) -> str:
        """Return a field as one line, or raise an error if it is missing."""
        if text := " ".join(self.text(name).split()):
            return text
        raise LineError(self.line, f"an entry has no {name}", "Export the file with that field.")

    def texts(self, name: str) -> list[str]:
        """Return a list of texts or numbers."""
        return [text for each in self.values(name) if (text := self._as_text(name, each))]

    def sections(self, **titles: str) -> str:
        """Join the named fields as paragraphs, each under its title."""
        texts = ((title, self.text(name)) for name, title in titles.items())
        return paragraphs(
            *(f"{title}:\n{text}" if title else text for title, text in texts if text)
        )

    def values(self, name: str) -> list[Any]:
        """Return a field as a list. GitHub wraps some lists in an object with `nodes`."""
        value = self.fields.get(name)
        if isinstance(value, dict):
            value = value.get("nodes", value)
        return value if isinstance(value, list) else [] if value in (None, "") else [value]

    def entries(self, name: str) -> list[Entry]:
        """Return the objects that a field holds."""
        return [Entry(each, self.line, self._lines) for each in self.values(name)]

    def _as_text(self, name: str, value: object) -> str:
        if isinstance(value, dict | list):
            raise LineError(self.line, f"{name} is not text", "Correct it, or export it again.")
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return "" if value is None else str(value).replace("\r\n", "\n").strip()


def unwrapped(text: str) -> str:
    """Blank out a title or a comment above JSON, and a code fence around it."""
    above = _ABOVE_JSON.match(text)
    if above is None:
        return text
    rest = text[above.end() :]
    return "\n" * above[0].count("\n") + (rest.rstrip().removesuffix("```") if above[0] else rest)


def read(text: str, source: str) -> list[Entry]:
    """Return the objects of JSON Lines, of arrays, or of one document."""
    documents = [(1, text)]
    if jsonio.is_lines(text):
        documents = [each for each in enumerate(text.split("\n"), 1) if each[1].strip()]
        require_few_enough(len(documents))
    entries: list[Entry] = []
    for line, document in documents:
        value = jsonio.parse_document(document, source, line)
        values = value if isinstance(value, list) else [value]
        require_few_enough(len(entries) + len(values))
        lines = _lines_of_objects(document, value) if "\n" in document.rstrip() else {}
        entries += [Entry(each, line, lines) for each in values]
    return entries


def by_id(entries: Iterable[Entry], field: str) -> dict[str, Entry]:
    """Return the entries by their ids, which must differ."""
    found: dict[str, Entry] = {}
    for entry in entries:
        key = entry.required(field)
        if (first := found.setdefault(key, entry)) is not entry:
            raise LineError(
                entry.line, f"the {field} {key} is also on line {first.line}", "Keep one of them."
            )
    require_few_enough(len(found))
    return found


def _lines_of_objects(text: str, document: object) -> dict[int, int]:
    """Map the identity of each object to its line. A parser reports lines only for errors."""
    braces = (hit.start() for hit in _STRING_OR_BRACE.finditer(text) if hit[0] == "{")
    lines, pending, line, position = {}, [document], 1, 0
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            brace = next(braces)
            line, position = line + text.count("\n", position, brace), brace
            lines[id(value)] = line
            pending += reversed(value.values())
        elif isinstance(value, list):
            pending += reversed(value)
    return lines
