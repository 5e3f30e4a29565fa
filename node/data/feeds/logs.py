"""Follows a growing log, or a pattern of files, whether or not it saw them being rotated."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial

from dremnet.node.data.feeds.device import POLL_SECONDS, Device, OtherFile, Piece, StopGate
from dremnet.node.data.feeds.log_files import (
    HEAD_BYTES,
    Listed,
    LogFile,
    LogFolder,
    significant_digits,
)
from dremnet.node.data.feeds.log_place import Known, LogPlace, Survey, unwanted_among
from dremnet.node.data.tables.stream import CHUNK_BYTES
from dremnet.node.protocol.messages import FileRead

_SETTLING_SECONDS = 0.5  # Trouble must last this long, as a rotation under way looks like it.
_STALLED_SECONDS = 5.0  # A copy that has not grown for so long is taken to be complete.
_LONGEST_PAUSE = 2.0
_IDLE_SHARE = 0.02  # Looking at a folder in which nothing is new takes this share of the time.
_FIRST_ROWS = 3


class FollowedLog(Device):
    """A log as a device. It reads every file that it finds, unless told where to begin."""

    can_reread = True

    def __init__(
        self, path: str, gate: StopGate, report: Callable[[str, int, str], None], takes_copies: bool
    ) -> None:
        """`report` takes a caveat's kind, count and text."""
        self._path, self._gate, self._report, self._takes_copies = path, gate, report, takes_copies
        self._report_trouble = partial(report, "log", 1)
        self._folder, self._place = LogFolder(path), LogPlace()
        self._file: LogFile | None = None
        self._chunk = b""  # the last one that was read
        # While something looks wrong, this has what was seen and the time when that began.
        self._trouble: tuple[object, float] | None = None

    def resume(self, place: bytes) -> None:
        with self._folder.reading():
            self._place, files = LogPlace.unpack(place), self._folder.settled_files()
            path = self._place.current.rows and self._folder.renamed(self._place.inode)
            if path and all(file.path != path for file in files):
                self._file = LogFile(path)  # The first read shows whether it is the same.

    def begin(self) -> None:
        """Pass over the files that were rotated away before the sensor's first start."""
        if not self._folder.is_pattern:
            self._place.pass_over(
                (f for f in self._folder.settled_files() if f.number != 0), is_unwanted=True
            )

    def begin_again(self, had: Sequence[FileRead]) -> None:
        """Read all that is there, but for the files that the site `had` left out from the start."""
        unwanted = unwanted_among(self._folder.settled_files(), had) or []
        self._place.pass_over(unwanted, is_unwanted=True)

    def repeat(self, place: bytes, is_same_path: bool) -> int | None:
        """Prepare to read again all that was read up to a former `place`.

        Returns how many of those rows are gone, or None if the place was in another log.
        """
        with self._folder.reading():
            files = self._folder.settled_files()
            start, held, gone = LogPlace.unpack(place).from_the_start(files)
        if not (held or is_same_path):
            return None
        self._place = start
        return gone

    def skip_to_end(self) -> list[bytes]:
        """Skip all that the log holds, and return samples of it to learn the format from."""
        with self._folder.reading():
            self._place.pass_over(files := self._folder.settled_files())
            if not files or not (files[-1].number == 0 or self._folder.is_pattern):
                return []
            last, size = files[-1], files[-1].length
            self._place.turn_to(Known(last.content.whole, last.rows_before(size)), [])
            file = self._open(last)
            if size <= 2 * CHUNK_BYTES:
                return [file.read(0, size)]
            return [file.read(0, CHUNK_BYTES), file.read(size - CHUNK_BYTES, CHUNK_BYTES)]

    def top(self) -> bytes:
        """The beginning of the file that was being read, which may name its columns."""
        mark = self._place.current.mark
        with self._folder.reading():
            for listed in self._folder.settled_files()[::-1]:
                if listed.has(mark):
                    with closing(LogFile(listed.path)) as file:
                        return file.read(0, min(mark.offset, CHUNK_BYTES))
        return b""

    def place(self) -> bytes:
        return self._place.pack()

    def note_rows(self, count: int) -> None:
        known = self._place.current
        chunk, self._chunk = self._chunk, b""
        lines = chunk.splitlines(keepends=True)
        if known.rows or count:  # The digits of a header would fit every file.
            rows = chunk if known.rows else b"".join(lines[-count:])
            self._place.note_digits(significant_digits(rows))
        if count and self._file and known.rows < _FIRST_ROWS:
            # The rows may be the chunk's last lines, and only a mark after them tells files apart.
            later = min(max(known.rows + count - _FIRST_ROWS, 0), len(lines))
            offset = known.mark.offset - sum(map(len, lines[len(lines) - later :]))
            start = self._file.mark(offset)
            if self._file.has(known.mark):  # The file may have been replaced since it was read.
                known = known._replace(start=start)
        self._place.current = known._replace(rows=known.rows + count)

    def pieces(self) -> Iterator[Piece]:
        try:
            while True:
                piece, began = None, time.monotonic()
                # A file may be missing in the middle of a rotation.
                with self._folder.reading(), suppress(FileNotFoundError):
                    piece = (self._place.current.rows and self._read()) or self._look()
                if piece is None:
                    pause = (time.monotonic() - began) / _IDLE_SHARE
                    self._gate.sleep(min(max(pause, POLL_SECONDS), _LONGEST_PAUSE))
                else:
                    yield piece
        finally:
            self._close()

    def _read(self) -> bytes | None:
        if not (file := self._file):
            return None
        known = self._place.current
        chunk = file.read(known.mark.offset, CHUNK_BYTES)
        mark = file.mark(known.mark.offset + len(chunk))
        if not file.has(known.mark):  # checked after the read, to catch a truncation during it
            self._close()
            return None
        if chunk:
            file.sync()
            self._place.current, self._chunk = known._replace(mark=mark), chunk
        return chunk or None

    def _look(self) -> Piece | None:
        """Find what comes next. Empty bytes say that only the place has changed."""
        place, files = self._place, self._folder.files()
        survey, known = place.survey(files), place.current
        if survey.own and (not self._file or survey.own.length > known.mark.offset):
            self._open(survey.own)
            if chunk := self._read():
                return chunk
        # Until the next file has content, the writer may still use the old one.
        is_unlisted = all(file.inode != place.inode for file in files)
        if (known.rows or is_unlisted) and (chunk := self._read()):
            return chunk
        if remedy := self._find_trouble(files, survey):
            return remedy() if self._has_settled(files, survey) else None
        self._trouble = None
        for file, before in survey.unread:
            is_begun = known.mark.offset or (self._file and self._file.inode == file.inode)
            if known.rows or before.rows or not (is_begun and file.has(known.mark)):
                is_like = not before.rows and place.has_read_one_like(file, _FIRST_ROWS)
                if is_like and not self._takes_copies:
                    return self._skip_copy(file, survey)
                return self._turn_to(file, before, survey)
            if file.length > known.mark.offset:  # it has the header that has been read
                self._open(file)
                return self._read()
        return None

    def _find_trouble(self, files: list[Listed], survey: Survey) -> Callable[[], Piece] | None:
        if self._place.current.rows and not survey.own and files:
            if alike := self._changed_current(survey):
                return lambda: self._skip_changed(alike, survey)
            if not self._file and survey.unread:  # An empty log may yet be filled with a copy.
                return self._give_up_place
        elif self._may_have_been_moved(files):
            return self._give_up_place
        damaged = [file for file, _ in survey.unread if file.content.is_damaged]
        if survey.changed or damaged:
            return lambda: self._pass_over(damaged, survey)
        return None

    def _may_have_been_moved(self, files: list[Listed]) -> bool:
        """Whether a log without rows was replaced, which only its inode can show."""
        known, is_alone = self._place.current, [file.number for file in files] == [0]
        is_begun = known.mark.offset > 0 and not (known.rows or self._file)
        return is_begun and is_alone and files[0].inode != self._place.inode

    def _changed_current(self, survey: Survey) -> Listed | None:
        place, known = self._place, self._place.current
        for listed, before in survey.unread[::-1]:
            if before.rows or listed.content.is_damaged:
                continue
            with closing(LogFile(listed.path)) as file:
                # An older state has no mark after the first rows.
                is_long = not known.start.offset and known.mark.offset >= HEAD_BYTES
                has_head = is_long and file.mark(HEAD_BYTES).head == known.mark.head
                ends = () if self._takes_copies else (place.first_digits, place.last_digits)
                if known.resembles(listed) or has_head or any(map(file.find_digits, ends)):
                    return listed
        return None

    def _after_last_row(self, listed: Listed) -> int | None:
        """The offset in `listed` just after the last rows that were read, if it has them."""
        with closing(LogFile(listed.path)) as file:
            return file.find_digits(self._place.last_digits)

    def _has_settled(self, files: list[Listed], survey: Survey) -> bool:
        seen, seconds, now = [file.inode for file in files], _SETTLING_SECONDS, time.monotonic()
        copy = None if survey.own else self._changed_current(survey)
        if (
            copy
            and copy.length < self._place.current.mark.offset
            and not self._after_last_row(copy)
        ):
            seen, seconds = [*seen, copy.length], _STALLED_SECONDS  # It may still be growing.
        if not self._trouble or self._trouble[0] != seen:
            self._trouble = seen, now
        return now >= self._trouble[1] + seconds

    def _skip_changed(self, file: Listed, survey: Survey) -> Piece:
        before = self._place.current
        piece, skipped = self._skip_into(file, before, survey._replace(vanished=[]))
        self._place.drop(before)
        self._report_trouble(
            f"{file.path.name} was changed before the place that had been read. {skipped} "
            "--start-over reads it again."
        )
        return piece

    def _skip_copy(self, file: Listed, survey: Survey) -> Piece:
        piece, skipped = self._skip_into(file, Known(rows=1), survey)
        text = (
            f"{file.path.name} begins or ends as a file before it does. {skipped} Move a copy out "
            "of the folder, or else give --accept repeat; and then --start-over."
        )
        self._report("overlap", 1, text)
        return piece

    def _skip_into(self, listed: Listed, known: Known, survey: Survey) -> tuple[Piece, str]:
        """Turn to a file that has rows which were read before, and say what is skipped."""
        place, offset = self._place, self._after_last_row(listed)
        digits = place.first_digits, place.last_digits
        with closing(LogFile(listed.path)) as file:
            piece = self._turn_to(
                listed, known._replace(mark=file.mark(offset or listed.length)), survey
            )
            place.first_digits, place.last_digits = digits if offset else (digits[0], b"")
        skipped = "up to the last row that was read" if offset else "now"
        return piece, f"So that no row counts twice, all that it holds {skipped} is skipped."

    def _give_up_place(self) -> Piece:
        self._report_trouble(
            f"{self._path} was truncated or replaced by other rows, and no copy is beside it. It "
            "is read from its start, and any rows that were removed unread are lost."
        )
        self._place.turn_to(Known(), [self._place.current])
        return OtherFile()

    def _pass_over(self, damaged: list[Listed], survey: Survey) -> Piece:
        self._place.pass_over([*damaged, *survey.changed])
        self._place.forget(survey.vanished)
        for file in dict.fromkeys([*damaged, *survey.changed]):
            self._report_trouble(
                f"{file.path.name} cannot be opened or unpacked, so its rows are left out."
                if file in damaged
                else f"{file.path.name} has changed since it was read. It is not read again."
            )
        return b""

    def _turn_to(self, listed: Listed, known: Known, survey: Survey) -> OtherFile:
        file = self._open(listed)
        if not file.has(known.mark):
            self._close()
            raise FileNotFoundError
        self._place.turn_to(known, survey.vanished)
        mark = file.mark(file.line_start(known.mark.offset))
        self._place.current = known._replace(mark=mark, name=listed.name)
        return OtherFile(file.read(0, min(mark.offset, CHUNK_BYTES)))

    def _open(self, listed: Listed) -> LogFile:
        file = LogFile(listed.path)
        if file.inode != listed.inode:
            file.close()
            raise FileNotFoundError
        self._close()
        self._file, self._place.inode = file, file.inode
        return file

    def _close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
