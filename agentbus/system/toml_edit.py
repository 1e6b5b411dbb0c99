"""Edit a user's TOML with tomlkit, and leave every other byte of it as it is.

tomlkit is slow to import, so import this module only inside the function that edits a file.
Each public function raises ValueError if the text, or the result of the edit, is not valid TOML.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Comment, InlineTable, Whitespace

_BEGIN, _END = "# agentbus: begin", "# agentbus: end"


class _Section:
    """A section is one table header with the lines below it, or the lines above the first header.

    Each section is parsed as a document of its own. Given a whole file, tomlkit would move the
    elements of an array of tables together when other tables stand between them.
    """

    def __init__(self, text: str, *, has_header: bool = True) -> None:
        try:
            self.document = tomlkit.parse(text)
        except TOMLKitError as error:
            raise ValueError(str(error)) from None
        self.header: tuple[str, ...] = ()
        self.is_array = False
        table: Any = self.document
        while has_header and (not self.header or table.is_super_table()):
            ((name, table),) = table.items()
            self.header += (name,)
            if isinstance(table, AoT):
                self.is_array, table = True, table[0]
        self.table = table.value if has_header else table
        self.lines: list[Any] = self.table.body

    def markers(self) -> list[str]:
        return [item.trivia.comment.rstrip() for _, item in self.lines if _is_marker(item)]

    def drop_markers(self) -> None:
        """Remove our two comments, and the empty line that we put before the first."""
        kept: list[Any] = []
        for key, item in self.lines:
            if not _is_marker(item):
                kept.append((key, item))
            elif _BEGIN in item.trivia.comment and kept and isinstance(kept[-1][1], Whitespace):
                kept[-1] = (None, Whitespace(_without_last_ending(kept[-1][1].s)))
        self.lines[:] = kept

    def comments(self, dropped: Container[str]) -> str:
        """Return the lines below the header as comments, without the `dropped` keys."""
        return "".join(
            item.as_string() if key is None else _commented_out(_line_of(key, item))
            for key, item in self.lines
            if key is None or key.key not in dropped
        )


def with_value(text: str, key: str, value: object) -> str:
    """Return `text` with a top-level key set. A new key becomes the first line."""
    sections = _split(text)
    if key in sections[0].table:
        sections[0].table[key] = value
        return _checked(_joined(sections))
    return _checked(tomlkit.dumps({key: value}).replace("\n", _ending(text)) + text)


def with_table(text: str, table: Mapping[str, Any]) -> str:
    """Return `text` with our table, which `table` gives nested under the keys of its header.

    A new table goes at the end, between two comments that mark it as ours. In a marked table, our
    keys are brought up to date and other keys stay. The user's own table of that name is kept.
    """
    sections, ending = _split(text), _ending(text)
    ours = _Section(tomlkit.dumps(table).replace("\n", ending))
    if found := _marked(sections, ours):
        _update(found, ours)
        return _checked(_joined(sections))
    if (parent := _inline_parent(sections, ours)) is not None:
        if ours.header[-1] not in parent or _is_ours_inline(parent, ours):
            inline = parent.setdefault(ours.header[-1], tomlkit.inline_table())
            inline.trivia.indent = ""  # tomlkit copies the parent's indent, and never removes it.
            inline.update({k: v for k, v in ours.table.unwrap().items() if inline.get(k) != v})
        return _checked(_joined(sections))
    if not ours.is_array and _defines(tomllib.loads(text), ours.header):
        return text
    for section in sections:
        section.drop_markers()  # These are left over if the user has deleted our table.
    rest = _joined(sections)
    block = f"{_BEGIN}{ending}{ours.document.as_string()}{_END}"
    # A file without a final line ending stays so, which lets `without_table` restore it exactly.
    if rest and not rest.endswith("\n"):
        return _checked(rest + 2 * ending + block)
    return _checked((rest and rest + ending) + block + ending)


def overwritten_keys(text: str, table: Mapping[str, Any]) -> list[str]:
    """Return the keys of our marked table whose values `with_table` would replace."""
    ours = _Section(tomlkit.dumps(table))
    found = _marked(_split(text), ours)
    return _differing(found, ours) if found else []


def without_table(text: str, table: Mapping[str, Any]) -> str:
    """Return `text` without the table that `with_table` added.

    Keys and subtables that the user has added to it are commented out. So they are not lost, and
    they neither join another table nor leave half of ours behind.
    """
    sections, ours = _split(text), _Section(tomlkit.dumps(table))
    found, parent = _marked(sections, ours), _inline_parent(sections, ours)
    if parent is not None and _is_ours_inline(parent, ours):
        del parent[ours.header[-1]]
    parts = []
    for each in sections:
        each.drop_markers()
        below = found and not ours.is_array and each.header[: len(ours.header)] == ours.header
        if each is found:
            parts.append(each.comments(dropped=ours.table))
        else:
            whole = each.document.as_string()
            parts.append(_commented_out(whole) if below else whole)
    rest = "".join(parts)
    return _checked(rest if text.endswith("\n") else _without_last_ending(rest))


def _split(text: str) -> list[_Section]:
    """Split valid TOML before each table header."""
    texts = _section_texts(_checked(text))
    return [_Section(each, has_header=number > 0) for number, each in enumerate(texts)]


def _section_texts(text: str) -> Iterator[str]:
    start = position = 0
    for line in text.split("\n"):
        if line.lstrip().startswith("["):
            # Inside a multi-line string or array, the text before this line does not parse.
            with suppress(ValueError):
                yield _checked(text[start:position])
                start = position
        position += len(line) + 1
    yield text[start:]


def _marked(sections: list[_Section], ours: _Section) -> _Section | None:
    """Return the section that has our header and stands between our comments, if there is one."""
    last_marker = _END
    for each in sections:
        if last_marker == _BEGIN and each.header == ours.header:
            return each
        last_marker = (each.markers() or [last_marker])[-1]
    return None


def _differing(section: _Section, ours: _Section) -> list[str]:
    present, wanted = section.table.unwrap(), ours.table.unwrap()
    return [name for name, value in wanted.items() if present.get(name, value) != value]


def _update(section: _Section, ours: _Section) -> None:
    present = section.table.unwrap()
    for name in _differing(section, ours):
        section.table[name] = ours.table.item(name)
    # An assignment would put a new key after our closing comment.
    for position, (key, item) in enumerate(ours.lines):
        if key is not None and key.key not in present:
            section.lines.insert(position, (key, item))


def _inline_parent(sections: list[_Section], ours: _Section) -> InlineTable | None:
    """Return the table that must hold ours if it is inline, since no header can extend it."""
    parent = sections[0].table.get(ours.header[0])
    return parent if len(ours.header) == 2 and isinstance(parent, InlineTable) else None


def _is_ours_inline(parent: InlineTable, ours: _Section) -> bool:
    """Recognise our entry by its keys and its strings, since an inline table has no comments."""
    entry, wanted = parent.get(ours.header[-1]), ours.table.unwrap()
    if not isinstance(entry, dict) or set(entry) != set(wanted):
        return False
    return all(entry[key] == value for key, value in wanted.items() if isinstance(value, str))


def _defines(values: object, header: tuple[str, ...]) -> bool:
    if not header:
        return True
    first, rest = header[0], header[1:]
    return isinstance(values, dict) and first in values and _defines(values[first], rest)


def _is_marker(item: object) -> bool:
    return isinstance(item, Comment) and item.trivia.comment.rstrip() in (_BEGIN, _END)


def _line_of(key: Any, item: Any) -> str:
    document = tomlkit.document()
    document.append(key, item)
    return document.as_string()


def _commented_out(text: str) -> str:
    return re.sub(r"(?m)^(?=[ \t]*[^#\s])", "# ", text)


def _joined(sections: list[_Section]) -> str:
    return "".join(each.document.as_string() for each in sections)


def _checked(text: str) -> str:
    try:
        tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    return text


def _ending(text: str) -> str:
    return "\r\n" if "\r\n" in text else "\n"


def _without_last_ending(text: str) -> str:
    return text.removesuffix("\n").removesuffix("\r")
