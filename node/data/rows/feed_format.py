"""Finds the tables in a live feed, as its lines come.

The top of each table is given to `find_start`, as for a file. But a row must not wait for later
lines, so `find_start` runs again with each line, until two rows have been read in the same way.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

from dremnet.node.common.errors import Caveat
from dremnet.node.common.output import printable
from dremnet.node.data.rows.feed_table import (
    RECORDS,
    SETTLED,
    TROUBLE,
    BadLineError,
    FeedTable,
    Shape,
    as_record,
    is_broken_record,
)
from dremnet.node.data.rows.header import Start, find_layout, find_start, has_names
from dremnet.node.data.rows.selection import Row
from dremnet.node.data.rows.terms import names_in
from dremnet.node.data.tables.columns import ColumnError, as_number, count_named, quantity_name
from dremnet.node.data.tables.lines import (
    Line,
    is_remark,
    named_delimiter,
    sep_line,
    sniff_delimiter,
    split,
)
from dremnet.node.data.tables.records import Record
from dremnet.node.data.tables.values import PADDING, DateReader, NumberReader, is_datum
from dremnet.node.protocol.data_settings import Request

LINES_AHEAD = 20  # This many further lines are looked at to find the top of a table.
_MOST_TITLES = 5  # further lines of words above the rows are bad lines
_MOST_KEPT = 12  # lines of a table's top
_FEWEST_TO_FIND = 5  # It takes this many lines to tell a preamble from rows.
_NO_SHAPE = Shape("", (), 0)


class FeedFormat:
    def __init__(self, request: Request) -> None:
        self._request, self._by_name = request, bool(names_in(request.chosen))
        self._given = named_delimiter(request.format.delimiter)
        self._numbers = NumberReader(request.format)
        DateReader(request.format)  # A wrong option is refused now, and not line by line.
        self.table: FeedTable | None = None
        self.caveats: list[Caveat] = []
        self.is_first_line = False  # whether the next line is a file's first
        self._top: list[Line] = []  # the table's lines so far, until it is settled
        self._unit_lines: list[str] = []  # the units below the header, which may be written again
        self._is_refused = False  # the last header lacks the columns
        self._first_names: list[str] = []  # of the chosen columns, once a second table has begun
        # The header and the first rows that have shown the clock which lags follow
        self._clock: tuple[Sequence[str], Sequence[Sequence[str]]] = (), ()
        self._lacking = "no header has named the columns yet."

    @property
    def names_taken(self) -> list[str]:
        """The names that the chosen columns had at first, if later headers must keep them."""
        is_fixed = any(self._first_names) and "mixed" not in self._request.accept
        return self._first_names if is_fixed else []

    def saved(self) -> list[Any]:
        shape = self.table.shape() if self.table else _NO_SHAPE
        lines = self._top, self._unit_lines, self._first_names, self._clock
        return [*shape, self._is_refused, self.is_first_line, *lines]

    def restore(self, saved: Sequence[Any]) -> None:
        shape, more = Shape(*saved[: len(_NO_SHAPE)]), saved[len(_NO_SHAPE) :]
        self._is_refused, self.is_first_line, top, self._unit_lines, *lasting = more
        self._top, (self._first_names, self._clock) = [Line(*line) for line in top], lasting
        self.table = self._new_table(shape) if shape.width else None

    def skip_preamble(self, texts: Sequence[str]) -> int:
        """How many of a feed's first lines stand above its rows, however like rows they look.

        If columns are chosen by number, a preamble shows only among lines that arrived together.
        """
        head = _as_lines(texts, 0)
        if self._by_name or self.table or len(head) < _FEWEST_TO_FIND or sep_line(head[0].text):
            return 0
        layout, start = find_layout(head, self._given, self._numbers), self._find_start(head)
        if not layout or start.caveats or start.rows_at >= len(head) - 1:
            return 0
        # A single line that is unlike the rows is as likely to be a damaged one.
        if layout.rows_above(start.rows_at) or (not start.header and start.rows_at < 2):
            return 0
        with suppress(ColumnError):
            width = len(start.header) or layout.width
            shape = Shape(start.delimiter, start.header, width, comment=start.comment)
            self.table = self._new_table(shape, _sample(head, start))
            return head[start.rows_at].number
        return 0

    def read(self, line: Line, following: Sequence[str]) -> list[Row]:
        """Return the rows that `line` yields. `following` are later lines that have come."""
        if declared := sep_line(line.text):
            self._given = self._given or declared
            return []
        table = self.table
        try:
            return self._unless_renamed(self._read(line, following))
        except BadLineError:
            if table and (header := table.reordered_header(line.text)):
                self._begin_table(table, line._replace(text=header), following)
            raise

    def _read(self, line: Line, following: Sequence[str]) -> list[Row]:
        table, text = self.table, line.text
        is_first_line, self.is_first_line = self.is_first_line, False
        if not table or (self._top and not (table.rows or is_first_line)):
            return self._read_top(line, following)
        is_units = text in self._unit_lines and not is_first_line
        # A line that `where` passes over cannot fail to be read, even if it is a header.
        may_pass = table.selection.where and self._is_words(text)
        is_suspect = self._top or is_remark(text) or may_pass
        if is_suspect and not is_units and table.ends_at(text, self._given, is_first_line):
            return self._begin_table(table, line, following)
        if is_remark(text):
            return []
        if self._top:
            return self._read_top(line, following)
        try:
            return [table.read(line)]
        except BadLineError:
            if is_units:
                return []
            if table.ends_at(text, self._given, is_first_line):
                return self._begin_table(table, line, following)
            raise

    def _unless_renamed(self, rows: list[Row]) -> list[Row]:
        """Blank out the rows if the columns were renamed, as they may be other quantities."""
        old, new = self.names_taken, self.table.chosen_names if self.table else []
        if not (rows and old and new) or old == new:
            return rows
        if list(map(quantity_name, old)) == list(map(quantity_name, new)):
            return rows
        self._count(
            "renamed",
            len(rows),
            f"The chosen columns were {old}, and are now {new}, so these rows are set aside. If "
            "the quantities and their units are the same, give --accept mixed.",
        )
        return [each._replace(values=[math.nan] * len(each.values)) for each in rows]

    def _new_table(self, shape: Shape, sample: Sequence[Sequence[str]] = ()) -> FeedTable:
        """Begin a table. Under an unchanged header, lags keep the clock that was found."""
        header, known = self._clock
        if known and [*header] == [*shape.header]:
            return FeedTable(self._request, shape, known)
        table = FeedTable(self._request, shape, sample)
        if table.selection.time != table.selection.asked:
            # The header may name a clock.
            return FeedTable(self._request, shape) if sample else table
        self._clock = (shape.header, sample) if sample else self._clock
        return table

    def _begin_table(self, former: FeedTable, line: Line, following: Sequence[str]) -> list[Row]:
        # If the first table had no names, later headers may be a device's messages, so [""] is
        # stored, which turns off the check for renamed columns.
        if former.rows:
            self._first_names = self._first_names or former.chosen_names or [""]
        self.table, self._top, self._unit_lines, self._is_refused = None, [], [], True
        rows = self._read_top(line, following)
        if not self.table and (self._by_name or not is_remark(line.text)):
            raise self._bad_line(line.text, "the line is a header without the columns.")
        return rows

    def _read_top(self, line: Line, following: Sequence[str]) -> list[Row]:
        table, text, top = self.table, line.text, self._top
        top.append(line)
        if len(top) > _MOST_KEPT:
            del top[1 if table and table.header else 0]
        if record := self._as_record(text):
            shape = Shape(RECORDS, list(record), len(record))
            rows = [self._read_row(line, shape, [[*record.values()]])]
        elif is_remark(text) or self._is_words(text):
            rows = self._read_words(line)
        else:
            ahead = takewhile(lambda text: not self._is_words(text), following)
            try:
                rows = self._read_numbers([*top, *_as_lines(list(ahead), line.number + 1)])
            except BadLineError:
                if _has_loose_quote(text):
                    del top[-1:]
                raise
        if self.table and self.table.rows >= SETTLED:
            below_header = (text for _, text in self._top[1:] if self.table.header)
            self._unit_lines, self._top = list(filter(self._is_words, below_header)), []
        return rows

    def _as_record(self, text: str) -> Record | None:
        """The line as a record, unless it is a comment or a row with a note such as `gain: 3`."""
        if is_remark(text) or not (self._by_name or text.lstrip()[:1] == "{"):
            return None
        record, table = as_record(text, {}), self.table
        if record and table and table.header and table.delimiter != RECORDS:
            return record if not table.rows and has_names(self._request.chosen, [*record]) else None
        return record

    def _read_words(self, line: Line) -> list[Row]:
        """Read a line without numbers: a header, a title, units, a message or a row of gaps."""
        table, text, is_comment = self.table, line.text, is_remark(line.text)
        if table and table.header and self._top[1:] and text == self._top[0].text:
            del self._top[-1]  # a logger that restarts may write its header again and again
            return []
        if table and not is_comment:
            try:
                return [table.read(line)]
            except BadLineError:
                if table.rows:
                    raise
        is_trouble = (TROUBLE.search(text) or _has_loose_quote(text)) and not is_comment
        start = self._find_start(self._top)
        if (self._by_name or not is_trouble) and self._take_header(start):
            return []
        if is_trouble:
            del self._top[-1:]
        may_be_row = not self.table and any(map(str.isdecimal, text))
        if is_trouble or (not is_comment and (may_be_row or len(self._top) > _MOST_TITLES)):
            raise self._bad_line(text, f"the line is no row: {text[:60]!r}.")
        return []

    def _read_numbers(self, head: list[Line]) -> list[Row]:
        """Read the last line of `_top`. `head` is `_top` and the lines that have come after it."""
        table, start, here = self.table, self._find_start(head), len(self._top) - 1
        text = head[here].text
        if start.header_at == here and self._take_header(start):
            return []
        if len(head) == 1 and self._may_be_header(text):
            return []
        if here < start.rows_at:
            raise self._bad_line(text, f"the line is unlike the rows below it: {text[:60]!r}.")
        was_held = here == 1 and not start.rows_at and self._may_be_header(head[0].text)
        shape, had_row = self._shape(start, head), table and table.rows
        sample, lines = _sample(head, start), head[:2] if was_held else [head[here]]
        rows = [self._read_row(line, shape, sample) for line in lines]
        if had_row and (table is not self.table or start.rows_at == here):
            number = head[here].number
            self._count("layout", 0, f"The row before line {number} is unlike it, and may be none.")
        for caveat in start.caveats if not had_row else ():
            self._count(*caveat)
        return rows

    def _take_header(self, start: Start) -> bool:
        """Begin a table under this header. Returns True if the header is the latest line."""
        if not start.header or is_broken_record(self._top[start.header_at].text):
            return False
        try:
            self.table = self._new_table(self._shape(start, self._top))
        except ColumnError as error:
            if len(start.header) > 1:
                self._lacking, self._is_refused = str(error), True
            if not self._by_name:  # too narrow, so it was a title
                del self._top[: start.header_at + 1]
            return False
        del self._top[: start.header_at]
        return len(self._top) == 1

    def _read_row(self, line: Line, shape: Shape, sample: Sequence[Sequence[str]]) -> Row:
        """Read by the present table if it has this shape, or else by a new one, if that works."""
        table, text = self.table, line.text
        if table and table.rows and shape.delimiter == table.delimiter:
            is_same = ([*shape.header], shape.width) == (table.header, table.width)
            try:
                if is_same or shape.delimiter == RECORDS:
                    return table.read(line)
            except BadLineError:
                # The header shows that the first row was whole.
                if table.header and shape.delimiter != RECORDS:
                    raise
        try:
            fresh = self._new_table(shape, sample)
        except ColumnError as error:
            self._lacking = str(error) if shape.header else self._lacking
            reason = f"the line is unlike the rows: {text[:60]!r}." if table else str(error)
            raise self._bad_line(text, reason) from None
        row, self.table = fresh.read(line), fresh
        return row

    def _shape(self, start: Start, head: list[Line]) -> Shape:
        widths = [len(split(text, start.delimiter)) for _, text in head[start.rows_at :]]
        needed = max(as_number(column) or 0 for column in self._request.chosen)
        widths = [width for width in widths if width >= needed] or widths
        if start.header:
            # If two rows are equally short, the writer omits the last columns, and no line was cut.
            usual = _likeliest_width(widths)
            are_short = widths.count(usual) > 1 and usual < len(start.header) - 1
            width, fewest = len(start.header), usual if are_short else 0
            return Shape(start.delimiter, start.header, width, fewest, comment=start.comment)
        # A header that a damaged first row does not fit is not given up for that row alone.
        if (table := self.table) and table.header:
            widths.append(table.width)
            if _likeliest_width(widths) == table.width:
                return Shape(table.delimiter, table.header, table.width)
        return Shape(start.delimiter, (), _likeliest_width(widths), comment=start.comment)

    def _find_start(self, head: list[Line]) -> Start:
        return find_start(head, self._request.chosen, self._given, self._numbers)

    def _bad_line(self, text: str, reason: str) -> BadLineError:
        if self.table or not self._by_name:
            return BadLineError(reason)
        if rows := self._rows_left_out(text):
            why = f"No rows are taken until a header names the columns: {self._lacking}"
            self._count("header", rows, why)
        return BadLineError(f"{self._lacking} The line is {text[:40]!r}.")

    def _rows_left_out(self, text: str) -> int:
        """How many rows to count as lost at this line, because no header names the columns."""
        if self._is_refused:
            return int(sum(map(is_datum, self._cells(text))) > 1)
        # A single row may be the tail of a line whose start was missed, so counting needs two. A
        # preamble's lines begin with words, and do not count.
        last = [self._cells(each.text) for each in reversed(self._top[-3:])]
        rows = list(takewhile(lambda cells: cells[1:] and is_datum(cells[0]), last))
        return 2 if len(rows) == 2 else int(len(rows) > 2)

    def _count(self, kind: str, cases: int, text: str) -> None:
        self.caveats.append(Caveat(kind, cases, printable(text)))

    def _cells(self, text: str) -> list[str]:
        return split(text, self._given or sniff_delimiter(text, self._numbers.mark))

    def _is_words(self, text: str) -> bool:
        cells = self._cells(text)
        return not any(map(is_datum, cells)) and any(map(self._numbers.is_text, cells))

    def _may_be_header(self, text: str) -> bool:
        """Only the next line tells whether `time,1,2` names the columns "1" and "2"."""
        cells, chosen = self._cells(text), self._request.chosen
        has_words = any(map(self._numbers.is_text, cells))
        return has_words and count_named(chosen, cells) == len(chosen) and not self.table


def _as_lines(texts: Sequence[str], first: int) -> list[Line]:
    return [Line(number, text) for number, text in enumerate(texts, first) if text.strip(PADDING)]


def _has_loose_quote(text: str) -> bool:
    """Whether a quote is unpaired, as at the end of a quoted cell of several lines."""
    return text.count('"') % 2 == 1


def _sample(head: list[Line], start: Start) -> list[list[str]]:
    """The cells of the table's first rows."""
    return [split(text, start.delimiter) for _, text in head[start.rows_at :][:LINES_AHEAD]]


def _likeliest_width(widths: list[int]) -> int:
    """The commonest width. In a tie, the widest wins, unless it may be of two merged lines."""

    def rank(width: int) -> tuple[int, bool, int]:
        is_merged = any(width in (2 * each - 1, 2 * each) for each in widths if each > 1)
        return widths.count(width), not is_merged, width

    return max(widths, key=rank, default=0)
