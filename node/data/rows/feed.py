"""The lines of a live feed as rows. A bad line is skipped with its reason, and never raises."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import Caveat
from dremnet.node.common.output import printable
from dremnet.node.data.rows.clock import read_moments
from dremnet.node.data.rows.feed_format import LINES_AHEAD, FeedFormat
from dremnet.node.data.rows.feed_table import LARGEST, TOO_LARGE, BadLineError
from dremnet.node.data.rows.screen import Screen
from dremnet.node.data.rows.selection import Row, Selection
from dremnet.node.data.rows.stage import Description, Stage
from dremnet.node.data.rows.terms import shows_step
from dremnet.node.data.tables.lines import OPEN_QUOTE, Line, is_remark
from dremnet.node.data.tables.text import encoding_of
from dremnet.node.data.tables.values import PADDING
from dremnet.node.protocol.data_settings import Request

MAX_LINE_BYTES = 1 << 16
_LONGEST_REASON = 300
_LINES_AT_TOP = 1000
_OTHER_FLAGS = "it was still waiting for the step of its lags when the sensor got other flags."
_PLAIN_LINE = re.compile(rb"[\t -~]*")


class Parsed(NamedTuple):
    rows: Floats  # as `Stage.evaluate` gives them
    bad: list[str]  # why each bad line was skipped
    moments: Floats  # when each row was measured, by a clock that was found, or else NaN


class FeedParser:
    """Parses a feed's lines by the scenario's [source], going on from a `saved` state if given."""

    def __init__(self, request: Request, saved: bytes = b"", screen: Screen | None = None) -> None:
        self._request, self._screen, self.stage = request, screen, Stage(request)
        self._line = 0  # counted from the start of the feed
        self._codec = encoding_of(b"", request.format.encoding)
        self._to_skip = request.format.skip or 0
        self._open_quote = ""  # the lines since a quote opened
        self._format = FeedFormat(request)
        self._selection: Selection | None = None  # of the latest table that had the columns
        self.waiting: list[Row] = []  # rows of that table which have yet to pass the stage
        self._finished: list[Floats] = []  # blocks of rows, with their times as the last column
        self._bad: list[str] = []  # the reasons that `parse` has yet to return
        # If a change of flags has dropped the waiting rows, this many of a log's lines are reread.
        self._lines_owed = 0
        self._given_back: list[bytes] = []
        # A saved state depends on these options. Unset ones are left out, as in old states.
        further = filter(None, [request.time, request.where, request.ranges])
        self._purpose = repr((request.chosen, request.format, request.group, *further))
        self.is_restored = False
        with suppress(ValueError, TypeError):  # A state that cannot be used is learnt anew.
            self._restore(*msgpack.unpackb(saved))

    def parse(self, lines: list[bytes], is_last: bool = False) -> Parsed:
        """Turn whole lines, with or without their ends, into rows and reasons for skipping."""
        bad, self._bad = self._bad, []
        lines, self._given_back = self._given_back + lines, []
        for rows, reason in self._read(lines):
            selection = self._follow_table()
            self.waiting += rows or ()
            if reason:
                bad.append(printable(reason, _LONGEST_REASON))
            if rows is None and selection and selection.time is None:
                self._finish_rows()
                selection.evaluator.forget()  # No lag reaches across a lost row.
        if is_last or not self._awaits_step():
            self._finish_rows()
        finished = np.vstack([np.empty((0, self._request.width + 1)), *self._finished])
        self._finished = []
        # Rows are saved before use, so one that overflows would crash every restart too.
        is_huge = (np.abs(finished[:, :-1]) > LARGEST).any(axis=1)
        finished = finished[~is_huge]
        return Parsed(finished[:, :-1], bad + [TOO_LARGE] * int(is_huge.sum()), finished[:, -1])

    def try_line(self, line: bytes) -> tuple[bool, bool]:
        """Whether the line would be a row, and whether it would be bad. The parser is unchanged."""
        outcomes = list(FeedParser(self._request, self.saved())._read([line]))
        return any(rows for rows, _ in outcomes), any(reason for _, reason in outcomes)

    def begin_file(self, sample: list[bytes]) -> None:
        """Go on in another file. The `sample` has lines of it that are read only for the format."""
        self._finish_rows()
        owed, self._lines_owed = self._lines_owed, 0
        if 0 < owed <= len(sample):
            sample, self._given_back, self._bad = sample[:-owed], sample[-owed:], []
        self._format.is_first_line, earlier = True, self.take_caveats()
        for _ in self._read(sample):
            self._follow_table()
        self._format.caveats = earlier + [each for each in self.take_caveats() if not each.cases]

    def description(self) -> Description:
        """Describe the rows taken. The screen has already kept unlike quantities out."""
        found, columns = self.stage.description()
        for place, name in enumerate(self._format.names_taken[: len(columns)]):
            columns[place] = columns[place]._replace(title=columns[place].title and name)
        return Description([each for each in found if each.kind != "mixed"], columns)

    def take_caveats(self) -> list[Caveat]:
        """The caveats about headers since the last call. Each adds its `cases` to its kind."""
        found, self._format.caveats = self._format.caveats, []
        return found

    def saved(self) -> bytes:
        """All that is needed to go on in the middle of this feed."""
        state = [self._purpose, [self._codec], self._to_skip, self._format.saved()]
        if self._format.table:
            lags = self._format.table.selection.evaluator
            earlier = lags.earlier.astype("<f8").tobytes()
            state += [earlier, self._line, lags.steps, lags.has_changed_step, *self.waiting]
        else:
            state += [b"", self._line, [], None]
        return msgpack.packb(state, unicode_errors="replace")

    def _restore(self, purpose: str, *state: Any) -> None:
        codec, to_skip, learnt, earlier, line, steps, has_changed_step, *waiting = state
        if purpose != self._purpose:
            self._bad = [_OTHER_FLAGS] * len(waiting)
            self._lines_owed = line + 1 - Row(*waiting[0]).line if waiting else 0
            return
        self._codec, self._to_skip, self._line = codec[0], to_skip, line
        self._format.restore(learnt)
        if self._format.table:
            self._selection = self._format.table.selection
            lags = self._selection.evaluator
            lags.earlier = np.frombuffer(earlier, "<f8").reshape(lags.earlier.shape)
            lags.steps, lags.has_changed_step = steps, has_changed_step
            self.waiting = [Row(*row) for row in waiting]
        self.is_restored = True

    def _follow_table(self) -> Selection | None:
        """Change over to the format's present table, and return the latest that had the columns."""
        before, table = self._selection, self._format.table
        if not table or table.selection is not before:
            self._finish_rows()
        if table and table.selection is not before:
            self._selection = table.selection
            if self._screen:
                self._screen.begin_table()
            if before and before.columns == table.selection.columns:
                table.selection.evaluator = before.evaluator  # Lags by a clock continue.
                before.evaluator.forget()
        return self._selection

    def _awaits_step(self) -> bool:
        """Whether lags follow a clock, and too few rows have come to show its step."""
        selection = self._selection
        if not selection or selection.time is None or selection.evaluator.steps:
            return False
        if not selection.evaluator.reach or len(self.waiting) >= LINES_AHEAD:
            return False
        times = np.array([row.values[selection.time] for row in self.waiting])
        return not shows_step(times[~np.isnan(times)])

    def _finish_rows(self) -> None:
        """Take the waiting rows through the stage and the screen."""
        rows, selection, self.waiting = self.waiting, self._selection, []
        if not (rows and selection):
            return
        block = self.stage.select(selection.block(rows), selection)
        if self._screen:
            block = self._screen.apply(block, selection, self.stage.quantities.column(selection))
        by_line = _moments_by_line(rows, selection) if self._request.finds_clock else {}
        moments = [by_line.get(line, math.nan) for line in block.lines.tolist()]
        self._finished.append(np.column_stack([self.stage.evaluate(block, selection), moments]))

    def _read(self, lines: list[bytes]) -> Iterator[tuple[list[Row] | None, str]]:
        """For each line, yield its rows (None if a row is lost) and the reason if it is bad."""
        texts = [text for line in lines for text in self._decode(line)]
        if texts and not self._line:
            self._to_skip += self._format.skip_preamble(texts[self._to_skip :][:_LINES_AT_TOP])
        for after, text in enumerate(texts, 1):
            self._line += 1
            try:
                rows = self._rows(text, texts[after : after + LINES_AHEAD])
            except BadLineError as error:
                yield None, str(error)
            else:
                late = self._format.table.late_reasons if self._format.table else []
                yield rows, late.pop() if late else ""

    def _decode(self, line: bytes) -> list[str]:
        if len(line) > MAX_LINE_BYTES:
            return ["?" * (MAX_LINE_BYTES + 1)]
        named = self._request.format.encoding
        if self._codec == "utf_8" and not named and _PLAIN_LINE.fullmatch(line):
            return [line.decode()]
        # Noise can look like UTF-16, so wide encodings are tried only until a table is found.
        if not self._format.table and b"\0" in line.strip(b"\0") and not _is_wide(self._codec):
            found = encoding_of(line.ljust(math.ceil(len(line) / 4) * 4, b"\0"), None)
            order = "_be" if line[:1] in b"\xfe\0" else "_le"  # as a byte-order mark shows it
            self._codec = found + order * (found in ("utf_16", "utf_32"))
        if _is_wide(codec := self._codec) and (self._format.table or b"\0" in line):
            # Lines were split at single bytes, which may have cut a wide character.
            line, size = line.strip(b"\0\r\n"), 4 if "32" in codec else 2
            length = math.ceil(len(line) / size) * size
            pad = line.ljust if codec.endswith("le") else line.rjust
            line = pad(length, b"\0")
        else:
            self._codec = codec = encoding_of(line.replace(b"\0", b""), named)
        text = line.decode(codec, "replace")
        return text.replace("\ufeff", "").strip("\r\n").replace("\r", "\n").split("\n")

    def _rows(self, text: str, following: list[str]) -> list[Row] | None:
        if self._to_skip:
            self._to_skip -= 1
            return []
        if len(text) > MAX_LINE_BYTES:
            raise BadLineError(f"the line is longer than {MAX_LINE_BYTES:,} bytes.")
        if not text.strip(PADDING + ",;|"):  # Empty cells are a lost row, but a blank line is not.
            return None if text.strip(PADDING) else []
        opened, self._open_quote = self._open_quote, ""
        try:
            if OPEN_QUOTE.search(text) and text.count('"') % 2 and not is_remark(text):
                raise BadLineError("a quote opens and is not closed.")
            return self._format.read(Line(self._line, text), following)
        except BadLineError:
            # A quoted cell may hold line breaks, but a stray quote must not swallow good rows.
            joined = f"{opened}\n{text}" if opened else text
            if joined.count('"') % 2 and len(joined) < MAX_LINE_BYTES:
                self._open_quote = joined
            elif opened:
                with suppress(BadLineError):
                    return self._format.read(Line(self._line, joined), [])
            raise


def _is_wide(codec: str) -> bool:
    return codec.startswith("utf") and codec.endswith(("le", "be"))


def _moments_by_line(rows: list[Row], selection: Selection) -> dict[int, float]:
    """When the rows were measured, so that standard errors can match those of all sites."""
    if not (clock := selection.clock):
        return {}
    rows = [row for row in rows if len(row.cells) > max(clock)]
    found = read_moments([[row.cells[i] for row in rows] for i in clock], selection.dates)
    return dict(zip([row.line for row in rows], found.tolist(), strict=True))
