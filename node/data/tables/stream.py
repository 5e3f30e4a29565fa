"""The bytes of a file or a pipe, with gzip undone."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from gzip import BadGzipFile, GzipFile
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import Any

from dremnet.node.common.errors import InputError

CHUNK_BYTES = 1 << 16


def unpacked(file: "BufferedReader[Any]") -> BufferedIOBase:
    return GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file


@contextmanager
def reading(name: str | Path) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into a message that names it."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a directory, not a file.") from None
    except EOFError:
        raise InputError(f"{name}: the gzip data is truncated. Copy the file again.") from None
    except (BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the gzip data is damaged ({error}).") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}.") from None


def read_bytes(path: str | Path, max_bytes: int) -> bytes:
    """The whole of a small file."""
    with reading(path), Path(path).open("rb") as file:
        content = unpacked(file).read(max_bytes + 1)
    if len(content) > max_bytes:
        raise InputError(f"{path}: the file is too large (over {max_bytes:,} bytes).")
    return content
