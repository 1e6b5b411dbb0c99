"""Define the settings, and read each from the environment, else config.toml, else its default.

A command-line flag takes precedence over all three, but the caller applies it.
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from agentbus import validate
from agentbus.clock import positive_seconds
from agentbus.errors import InputError, suggestion
from agentbus.system.files import read_for_editing, read_text, write_atomically

T = TypeVar("T")

_MAX_CONFIG_BYTES = 1 << 20
_SERVICE, _CLIENTS = _TABLES = "service", "clients"


class Setting(Generic[T]):
    """A setting has a key in config.toml, a default, a parser and environment variables.

    `about` is the help text for docs/settings.md and the template of config.toml. `alias` is a
    second environment variable.
    """

    def __init__(
        self, key: str, default: object, parse: Callable[[Any], T], about: str, alias: str = ""
    ) -> None:
        self.key = key
        self.default = default
        self.parse = parse
        self.about = about
        self.variable = "AGENTBUS_" + key.upper().replace(".", "_")
        self.variables: tuple[str, ...] = (self.variable, alias) if alias else (self.variable,)

    @property
    def default_toml(self) -> str:
        """Return the default as it would be written in config.toml."""
        import tomlkit

        default: Any = self.default
        return str(tomlkit.item(default).as_string())


def _command(value: object) -> str:
    if isinstance(value, str):
        return value
    raise InputError(f"{value!r} is not a command", 'Write it as one string, like "make test".')


def _text(value: object) -> str:
    if isinstance(value, str):
        return value
    raise InputError(f"{value!r} is not text", "Put it in quotes.")


def _remote(value: object) -> str:
    if _text(value).startswith("-"):
        raise InputError(f"{value!r} is not a remote", 'Name it as git does, like "origin".')
    return _text(value)


def _count(value: object) -> int:
    digits = isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19
    return validate.count(int(str(value)) if digits else value, "number", least=1)


def _or_off(parse: Callable[[Any], T]) -> Callable[[Any], T | None]:
    return lambda value: None if value in ("off", "", False) else parse(value)


def _boolean(value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "1", "false", "0"):
        raise InputError(f"{value!r} is not a boolean", "Write true or false.")
    return word in ("true", "1")


def one_of(*choices: str) -> Callable[[object], str]:
    """Return a parser that accepts only these words, in any letter case."""

    def parse(value: object) -> str:
        word = str(value).lower()
        if word not in choices:
            raise InputError(f"{value!r} is not a choice", f"Use one of: {', '.join(choices)}.")
        return word

    return parse


def _schema(value: object) -> str:
    if isinstance(value, str) and re.fullmatch("(?!pg_)[a-z_][a-z0-9_]{0,62}", value):
        return value
    raise InputError(
        f"{value!r} is not a schema name", "Use up to 63 of a-z, 0-9 and _, starting with a letter."
    )


SQLITE, POSTGRES = "sqlite", "postgres"
URI_VARIABLES = ("AGENTBUS_DB_URI", "STATE_DB_URI")

BACKEND = Setting(
    "backend",
    SQLITE,
    one_of(SQLITE, POSTGRES),
    '`init` and `migrate` write "postgres", so that a process without AGENTBUS_DB_URI stops.',
)
BACKEND.variables = ()  # A leftover variable must not bring the old bus.db back into use.
DB_SCHEMA = Setting("db_schema", "agentbus", _schema, "The PostgreSQL schema that holds this bus.")
DB_POOL_SIZE = Setting(
    "db_pool_size", 8, _count, "The most pooled connections of one process.", "STATE_DB_POOL_SIZE"
)
LIVE_EXPORT = Setting("live_export", True, _boolean, "Keep bus.jsonl up to date with each write.")
GIT_REMOTE = Setting(
    "git.remote",
    "",
    _remote,
    "The remote through which task branches and merges reach other hosts.",
)
DURABILITY = Setting(
    "durability",
    "normal",
    one_of("normal", "full"),
    '"normal" survives any process crash. "full" syncs each commit, and survives power loss.',
)
SPAWN_SETUP = Setting(
    "spawn.setup", "", _command, "Shell command that prepares each new worktree, such as `npm ci`."
)
SPAWN_TIMEOUT = Setting("spawn.timeout", "30m", positive_seconds, "How long spawn.setup may run.")
TASK_LEASE = Setting(
    "task.lease",
    "30m",
    positive_seconds,
    "How long a worker may stay silent before its task can be taken over.",
)
TASK_MAX_ATTEMPTS = Setting(
    "task.max_attempts", 3, _count, "How often a queued or supervised task is tried."
)
TASK_BACKOFF = Setting(
    "task.backoff",
    "2s",
    positive_seconds,
    "The pause after a task's first failed attempt. It doubles, up to an hour.",
)
TASK_LIMIT_BACKOFF = Setting(
    "task.limit_backoff",
    "10s",
    positive_seconds,
    "The first wait after a client's limit that names no reset time. It doubles, up to 15 minutes.",
)
MERGE_CHECK = Setting(
    "merge.check", "", _command, "Shell command that must pass on the merged tree."
)
MERGE_TIMEOUT = Setting("merge.timeout", "30m", positive_seconds, "How long merge.check may run.")
HISTORY_ON_MERGE = Setting(
    "history.on_merge", False, _boolean, "Run `snapshot --commit` after each merge."
)

RETENTION = Setting(
    "retention", "off", _or_off(positive_seconds), "Have workers and relays prune what is this old."
)
MAX_BACKLOG = Setting(
    "max_backlog", "off", _or_off(_count), "Refuse mail to an agent that has this many unread."
)

UPSTREAM = Setting(
    "upstream", "", _text, "The URL of the service behind the relay.", "STATEHUB_UPSTREAM_URL"
)
OUTBOX_SECRETS = Setting(
    "outbox.secrets",
    "refuse",
    one_of("refuse", "redact"),
    'Offline, a write that holds a secret is refused, or with "redact" queued scrubbed.',
)
OUTBOX_TIMEOUT = Setting(
    "outbox.timeout", "10s", positive_seconds, "The deadline of a read or a queueable write."
)
OUTBOX_ONLINE_TIMEOUT = Setting(
    "outbox.online_timeout", "2m", positive_seconds, "The deadline of an online-only write."
)
OUTBOX_LEASE = Setting(
    "outbox.lease",
    "30s",
    positive_seconds,
    "How long a frozen sender keeps a write. A live one renews it; a dead one loses it at once.",
)
OUTBOX_BACKOFF = Setting(
    "outbox.backoff", "1s", positive_seconds, "The first pause before a retry, which then doubles."
)
OUTBOX_MAX_BACKOFF = Setting("outbox.max_backoff", "5m", positive_seconds, "The longest pause.")
OUTBOX_MAX_ATTEMPTS = Setting(
    "outbox.max_attempts", 8, _count, "How many server errors a write may get before it is dead."
)
OUTBOX_KEY_LIFETIME = Setting(
    "outbox.key_lifetime", "14d", positive_seconds, "How long the hub remembers a key."
)
OUTBOX_EXPIRE_AFTER = Setting(
    "outbox.expire_after",
    "off",
    _or_off(positive_seconds),
    "Give up on a write that is still unsent after this long.",
)
OUTBOX_REPORT_RECOVERY = Setting(
    "outbox.report_recovery", True, _boolean, "Post one progress event after each outage."
)

ALL: tuple[Setting[Any], ...] = tuple(
    each for each in list(globals().values()) if isinstance(each, Setting)
)
PASSED_TO_MCP = (
    *("AGENTBUS_DIR", "AGENTBUS_AGENT", "AGENTBUS_TASK", "AGENTBUS_TOKEN", "AGENTBUS_HOST"),
    *("AGENTBUS_SESSION", "AGENTBUS_TURN", "AGENTBUS_UPSTREAM_TOKEN", *URI_VARIABLES),
    *(name for each in (UPSTREAM, DB_SCHEMA) for name in each.variables),
)
"""A client must pass these variables on to `agentbus mcp`."""

_KEYS = {*_TABLES, *(setting.key for setting in ALL)}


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

    def unknown_keys(self) -> set[str]:
        """Return the keys in config.toml that are not settings."""
        return self._values(self._text()).keys() - _KEYS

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
        for setting in ALL:
            self.get(setting)

    def _table(self, key: str, heading: str) -> dict[str, Any]:
        table = self._values(self._text()).get(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{key} in {self.path} is not a table", f"Write it as {heading}.")
        return table

    def _resolve(self, setting: Setting[T], text: str) -> T:
        source = self.source(setting)
        value = os.environ.get(source) or self._values(text).get(setting.key, setting.default)
        try:
            return setting.parse(value)
        except InputError as error:
            raise InputError(f"{source}: {error.message}", error.hint, code="bad_setting") from None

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
        import tomllib

        try:
            values = dict(_flatten(tomllib.loads(text)))
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{self.path} is not valid TOML: {error}",
                'Correct that line. Text goes in quotes: merge.check = "make test"',
                code="bad_setting",
            ) from None
        for key in sorted(values.keys() - _KEYS):
            self._warn(f"{self.path}: {key} is not a setting. {suggestion(key, _KEYS)}")
        return values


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


def template() -> str:
    """Return the text of a new config.toml, which lists every default as a comment."""
    header = "# agentbus settings, shown with their defaults. Commit this file; keep secrets out.\n"
    return header + "".join(
        f"\n# {setting.about}\n# {setting.key} = {setting.default_toml}\n" for setting in ALL
    )
