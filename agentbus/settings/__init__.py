"""Read each setting from the environment, else config.toml, else its default.

A command-line flag takes precedence over all three, but the caller applies it.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from agentbus.errors import InputError, suggestion
from agentbus.settings.definitions import *  # noqa: F403
from agentbus.settings.definitions import ALL, MERGE_BATCH, MERGE_CHECK, URI_VARIABLES, Setting, T
from agentbus.system.files import read_for_editing, read_text, write_atomically

_MAX_CONFIG_BYTES = 1 << 20
_SERVICE, _CLIENTS = _TABLES = "service", "clients"
_KEYS = {*_TABLES, *(setting.key for setting in ALL)}
_NEW_BATCH = 16
_NEW_BATCH_LINE = f"{MERGE_BATCH.key} = {_NEW_BATCH}"


class Settings:
    """This class reads config.toml at each look-up, so that a running process sees an edit."""

    def __init__(self, path: str, warn: Callable[[str], None]) -> None:
        self.path = path
        self._warn = warn
        self._parsed: tuple[str, dict[str, object]] = ("", {})
        self._recent: dict[str, tuple[float, object]] = {}

    def get(self, setting: Setting[T]) -> T:
        """Return a setting's current value. Raise InputError if it is invalid."""
        return self._resolve(setting, self._text())

    def get_quickly(self, setting: Setting[T]) -> T:
        """Return a setting's value like `get`, but parse the file only if it mentions the key.

        Importing tomllib would make every `send` a sixth slower. Skipping the file also means that
        a mistake in another setting does not stop messages.
        """
        text = self._text()
        word = setting.key.rpartition(".")[2]
        lines = (line for line in text.split("\n") if word in line)
        mentioned = any(not line.lstrip().startswith("#") for line in lines)
        return self._resolve(setting, text if mentioned else "")

    def recent(self, setting: Setting[T]) -> T:
        """Return a setting's value, cached for one second. This suits what every send reads."""
        now = time.monotonic()
        until, value = self._recent.get(setting.key, (0.0, None))
        if now >= until:
            value = self.get_quickly(setting)
            self._recent[setting.key] = (now + 1, value)
        return value  # type: ignore[return-value]

    def in_file(self, setting: Setting[T]) -> T:
        """Return a setting's value from config.toml or its default, ignoring the environment."""
        return setting.parse(self._values(self._text()).get(setting.key, setting.default))

    def source(self, setting: Setting[T]) -> str:
        """Return the variable that sets a setting, or else a text that names its key and file."""
        return next(filter(os.environ.get, setting.variables), f"{setting.key} in {self.path}")

    def values(self) -> dict[str, object]:
        """Return what config.toml sets, by key. The values are not checked."""
        return self._values(self._text())

    def unknown_keys(self) -> set[str]:
        """Return the keys in config.toml that are not settings."""
        return unknown_keys(self.values())

    def revision(self) -> str:
        """Return a value that changes whenever the file's content changes."""
        return self._text()

    def service(self) -> dict[str, Any]:
        """Return the `[service]` table, which holds the outbox's route policy."""
        return self._table(_SERVICE, "[service]")

    def clients(self) -> dict[str, Any]:
        """Return the `[clients.NAME]` tables, by name."""
        return self._table(_CLIENTS, "[clients.NAME]")

    def record(self, setting: Setting[str], value: str, scratch: str) -> None:
        """Write a top-level setting into the file, and keep the rest as it is."""
        if self.in_file(setting) == value:
            return
        from agentbus.system import toml_edit

        exists = os.path.exists(self.path)
        mark, text = read_for_editing(self.path, _MAX_CONFIG_BYTES) if exists else ("", "")
        try:
            text = toml_edit.with_value(text, setting.key, value)
        except ValueError as error:
            raise InputError(
                f"{setting.key} cannot be set in {self.path}: {error}",
                "Correct the file. It was not changed.",
                code="bad_setting",
            ) from None
        write_atomically(self.path, [(mark + text).encode()], scratch=scratch, mode=0o666)

    def check(self) -> None:
        """Raise InputError if any setting has an invalid value."""
        text = self._text()
        for setting in ALL:
            self._resolve(setting, text)

    def _table(self, key: str, heading: str) -> dict[str, Any]:
        table = self._values(self._text()).get(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{key} in {self.path} is not a table", f"Write it as {heading}.")
        return table

    def _resolve(self, setting: Setting[T], text: str) -> T:
        source = self.source(setting)
        value = os.environ.get(source) or self._values(text).get(setting.key, setting.default)
        return checked(setting, value, source)

    def _text(self) -> str:
        if not os.path.exists(self.path):
            return ""
        return read_text(self.path, _MAX_CONFIG_BYTES)

    def _values(self, text: str) -> dict[str, object]:
        if not text:
            return {}
        if text != self._parsed[0]:
            self._parsed = (text, self._parse(text))
        return self._parsed[1]

    def _parse(self, text: str) -> dict[str, object]:
        values = parse(text, self.path)
        for key in sorted(unknown_keys(values)):
            self._warn(f"{self.path}: {key} is not a setting. {suggestion(key, _KEYS)}")
        return values


def parse(text: str, source: str) -> dict[str, object]:
    """Return what the text of a config.toml sets, by key. An error names `source`."""
    import tomllib

    try:
        return dict(_flatten(tomllib.loads(text)))
    except (ValueError, RecursionError) as error:
        # TOML allows neither a [merge] table nor another merge.batch after the line that `init`
        # writes. A script that appends either to a new file must still work.
        import re

        if hit := re.search(r"(?m)^merge\.batch *= *(\d{1,9})[ \t\r]*(#.*)?$", text):
            rest = parse(text[: hit.start()] + text[hit.end() :], source)
            return {MERGE_BATCH.key: int(hit[1])} | rest
        raise InputError(
            f"{source} is not valid TOML: {error}",
            'Correct that line. Text goes in quotes: merge.check = "make test"',
            code="bad_setting",
        ) from None


def checked(setting: Setting[T], value: object, source: str) -> T:
    """Return a setting's parsed value, or raise an InputError that names `source`."""
    try:
        return setting.parse(value)
    except InputError as error:
        raise InputError(f"{source}: {error.message}", error.hint, code="bad_setting") from None


def unknown_keys(values: dict[str, object]) -> set[str]:
    """Return the keys that are not settings."""
    return values.keys() - _KEYS


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict) and prefix + key not in _TABLES:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def database_uri() -> str | None:
    """Return the PostgreSQL URI or None. It may hold a password, so config.toml cannot set it."""
    return next(filter(None, (os.environ.get(name, "").strip() for name in URI_VARIABLES)), None)


def forget_environment() -> None:
    """Remove agentbus's variables from this process's environment.

    A process that works in a scratch folder then cannot reach the user's bus or upstream.
    """
    for name in [name for name in os.environ if name.startswith(("AGENTBUS_", "STATE"))]:
        del os.environ[name]


def is_template(text: str) -> bool:
    """Return whether a config.toml is empty, or is as the `init` of some version has written it."""
    defaults = {f"# {setting.key}": setting for setting in ALL}
    for line in filter(None, text.splitlines()):
        start, _, value = line.partition(" = ")
        is_default = start not in defaults or value == defaults[start].default_toml
        if line != _NEW_BATCH_LINE and not (line.startswith("#") and is_default):
            return False
    return not text or (text.startswith("# ") and f"\n# {MERGE_CHECK.key} = " in text)


def template() -> str:
    """Return the text of a new config.toml, which lists the defaults as comments."""
    from textwrap import wrap

    lines = [
        "# These are agentbus's settings, with their defaults. Uncomment a line to change one.",
        "# Commit this file, and keep secrets out of it.",
    ]
    for setting in ALL:
        lines += ["", *(f"# {line}" for line in wrap(setting.about, 98))]
        default = f"# {setting.key} = {setting.default_toml}"
        lines.append(_NEW_BATCH_LINE if setting is MERGE_BATCH else default)
    return "\n".join(lines) + "\n"
