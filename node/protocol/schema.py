"""Checks what msgpack has unpacked against a message's annotations. `int` means a count, ≥ 0."""

import operator
from collections.abc import Callable
from functools import partial
from itertools import compress
from math import isfinite
from typing import Any, get_args, get_origin, get_type_hints

Reader = Callable[[Any], Any]  # returns a value if it has the right type, and raises if not
_RANGES: dict[type, Callable[[Any], object]] = {
    int: partial(operator.le, 0),
    float: isfinite,
}


class MalformedError(ValueError):
    """A frame is not a message of this protocol."""


def record_reader(kind: type[Any]) -> Reader:
    """For a list of a named tuple's fields. Most are plain or empty, and are checked together."""
    hints = list(get_type_hints(kind).values())
    types = list(map(_outer_type, hints))
    is_count = [hint is int for hint in hints]
    readers = {i: _reader(h) for i, h in enumerate(hints) if h not in (int, str, bytes, bool)}

    def read(fields: list[Any]) -> Any:
        if [*map(type, fields)] != types or min(compress(fields, is_count), default=0) < 0:
            raise MalformedError(f"not the fields of a {kind.__name__}")
        for index in readers:
            if fields[index]:
                fields[index] = readers[index](fields[index])
        return tuple.__new__(kind, fields)

    return read


def _outer_type(hint: Any) -> type:
    outer = get_origin(hint) or hint
    return tuple if issubclass(outer, tuple) else outer


def _reader(hint: Any) -> Reader:
    if get_origin(hint) is tuple and get_args(hint)[0] in (int, float, bytes):
        return partial(_read_plain, get_args(hint)[0])
    if get_origin(hint) is tuple:
        read_item = _reader(get_args(hint)[0])
        return lambda items: tuple(map(read_item, _require(tuple, items)))
    if get_origin(hint) is dict:
        key, value = map(_reader, get_args(hint))
        return lambda table: {key(k): value(v) for k, v in _require(dict, table).items()}
    if issubclass(hint, tuple):
        read_record = record_reader(hint)
        return lambda fields: read_record([*_require(tuple, fields)])
    return lambda value: _read_plain(hint, (value,))[0]


def _require(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise MalformedError(f"not a {kind.__name__}")
    return value


def _read_plain(kind: type, values: Any) -> Any:
    if type(values) is not tuple or {*map(type, values)} - {kind}:
        raise MalformedError(f"not a {kind.__name__}")
    if kind in _RANGES and not all(map(_RANGES[kind], values)):
        raise MalformedError(f"a {kind.__name__} out of range")
    return values
