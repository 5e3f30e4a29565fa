"""Messages as frames. A frame is a tag and the fields of one message, as a msgpack array.

`decode` accepts a frame only if every field has its declared type. The three messages of every
round are too frequent for that much work. Each is a tag byte, 64-bit counts and then bytes, a
layout in which no field can have the wrong type.
"""

import struct
from math import isfinite
from typing import TypeVar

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
from dremnet.node.protocol.schema import MalformedError, record_reader

WIRE_FLOAT = np.dtype("<f8")
Expected = TypeVar("Expected", bound=Message)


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
        if tag == _TAGS[Hello] and rest[0] != PROTOCOL_VERSION:
            rest[1:] = 0, 0, 0  # another version's business
        return _READERS[tag](rest)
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


_KINDS: tuple[type[Message], ...] = MESSAGES
_TAGS: dict[type, int] = {kind: tag for tag, kind in enumerate(MESSAGES)}
_HEADERS = {
    _TAGS[kind]: struct.Struct(f"<B{len(kind._fields) - 1}Q") for kind in (Tick, Share, Report)
}
_READERS = {tag: record_reader(kind) for kind, tag in _TAGS.items() if tag not in _HEADERS}
_pack = Packer().pack  # making a packer costs more than using it
