"""Finds a round in a growing log by bisection, so that the log's length hardly matters."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from dremnet.coordinator.record.folder import REMEDY
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors

_ROUND = re.compile(rb'(?:\{"round": ?)?(\d+)')
_HEADER = -1


class Log:
    """A log whose lines are in the order of their rounds. An unfinished line is ignored."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name = file, name
        self._offsets = range(file.seek(0, 2) + 1)

    def lines_from(self, offset: int) -> Iterator[bytes]:
        self._file.seek(offset)
        for line in self._file:
            if not line.endswith(b"\n"):
                return
            yield line

    def offset_of(self, k: float) -> int:
        """Where the first line of round k, or of a later one, begins."""
        self._seek_line(bisect_left(self._offsets, k, key=self._round_at))
        return self._file.tell()

    def lines_of(self, k: float, most: int = 1) -> list[bytes]:
        lines = islice(self.lines_from(self.offset_of(k)), most)
        return [line for line in lines if self._round_of(line) == k]

    def round_before(self, k: float = math.inf) -> int:
        """The last round before k that has a line, or -1."""
        offset = bisect_left(self._offsets, k, key=self._round_at)
        return int(self._round_at(offset - 1)) if offset else _HEADER

    def last_whole_round(self, lines: int) -> int:
        """The last round that has all its `lines` in the log, or 0."""
        k = self.round_before()
        return max(k if len(self.lines_of(k, lines)) == lines else self.round_before(k), 0)

    def _seek_line(self, offset: int) -> None:
        """Go to the first line that starts at or after the offset."""
        self._file.seek(max(offset - 1, 0))
        if offset:
            self._file.readline()

    def _round_at(self, offset: int) -> float:
        self._seek_line(offset)
        start, line = self._file.tell(), self._file.readline()
        # What was added since the log was opened is left for next time.
        if start + len(line) not in self._offsets or not line.endswith(b"\n") or line.isspace():
            return math.inf
        return self._round_of(line) if start or _ROUND.match(line) else _HEADER

    def _round_of(self, line: bytes) -> int:
        if found := _ROUND.match(line):
            return int(found[1])
        raise InputError(f"{self._name} is damaged: a line does not start with its round. {REMEDY}")


def require_plain_file(path: Path) -> None:
    """Refuse a link, which could lead out of the run, and a pipe, which would block a reader."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        raise InputError(f"{path} is a link or not a plain file. Put the file itself in its place.")


@contextmanager
def open_log(path: Path) -> Iterator[Log]:
    """A log that does not exist yet is an empty one."""
    require_plain_file(path)
    with wrap_errors(f"Reading {path}"), path.open("rb") if path.exists() else BytesIO() as file:
        yield Log(file, str(path))
