"""Define immutable records, whose fields are given by keyword and read by name.

A type checker treats a record as a frozen, keyword-only dataclass. The module `dataclasses` is not
used at run time, because importing it and building the classes would slow every short command.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

__all__ = ["PublicRecord", "Record", "as_dict", "as_row", "field_names", "from_row", "replace"]


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """A subclass declares its fields as annotations, with a default value for the optional ones.

    The names with an underscore are those of a named tuple, so that the functions below serve a
    `PublicRecord` too.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    _template: ClassVar[dict[str, Any]] = {}
    _required: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        cls._fields = tuple(dict.fromkeys((*cls._fields, *cls.__annotations__)))
        cls._template = {name: getattr(cls, name, None) for name in cls._fields}
        cls._required = frozenset(name for name in cls._fields if not hasattr(cls, name))

    def __init__(self, /, **values: Any) -> None:
        fields = self._template | values
        if len(fields) > len(self._fields) or not values.keys() >= self._required:
            wrong = sorted((values.keys() - self._fields) | (self._required - values.keys()))
            raise TypeError(f"{type(self).__name__} has missing or unknown fields: {wrong}")
        object.__setattr__(self, "__dict__", fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; make a copy with replace()")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(as_row(self))

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def _asdict(self) -> dict[str, Any]:
        return dict(vars(self))

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(**dict(zip(cls._fields, values, strict=True)))


AnyRecord = TypeVar("AnyRecord", bound=Record)

if TYPE_CHECKING:
    from dataclasses import replace

    class PublicRecord(Record):
        """The library returns records of this kind.

        At run time each is a named tuple, because users' programs may unpack it. The type checker
        keeps our own code from doing so.
        """
else:
    PublicRecord = NamedTuple

    def replace(record: AnyRecord, /, **changes: Any) -> AnyRecord:
        """Return a copy of `record` with other values in the given fields."""
        return record._replace(**changes)


def field_names(kind: type[Record]) -> tuple[str, ...]:
    """Return the names of a record type's fields, in the order of their declaration."""
    return kind._fields


def as_dict(record: Record) -> dict[str, Any]:
    """Return a record's fields by name. Records among the values are not converted."""
    return record._asdict()


def as_row(record: Record) -> tuple[Any, ...]:
    """Return a record's values in the order of its fields, as the parameters of a statement."""
    return tuple(record._asdict().values())


def from_row(kind: type[AnyRecord], row: Iterable[Any]) -> AnyRecord:
    """Make a record from a database row whose columns are in the order of its fields."""
    return kind._make(row)
