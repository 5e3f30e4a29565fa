"""A log's files: which are its rotated ones, and which of them was being read.

Names change at a rotation and inodes are used again, so a file is known by its content.
"""

import gzip
import os
import re
import shutil
import tempfile
import zlib
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path
from typing import IO, NamedTuple

HEAD_BYTES = 4096
_END_BYTES = 1024


class Mark(NamedTuple):
    """A place in a file, with checksums of the file's first bytes and of those before the place."""

    offset: int = 0
    head: int = 0
    end: int = 0


class LogFile:
    """An open file, which stays the same one whatever becomes of its name."""

    def __init__(self, path: Path) -> None:
        self.name, self.is_packed = path.name, path.suffix == ".gz"
        self._raw = FileIO(path)
        self._content: IO[bytes] = self._raw
        if self.is_packed:  # gzip can only go back by starting again
            with ExitStack() as stack, gzip.GzipFile(fileobj=self._raw) as packed:
                stack.enter_context(self._raw)
                self._content = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(packed, self._content)
                stack.pop_all()

    def status(self) -> os.stat_result:
        return os.fstat(self._raw.fileno())

    def length(self) -> int:
        return self._content.seek(0, os.SEEK_END)

    def read(self, offset: int, size: int) -> bytes:
        self._content.seek(offset)
        return self._content.read(size)

    def mark(self, offset: int) -> Mark:
        head, start = self.read(0, min(offset, HEAD_BYTES)), max(offset - _END_BYTES, 0)
        return Mark(offset, zlib.crc32(head), zlib.crc32(self.read(start, offset - start)))

    def has(self, mark: Mark) -> bool:
        return self.mark(mark.offset) == mark

    def ends_at(self, mark: Mark) -> bool:
        return self.has(mark) and not self.read(mark.offset, 1)

    def sync(self) -> None:
        """Or a power cut could leave a saved place beyond the end of the log."""
        with suppress(OSError):
            os.fsync(self._raw.fileno())

    def close(self) -> None:
        self._content.close()
        self._raw.close()


class Rotated(NamedTuple):
    """These sort from the oldest to the newest."""

    modified: int
    rank: int  # of two that the clock cannot tell apart, log.2 is older than log.1
    path: Path
    inode: int


def rotated_files(log: Path) -> list[Rotated]:
    """For log.csv: log.csv.1, log.csv-20240131, log.1.csv, log-2024-01-31.csv, and their .gz.

    Not log2.csv or log-2.csv, which may well be another sensor's.
    """
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    date = r"[-._]\d{4}-?\d\d[-\d_T:.]*"
    pattern = re.compile(
        rf"(?:{name}(?:\.(\d{{1,4}})|\.old|{date})|{stem}(?:\.(\d{{1,4}})|{date}){suffix})(?:\.gz)?"
    )
    found = []
    for path in neighbours(log):
        is_half_packed = path.suffix == ".gz" and path.with_suffix("").exists()
        if (match := pattern.fullmatch(path.name)) and not is_half_packed:
            status = path.stat()
            rank = -int(match[1] or match[2] or 0)
            found.append(Rotated(status.st_mtime_ns, rank, path, status.st_ino))
    return sorted(found)


def neighbours(log: Path) -> list[Path]:
    try:
        return list(log.parent.iterdir())
    except (FileNotFoundError, PermissionError):
        return []
