"""Reads a log's lines from either end. A last line that has no end yet does not count."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dremnet.node.common.errors import InputError

BLOCK_BYTES = 1 << 20
_TAIL_BYTES = 1 << 16


def blocks(path: Path, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    """Whole lines, many at a time. `start` and `stop` are offsets at which lines begin."""
    with _reading(path) as file:
        file.seek(start)
        stop, rest = path.stat().st_size if stop is None else stop, b""
        while more := file.read(min(BLOCK_BYTES, max(stop - file.tell(), 0))):
            text = rest + more
            end = text.rfind(b"\n") + 1
            rest = text[end:]
            if end:
                yield text[:end]


def split(block: bytes) -> list[bytes]:
    return block.split(b"\n")[:-1]


def backwards(path: Path) -> Iterator[tuple[bytes, int]]:
    """Each line and the offset of its end, from the last to the first."""
    with _reading(path) as file:
        start, text = file.seek(0, 2), b""
        while start:
            size = min(start, max(_TAIL_BYTES, len(text)))
            start = file.seek(start - size)
            text = file.read(size) + text
            end = text.rfind(b"\n") + 1
            # The first line in view may have begun earlier, so it waits for the next read.
            while end and ((begin := text.rfind(b"\n", 0, end - 1) + 1) or not start):
                yield text[begin:end], start + end
                end = begin
            text = text[:end]


@contextmanager
def _reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
