"""Turns a table of the scenario into the typed value that a sensor reads it from."""

from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

Typed = TypeVar("Typed")


def from_table(cls: type[Typed], table: dict[str, Any]) -> Typed:
    """An instance of the dataclass `cls`, with the fields that are dataclasses filled in turn.

    The coordinator has checked the values. Keys that `cls` has no field for are left out, and a
    class whose table has another shape than its fields defines `read(table)`.
    """
    types = _field_types(cls)  # type: ignore[arg-type]  # a class is hashable
    return cls(**{key: _typed(types[key], table[key]) for key in types.keys() & table.keys()})


def _typed(annotation: Any, value: Any) -> Any:
    origin, inner = get_origin(annotation), get_args(annotation)
    if value is None or is_dataclass(value):
        return value
    if origin is UnionType:
        return _typed(inner[0], value)
    if origin is Sequence and is_dataclass(inner[0]):
        return tuple(_typed(inner[0], each) for each in value)
    if isinstance(annotation, type) and is_dataclass(annotation):
        read = getattr(annotation, "read", None)
        return read(value) if read else from_table(annotation, value)
    return value


@cache
def _field_types(cls: type) -> dict[str, Any]:
    return get_type_hints(cls)
