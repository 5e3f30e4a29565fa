"""Follows a growing log or a pattern of files, even through rotations while the sensor was down.

A `LogPlace` says how far each file has been read. When the current file has nothing new, the place
is compared with the folder, and reading goes on in the first file that has unread bytes.
"""

import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgpack

from dremnet.node.data.feeds.device import POLL_SECONDS, Break, StopGate
from dremnet.node.data.feeds.log_files import (
    HEAD_BYTES,
    Listed,
    LogFile,
    LogFolder,
    Mark,
    significant_digits,
)
from dremnet.node.data.tables.text import CHUNK_BYTES, reading
from dremnet.node.protocol.messages import FileRead

_SETTLING_SECONDS = 0.5  # A problem must last this long, as a rotation under way looks like one.
_STALLED_SECONDS = 5.0  # A copy that has not grown for so long is taken to be complete.
_LONGEST_PAUSE = 2.0
_IDLE_SHARE = 0.02  # Looking at a folder in which nothing is new takes this share of the time.
_FIRST_ROWS = 3
_REMEMBERED_GONE = 32  # This many deleted files are remembered, in case they come back.
_MOST_FILES_TOLD = 2000
_DIGITS_KEPT = 48
_SHORT_CHECKSUM = 0xFFFF  # It goes to the coordinator, so it must be too short to give a row away.


class Known(NamedTuple):
    """A file that has been read, or passed over, up to `mark`."""

    mark: Mark = Mark()
    rows: int = 0  # While this is 0, the marks may fit any file that has the same header.
    start: Mark = Mark()  # the mark after the file's first few rows
    name: str = ""  # empty unless the name outlasts rotations
    is_unwanted: bool = False  # it was rotated away before the sensor's first start

    def resembles(self, file: Listed) -> bool:
        """Whether `file` may be this one after an edit, as it begins or ends alike."""
        ends_alike = file.whole.end == self.mark.end
        return self.rows > 0 and (ends_alike or (self.start.offset > 0 and file.has(self.start)))


class _Survey(NamedTuple):
    own: Listed | None  # the file that is being read
    unread: dict[Listed, Known]  # in order, each with the part that has been read before
    vanished: list[Known]
    changed: list[Listed]  # files that seem unread, but have replaced one that was read


@dataclass
class LogPlace:
    current: Known = field(default_factory=Known)
    others: dict[Mark, Known] = field(default_factory=dict)
    gone: list[Known] = field(default_factory=list)
    inode: int = 0  # of the current file
    rows_forgotten: int = 0  # the rows of deleted files that are no longer remembered
    counts_up: bool = False  # With some loggers, log.2 is newer than log.1.
    # The `significant_digits` with which the current file's rows begin and end, so far
    first_digits: bytes = b""
    last_digits: bytes = b""

    def pack(self) -> bytes:
        files = [self.current], [*self.others.values()], self.gone
        state = {"files": files, "inode": self.inode, "forgotten": self.rows_forgotten}
        state |= {"counts_up": self.counts_up, "digits": (self.first_digits, self.last_digits)}
        return msgpack.packb(state, unicode_errors="surrogateescape")

    @classmethod
    def unpack(cls, packed: bytes) -> "LogPlace":
        state = msgpack.unpackb(packed, unicode_errors="surrogateescape")
        (current,), others, gone = ([*map(_known, each)] for each in state["files"])
        by_mark = {known.mark: known for known in others}
        place = cls(current, by_mark, gone, state["inode"], state["forgotten"], state["counts_up"])
        place.first_digits, place.last_digits = state.get("digits", (b"", b""))
        return place

    @property
    def every(self) -> list[Known]:
        return [self.current, *self.others.values(), *self.gone]

    def pass_over(self, files: Iterable[Listed], is_unwanted: bool = False) -> None:
        """Note these files as finished, so that what they hold now is never read."""
        for file in files:
            rows = 0 if is_unwanted else file.rows_before(file.length)
            self.others[file.whole] = Known(file.whole, rows, Mark(), file.name, is_unwanted)

    def turn_to(self, known: Known, vanished: Sequence[Known]) -> None:
        """Leave the current file for another."""
        if (left := self.current).rows or (left.mark.offset and left.mark not in self.others):
            self.others[left.mark] = left
        self.others.pop(known.mark, None)
        self.current, self.first_digits, self.last_digits = known, b"", b""
        self.forget(vanished)

    def forget(self, vanished: Sequence[Known]) -> None:
        gone = self.gone + [each for each in vanished if self.others.pop(each.mark, None)]
        self.rows_forgotten += sum(each.rows for each in gone[:-_REMEMBERED_GONE])
        self.gone = gone[-_REMEMBERED_GONE:]

    def rows_lacking(self, files: Sequence[Listed], allows_edits: bool) -> int:
        """How many of the rows that were read are in none of these files."""
        return self.rows_forgotten + sum(
            known.rows
            for known in self.every
            if not any(f.has(known.mark) or (allows_edits and known.resembles(f)) for f in files)
        )

    def files_read(self) -> tuple[FileRead, ...]:
        """Describe the files read, so that a sensor that loses its state can check its log."""
        if self.rows_forgotten or len(self.every) > _MOST_FILES_TOLD:
            return ()
        told = []
        for known in self.every:
            if known.rows or known.is_unwanted:
                start = known.start if known.start.offset else known.mark
                head = min(start.offset, HEAD_BYTES), start.head & _SHORT_CHECKSUM
                told.append(FileRead(known.mark.offset, *head, known.is_unwanted))
        return tuple(told) or (FileRead(0, 0, 0, is_unwanted=True),)  # No file has had a row.

    def survey(self, files: Sequence[Listed]) -> _Survey:
        own = self._find_current(files)
        if own:
            self.current = self.current._replace(name=own.name)
        # The live log never counts as finished, even if its content equals that of a finished file.
        finished = {f for f in files if f is not own and f.number != 0 and self._recognises(f)}
        found = {file.whole for file in finished}
        vanished = [known for mark, known in self.others.items() if mark not in found]
        numbers = [f.number for f in finished if f.number and self.others[f.whole].rows]
        if own and own.number and numbers:
            self.counts_up = max(numbers) < own.number
        if self.counts_up:
            files = sorted(files, key=lambda file: (file.number == 0, file.number or 0))
        rest = [file for file in files if file is not own and file not in finished and file.length]
        unread = {}
        for file in rest:
            if grown := next((k for k in vanished if k.rows and file.has(k.mark)), None):
                vanished.remove(grown)
                if file.length > grown.mark.offset:
                    unread[file] = grown
            elif own and own.has(file.whole):  # a copy, or the beginning of one
                if file.length <= self.current.mark.offset and file.number != 0:
                    self.pass_over([file], is_unwanted=True)
            elif not any(each.length > file.length and each.has(file.whole) for each in rest):
                unread[file] = Known(name=file.name)
        older = files[: files.index(own)] if own else []

        def replaces(file: Listed, known: Known) -> bool:
            is_named_alike = known.name == file.name != ""
            return bool(file.number and file in older) or is_named_alike or known.resembles(file)

        new = [file for file, before in unread.items() if not before.rows and file.number != 0]
        changed = [file for file in new if any(k.rows and replaces(file, k) for k in vanished)]
        return _Survey(own, unread, vanished, changed)

    def _recognises(self, file: Listed) -> bool:
        """Whether the file has been read to its end. If so, its present name is noted."""
        if back := next((known for known in self.gone if known.mark == file.whole), None):
            self.gone.remove(back)
        if known := back or self.others.get(file.whole):
            self.others[file.whole] = known._replace(name=file.name)
        return known is not None

    def _find_current(self, files: Sequence[Listed]) -> Listed | None:
        """Find the file being read. Of copies it takes the longest, as others may be partial."""
        fitting = [file for file in files if self.current.rows and file.has(self.current.mark)]
        if renamed := [file for file in fitting if file.inode == self.inode and file.number != 0]:
            return renamed[0]
        best = None
        for file in [f for f in fitting if f.whole not in self.others] or fitting:
            best = file if not best or file.has(best.whole) else best
        return best


def _known(plain: Sequence[Any]) -> Known:
    mark, rows, start, *rest = plain
    return Known(Mark(*mark), rows, Mark(*start), *rest)


def has_whole_log(path: str, had: Sequence[FileRead]) -> bool:
    """Whether the log at `path` still holds all that the site has read, which `had` lists."""
    return bool(had) and _unwanted_among(LogFolder(path).files(), had) is not None


def _unwanted_among(files: Sequence[Listed], had: Sequence[FileRead]) -> list[Listed] | None:
    """The files that `had` marks as unwanted, or None if a file that it lists as read is gone."""
    rest, unwanted = sorted(files, key=lambda file: file.length), []
    for each in sorted(had, key=lambda each: (each.is_unwanted, -each.length)):
        alike = (
            file
            for file in rest
            if zlib.crc32(file.top[: each.head_bytes]) & _SHORT_CHECKSUM == each.checksum
            and (file.length == each.length or (file.length > each.length and not each.is_unwanted))
        )
        if file := next(alike, None):
            rest.remove(file)
            if each.is_unwanted:
                unwanted.append(file)
        elif not each.is_unwanted:
            return None
    return unwanted


class FollowedLog:
    """A log as a source of bytes. It reads every file, unless it is first told where to begin."""

    def __init__(
        self, path: str, gate: StopGate, report: Callable[[str, int, str], None], takes_copies: bool
    ) -> None:
        """`report` takes a caveat's kind, count and text."""
        self._path, self._gate, self._report, self._takes_copies = path, gate, report, takes_copies
        self.folder, self.place = LogFolder(path), LogPlace()
        self._file: LogFile | None = None
        # While something looks wrong, this has what was seen and the time when that began.
        self._trouble: tuple[object, float] | None = None

    def resume(self, place: LogPlace) -> None:
        self.place = place
        path = place.current.rows and self.folder.renamed(place.inode)
        if path and all(file.path != path for file in self.folder.files()):
            self._file = LogFile(path)  # The first read shows whether it is the same.

    def begin(self) -> None:
        """Pass over the files that were rotated away before the sensor's first start."""
        if not self.folder.is_pattern:
            rotated = [file for file in self.folder.files() if file.number != 0]
            self.place.pass_over(rotated, is_unwanted=True)

    def begin_again(self, had: Sequence[FileRead]) -> None:
        """Prepare to read the whole log, except the files that `had` marks as unwanted."""
        self.place.pass_over(_unwanted_among(self.folder.files(), had) or [], is_unwanted=True)

    def repeat(self, former: LogPlace, is_same_path: bool) -> int | None:
        """Prepare to read again all that was read up to a `former` place.

        Returns how many of those rows are gone, or None if the place was in another log.
        """
        gone = former.rows_lacking(self.folder.files(), allows_edits=False)
        if not is_same_path and gone == former.rows_lacking([], allows_edits=False):
            return None
        self.place.others = {known.mark: known for known in former.every if known.is_unwanted}
        return gone

    def skip_to_end(self) -> None:
        """Pass over all the whole lines that the log holds."""
        self.place.pass_over(files := self.folder.files())
        if files and (files[-1].number == 0 or self.folder.is_pattern):
            self._turn_to(files[-1], self.place.others[files[-1].whole], [])

    def sample(self) -> bytes:
        """Some of the current file before the place, from which to learn its format."""
        mark = self.place.current.mark
        for listed in reversed(self.folder.files()):
            if listed.has(mark):
                with closing(LogFile(listed.path)) as file:
                    return file.sample(mark.offset)
        return b""

    def note_rows(self, chunk: bytes, count: int) -> None:
        """Count the last `chunk`'s rows, and note the digits and mark that identify the file."""
        place, known, lines = self.place, self.place.current, chunk.splitlines(keepends=True)
        if known.rows or count:  # The digits of a header would fit every file.
            digits = significant_digits(chunk if known.rows else b"".join(lines[-count:]))
            place.first_digits = (place.first_digits + digits)[:_DIGITS_KEPT]
            place.last_digits = (place.last_digits + digits)[-_DIGITS_KEPT:]
        if count and self._file and known.rows < _FIRST_ROWS:
            # The rows may be the chunk's last lines, and only a mark after them tells files apart.
            later = min(max(known.rows + count - _FIRST_ROWS, 0), len(lines))
            start = self._file.mark(known.mark.offset - sum(map(len, lines[len(lines) - later :])))
            if self._file.has(known.mark):  # The file may have been replaced since it was read.
                known = known._replace(start=start)
        place.current = known._replace(rows=known.rows + count)

    def pieces(self) -> Iterator[bytes | Break]:
        try:
            while True:
                piece, began = None, time.monotonic()
                # A file may be missing in the middle of a rotation.
                with reading(self._path), suppress(FileNotFoundError):
                    piece = (self.place.current.rows and self._read()) or self._look()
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
        known = self.place.current
        chunk = file.read(known.mark.offset, CHUNK_BYTES)
        mark = file.mark(known.mark.offset + len(chunk))
        if not file.has(known.mark):  # checked after the read, to catch a truncation during it
            self._close()
            return None
        if chunk:
            file.sync()
            self.place.current = known._replace(mark=mark)
        return chunk or None

    def _look(self) -> bytes | Break | None:
        """Find what comes next. Empty bytes say that only the place has changed."""
        place, files = self.place, self.folder.files()
        survey, known = place.survey(files), place.current
        if survey.own and (not self._file or survey.own.length > known.mark.offset):
            self._open(survey.own, known.mark)
        # Until the next file has content, the writer may still use the old one.
        is_unlisted = all(file.inode != place.inode for file in files)
        if (known.rows or is_unlisted) and (chunk := self._read()):
            return chunk
        if known.rows:
            edited = None if survey.own else self._edited_current(survey)
            # An empty log may yet be filled with a copy.
            is_replaced = bool(survey.unread) and not survey.own
        else:  # Only its inode can show that a log without rows was replaced.
            edited, is_alone = None, [file.number for file in files] == [0]
            is_replaced = known.mark.offset > 0 and is_alone and is_unlisted
        is_replaced &= not self._file
        unusable = [file for file in survey.unread if file.is_damaged or file in survey.changed]
        if not (edited or is_replaced or unusable):
            self._trouble = None
            return self._go_on(survey)
        if not self._has_settled(files, edited):
            return None
        if edited:
            cause = "was changed before the place that had been read"
            return self._skip_into(edited, "log", cause, "--start-over reads it again")
        return self._give_up_place() if is_replaced else self._pass_over(unusable, survey.vanished)

    def _go_on(self, survey: _Survey) -> bytes | Break | None:
        """Go on in the first file that has anything unread."""
        place, known = self.place, self.place.current
        for file, before in survey.unread.items():
            is_begun = known.mark.offset or (self._file and self._file.inode == file.inode)
            if is_begun and not (known.rows or before.rows) and file.has(known.mark):
                if file.length == known.mark.offset:  # It has only the header that has been read.
                    continue
                self._open(file, known.mark)
                return self._read()
            read = [k for k in (known, *place.others.values()) if k.rows >= _FIRST_ROWS]
            if before.rows or self._takes_copies or not any(k.resembles(file) for k in read):
                return self._turn_to(file, before, survey.vanished)
            remedy = "Move a copy out of the folder, or else give --accept repeat; and then"
            cause = "begins or ends as a file before it does"
            return self._skip_into(file, "overlap", cause, f"{remedy} --start-over", survey)
        return None

    def _edited_current(self, survey: _Survey) -> Listed | None:
        """The file that the current one has become, if it was edited or saved in another form."""
        place, known = self.place, self.place.current
        ends = () if self._takes_copies else (place.first_digits, place.last_digits)
        for file, before in reversed(survey.unread.items()):
            # A state from an older release has no `start`, so the file's head is compared.
            has_head = not known.start.offset and file.whole.head == known.mark.head
            is_new = not (before.rows or file.is_damaged)
            if is_new and (known.resembles(file) or has_head or any(map(file.find_digits, ends))):
                return file
        return None

    def _has_settled(self, files: list[Listed], edited: Listed | None) -> bool:
        seen, seconds, now = [file.inode for file in files], _SETTLING_SECONDS, time.monotonic()
        is_short = edited and edited.length < self.place.current.mark.offset
        if edited and is_short and not edited.find_digits(self.place.last_digits):
            seen, seconds = [*seen, edited.length], _STALLED_SECONDS  # It may still be growing.
        if not self._trouble or self._trouble[0] != seen:
            self._trouble = seen, now
        return now >= self._trouble[1] + seconds

    def _skip_into(
        self, listed: Listed, kind: str, cause: str, remedy: str, leaving: _Survey | None = None
    ) -> Break:
        """Go on after the last row that was read, in a file that repeats rows.

        The file replaces the current one, unless `leaving` is given to keep that one on record.
        """
        place, offset = self.place, listed.find_digits(self.place.last_digits)
        file = self._open(listed, listed.whole)
        digits = place.first_digits, place.last_digits if offset else b""
        if leaving:
            place.turn_to(Known(rows=1), leaving.vanished)
        place.first_digits, place.last_digits = digits
        skipped = "up to the last row that was read" if offset else "now"
        text = f"So that no row counts twice, all that it holds {skipped} is skipped."
        self._report(kind, 1, f"{listed.path.name} {cause}. {text} {remedy}.")
        return self._go_to(file, offset or listed.length, listed.name)

    def _give_up_place(self) -> Break:
        text = (
            f"{self._path} was truncated or replaced by other rows, and no copy is beside it. It "
            "is read from its start, and any rows that were removed unread are lost."
        )
        self._report("log", 1, text)
        self.place.turn_to(Known(), [self.place.current])
        return Break(sample=b"")

    def _pass_over(self, unusable: list[Listed], vanished: list[Known]) -> bytes:
        self.place.pass_over(unusable)
        self.place.forget(vanished)
        for file in unusable:
            text = "has changed since it was read. It is not read again"
            if file.is_damaged:
                text = "cannot be opened or unpacked, so its rows are left out"
            self._report("log", 1, f"{file.path.name} {text}.")
        return b""

    def _turn_to(self, listed: Listed, known: Known, vanished: list[Known]) -> Break:
        file = self._open(listed, known.mark)
        self.place.turn_to(known, vanished)
        return self._go_to(file, known.mark.offset, listed.name)

    def _go_to(self, file: LogFile, offset: int, name: str) -> Break:
        """Go on in the open file, from the start of the line that has `offset`."""
        mark = file.mark(file.line_start(offset))
        self.place.current = self.place.current._replace(mark=mark, name=name)
        return Break(sample=file.sample(mark.offset))

    def _open(self, listed: Listed, mark: Mark) -> LogFile:
        """Raises FileNotFoundError if the file has been replaced since it was listed."""
        file = LogFile(listed.path)
        if file.inode != listed.inode or not file.has(mark):
            file.close()
            raise FileNotFoundError
        self._close()
        self._file, self.place.inode = file, file.inode
        return file

    def _close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
