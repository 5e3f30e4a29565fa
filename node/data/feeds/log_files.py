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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import IO, Any, NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.common.files import scratch_file
from dremnet.node.data.tables.stream import CHUNK_BYTES

HEAD_BYTES = 4096
_END_BYTES = 1024
PACKINGS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".xz": lzma.open, ".bz2": bz2.open}
_INSIGNIFICANT = bytes(byte for byte in range(256) if byte not in b"123456789")
_PACKED = "|".join(map(re.escape, PACKINGS))


class Mark(NamedTuple):
    """A place in a file, with checksums of the file's first bytes and of those before the place."""

    offset: int = 0
    head: int = 0
    end: int = 0


class LogFile:
    """An open file, which stays the same one whatever becomes of its name."""

    def __init__(self, path: Path) -> None:
        self._raw = FileIO(path)
        self._content: IO[bytes] = self._raw
        self.inode, self.is_damaged = os.fstat(self._raw.fileno()).st_ino, False
        if unpack := PACKINGS.get(path.suffix):  # A packed file cannot seek, so it is copied.
            with ExitStack() as stack:
                stack.enter_context(self._raw)
                unpacked = stack.enter_context(scratch_file())
                try:
                    with unpack(self._raw) as packed:
                        shutil.copyfileobj(packed, unpacked)
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    if getattr(error, "errno", None):  # The disk has failed, and the file is sound.
                        raise
                    self.is_damaged = True
                    unpacked.close()
                else:
                    self._content = unpacked
                stack.pop_all()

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

    def find_digits(self, digits: bytes) -> int | None:
        """The offset of the next significant digit after the last match of `digits`, if any."""
        pattern = re.compile(b"(?s).*" + re.sub(b"[1-9]", rb"\g<0>[^1-9]*+", digits))
        for start in reversed(range(0, self.length(), CHUNK_BYTES)) if digits else ():
            if found := pattern.match(self.read(start, 2 * CHUNK_BYTES)):
                return start + found.end()
        return None

    def lines_before(self, offset: int) -> int:
        chunks = (
            self.read(at, min(CHUNK_BYTES, offset - at)) for at in range(0, offset, CHUNK_BYTES)
        )
        return sum(chunk.count(b"\n") or chunk.count(b"\r") for chunk in chunks)

    def line_start(self, offset: int) -> int:
        start = max(offset - CHUNK_BYTES, 0)
        before = self.read(start, offset - start)
        return start + max(before.rfind(b"\n"), before.rfind(b"\r")) + 1

    def sync(self) -> None:
        """Force the log to the disk, or a power cut could leave a saved place beyond its end."""
        with suppress(OSError):
            os.fsync(self._raw.fileno())

    def close(self) -> None:
        self._content.close()
        self._raw.close()


class Content(NamedTuple):
    whole: Mark  # at its end
    top: bytes
    is_damaged: bool  # It cannot be unpacked, or this user may not read it.


class Listed(NamedTuple):
    """A file as it was at one look at the folder."""

    path: Path
    name: str  # It is empty unless the name outlasts rotations, as a dated one does.
    number: int | None  # Each rotation changes it. The log itself has 0.
    inode: int
    content: Content

    @property
    def length(self) -> int:
        return self.content.whole.offset

    def has(self, mark: Mark) -> bool:
        whole, top, _ = self.content
        if mark.offset >= whole.offset or zlib.crc32(top[: mark.offset]) != mark.head:
            return mark == whole
        with closing(LogFile(self.path)) as file:
            return file.has(mark)

    def rows_before(self, offset: int) -> int:
        """Estimate the rows of a file that this sensor has not read, by counting its lines."""
        if self.content.is_damaged:
            return 0
        with closing(LogFile(self.path)) as file:
            return max(file.lines_before(offset) - 1, 0)


def significant_digits(text: bytes) -> bytes:
    """Keep only the digits 1 to 9, which survive a change of line ends, delimiters or quotes."""
    return text.translate(None, _INSIGNIFICANT)


def is_pattern(path: str) -> bool:
    return any(sign in path for sign in "*?[") and not Path(path).exists()


class LogFolder:
    def __init__(self, path: str) -> None:
        self._path, self.is_pattern = Path(path), is_pattern(path)
        # Contents are cached, as each look would otherwise unpack every packed file.
        self._contents: dict[tuple[int, ...], Content] = {}
        self._rotated = _rotated_names(self._path)

    def files(self) -> list[Listed]:
        """List the files, oldest name first. Raises FileNotFoundError during a rotation."""
        names, used = self._names(), dict[tuple[int, ...], Content]()
        files = [
            Listed(path, name, number, inode, self._content(path, used, path == names[-1][0]))
            for path, name, number, inode in names
        ]
        self._contents = used
        if self._names() != names:
            raise FileNotFoundError
        return files

    def settled_files(self) -> list[Listed]:
        """List the files as `files` does, and try again if a rotation interrupts."""
        while True:
            with self.reading(), suppress(FileNotFoundError):
                return self.files()

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            name = error.filename or self._path
            raise InputError(f"{name}: cannot be read: {error.strerror}.") from None

    def renamed(self, inode: int) -> Path | None:
        """Find the log by its inode, under a name that no rotation is known to give."""
        with suppress(FileNotFoundError, PermissionError):
            alike = (p for p in self._path.parent.iterdir() if p.name.startswith(self._path.stem))
            return next((p for p in alike if p.is_file() and p.stat().st_ino == inode), None)
        return None

    def _content(self, path: Path, used: dict[tuple[int, ...], Content], is_last: bool) -> Content:
        status, is_packed = path.stat(), path.suffix in PACKINGS
        key = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        content = self._contents.get(key) if is_packed or not is_last else None
        if not (content or is_last or os.access(path, os.R_OK)):
            content = Content(Mark(status.st_size), b"", is_damaged=True)
        if not content:
            with closing(LogFile(path)) as file:
                whole = file.mark(file.length())
                content = Content(
                    whole, file.read(0, min(HEAD_BYTES, whole.offset)), file.is_damaged
                )
        used[key] = content
        return content

    def _names(self) -> list[tuple[Path, str, int | None, int]]:
        found: dict[Path, int | None] = {}
        if self.is_pattern:
            found[self._path] = None  # it may be a file that is yet to appear
            for ending in ("", *PACKINGS):
                found |= dict.fromkeys(map(Path, glob.glob(f"{self._path}{ending}")))  # noqa: PTH207
        else:
            with suppress(FileNotFoundError, PermissionError):
                for path in self._path.parent.iterdir():
                    if match := self._rotated.fullmatch(path.name):
                        number = match[1] or match[2]
                        found[path] = int(number) + 1 if number else 1 if match[3] else None
            found[self._path] = 0
        names = []
        for path, number in found.items():
            plain = path.with_suffix("") if path.suffix in PACKINGS else path
            is_half_packed = plain != path and plain in found
            if not is_half_packed and path.is_file():
                name = os.path.relpath(plain, self._top()) if number is None else ""
                names.append((path, name, number, path.stat().st_ino))
        return sorted(
            names, key=lambda each: (each[2] is not None, -(each[2] or 0), _order(each[1]))
        )

    def _top(self) -> Path:
        """The folder to which names are relative, so that they stay the same if it is moved."""
        return next(each for each in self._path.parents if not is_pattern(str(each)))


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
    return re.compile(
        rf"(?:{name}{number}|{stem}{number}{suffix}|{name}(\.old)|{name}{date}|{stem}{date}{suffix})"
        rf"(?:{_PACKED})?"
    )
