"""Find and remove secrets, by the names of their fields and by well-known formats of value."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

REDACTED = "[redacted]"

_SECRET_WORDS = frozenset(
    """password passwords passwd pwd passphrase secret secrets credential credentials apikey
    apikeys authorization cookie cookies bearer jwt accesstoken authtoken privatekey""".split()  # noqa: SIM905
)
_BEFORE_KEY = frozenset(("api", "private", "access", "signing", "ssh", "encryption", "master"))
_BEFORE_TOKENS = frozenset(("api", "access", "refresh", "auth"))
# A name like `secret_name` or `token_count` describes a secret, but does not hold one.
_ABOUT = frozenset(("id", "ids", "name", "names", "count", "type", "path", "file", "at", "length"))
_SHAPES = re.compile(
    r"""-----BEGIN[A-Z ]{0,30}PRIVATE\ KEY(?s:.*?)(?:-----END[A-Z -]{0,50}|\Z)
    | (?<![\w-])(?:
        sk-(?=[\w-]{0,200}[A-Za-z0-9]{16})[\w-]{20,} | [sr]k_(?:live|test)_\w{16,}
      | gh[pousr]_\w{30,} | github_pat_\w{30,} | glpat-[\w-]{20,} | xox[abeprs]-[\w-]{10,}
      | (?:AKIA|ASIA)[A-Z0-9]{16} | AIza[\w-]{35} | (?:hf|npm)_[A-Za-z0-9]{30,} | pypi-[\w-]{50,}
      | eyJ[\w-]{8,}\.[\w-]{8,}\.[\w-]*
      | [Bb]earer\ (?=[\w.~+/-]{0,200}\d)[\w.~+/=-]{16,}
    )
    | ://[^\s:/@]{0,200}:[^\s/@]{1,200}@
    | (?i:password|passwd|secret|api[_-]?key|(?:access|auth|api)[_-]?token)
      (?:=["']?[^\s"'&$<]{6,} | \\?"\s{0,9}:\s{0,9}\\?"[^"\\]{6,})""",
    re.VERBOSE | re.ASCII,
)


@lru_cache(maxsize=1024)
def is_secret_name(name: str) -> bool:
    """Return whether a field's name suggests that it holds a secret, as `apiKey` does."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z0-9])(?=[A-Z])", "_", name[:200]).lower())
    if words[-1:] == ["value"]:
        words.pop()
    if not words or words[-1] in _ABOUT:
        return False
    before, last = ["", *words][-2:]
    return (
        not _SECRET_WORDS.isdisjoint(words)
        or last in ("token", "auth")
        or (last in ("key", "keys") and before in _BEFORE_KEY)
        or (last == "tokens" and before in _BEFORE_TOKENS)
    )


def looks_secret(text: str) -> bool:
    """Return whether a text contains something in a known format of key, token or password."""
    return _SHAPES.search(text) is not None


def scrub_text(text: str) -> str:
    """Return a text with everything that looks like a secret replaced by `REDACTED`."""
    return _SHAPES.sub(REDACTED, text)


def scrub(value: Any) -> tuple[Any, list[str]]:
    """Return a copy of a JSON value without its secrets, and the paths at which they were found."""
    found: list[str] = []
    return _scrub(value, "", found), found


def _scrub(value: Any, path: str, found: list[str]) -> Any:
    if isinstance(value, list):
        return [_scrub(each, f"{path}[{index}]", found) for index, each in enumerate(value)]
    if isinstance(value, dict):
        return dict(_scrub_field(name, each, path, found) for name, each in value.items())
    if isinstance(value, str) and looks_secret(value):
        found.append(path or "the body")
        return scrub_text(value)
    return value


def _scrub_field(name: str, value: Any, parent: str, found: list[str]) -> tuple[str, Any]:
    shown = scrub_text(name)
    path = f"{parent}.{shown}" if parent else shown
    if shown != name or (is_secret_name(name) and _could_be_secret(name, value)):
        found.append(path)
        return shown, REDACTED
    return name, _scrub(value, path, found)


def _could_be_secret(name: str, value: Any) -> bool:
    if isinstance(value, bool) or value in (None, "", [], {}, REDACTED):
        return False
    # A number that is called a token is a count, or a fencing token.
    return not (isinstance(value, int | float) and "token" in name.lower())
