"""How far each of a log's files has been read, and how they are recognised in the folder."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgpack

from dremnet.node.data.feeds.log_files import HEAD_BYTES, Listed, LogFolder, Mark
from dremnet.node.protocol.messages import FileRead

_REMEMBERED_GONE = 32  # This many deleted files are remembered, in case they come back.
_MOST_FILES_TOLD = 2000
_DIGITS_KEPT = 48
_SHORT_CHECKSUM = 0xFFFF  # It goes to the coordinator, so it must be too short to give a row away.


class Known(NamedTuple):
    """A file that has been read, or passed over, up to `mark`."""

    mark: Mark = Mark()
    rows: int = 0  # With no rows, its marks may fit every file that has the same header.
    start: Mark = Mark()  # after its first few rows
    name: str = ""  # empty unless the name outlasts rotations
    is_unwanted: bool = False  # it was rotated away before the sensor's first start

    def resembles(self, file: Listed) -> bool:
        """Whether `file` may be this one after an edit, as it begins or ends alike."""
        end = file.content.whole.end
        return bool(self.rows) and (
            end == self.mark.end or (self.start.offset > 0 and file.has(self.start))
        )


class Survey(NamedTuple):
    own: Listed | None  # the file that is being read
    unread: list[tuple[Listed, Known]]  # in order, each with the part that has been read before
    vanished: list[Known]
    changed: list[Listed]  # these seem unread, but stand where one that was read has vanished


class LogPlace:
    def __init__(self) -> None:
        self.current, self.inode = Known(), 0
        self._others: dict[Mark, Known] = {}
        self._gone: list[Known] = []
        self.rows_forgotten = 0  # the rows of deleted files that are no longer remembered
        # The `significant_digits` with which the current file's rows begin and end, so far
        self.first_digits = self.last_digits = b""
        self._counts_up = False  # With some loggers, log.2 is newer than log.1.

    def pack(self) -> bytes:
        files = [self.current], [*self._others.values()], self._gone
        state = {"files": files, "inode": self.inode, "forgotten": self.rows_forgotten}
        state |= {"counts_up": self._counts_up, "digits": (self.first_digits, self.last_digits)}
        return msgpack.packb(state, unicode_errors="surrogateescape")

    @classmethod
    def unpack(cls, packed: bytes) -> "LogPlace":
        state, place = msgpack.unpackb(packed, unicode_errors="surrogateescape"), cls()
        (place.current,), others, place._gone = ([*map(_known, each)] for each in state["files"])
        place._others = {known.mark: known for known in others}
        place.inode, place.rows_forgotten = state["inode"], state["forgotten"]
        place._counts_up = state["counts_up"]
        place.first_digits, place.last_digits = state.get("digits", (b"", b""))
        return place

    def pass_over(self, files: Iterable[Listed], is_unwanted: bool = False) -> None:
        """Note these files as finished, so that what they hold now is never read."""
        for file in files:
            rows = 0 if is_unwanted else file.rows_before(file.length)
            self._others[file.content.whole] = Known(
                file.content.whole, rows, Mark(), file.name, is_unwanted
            )

    def turn_to(self, known: Known, vanished: Sequence[Known]) -> None:
        """Leave the current file for another."""
        if (left := self.current).rows or (left.mark.offset and left.mark not in self._others):
            self._others[left.mark] = left
        self._others.pop(known.mark, None)
        self.current, self.first_digits, self.last_digits = known, b"", b""
        self.forget(vanished)

    def note_digits(self, digits: bytes) -> None:
        self.first_digits = (self.first_digits + digits)[:_DIGITS_KEPT]
        self.last_digits = (self.last_digits + digits)[-_DIGITS_KEPT:]

    def drop(self, known: Known) -> None:
        """Forget an entry whose rows are now counted in another."""
        self._others.pop(known.mark, None)

    def forget(self, vanished: Sequence[Known]) -> None:
        gone = self._gone + [each for each in vanished if self._others.pop(each.mark, None)]
        self.rows_forgotten += sum(each.rows for each in gone[:-_REMEMBERED_GONE])
        self._gone = gone[-_REMEMBERED_GONE:]

    def from_the_start(self, files: Sequence[Listed]) -> tuple["LogPlace", int, int]:
        """A place before the first row, and how many rows read so far `files` hold and lack."""
        every, place = self.every, LogPlace()
        place._others = {known.mark: known for known in every if known.is_unwanted}
        held = sum(known.rows for known in every if any(file.has(known.mark) for file in files))
        return place, held, sum(known.rows for known in every) + self.rows_forgotten - held

    def rows_deleted(self, files: Sequence[Listed]) -> int:
        """How many of the rows read were in files that are gone, and not merely edited."""
        return self.rows_forgotten + sum(
            known.rows
            for known in self.every
            if not any(file.has(known.mark) or known.resembles(file) for file in files)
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

    @property
    def every(self) -> list[Known]:
        return [self.current, *self._others.values(), *self._gone]

    def has_read_one_like(self, file: Listed, fewest_rows: int) -> bool:
        every = self.current, *self._others.values()
        return any(known.rows >= fewest_rows and known.resembles(file) for known in every)

    def survey(self, files: Sequence[Listed]) -> Survey:
        own = self._find_current(files)
        if own and own.name != self.current.name:
            self.current = self.current._replace(name=own.name)
        finished = {
            file.path: file for file in files if file is not own and self._is_finished(file)
        }
        found = {file.content.whole for file in finished.values()}
        missing = [known for known in self._others.values() if known.mark not in found]
        numbers = [
            f.number for f in finished.values() if f.number and self._others[f.content.whole].rows
        ]
        if own and own.number and numbers:
            self._counts_up = max(numbers) < own.number
        if self._counts_up:
            files = sorted(files, key=lambda file: (file.number == 0, file.number or 0))
        rest = [f for f in files if f is not own and f.path not in finished and f.length]
        unread, changed = list[tuple[Listed, Known]](), list[Listed]()
        for file in rest:
            if grown := next((k for k in missing if k.rows and file.has(k.mark)), None):
                missing.remove(grown)
                unread += [(file, grown)] * (file.length > grown.mark.offset)
            elif own and own.has(file.content.whole):  # a copy, or the beginning of one
                if file.length <= self.current.mark.offset and file.number != 0:
                    self.pass_over([file], is_unwanted=True)
            elif not any(
                each.length > file.length and each.has(file.content.whole) for each in rest
            ):
                unread.append((file, Known(name=file.name)))
        read = [known for known in missing if known.rows]
        for file, known in unread if read else ():
            is_older = bool(own and file.number and files.index(file) < files.index(own))
            is_like = any(each.resembles(file) or each.name == file.name != "" for each in read)
            changed += [file] * (not known.rows and file.number != 0 and (is_older or is_like))
        return Survey(own, unread, missing, changed)

    def _is_finished(self, file: Listed) -> bool:
        whole = file.content.whole
        if file.number == 0:
            return False
        if back := next((known for known in self._gone if known.mark == whole), None):
            self._gone.remove(back)
            self._others[whole] = back
        if (known := self._others.get(whole)) and known.name != file.name:
            self._others[whole] = known._replace(name=file.name)
        return known is not None

    def _find_current(self, files: Sequence[Listed]) -> Listed | None:
        """Find the file being read. Of copies it takes the longest, as others may be partial."""
        fitting = [file for file in files if self.current.rows and file.has(self.current.mark)]
        if renamed := [file for file in fitting if file.inode == self.inode and file.number != 0]:
            return renamed[0]
        best = None
        for file in [f for f in fitting if f.content.whole not in self._others] or fitting:
            best = file if not best or file.has(best.content.whole) else best
        return best


def has_whole_log(path: str, had: Sequence[FileRead]) -> bool:
    """Whether the log at `path` still holds all that the site `had` read of it."""
    return bool(had) and unwanted_among(LogFolder(path).settled_files(), had) is not None


def unwanted_among(files: Sequence[Listed], had: Sequence[FileRead]) -> list[Listed] | None:
    """The files that the site `had` left out, or None if one that it had read is gone."""
    rest, unwanted = sorted(files, key=lambda file: file.length), []
    for each in sorted(had, key=lambda each: (each.is_unwanted, -each.length)):
        alike = (
            file
            for file in rest
            if zlib.crc32(file.content.top[: each.head_bytes]) & _SHORT_CHECKSUM == each.checksum
            and (file.length == each.length or (file.length > each.length and not each.is_unwanted))
        )
        if file := next(alike, None):
            rest.remove(file)
            unwanted += [file] * each.is_unwanted
        elif not each.is_unwanted:
            return None
    return unwanted


def _known(plain: Sequence[Any]) -> Known:
    mark, rows, start, *rest = plain
    return Known(Mark(*mark), rows, Mark(*start), *rest)
