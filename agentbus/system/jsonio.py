"""Write and read JSON, so that a value is read back as it was written.

orjson does most of the work. The standard library is used instead in three cases:

- It reads integers past 64 bits, which orjson would silently turn into floats.
- It handles a process's first few simple values, because importing orjson would make a short
  command a third slower.
- It handles all that it can under a limit on memory. orjson asks for many times a value's size,
  and crashes if the request is refused.
"""

from __future__ import annotations

import json
import math
import re
import resource
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from enum import Enum, StrEnum
from functools import cache
from typing import Any

from agentbus.errors import InputError

MAX_DEPTH = 200
MAX_BYTES = 64 << 20

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_NINETEEN_DIGITS = b"0" * 19
# These characters are legal in a JSON string, but some readers take them for line breaks, and
# terminals take them for control codes.
_UNSAFE_IN_A_LINE = "[\x7f-\x9f\u2028\u2029]"
# This is true if the process's address space is limited to less than 4 GiB.
_CAPPED = 0 < resource.getrlimit(resource.RLIMIT_AS)[0] < 4 << 30
_SIMPLE_LENGTH = sys.maxsize if _CAPPED else 1 << 14
_SIMPLE_DEPTH = 20
_ORJSON_DEPTH = 255  # orjson refuses deeper nesting.
# Handling 5,000 values with the standard library takes about as long as importing orjson.
_values_before_import = iter(range(sys.maxsize if _CAPPED else 5000))


@cache
def _orjson() -> Any:
    import orjson

    return orjson


def _is_simple(value: Any, depth: int = 0) -> bool:
    """Return whether the standard library may handle a value in place of orjson.

    Both libraries must treat the value alike, and the process must not yet have handled so many
    values that importing orjson would be quicker.
    """
    kind = type(value)
    if next(_values_before_import, None) is None or depth > _SIMPLE_DEPTH:
        return False
    if kind is str or isinstance(value, StrEnum):  # Text must not contain a lone surrogate.
        return len(value) < _SIMPLE_LENGTH and (
            value.isascii() or value.encode(errors="ignore").decode() == value
        )
    if kind is dict:
        has_text_keys = all(type(key) is str or isinstance(key, StrEnum) for key in value)
        return has_text_keys and _is_simple([*value, *value.values()], depth)
    if kind is list or kind is tuple:
        return all(_is_simple(each, depth + 1) for each in value)
    if kind is float:  # The two libraries write exponents differently.
        return math.isfinite(value) and "e" not in repr(value)
    return kind is int or kind is bool or value is None


def _standard_dumps(value: object, sort_keys: bool) -> bytes:
    return json.dumps(
        value, separators=(",", ":"), ensure_ascii=False, allow_nan=False, sort_keys=sort_keys
    ).encode()


def dumps(value: object, *, sort_keys: bool = False) -> bytes:
    """Return a value as compact JSON. Raise TypeError or ValueError if JSON cannot hold it.

    NaN and infinity are written as null. `encode_payload` refuses them instead.
    """
    if (_CAPPED or "orjson" not in sys.modules) and _is_simple(value):
        return _standard_dumps(value, sort_keys)
    if _CAPPED and _is_simple(plain := _to_plain(value, int)):
        return _standard_dumps(plain, sort_keys)
    orjson = _orjson()
    # `_fields` writes dataclasses, so that `check_values` sees exactly the fields that are written.
    option = orjson.OPT_PASSTHROUGH_DATACLASS | (orjson.OPT_SORT_KEYS if sort_keys else 0)
    try:
        data: bytes = orjson.dumps(value, _fields, option)
    except orjson.JSONEncodeError:
        # orjson refuses StrEnum keys and integers past 64 bits. Any other error is raised again.
        plain = _to_plain(value, lambda integer: orjson.Fragment(int.__repr__(integer)))
        data = orjson.dumps(plain, None, option)
    return data


def _is_dataclass(value: object) -> bool:
    """Return whether the value's own class is a dataclass. Inheriting from one is not enough."""
    return "__dataclass_fields__" in type(value).__dict__


def _fields(value: Any) -> dict[str, object]:
    """Return the attributes of a dataclass instance that go into its JSON object.

    The rules are orjson's: a class with slots gives its declared fields, any other class gives all
    attributes of the instance, and names that start with an underscore are left out.
    """
    if not _is_dataclass(value):
        raise TypeError(f"{type(value).__name__} is not a dataclass")
    if "__slots__" not in type(value).__dict__ and hasattr(value, "__dict__"):
        return {name: each for name, each in vars(value).items() if not name.startswith("_")}
    from dataclasses import fields  # The code that defined the class has already imported it.

    names = [field.name for field in fields(value) if not field.name.startswith("_")]
    try:
        return {name: getattr(value, name) for name in names}
    except AttributeError as error:
        raise TypeError(str(error)) from None


def _to_plain(value: Any, convert_integer: Callable[[int], object], depth: int = 0) -> object:
    """Return a copy in which dataclasses are dicts, and enum members and StrEnum keys are values.

    Each integer is passed through `convert_integer`. Whatever JSON cannot hold is left as it is,
    for the encoder to refuse.
    """
    if depth > _ORJSON_DEPTH:
        raise ValueError("Recursion limit reached")
    if isinstance(value, str | bool):
        return value
    if isinstance(value, int):
        return convert_integer(value)
    if isinstance(value, dict):
        return {
            key.value if isinstance(key, StrEnum) else key: _to_plain(
                each, convert_integer, depth + 1
            )
            for key, each in dict.items(value)
        }
    if isinstance(value, list) or type(value) is tuple:
        return [_to_plain(each, convert_integer, depth + 1) for each in _items(value)]
    if isinstance(value, Enum):
        return _to_plain(value.value, convert_integer, depth)
    if _is_dataclass(value):
        return _to_plain(_fields(value), convert_integer, depth)
    return value


def _items(container: Any) -> Iterable[object]:
    """Return a container's values as orjson reads them, ignoring a subclass's own methods."""
    if isinstance(container, dict):
        return dict.values(container)
    return list.__iter__(container) if isinstance(container, list) else container


def dump_line(value: object) -> bytes:
    """Return a value as one line of JSON Lines that is safe to print."""
    return dump_lines([value])


def dump_lines(values: Sequence[object]) -> bytes:
    """Return values as JSON Lines that are safe to print."""
    data = bytearray()
    for value in values:  # A join would hold all of orjson's oversized buffers at once.
        data += dumps(value)
        data += b"\n"
    if data.isascii() and b"\x7f" not in data:
        return bytes(data)
    return re.sub(_UNSAFE_IN_A_LINE, lambda hit: f"\\u{ord(hit[0]):04x}", data.decode()).encode()


def loads(source: bytes | str) -> Any:
    """Parse JSON, ignoring a UTF-8 byte order mark. Raise ValueError if it is not valid."""
    data = (source.encode() if isinstance(source, str) else source).removeprefix(b"\xef\xbb\xbf")
    if not _CAPPED and "orjson" not in sys.modules and len(data) < _SIMPLE_LENGTH:
        with suppress(ValueError, RecursionError):
            if _is_simple(value := json.loads(data.decode())):
                return value
    if not _CAPPED and _NINETEEN_DIGITS not in data.translate(_DIGITS_TO_ZERO):
        try:
            return _orjson().loads(data)
        except ValueError as error:
            if "memory" not in str(error):  # A lack of memory must not be reported as broken JSON.
                raise
    try:
        value = json.loads(data.decode())
        # The standard library reads NaN and lone surrogates. Writing the value back refuses them.
        _standard_dumps(value, False)
    except RecursionError:
        raise ValueError("nested too deeply") from None
    return value


def encode_payload(value: object) -> bytes:
    """Return a user's value as JSON. Raise InputError if JSON cannot hold it or it is too deep."""
    try:
        if _CAPPED:  # A NaN would otherwise send the whole payload to orjson.
            check_values(value)
        data = dumps(value)
    except (TypeError, ValueError, RecursionError) as error:
        if "recursion" in str(error).lower():
            raise _too_deep() from None
        raise _not_json(str(error)) from None
    # orjson writes NaN as null. These two cheap tests let most payloads skip the full check.
    if not _CAPPED and (b"null" in data or may_be_too_deep(data)):
        check_values(value)
    # orjson returns a small result in a buffer of several kilobytes. Copying it saves memory in a
    # large batch.
    return b"%b" % data if len(data) < 4096 else data


def may_be_too_deep(data: bytes) -> bool:
    """Return whether JSON has enough brackets to be nested more than MAX_DEPTH deep."""
    return len(data) > 2 * MAX_DEPTH and data.count(b"[") + data.count(b"{") > MAX_DEPTH


def check_values(value: object, depth: int = 0) -> None:
    """Raise InputError if a value contains NaN or infinity, or is nested more than MAX_DEPTH deep.

    `depth` is the number of levels that will enclose the value.
    """
    if value is None or isinstance(value, (str, int)):
        return
    if isinstance(value, (dict, list, tuple)):
        if depth >= MAX_DEPTH:
            raise _too_deep()
        for child in _items(value):
            check_values(child, depth + 1)
    elif isinstance(value, Enum):
        check_values(value.value, depth)
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise _not_json(f"it holds {value}")
    elif _is_dataclass(value):
        check_values(_fields(value), depth)


def parse_document(text: str, source: str, first_line: int = 1) -> Any:
    """Parse JSON that a user wrote, with an error that says where it is wrong."""
    # The size is checked first, because parsing takes many times as much memory.
    if len(text) > MAX_BYTES + (1 << 16):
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
    """Yield the line number and the value of each non-empty line of a JSON Lines text."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            yield number, parse_document(line, source, number)


def is_lines(text: str) -> bool:
    """Return whether a text is JSON Lines, and not one value that is spread over several lines."""
    first = text.lstrip().partition("\n")[0].rstrip()
    return first[:1] + first[-1:] in ("{}", "[]")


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
