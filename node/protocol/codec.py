"""Messages as frames. A frame is a tag and the fields of one message, as a msgpack array.

`decode` accepts a frame only if every field has its declared type, where `int` means a count, ≥ 0,
and `float` a finite number. `Tick`, `Share` and `Report` are too frequent for those checks. Each is
a tag byte, 64-bit counts and then bytes, a layout in which no field can have a wrong type.
"""

import operator
import struct
import zlib
from collections.abc import Callable
from functools import partial
from math import isfinite
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from msgpack import Packer, UnpackException, unpackb

from dremnet.node.common.arrays import Floats
from dremnet.node.protocol.messages import (
    MESSAGES,
    PROTOCOL_VERSION,
    Hello,
    Message,
    Report,
    Share,
    Tick,
)
from dremnet.node.protocol.settings import Settings

WIRE_FLOAT = np.dtype("<f8")
Expected = TypeVar("Expected", bound=Message)
Reader = Callable[[Any], Any]  # returns a value if it has the right type, and raises if not
_RANGES: dict[type, Callable[[Any], object]] = {int: partial(operator.le, 0), float: isfinite}


class MalformedError(ValueError):
    """A frame is not a message of this protocol."""


def encode(message: Message) -> bytes:
    tag = _TAGS[type(message)]
    if tag in _HEADERS:
        return _HEADERS[tag].pack(tag, *message[:-1]) + message[-1]
    return _pack((tag, *message))


def decode(frame: bytes) -> Message:
    try:
        if header := _HEADERS.get(frame[0]):
            tag, *counts = header.unpack_from(frame)
            return _KINDS[tag](*counts, frame[header.size :])
        tag, *rest = unpackb(frame, use_list=False)
        if tag == _TAGS[Hello] and rest[:2] != [PROTOCOL_VERSION, FINGERPRINT]:
            rest[1:] = Hello(0, 0, 0, 0, 0)[1:]  # another build's fields may be anything
        return _READERS[tag](tuple(rest))
    except (ValueError, TypeError, LookupError, struct.error, UnpackException) as error:
        raise MalformedError("not a message") from error


def decode_as(kind: type[Expected], frame: bytes) -> Expected:
    message = decode(frame)
    if type(message) is not kind:
        raise MalformedError(f"not a {kind.__name__}")
    return message


def pack_floats(values: Floats) -> bytes:
    return np.asarray(values, WIRE_FLOAT).tobytes()


def are_floats(values: bytes, count: int) -> bool:
    """Whether these are exactly `count` finite little-endian doubles."""
    if len(values) != 8 * count:
        return False
    # Only NaN, infinities and numbers beyond 1e303 have these top bytes.
    top_bytes = values[7::8]
    if 0x7F in top_bytes or 0xFF in top_bytes:
        return all(map(isfinite, struct.unpack(f"<{count}d", values)))
    return True


def _reader(hint: Any) -> Reader:
    """Make the function that checks what msgpack has unpacked against an annotation."""
    if hasattr(hint, "_fields"):
        return partial(_read_record, hint, [*map(_reader, get_type_hints(hint).values())])
    if get_origin(hint) is dict:
        key, value = map(_reader, get_args(hint))
        return lambda table: {key(k): value(v) for k, v in _require(dict, table).items()}
    if get_origin(hint) is not tuple:
        return partial(_require, hint)
    if (kind := get_args(hint)[0]) in (int, float, bytes):
        return partial(_read_plain, kind)
    read_item = _reader(kind)
    return lambda items: tuple(map(read_item, _require(tuple, items)))


def _read_record(kind: Any, readers: list[Reader], fields: Any) -> Any:
    if len(_require(tuple, fields)) != len(readers):
        raise MalformedError(f"not the fields of a {kind.__name__}")
    return kind._make(map(operator.call, readers, fields))


def _read_plain(kind: type, values: Any) -> Any:
    """Check a list of numbers or bytes with no Python call per item, as plans have long lists."""
    is_mixed = {*map(type, _require(tuple, values))} - {kind}
    if is_mixed or (kind in _RANGES and not all(map(_RANGES[kind], values))):
        raise MalformedError(f"not a list of {kind.__name__}")
    return values


def _require(kind: type, value: Any) -> Any:
    if type(value) is not kind or (kind in _RANGES and not _RANGES[kind](value)):
        raise MalformedError(f"not a {kind.__name__}")
    return value


def _layout(hint: Any) -> str:
    """Describe a type in text that is the same in every version of Python."""
    if hasattr(hint, "_fields"):
        inner = [f"{name}: {_layout(each)}" for name, each in get_type_hints(hint).items()]
    else:
        inner = [_layout(each) for each in get_args(hint) if each is not ...]
    return f"{hint.__name__}({', '.join(inner)})"


# This checksum tells apart builds of one version whose frames differ, as on a developer's branch.
FINGERPRINT = zlib.crc32(" ".join([*map(_layout, MESSAGES), *Settings.__annotations__]).encode())
_KINDS: tuple[type[Message], ...] = MESSAGES
_TAGS: dict[type, int] = {kind: tag for tag, kind in enumerate(MESSAGES)}
_HEADERS = {
    _TAGS[kind]: struct.Struct(f"<B{len(kind._fields) - 1}Q") for kind in (Tick, Share, Report)
}
_READERS = {tag: _reader(kind) for kind, tag in _TAGS.items() if tag not in _HEADERS}
_pack = Packer().pack  # making a packer costs more than using it
