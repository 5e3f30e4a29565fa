"""A log's files: which there are, and what each holds.

Rotation changes names, copying changes inodes and times, and clocks step. So a file is known by
checksums of its content, and its name says only in which order to read it.
"""

import bz2
import glob
import gzip
import lzma
import os
import re
import shutil
import zlib
from collections.abc import Callable
from contextlib import closing, suppress
from io import FileIO
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

from dremnet.node.common.files import scratch_file
from dremnet.node.data.tables.text import CHUNK_BYTES, reading

HEAD_BYTES = 4096
_END_BYTES = 1024
PACKINGS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".xz": lzma.open, ".bz2": bz2.open}
_INSIGNIFICANT = bytes(byte for byte in range(256) if byte not in b"123456789")
_NUMERALS = b"0123456789+-. "
_PACKED = "|".join(map(re.escape, PACKINGS))


class Mark(NamedTuple):
    """A place in a file, with checksums of the file's first bytes and of those before the place."""

    offset: int = 0
    head: int = 0
    end: int = 0


class LogFile:
    """An open file, which stays the same one whatever becomes of its name."""

    def __init__(self, path: Path) -> None:
        self._file: IO[bytes] = FileIO(path)
        self.inode, self.is_damaged = os.fstat(self._file.fileno()).st_ino, False
        if unpack := PACKINGS.get(path.suffix):  # A packed file cannot seek, so it is copied.
            spare = scratch_file()
            try:
                with unpack(self._file) as packed:
                    shutil.copyfileobj(packed, spare)
                self._file, spare = spare, self._file
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                if getattr(error, "errno", None):  # The disk has failed, and the file is sound.
                    raise
                self.is_damaged = True
            finally:
                spare.close()

    def length(self) -> int:
        return self._file.seek(0, os.SEEK_END)

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)

    def mark(self, offset: int) -> Mark:
        head, start = self.read(0, min(offset, HEAD_BYTES)), max(offset - _END_BYTES, 0)
        return Mark(offset, zlib.crc32(head), zlib.crc32(self.read(start, offset - start)))

    def has(self, mark: Mark) -> bool:
        return self.mark(mark.offset) == mark

    def line_start(self, offset: int) -> int:
        start = max(offset - CHUNK_BYTES, 0)
        before = self.read(start, offset - start)
        return start + max(before.rfind(b"\n"), before.rfind(b"\r")) + 1

    def sample(self, end: int) -> bytes:
        """Enough of the lines before `end` to show the format at that place.

        A new header may stand anywhere, and parsing every row would be slow. Rows look alike
        once their digits are removed, so only the last chunk with each such pattern is kept,
        besides the first chunk and the last two. One of these has the latest header.
        """
        starts = sorted({self.line_start(at) for at in range(0, end, CHUNK_BYTES)})
        spans = [(start, stop - start) for start, stop in pairwise([*starts, end])]
        latest: dict[bytes, tuple[int, int]] = {}
        for span in spans:
            latest |= dict.fromkeys(self.read(*span).translate(None, _NUMERALS).splitlines(), span)
        kept = {*spans[:1], *latest.values(), *spans[-2:]}
        return b"".join(self.read(*span) for span in sorted(kept))

    def sync(self) -> None:
        """Force the log to the disk, or a power cut could leave a saved place beyond its end."""
        if isinstance(self._file, FileIO):
            with suppress(OSError):
                os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class Listed(NamedTuple):
    """A file as it was when the folder was listed."""

    path: Path
    name: str  # It is empty unless the name outlasts rotations, as a dated one does.
    number: int | None  # It orders numbered files. The live log has 0, and a dated name None.
    inode: int
    whole: Mark  # the mark at the file's end
    top: bytes
    is_damaged: bool  # It cannot be unpacked, or this user may not read it.

    @property
    def length(self) -> int:
        return self.whole.offset

    def has(self, mark: Mark) -> bool:
        if mark.offset >= self.length or zlib.crc32(self.top[: mark.offset]) != mark.head:
            return mark == self.whole
        with closing(LogFile(self.path)) as file:
            return file.has(mark)

    def find_digits(self, digits: bytes) -> int | None:
        """The offset of the next significant digit after the last match of `digits`, if any."""
        pattern = re.compile(b"(?s).*" + re.sub(b"[1-9]", rb"\g<0>[^1-9]*+", digits))
        with closing(LogFile(self.path)) as file:
            for start in reversed(range(0, self.length, CHUNK_BYTES)) if digits else ():
                if found := pattern.match(file.read(start, 2 * CHUNK_BYTES)):
                    return start + found.end()
        return None

    def rows_before(self, end: int) -> int:
        """Estimate the rows of a file that this sensor has not read, by counting its lines."""
        if self.is_damaged:
            return 0
        with closing(LogFile(self.path)) as file:
            chunks = (file.read(at, CHUNK_BYTES)[: end - at] for at in range(0, end, CHUNK_BYTES))
            return max(sum(chunk.count(b"\n") or chunk.count(b"\r") for chunk in chunks) - 1, 0)


def significant_digits(text: bytes) -> bytes:
    """Keep only the digits 1 to 9, which survive a change of line ends, delimiters or quotes."""
    return text.translate(None, _INSIGNIFICANT)


def is_pattern(path: str) -> bool:
    return any(sign in path for sign in "*?[") and not Path(path).exists()


_Content = tuple[Mark, bytes, bool]  # the last fields of `Listed`


class LogFolder:
    def __init__(self, path: str) -> None:
        self._path, self.is_pattern = Path(path), is_pattern(path)
        # Contents are cached, as each look would otherwise unpack every packed file.
        self._contents: dict[tuple[int, int, int, int], _Content] = {}
        self._rotated = _rotated_names(self._path)
        # Names are relative to this folder, so that they stay the same if it is moved.
        self._top = next(each for each in self._path.parents if not is_pattern(str(each)))

    def files(self) -> list[Listed]:
        """List the files, oldest name first, and try again if a rotation interrupts."""
        while True:
            with reading(self._path), suppress(FileNotFoundError):
                names, files, contents = self._names(), [], {}
                for path, name, number, inode in names:
                    status, is_last = path.stat(), path == names[-1][0]
                    key = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                    may_grow = is_last and path.suffix not in PACKINGS
                    known = None if may_grow else self._contents.get(key)
                    contents[key] = known or _content(path, is_last)
                    files.append(Listed(path, name, number, inode, *contents[key]))
                self._contents = contents
                if self._names() == names:
                    return files

    def renamed(self, inode: int) -> Path | None:
        """Find the log by its inode, in case it was given a name that is not a rotation's."""
        with suppress(FileNotFoundError, PermissionError):
            alike = (p for p in self._path.parent.iterdir() if p.name.startswith(self._path.stem))
            return next((p for p in alike if p.is_file() and p.stat().st_ino == inode), None)
        return None

    def _names(self) -> list[tuple[Path, str, int | None, int]]:
        """The first fields of each `Listed`. Dated files come first, and then falling numbers."""
        found: dict[Path, int | None] = {}
        if self.is_pattern:
            found[self._path] = None  # it may be a file that is yet to appear
            for ending in ("", *PACKINGS):
                found |= dict.fromkeys(map(Path, glob.glob(f"{self._path}{ending}")))  # noqa: PTH207
        else:
            with suppress(FileNotFoundError, PermissionError):
                for path in self._path.parent.iterdir():
                    if match := self._rotated.fullmatch(path.name):
                        number = "0" if match["old"] else match[1] or match[2]
                        found[path] = int(number) + 1 if number else None
            found[self._path] = 0
        names = []
        for path, number in found.items():
            plain = path.with_suffix("") if path.suffix in PACKINGS else path
            is_half_packed = plain != path and plain in found
            if not is_half_packed and path.is_file():
                name = os.path.relpath(plain, self._top) if number is None else ""
                names.append((path, name, number, path.stat().st_ino))
        return sorted(
            names, key=lambda each: (each[2] is not None, -(each[2] or 0), _order(each[1]))
        )


def _content(path: Path, must_be_read: bool) -> _Content:
    if not (must_be_read or os.access(path, os.R_OK)):
        return Mark(path.stat().st_size), b"", True
    with closing(LogFile(path)) as file:
        whole = file.mark(file.length())
        return whole, file.read(0, min(HEAD_BYTES, whole.offset)), file.is_damaged


def _order(name: str) -> list[tuple[str, int]]:
    """A key for sorting names, by which day-9 comes before day-10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d{0,99})", name)]


def _rotated_names(log: Path) -> re.Pattern[str]:
    """A pattern for the names that rotation gives to `log`, packed or not.

    For log.csv it matches log.csv.1, log.csv-20240131, log.1.csv and log-2024-01-31.csv, but not
    log2.csv or log-2.csv, which may well be another sensor's.
    """
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    date, number = r"[-._]\d{4}-?\d\d[-\d_T:.]*", r"\.(\d{1,4})"
    numbered = rf"{name}{number}|{stem}{number}{suffix}|{name}(?P<old>\.old)"
    return re.compile(rf"(?:{numbered}|{name}{date}|{stem}{date}{suffix})(?:{_PACKED})?")
