"""JSON that comes back equal.

orjson does the work. The standard library stands in for integers past 64 bits, which orjson
refuses to write and silently reads as floats. It also serves a process's first few simple values,
since importing orjson would add a third to a short command; and all that it can under a cap on
memory, where orjson asks for many times a value's size, and crashes if that is refused.
"""

from __future__ import annotations

import json
import math
import re
import resource
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import StrEnum
from functools import cache
from typing import Any

from agentbus.errors import InputError

MAX_DEPTH = 200
MAX_BYTES = 64 << 20

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_PERHAPS_PAST_64_BITS = b"0" * 19
# Legal inside a JSON string, but a line break to some readers or a control to terminals.
_UNSAFE_IN_A_LINE = "[\x7f-\x9f\u2028\u2029]"
_CAPPED = 0 < resource.getrlimit(resource.RLIMIT_AS)[0] < 4 << 30
_SIMPLE_LENGTH = sys.maxsize if _CAPPED else 1 << 14
_SIMPLE_DEPTH = 20
_values_before_import = iter(range(sys.maxsize if _CAPPED else 5000))  # as slow as the import


@cache
def _orjson() -> Any:
    import orjson

    return orjson


def _is_simple(value: Any, depth: int = 0) -> bool:
    """Whether both libraries read and write it alike, and it is too early to import orjson."""
    kind = type(value)
    if next(_values_before_import, None) is None or depth > _SIMPLE_DEPTH:
        return False
    if kind is str or isinstance(value, StrEnum):  # without a lone surrogate
        return len(value) < _SIMPLE_LENGTH and (
            value.isascii() or value.encode(errors="ignore").decode() == value
        )
    if kind is dict:
        return all(type(key) is str for key in value) and _is_simple(
            [*value, *value.values()], depth
        )
    if kind is list or kind is tuple:
        return all(_is_simple(each, depth + 1) for each in value)
    if kind is float:  # they spell exponents differently
        return math.isfinite(value) and "e" not in repr(value)
    return kind is int or kind is bool or value is None


def _standard_dumps(value: object, sort_keys: bool) -> bytes:
    return json.dumps(
        value, separators=(",", ":"), ensure_ascii=False, allow_nan=False, sort_keys=sort_keys
    ).encode()


def dumps(value: object, *, sort_keys: bool = False) -> bytes:
    """Compact JSON. Raises TypeError or ValueError for what JSON cannot hold."""
    if (_CAPPED or "orjson" not in sys.modules) and _is_simple(value):
        return _standard_dumps(value, sort_keys)
    orjson = _orjson()
    try:
        data: bytes = orjson.dumps(value, option=orjson.OPT_SORT_KEYS if sort_keys else None)
        return data
    except orjson.JSONEncodeError as error:
        if "64-bit" not in str(error):
            raise
    return _standard_dumps(value, sort_keys)


def dump_line(value: object) -> bytes:
    """One line of JSON Lines, safe to print."""
    return dump_lines([value])


def dump_lines(values: Sequence[object]) -> bytes:
    data = bytearray()
    for value in values:  # not a join, which would hold all of orjson's oversized buffers at once
        data += dumps(value)
        data += b"\n"
    if data.isascii() and b"\x7f" not in data:
        return bytes(data)
    return re.sub(_UNSAFE_IN_A_LINE, lambda hit: f"\\u{ord(hit[0]):04x}", data.decode()).encode()


def loads(source: bytes | str) -> Any:
    """Raises ValueError for anything but JSON."""
    data = (source.encode() if isinstance(source, str) else source).removeprefix(b"\xef\xbb\xbf")
    if not _CAPPED and "orjson" not in sys.modules and len(data) < _SIMPLE_LENGTH:
        with suppress(ValueError, RecursionError):
            if _is_simple(value := json.loads(data.decode())):
                return value
    if not _CAPPED and _PERHAPS_PAST_64_BITS not in data.translate(_DIGITS_TO_ZERO):
        try:
            return _orjson().loads(data)
        except ValueError as error:
            if "memory" not in str(error):  # which must not pass for a broken payload
                raise
    try:
        value = json.loads(data.decode())
        # The standard library lets NaN and lone surrogates in; writing them back does not.
        _standard_dumps(value, False)
    except RecursionError:
        raise ValueError("nested too deeply") from None
    return value


def encode_payload(value: object) -> bytes:
    """Serialise a user's value, refusing one that would not come back equal."""
    try:
        data = dumps(value)
    except (TypeError, ValueError, RecursionError) as error:
        if "recursion" in str(error).lower():
            raise _too_deep() from None
        raise _not_json(str(error)) from None
    # orjson writes NaN as null. Both tests are cheap, and spare most payloads the walk.
    if b"null" in data or may_be_too_deep(data):
        check_values(value)
    # A small result sits in a buffer of several kilobytes, which a batch would keep for each.
    return b"%b" % data if len(data) < 4096 else data


def may_be_too_deep(data: bytes) -> bool:
    return len(data) > 2 * MAX_DEPTH and data.count(b"[") + data.count(b"{") > MAX_DEPTH


def check_values(value: object, depth: int = 0) -> None:
    if isinstance(value, dict | list | tuple):
        if depth >= MAX_DEPTH:
            raise _too_deep()
        for child in value.values() if isinstance(value, dict) else value:
            check_values(child, depth + 1)
    elif isinstance(value, float) and not math.isfinite(value):
        raise _not_json(f"it holds {value}")


def parse_document(text: str, source: str, first_line: int = 1) -> Any:
    """Parse JSON that a user wrote, with an error that says where it is wrong."""
    if len(text) > MAX_BYTES + (1 << 16):  # before parsing, which takes many times as much memory
        raise InputError(
            f"{source}, line {first_line}: over the limit of {MAX_BYTES >> 20} MiB",
            "Split it, or send its path instead of its content.",
            code="too_large",
        )
    try:
        return loads(text)
    except ValueError as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise InputError(
            f"{source}, line {line}: not valid JSON ({getattr(error, 'msg', error)})",
            'Put keys and text in double quotes, like {"step": 3}, with no comma after the last.',
            code="bad_json",
        ) from None


def parse_lines(text: str, source: str) -> Iterator[tuple[int, Any]]:
    """Each value of a JSON Lines text, with its line number."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            yield number, parse_document(line, source, number)


def _too_deep() -> InputError:
    return InputError(
        f"the payload is nested more than {MAX_DEPTH} deep", "Flatten it.", code="too_deep"
    )


def _not_json(reason: str) -> InputError:
    return InputError(
        f"the payload is not JSON: {reason}",
        "Use objects with text keys, lists, UTF-8 text, finite numbers, booleans and null.",
        code="bad_json",
    )
