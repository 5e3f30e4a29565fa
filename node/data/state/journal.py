"""A private file of records, of which each is there whole or not at all.

It is a header, and then records that each have a length and a checksum. Its space is allocated
at once, so a full disk cannot break off a record, and a truncated file shows by its size.
It is made anew, atomically, from the records that are still needed.
"""

import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.common.files import BINARY, replacing, sync

FORMAT = 1
_SIGNATURE = b"dremnet state\n"
_HEADER = struct.Struct(f"<{len(_SIGNATURE)}sHQ")  # signature, format, the file's size
_LENGTH = struct.Struct("<I")
_FRAME = struct.Struct("<III")  # length, and the checksums of the length and of the content
_SMALLEST = 1 << 18


class DamagedError(Exception):
    """The file is not as it was written. The text says how."""


class JournalContent(NamedTuple):
    records: list[bytes]
    is_torn: bool  # a last record was broken off, so nothing can have relied on it


def read_journal(path: Path) -> JournalContent:
    data = path.read_bytes()
    if len(data) < _HEADER.size or not data.startswith(_SIGNATURE):
        raise DamagedError("it does not begin as a state file does")
    _, version, size = _HEADER.unpack_from(data)
    if version > FORMAT and size == len(data):
        raise InputError(f"{path} was written by a newer dremnet. Upgrade to use it.")
    if size != len(data) or version != FORMAT:
        raise DamagedError(f"it has {len(data):,} bytes, and was written with {size:,}")
    records: list[bytes] = []
    at, written = _HEADER.size, len(data.rstrip(b"\0"))
    while at < written:
        start = end = at + _FRAME.size
        frame = data[at:start].ljust(_FRAME.size, b"\0")
        length, length_sum, content_sum = _FRAME.unpack(frame)
        if length_sum == zlib.crc32(frame[: _LENGTH.size]):
            end += length
        if end == start or content_sum != zlib.crc32(data[start:end]):
            # Records end in a nonzero byte, so one written to its end is damaged, and not torn.
            if written >= end > start or written > end or not records:
                raise DamagedError(f"a checksum fails at byte {at:,}")
            return JournalContent(records, is_torn=True)
        records.append(data[start : end - 1])
        at = end
    return JournalContent(records, is_torn=False)


class Journal:
    """A journal open for writing. A method that raises OSError leaves the records as they were."""

    def __init__(self, path: Path, records: Sequence[bytes], expected: int, durable: bool) -> None:
        """Make the file anew with `records`, and with room for a few times `expected` bytes."""
        self._durable = durable
        content = b"".join(map(_framed, records))
        self._size = max(_SMALLEST, 1 << (3 * max(expected, len(content))).bit_length())
        with replacing(path, private=True, durable=durable) as file:
            file.write(_HEADER.pack(_SIGNATURE, FORMAT, self._size) + content)
            file.write(bytes(self._size - file.tell()))
        self._descriptor = os.open(path, os.O_WRONLY | BINARY)
        self._end = _HEADER.size + len(content)

    @property
    def is_crowded(self) -> bool:
        """Whether to make the file anew now, while there is still room if that fails."""
        return self._end > self._size * 3 // 4

    def append(self, record: bytes) -> bool:
        """Add a record, or return False if there is no room for it."""
        framed = _framed(record)
        if self._end + len(framed) > self._size:
            return False
        written = 0
        while written < len(framed):
            written += os.pwrite(self._descriptor, framed[written:], self._end + written)
        if self._durable:
            sync(self._descriptor)
        self._end += written
        return True

    def close(self) -> None:
        os.close(self._descriptor)


def _framed(record: bytes) -> bytes:
    content = record + b"\n"
    length_sum = zlib.crc32(_LENGTH.pack(len(content)))
    return _FRAME.pack(len(content), length_sum, zlib.crc32(content)) + content
