"""The bytes of a file or pipe as they arrive, with gzip undone."""

import zlib
from collections.abc import Iterator
from io import FileIO
from itertools import chain
from pathlib import Path
from select import select

from dremnet.node.common.errors import InputError

CHUNK_BYTES = 1 << 16
_GZIP_SIGNATURE = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_LONGEST_BOM = 4


def open_file(path: str | Path) -> FileIO:
    try:
        return FileIO(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a directory, not a file.") from None
    except (OSError, ValueError) as error:
        raise _unreadable(str(path), error) from None


def read_chunks(file: FileIO, name: str) -> Iterator[bytes]:
    """Non-empty pieces of the content. The first is long enough to show a byte-order mark."""
    chunks = _with_whole_signature(_raw_chunks(file, name))
    first = next(chunks, b"")
    if first.startswith(_GZIP_SIGNATURE):
        yield from _with_whole_signature(_gunzip(chain([first], chunks), name))
    elif first:
        yield first
        yield from chunks


def read_bytes(path: str | Path, max_bytes: int) -> bytes:
    """The whole of a small file."""
    content = bytearray()
    with open_file(path) as file:
        for chunk in read_chunks(file, str(path)):
            content += chunk
            if len(content) > max_bytes:
                raise InputError(f"{path}: the file is too large (over {max_bytes:,} bytes).")
    return bytes(content)


def _unreadable(name: str, error: Exception) -> InputError:
    return InputError(f"{name}: cannot be read: {getattr(error, 'strerror', None) or error}.")


def _raw_chunks(file: FileIO, name: str) -> Iterator[bytes]:
    try:
        while (chunk := file.read(CHUNK_BYTES)) != b"":
            if chunk:
                yield chunk
            else:  # A pipe inherited in non-blocking mode has nothing yet.
                select([file], [], [])
    except OSError as error:
        raise _unreadable(name, error) from None


def _with_whole_signature(chunks: Iterator[bytes]) -> Iterator[bytes]:
    start = b""
    for chunk in chunks:
        start += chunk
        if len(start) >= _LONGEST_BOM or start.endswith((b"\n", b"\r")):
            break
    else:
        chunks = iter(())  # A terminal would wait for a second end of input.
    if start:
        yield start
    yield from chunks


def _gunzip(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    member = zlib.decompressobj(_GZIP_WINDOW)
    try:
        for packed in chunks:
            while packed := packed.lstrip(b"\0") if member.eof else packed:
                if member.eof:
                    member = zlib.decompressobj(_GZIP_WINDOW)
                if unpacked := member.decompress(packed, CHUNK_BYTES):
                    yield unpacked
                packed = member.unused_data if member.eof else member.unconsumed_tail
    except zlib.error as error:
        raise InputError(f"{name}: the gzip data is damaged ({error}).") from None
    if not member.eof:
        raise InputError(f"{name}: the gzip data is truncated. Copy the file again.")
