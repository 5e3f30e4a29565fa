"""Turns a table of the scenario into the dataclass or named tuple that a sensor works with."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache, partial
from types import UnionType
from typing import Any, TypeVar, get_args, get_type_hints

Typed = TypeVar("Typed")


def from_table(cls: type[Typed], table: dict[str, Any]) -> Typed:
    """An instance of `cls`, a dataclass or named tuple, whose nested records are filled in turn.

    The coordinator has checked the values. Keys that `cls` has no field for are left out, and a
    class whose table has another shape than its fields defines `read(table)`.
    """
    readers = _field_readers(cls)  # type: ignore[arg-type]  # a class is hashable
    values = {key: table[key] for key in readers.keys() & table.keys()}
    for key, value in values.items():
        if (read := readers[key]) and isinstance(value, dict | list):
            values[key] = read(value)
    return cls(**values)


@cache
def _field_readers(cls: type) -> dict[str, Callable[[Any], Any] | None]:
    """For each field, the function that builds its record from a table, or else None."""
    readers: dict[str, Callable[[Any], Any] | None] = {}
    for key, hint in get_type_hints(cls).items():
        kind = get_args(hint)[0] if isinstance(hint, UnionType) else hint
        is_nested = is_dataclass(kind) or hasattr(kind, "_fields")
        readers[key] = getattr(kind, "read", partial(from_table, kind)) if is_nested else None
    return readers
