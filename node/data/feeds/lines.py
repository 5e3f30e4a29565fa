"""From a feed's bytes to rows. Only a line that is known to be whole can become one."""

import re
from typing import NamedTuple

import numpy as np

from dremnet.node.data.feeds.device import Break
from dremnet.node.data.rows.feed import MAX_LINE_BYTES, FeedParser, Parsed
from dremnet.node.data.rows.feed_table import LARGEST, TOO_LARGE
from dremnet.node.data.rows.screen import Screen
from dremnet.node.protocol.data_settings import Request

_LINE_END = re.compile(rb"\r(?:\0{0,3}\n)?|\n")  # UTF-16 puts zero bytes between \r and \n.
_HOLE = bytes(8)  # A writer that goes on at its old place after a truncation leaves zeros.
_NO_END = "the line was cut off before its end."
_NO_START = "the line may have been joined midway."


class Unparsed(NamedTuple):
    """What has been read, but is not yet rows."""

    text: bytes = b""
    after_return: bool = False  # If a line feed comes next, it belongs to the last line.
    lacks_start: bool = False  # The text may be the rest of a line that began before it.


class LineReader:
    def __init__(
        self,
        request: Request,
        parser_state: bytes,
        unparsed: Unparsed,
        screen: Screen | None = None,
    ) -> None:
        self._screen = screen
        self._request, self.parser = request, FeedParser(request, parser_state)
        self.unparsed = unparsed
        self._before_restart = b""  # the half line that was left over from before a restart

    def add(self, chunk: bytes) -> None:
        text, after_return, lacks_start = self.unparsed
        chunk = chunk.removeprefix(b"\n") if after_return else chunk
        if not text and chunk.startswith(_HOLE):
            chunk = chunk.lstrip(b"\0")
        self.unparsed = Unparsed(text + chunk, False, lacks_start)

    def take(self) -> Parsed:
        """Parse and use up all the whole lines that have come."""
        text, after_return, lacks_start = self.unparsed
        *lines, rest = (line[: MAX_LINE_BYTES + 1] for line in _LINE_END.split(text))
        after_return = text.endswith(b"\r") if text else after_return
        self.unparsed = Unparsed(rest, after_return, lacks_start and not lines)
        bad: list[str] = []
        if lines and (lacks_start or self._before_restart):
            lines[:1], bad = self._resolve_first_line(lines[0], lacks_start)
            self._before_restart = b""
        rows, others, moments = self.parser.parse(lines, self._screen)
        # A row is saved before it is used, so a term that overflows would end every restart too.
        is_huge = (np.abs(rows) > LARGEST).any(axis=1)
        bad += others + [TOO_LARGE] * int(is_huge.sum())
        return Parsed(rows[~is_huge], bad, moments[~is_huge])

    def interrupt(self, gap: Break) -> Parsed:
        bad = [_NO_END] if self.unparsed.text.strip(b"\0\x1a \t") else []
        self.unparsed, self._before_restart = Unparsed(lacks_start=gap.lacks_start), b""
        if gap.sample is not None:
            self.begin_file(gap.sample)
        return self.nothing()._replace(bad=bad)

    def begin_file(self, sample: bytes) -> None:
        self.parser.begin_file(_LINE_END.split(sample)[:-1])

    def nothing(self) -> Parsed:
        return self.parser.parse([])

    def note_restart(self) -> None:
        """Remember the half-read line, which a restarted pipe may or may not go on with."""
        self._before_restart = self.unparsed.text.strip(b"\0") and self.unparsed.text

    def _resolve_first_line(self, line: bytes, lacks_start: bool) -> tuple[list[bytes], list[str]]:
        """What to parse in place of a first line that may be cut, and why anything is skipped."""
        if lacks_start:
            # A header or a JSON record shows whether it is whole. `5,2` may have been `1.5,2`.
            is_safe = line.lstrip().startswith(b"{") or not self._is_row(line)
            return ([line], []) if is_safe else ([], [_NO_START])
        after_restart = line[len(self._before_restart) :]
        if not self._is_row(line):
            return ([after_restart], [_NO_END]) if self._is_whole(after_restart) else ([line], [])
        return ([], [_NO_START]) if self._is_whole(after_restart) else ([line], [])

    def _is_row(self, line: bytes) -> bool:
        return len(self._try(line).rows) > 0

    def _is_whole(self, line: bytes) -> bool:
        return bool(line.strip()) and not self._try(line).bad

    def _try(self, line: bytes) -> Parsed:
        return FeedParser(self._request, self.parser.saved()).parse([line])
