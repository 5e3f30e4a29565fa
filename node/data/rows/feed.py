"""The lines of a live feed as rows. A bad line is skipped with its reason, and never raises."""

import math
import re
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import msgpack
import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import Caveat
from dremnet.node.common.output import printable
from dremnet.node.data.rows.clock import read_moments
from dremnet.node.data.rows.feed_format import LINES_AHEAD, FeedFormat
from dremnet.node.data.rows.feed_table import BadLineError, Reading
from dremnet.node.data.rows.repeats import key_of
from dremnet.node.data.rows.screen import Screen
from dremnet.node.data.rows.selection import Row, Selection
from dremnet.node.data.rows.stage import Description, Stage
from dremnet.node.data.tables.lines import OPEN_QUOTE, Line, is_remark
from dremnet.node.data.tables.text import encoding_of
from dremnet.node.data.tables.values import PADDING
from dremnet.node.protocol.data_settings import Request

MAX_LINE_BYTES = 1 << 16
_LONGEST_REASON = 300
_LINES_AT_TOP = 1000
_PLAIN_LINE = re.compile(rb"[\t -~]*")


class Parsed(NamedTuple):
    rows: Floats  # as `Stage.evaluate` gives them
    bad: list[str]  # why each bad line was skipped
    moments: Floats  # when each row was measured, by a clock that was found, or else NaN


def _is_wide(codec: str) -> bool:
    return codec.startswith("utf") and codec.endswith(("le", "be"))


class FeedParser:
    """Parses a feed's lines by the scenario's [source], going on from a `saved` state if given."""

    def __init__(self, request: Request, saved: bytes | None = None) -> None:
        self._request = request
        self._options, self.stage = self._request.format, Stage(self._request)
        self._line = 0  # counted from the start of the feed
        self._codec = encoding_of(b"", self._options.encoding)
        self._to_skip = self._options.skip or 0
        self._open_quote = ""  # the lines since a quote opened
        self._format = FeedFormat(self._request)
        self._latest: Selection | None = None
        self._screened: Selection | None = None  # the selection of the last rows
        self.is_restored = False
        if saved:
            with suppress(ValueError, TypeError):  # A state that cannot be used is learnt anew.
                self._restore(saved)

    def parse(self, lines: list[bytes], screen: Screen | None = None) -> Parsed:
        """Turn whole lines, with or without their ends, into rows and reasons for skipping."""
        blocks = [np.empty((0, self._request.width))]
        moments: list[float] = []
        rows, bad = self._read(lines)
        for (selection, is_lost), run in groupby(rows, lambda pair: (pair[0], pair[1] is None)):
            if selection:
                if screen and selection is not self._screened:
                    screen.begin_table()
                self._screened = selection
                self._carry_lags_to(selection)
                read = [row for _, row in run if row]
                block = self.stage.select(selection.block(read, follows=not is_lost), selection)
                block = screen.apply(block, selection) if screen else block
                blocks.append(self.stage.evaluate(block, selection))
                by_line = self._moments_by_line(read, selection)
                moments += (by_line.get(line, math.nan) for line in block.lines.tolist())
        if self._selection:
            self._carry_lags_to(self._selection)
        return Parsed(np.vstack(blocks), bad, np.array(moments))

    def description(self) -> Description:
        """Describe the rows taken. The screen has already kept unlike quantities out."""
        found, columns = self.stage.description()
        for place, name in enumerate(self._format.names_taken[: len(columns)]):
            columns[place] = columns[place]._replace(title=columns[place].title and name)
        return Description([each for each in found if each.kind != "mixed"], columns)

    def begin_file(self, sample: list[bytes]) -> None:
        """Go on in another file. The `sample` has lines of it that are read only for the format."""
        self._format.is_first_line, earlier = True, self.take_caveats()
        self._read(sample)
        self._format.caveats = earlier + [each for each in self.take_caveats() if not each.cases]

    def take_caveats(self) -> list[Caveat]:
        """The caveats about headers since the last call. Each adds its `cases` to its kind."""
        found, self._format.caveats = self._format.caveats, []
        return found

    def saved(self) -> bytes:
        """All that is needed to go on in the middle of this feed."""
        lags = self._selection.evaluator if self._selection else None
        earlier = lags.earlier.astype("<f8").tobytes() if lags else b""
        state = [self._purpose(), [self._codec], self._to_skip, self._format.saved(), earlier]
        state += [self._line, lags.steps if lags else [], lags and lags.has_changed_step]
        return msgpack.packb(state, unicode_errors="replace")

    @property
    def _selection(self) -> Selection | None:
        return self._format.table.selection if self._format.table else None

    def _read(
        self, lines: list[bytes]
    ) -> tuple[list[tuple[Selection | None, Row | None]], list[str]]:
        bad = []
        texts = [text for line in lines for text in self._decode(line)]
        rows: list[tuple[Selection | None, Row | None]] = []  # None where a row is lost
        if not self._line:
            self._to_skip += self._format.skip_preamble(texts[self._to_skip :][:_LINES_AT_TOP])
        for position, text in enumerate(texts):
            self._line += 1
            try:
                readings = self._rows(text, texts[position + 1 : position + 1 + LINES_AHEAD])
                for each, values, cells, late_reason in readings:
                    rows.append((each, Row(self._line, values, cells, key_of(cells, each))))
                    bad += [printable(late_reason)] if late_reason else []
                is_lost = bool(text.strip(PADDING)) and not text.strip(PADDING + ",;|")
            except BadLineError as error:
                bad.append(printable(str(error), _LONGEST_REASON))
                is_lost = True
            rows += [(self._selection, None)] * is_lost
        return rows, bad

    def _moments_by_line(self, rows: list[Row], selection: Selection) -> dict[int, float]:
        """When the rows were measured, so that standard errors can match those of all sites."""
        if not (self._request.finds_clock and selection.watched and selection.watched.times):
            return {}
        clock = selection.watched.times
        rows = [row for row in rows if len(row.cells) > max(clock)]
        found = read_moments([[row.cells[i] for row in rows] for i in clock], selection.dates)
        return dict(zip([row.line for row in rows], found.tolist(), strict=True))

    def _carry_lags_to(self, selection: Selection) -> None:
        """Hand the earlier rows to a new `selection`, so that lags by a clock continue."""
        before, self._latest = self._latest, selection
        if before and before is not selection and before.columns == selection.columns:
            selection.evaluator = before.evaluator
            selection.evaluator.forget()

    def _restore(self, saved: bytes) -> None:
        purpose, codec, to_skip, learnt, earlier, line, steps, has_changed = msgpack.unpackb(saved)
        if purpose == self._purpose():
            self._codec, self._to_skip, self._line = codec[0], to_skip, line
            self._format.restore(learnt)
            if selection := self._selection:
                shape = selection.evaluator.earlier.shape
                selection.evaluator.earlier = np.frombuffer(earlier, "<f8").reshape(shape)
                selection.evaluator.steps = steps
                selection.evaluator.has_changed_step = has_changed
                self._latest = self._screened = selection
            self.is_restored = True

    def _purpose(self) -> str:
        """The options that a saved state depends on. Unset ones are left out, as in old states."""
        request = self._request
        further = filter(None, [request.time, request.where, request.ranges])
        return repr((request.chosen, request.format, request.group, *further))

    def _decode(self, line: bytes) -> list[str]:
        if len(line) > MAX_LINE_BYTES:
            return ["?" * (MAX_LINE_BYTES + 1)]
        if self._codec == "utf_8" and not self._options.encoding and _PLAIN_LINE.fullmatch(line):
            return [line.decode()]
        # Noise can look like UTF-16, so a feed is taken for that only while nothing else fits.
        if not self._selection and b"\0" in line.strip(b"\0") and not _is_wide(self._codec):
            found = encoding_of(line.ljust(math.ceil(len(line) / 4) * 4, b"\0"), None)
            order = "_be" if line[:1] in b"\xfe\0" else "_le"  # as a byte-order mark shows it
            self._codec = found + order * (found in ("utf_16", "utf_32"))
        if _is_wide(codec := self._codec) and (self._selection or b"\0" in line):
            # Lines were split at single bytes, which may have cut a wide character.
            line, size = line.strip(b"\0\r\n"), 4 if "32" in codec else 2
            length = math.ceil(len(line) / size) * size
            line = line.ljust(length, b"\0") if codec[-2] == "l" else line.rjust(length, b"\0")
        else:
            self._codec = codec = encoding_of(line.replace(b"\0", b""), self._options.encoding)
        text = line.decode(codec, "replace")
        return text.replace("\ufeff", "").strip("\r\n").replace("\r", "\n").split("\n")

    def _rows(self, text: str, following: list[str]) -> list[Reading]:
        if self._to_skip:
            self._to_skip -= 1
            return []
        if len(text) > MAX_LINE_BYTES:
            raise BadLineError(f"the line is longer than {MAX_LINE_BYTES:,} bytes.")
        if not text.strip(PADDING + ",;|"):
            return []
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
