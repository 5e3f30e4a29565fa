"""Follows a growing log through rotation and truncation, whether or not it saw them happen."""

import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import msgpack

from dremnet.node.common.errors import InputError
from dremnet.node.feeds.device import Device, Gap, Say, StopGate
from dremnet.node.feeds.log_files import HEAD_BYTES, LogFile, Mark, neighbours, rotated_files
from dremnet.node.tables.stream import CHUNK_BYTES

_REMEMBERED_FILES = 8


class Log(Device):
    can_reread = True

    def __init__(self, path: str, place: bytes, gate: StopGate, warn: Say) -> None:
        self._path, self._gate, self._warn = Path(path), gate, warn
        self._file: LogFile | None = None
        self._mark, self._inode = Mark(), 0
        self._modified = 0  # when the file had last been written to, as it was read
        self._original = 0  # the log's inode, while a copy of it is read
        self._finished: list[Mark] = []  # the ends of the files before it
        if place:
            mark, self._inode, self._original, self._modified, finished = msgpack.unpackb(place)
            self._mark, self._finished = Mark(*mark), [Mark(*each) for each in finished]
        else:  # what was rotated away before the first start is not wanted
            self._modified = time.time_ns()

    def place(self) -> bytes:
        return msgpack.packb(
            (self._mark, self._inode, self._original, self._modified, self._finished)
        )

    def skip_to_end(self) -> list[bytes]:
        """Returns the log's beginning and, if it is long, its end, to learn the format from."""
        try:
            self._take(file := LogFile(self._path))
        except FileNotFoundError:
            return []
        size = file.length()
        self._mark = file.mark(size)
        if size <= 2 * CHUNK_BYTES:
            return [file.read(0, size)]
        return [file.read(0, CHUNK_BYTES), file.read(size - CHUNK_BYTES, CHUNK_BYTES)]

    def pieces(self) -> Iterator[bytes | Gap]:
        try:
            while True:
                piece = None
                with suppress(FileNotFoundError):  # in the middle of a rotation
                    piece = self._next_piece()
                if piece:
                    yield piece
                else:
                    self._gate.sleep()
        except (OSError, EOFError, zlib.error) as error:
            name = getattr(error, "filename", None) or self._path
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{name}, or a rotated copy, cannot be read: {cause}.") from None
        finally:
            if self._file:
                self._file.close()

    def _next_piece(self) -> bytes | Gap | None:
        if not (file := self._file):
            return self._find_place()
        chunk = file.read(self._mark.offset, CHUNK_BYTES)
        mark, modified = file.mark(self._mark.offset + len(chunk)), file.status().st_mtime_ns
        # This is looked at last, so that a truncation cannot slip in between.
        if not file.has(self._mark) or self._may_be_truncated(modified):
            file.close()
            self._file = None
            return self._find_place()
        if chunk:
            file.sync()
            self._mark, self._modified = mark, modified
            return chunk
        return None if self._path.stat().st_ino == self._inode else self._move_on(file)

    def _may_be_truncated(self, modified: int) -> bool:
        """A mark that holds no more than the header fits the log after a truncation too."""
        if self._mark.offset >= HEAD_BYTES or modified == self._modified:
            return False
        return any(each.modified > self._modified for each in rotated_files(self._path))

    def _find_place(self) -> Gap | None:
        """Open the file that has the mark: the log, or what a rotation has made of it."""
        mark, rotated = self._mark, rotated_files(self._path)
        since = [each for each in rotated if each.modified >= self._modified]
        alike = (path for path in neighbours(self._path) if path.name.startswith(self._path.stem))
        renamed = [path for path in alike if path.lstat().st_ino == self._inode]
        # A mark near the start fits any file with that header, so the order matters.
        paths = [
            *(path for path in renamed if path != self._path and path.is_file()),
            *(e.path for e in since if e.modified > self._modified),
            *([self._path] if self._path in renamed or not mark.offset else []),
            *(each.path for each in since if mark.offset),
            self._path,
        ]
        for path in paths:
            file = LogFile(path)
            if file.has(mark) and not self._is_finished(file):
                if file.status().st_ino != self._inode:
                    self._original = self._inode
                self._take(file)
                return None
            file.close()
        return self._give_up_place([e.path for e in since if e.modified > self._modified])

    def _give_up_place(self, newer: list[Path]) -> Gap:
        self._take(file := LogFile(newer[0] if newer else self._path))
        if self._mark.offset >= HEAD_BYTES and file.mark(HEAD_BYTES).head == self._mark.head:
            self._warn(
                f"{file.name} was changed before the place that had been read. So that no row "
                "counts twice, all that it holds now is skipped."
            )
            self._mark = file.mark(file.length())
            return Gap.AT_LINE_START if self._is_at_line_start(file) else Gap.ANYWHERE
        self._warn(
            f"{self._path} was truncated or replaced, and no copy is beside it. It is read from "
            "its start, so any rows in it that were read before count twice, and any that were "
            "removed unread are lost."
        )
        self._mark = Mark()
        return Gap.AT_LINE_START

    def _move_on(self, old: LogFile) -> Gap | None:
        """To the next file, once that has content: until then the writer may use the old one."""
        rotated = rotated_files(self._path)
        own = next((each for each in rotated if each.inode == self._inode), None)
        modified = old.status().st_mtime_ns
        later = [e.path for e in rotated if (e > own if own else e.modified > modified)]
        for path in [*later, self._path]:
            with ExitStack() as stack:
                new = stack.enter_context(closing(LogFile(path)))
                is_repeat = new.is_packed and new.ends_at(self._mark)
                if is_repeat or self._is_finished(new) or not new.read(0, 1):
                    continue
                if old.read(self._mark.offset, 1) or rotated != rotated_files(self._path):
                    return None
                # A copy may have taken the log's place, or the log is yet to be truncated.
                may_be_same = not own or new.status().st_ino == self._original
                goes_on = may_be_same and new.has(self._mark)
                stack.pop_all()
            old.close()
            self._take(new)
            self._original = 0
            if goes_on:
                return None
            self._finished = [*self._finished, self._mark][-_REMEMBERED_FILES:]
            self._mark = Mark()
            return Gap.AT_LINE_START
        return None

    def _take(self, file: LogFile) -> None:
        status = file.status()
        self._file, self._inode, self._modified = file, status.st_ino, status.st_mtime_ns

    def _is_finished(self, file: LogFile) -> bool:
        """Packing may give a file that was read long ago a new time."""
        return file.is_packed and any(map(file.ends_at, self._finished))

    def _is_at_line_start(self, file: LogFile) -> bool:
        return file.read(self._mark.offset - 1, 1) in b"\r\n"
