"""Add agentbus's part to a user's file, or remove it, and keep the rest of the file."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from agentbus.errors import InputError
from agentbus.record import Record, replace
from agentbus.system import jsonio
from agentbus.system.files import read_for_editing, write_atomically

_MAX_BYTES = 8 << 20


class Edit(Record):
    """An edit is a planned change to one file. Nothing is written until `apply` is called."""

    path: str
    before: str | None
    """This is the file's text, or None if the file does not exist."""
    after: str | None
    """This is the new text, or None if the file is to be absent."""
    mode: int = 0o666
    overwritten: Sequence[str] = ()
    """The edit replaces the values of these keys, which the user may have changed."""

    @property
    def change(self) -> str:
        """Return `created`, `updated`, `removed` or `unchanged`."""
        if self.before == self.after:
            return "unchanged"
        return "created" if self.before is None else "removed" if self.after is None else "updated"

    def to_dict(self) -> dict[str, Any]:
        return {"path": self.path, "change": self.change}

    def apply(self) -> None:
        """Write or remove the file, and remove its folder if that leaves the folder empty."""
        path = os.path.realpath(self.path)  # CLAUDE.md is often a link to AGENTS.md.
        if self.change == "removed":
            os.unlink(path)
            with suppress(OSError):
                os.rmdir(folder := os.path.dirname(path))
                # The rules are in .codex/rules/, so .codex/ may be empty as well.
                if os.path.basename(folder) == "rules":
                    os.rmdir(os.path.dirname(folder))
        elif self.change != "unchanged":
            kept = os.stat(path).st_mode & 0o777 if self.before is not None else None
            data = [(self.after or "").encode()]
            write_atomically(path, data, scratch=os.path.dirname(path), mode=kept or self.mode)


def of_text(path: str, change: Callable[[str], str], mode: int = 0o666) -> Edit:
    """Plan an edit of a text file. `change` takes and returns text whose lines end in LF."""

    def rewritten(text: str) -> str:
        plain = text.replace("\r\n", "\n")
        after = change(plain)
        if after == plain:
            return text
        return after.replace("\n", "\r\n") if "\r\n" in text else after

    return _planned(path, rewritten, mode)


def of_toml(path: str, table: Mapping[str, Any], *, remove: bool) -> Edit:
    """Plan to add our table to a TOML file, or to remove it."""
    from agentbus.system import toml_edit

    overwritten: list[str] = []

    def rewritten(text: str) -> str:
        try:
            overwritten.extend(toml_edit.overwritten_keys(text, table))
        except ValueError as error:
            raise InputError(
                f"{path} is not valid TOML: {error}", "Correct it. Nothing was changed."
            ) from None
        try:
            return (toml_edit.without_table if remove else toml_edit.with_table)(text, table)
        except ValueError:
            name = next(iter(table))
            header = f"[[{name}]]" if isinstance(table[name], list) else f"[{name}]"
            raise InputError(
                f"{path} defines `{name}` in a way that agentbus cannot add to",
                f"Write it with a header, as {header}. Nothing was changed.",
            ) from None

    edit = _planned(path, rewritten)
    return edit if remove else replace(edit, overwritten=overwritten)


def _planned(path: str, change: Callable[[str], str], mode: int = 0o666) -> Edit:
    """Plan an edit that keeps a UTF-8 byte order mark, and removes a file that it leaves empty."""
    exists = os.path.exists(path)
    mark, text = read_for_editing(path, _MAX_BYTES) if exists else ("", "")
    before, after = mark + text if exists else None, change(text)
    if after == text:
        return Edit(path=path, before=before, after=before)
    return Edit(path=path, before=before, after=mark + after if after.strip() else None, mode=mode)


def of_json(path: str, change: Callable[[dict[str, Any]], None]) -> Edit:
    """Plan an edit of a JSON file. `change` modifies the parsed object in place.

    The file keeps its indentation. A file with comments is refused, because they would be lost.
    """

    def rewritten(text: str) -> str:
        if re.search(r"(?m)^\s*/[/*]", text):
            raise InputError(
                f"{path} has comments, which would be lost",
                "Take them out, run this again, and put them back. Nothing was changed.",
            )
        before, after = (jsonio.parse_document(text.strip() or "{}", path) for _ in range(2))
        try:
            change(after)
        except (AttributeError, TypeError):
            raise InputError(
                f"{path} is not laid out as its client expects", "Correct it. Nothing was changed."
            ) from None
        if after == before:
            return text
        indent = re.search(r"(?m)^[ \t]+", text)
        dumped = json.dumps(after, indent=indent[0] if indent else 2, ensure_ascii=False)
        return f"{dumped}\n" if after else ""

    return of_text(path, rewritten)


def with_block(text: str, comment: str, body: str | None, *, at: int | None = None) -> str:
    """Return `text` with `body` between two marker comments, or without the block if it is None.

    The markers let a later run find the block again. `comment` is the file's syntax for a comment,
    such as "# {}". A new block goes at offset `at`, or else at the end.
    """
    begin, end = (comment.format(f"agentbus: {word}") for word in ("begin", "end"))
    block = f"{begin}\n{body}\n{end}\n"
    found = re.search(rf"(?ms)^{re.escape(begin)}$.*?^{re.escape(end)}$\n?", text)
    if found:
        head, tail = text[: found.start()], text[found.end() :]
        if not found[0].endswith("\n"):  # The file has no final line ending, and stays so.
            return head.removesuffix("\n\n") if body is None else head + block.removesuffix("\n")
        if body is None:
            return (head.removesuffix("\n") if head.endswith("\n\n") and not tail else head) + tail
        return head + block + tail
    if body is None:
        return text
    if at is not None:
        return text[:at] + block + text[at:]
    if text and not text.endswith("\n"):
        return text + "\n\n" + block.removesuffix("\n")
    return f"{text}\n{block}" if text else block
