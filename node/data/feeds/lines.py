"""From a feed's bytes to rows. Only a line that is known to be whole can become one."""

import re
from typing import NamedTuple

from dremnet.node.data.feeds.device import Break
from dremnet.node.data.rows.feed import MAX_LINE_BYTES, FeedParser, Parsed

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
    def __init__(self, parser: FeedParser, unparsed: Unparsed) -> None:
        self.parser, self.unparsed = parser, unparsed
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
        parsed = self.parser.parse(lines)
        return parsed._replace(bad=bad + parsed.bad)

    def interrupt(self, gap: Break) -> Parsed:
        bad = [_NO_END] if self.unparsed.text.strip(b"\0\x1a \t") else []
        self.unparsed, self._before_restart = Unparsed(lacks_start=gap.lacks_start), b""
        if gap.sample is not None:
            self.begin_file(gap.sample)
        return self.parser.parse([])._replace(bad=bad)

    def begin_file(self, sample: bytes) -> None:
        self.parser.begin_file(_LINE_END.split(sample)[:-1])

    def note_restart(self) -> None:
        """Remember the half-read line, which a restarted pipe may or may not go on with."""
        self._before_restart = self.unparsed.text if self.unparsed.text.strip(b"\0") else b""

    def _resolve_first_line(self, line: bytes, lacks_start: bool) -> tuple[list[bytes], list[str]]:
        """What to parse in place of a first line that may be cut, and why anything is skipped."""
        is_row, _ = self.parser.try_line(line)
        if lacks_start:
            # A header or a JSON record shows whether it is whole. `5,2` may have been `1.5,2`.
            is_safe = line.lstrip().startswith(b"{") or not is_row
            return ([line], []) if is_safe else ([], [_NO_START])
        after_restart = line[len(self._before_restart) :]
        _, is_bad = self.parser.try_line(after_restart)
        if is_bad or not after_restart.strip():  # The same writer has gone on.
            return [line], []
        return ([], [_NO_START]) if is_row else ([after_restart], [_NO_END])
