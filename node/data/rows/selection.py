"""The chosen columns and terms, tied to one header, and the reading of their cells."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from itertools import compress
from numbers import Real
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.data.rows.clock import find_clock, may_count
from dremnet.node.data.rows.terms import Evaluator, Term, terms_under
from dremnet.node.data.tables.columns import Column, ColumnError, count_named, fold, locate
from dremnet.node.data.tables.records import as_cell
from dremnet.node.data.tables.values import (
    FAULT_WORD,
    CellError,
    DateReader,
    NumberReader,
    is_datum,
    is_number,
)
from dremnet.node.protocol.data_settings import Request

_QUANTITY_NAME = re.compile(
    r"_?(parameter|param|field|variable|pollutant|measurement|quantity|metric|species|analyte"
    r"|channel|units?)([ _]?(name|code|id))?"
)
_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
_LABEL = re.compile(r"[\W_]*[^\W\d_]\D*|\d\d?(?:st|nd|rd|th|%)(?: \D*)?|\D{4,} \d\d?%?\D*")
_MOST_WATCHED = 4
SAMPLE_ROWS = 100


class Row(NamedTuple):
    line: int
    values: Sequence[float]
    cells: Sequence[str] = ()  # A damaged row has none.
    key: int = 0  # the hash of its line


class Block(NamedTuple):
    """Rows of a table."""

    values: Floats  # [row, place in `Selection.columns`], with NaN for what is missing
    lines: Ints
    labels: Mapping[int, Sequence[str | None]]  # by index; None for a damaged row
    keys: Ints | None = None  # a hash of each whole row, by which copies are known

    def only(self, kept: Mask) -> "Block":
        if kept.all():
            return self
        labels = {index: list(compress(cells, kept)) for index, cells in self.labels.items()}
        keys = None if self.keys is None else self.keys[kept]
        return Block(self.values[kept], self.lines[kept], labels, keys)


class BadCellError(Exception):
    """A chosen cell cannot be read."""

    def __init__(self, message: str, index: int, is_text: bool) -> None:
        super().__init__(message)
        self.index = index
        self.is_text = is_text  # False for a number or a date in the wrong form


class Selection:
    """The chosen columns under one header. Making one raises ColumnError if any is missing.

    The `columns` are read as numbers, and the `labels` as text. An *index* counts the cells of a
    line, and a *place* counts the `columns`. The `sample` holds the cells of the first rows, which
    show the clock that lags follow if the request names none.
    """

    def __init__(
        self,
        request: Request,
        header: Sequence[str],
        width: int,
        sample: Sequence[Sequence[str]] = (),
    ) -> None:
        chosen, table_format, self.header = request.chosen, request.format, header
        terms = terms_under(header, chosen)
        self.columns = list(dict.fromkeys(column for term in terms for column in term.columns()))
        self._columns_of_terms = len(self.columns)  # Columns for `time` and ranges may follow.
        # A number that was given as such is never taken for a name.
        numbers = {str(column): column for column in chosen if isinstance(column, int)}
        self.indices = [locate(numbers.get(c, c), header, width) for c in self.columns]
        self.y_place = self.columns.index(next(terms[-1].columns()))
        self.time = None if request.time is None else self._place_of(request.time, width)
        self.ranges = [(self._place_of(name, width), a, b) for name, a, b in request.ranges]
        # The size of these columns matters, and not only their phase in a cycle.
        self.trends = {self.columns.index(c) for t in terms for c in t.columns(in_cycles=False)}
        self.asked = len(self.columns)  # The columns of a clock that was found follow these.
        self.dates, self._request = DateReader(table_format), request
        if request.finds_clock and any(map(Term.reach, terms)):
            clock = find_clock(header, sample, self.dates)
            self.columns += map(self.title, clock)
            self.indices += clock
            self.time = self.asked if clock else None
        self.by = None if table_format.by is None else locate(table_format.by, header, width)
        self.where: dict[int, list[str]] = {}
        for column, value in request.where:
            self.where.setdefault(locate(column, header, width), []).append(value)
        self.labels = {*self.where} if self.by is None else {*self.where, self.by}
        self.needed_cells = max([*self.indices, *self.labels]) + 1
        self.evaluator = Evaluator(terms, self.columns, self.time, "clock" not in request.accept)
        # "number", "date", "clock" or "duration": a column's first value settles it.
        self.kinds: list[str | None] = [None] * len(self.indices)
        self.first_date: float | None = None
        self.titles = list(map(self.title, self.indices))
        self.unmatched_markers: list[str] = []
        markers = [self._scope(marker, width) for marker in table_format.missing]

        def reader_for(index: int | None) -> NumberReader:
            own = tuple(value for scope, value in markers if scope in (None, index))
            return NumberReader(replace(table_format, missing=own))

        self.readers, self.label_reader = list(map(reader_for, self.indices)), reader_for(self.by)
        self.mark = self.label_reader.mark
        # `watch` sets the following. It looks at all columns, and refers to them by index.
        self.is_watching = False
        self.clock: list[int] = []  # a date, a time of day, or both
        self.clock_tells_rows_apart = False  # If so, a row that comes again is a copy.
        # Columns whose labels may name quantities. The value is True if the title says so too.
        self.separators: dict[int, bool] = {}
        self._first_datum: int | None = None  # the first column that holds numbers or dates

    def title(self, index: int) -> str:
        return (self.header[index] if index < len(self.header) else "") or str(index + 1)

    def watch(self, sample: Sequence[Sequence[str]]) -> None:
        """Find the clock in the first rows, and the columns whose labels may name quantities."""
        cells = max(sample[:20], key=lambda row: sum(map(is_datum, row)), default=[])
        self.is_watching = True
        self._first_datum = next((i for i, cell in enumerate(cells) if is_datum(cell)), None)
        if self.time is not None and self.time < self.asked:
            self.clock, self.clock_tells_rows_apart = [self.indices[self.time]], True
        elif sample:
            self.clock = clock = find_clock(self.header, sample, self.dates)
            rows = {tuple(row) for row in sample if len(row) > max(clock, default=0)}
            has_dates = any(self.dates.kind(cells[i]) == "date" for i in clock if i < len(cells))
            moments = {tuple(row[i] for i in clock) for row in rows}
            self.clock_tells_rows_apart = has_dates and len(moments) == len(rows) > 2
        others = [i for i in range(len(cells)) if i not in (*self.indices, *self.clock, self.by)]
        named = [i for i in others if _QUANTITY_NAME.fullmatch(fold(self.title(i)))]
        # Mixed quantities show in shared times, which a clock that only numbers rows cannot have.
        numbers = [i for i, cell in enumerate(cells) if is_number(cell)]
        is_timed = not all(i in numbers and may_count(self.title(i)) for i in self.clock)
        words = [i for i in others if is_timed and not is_datum(cells[i])]
        words = [i for i in words if not self.label_reader.is_missing(cells[i])]
        self.separators = {i: i in named for i in [*named, *words][:_MOST_WATCHED]}
        if self.separators:
            self.labels |= {*self.clock, *self.separators}

    def match_stored_numbers(self) -> None:
        """Add to `where` the spelling that its numbers get when read from JSON or a workbook."""
        for values in self.where.values():
            values += [as_cell(float(value)) for value in values if _DECIMAL.fullmatch(value)]

    def footer_label(self, cells: Sequence[str]) -> str | None:
        """The label of a line of statistics, which stands where rows have their first datum."""
        index = self._first_datum
        if index is None or index >= len(cells) or not _LABEL.fullmatch(cells[index]):
            return None
        is_word = any(map(is_datum, cells[index + 1 :])) and not FAULT_WORD.fullmatch(cells[index])
        reader = dict(zip(self.indices, self.readers, strict=True)).get(index, self.label_reader)
        return cells[index] if is_word and not reader.is_missing(cells[index]) else None

    def has_value(self, index: int, cell: str) -> bool:
        """Whether a cell has one of the values that `where` asks of its column."""
        cell, values = cell.strip(), self.where[index]
        if cell in values or "spelling" not in self._request.accept:
            return cell in values
        if self.label_reader.is_missing(cell):
            return any(map(self.label_reader.is_missing, values))
        numbers = map(Decimal, filter(_DECIMAL.fullmatch, values))
        return bool(_DECIMAL.fullmatch(cell)) and Decimal(cell) in numbers

    def is_ruled_out(self, values: Floats) -> Mask:
        """Mark the rows that a --range excludes, where no term uses the column of that range."""
        places = [place for place, _, _ in self.ranges if place >= self._columns_of_terms]
        return np.asarray(np.isnan(values[:, places]).any(axis=1))

    def block(self, rows: Sequence[Row]) -> Block:
        values = np.array([row.values for row in rows]).reshape(-1, len(self.indices))
        labels = {
            i: [row.cells[i] if i < len(row.cells) else None for row in rows] for i in self.labels
        }
        lines, keys = np.array([(row.line, row.key) for row in rows], int).reshape(-1, 2).T
        return Block(values, lines, labels, keys)

    def learn_mark(self, rows: Iterable[Sequence[str]], assume_point: bool) -> None:
        """Take the decimal mark from a chosen cell, or else from the others if they all agree."""
        for reader in self.readers:
            reader.assume_point = assume_point
        if self.mark is None:
            rows = list(rows)
            self.mark = self.mark_shown(rows)
        if self.mark is None:
            cells = {cell for row in rows for cell in row}
            others = set(map(self.readers[0].mark_shown, cells)) - {None}
            self.mark = others.pop() if len(others) == 1 else None

    def mark_shown(self, rows: Iterable[Sequence[str]]) -> str | None:
        pairs = list(zip(self.indices, self.readers, strict=True))
        shown = (reader.mark_shown(row[i]) for row in rows for i, reader in pairs if i < len(row))
        return next(filter(None, shown), None)

    def read(self, cells: Sequence[str], stored: Sequence[object] = ()) -> list[float]:
        """The values of `columns` in a row, with NaN where one is missing.

        `stored` are the same cells with their types, if the format has those.
        """
        is_wanted = not self.where or all(self.has_value(i, cells[i]) for i in self.where)
        if not (is_wanted or self._is_other_header(cells)):
            return [math.nan] * len(self.indices)  # `where` excludes the row, so it is not parsed.
        if stored:
            return [self.read_stored(place, stored[i]) for place, i in enumerate(self.indices)]
        return [self.read_cell(place, cells[index]) for place, index in enumerate(self.indices)]

    def read_cell(self, place: int, cell: str) -> float:
        reader, cell = self.readers[place], cell.strip()
        reader.mark = self.mark
        if self.kinds[place] == "number" and (value := reader.read_plain(cell)) is not None:
            return value
        if reader.is_missing(cell):
            return math.nan
        kind = self.kinds[place] or self.dates.kind(cell) or "number"
        try:
            if kind == "number":
                value, self.mark = reader.read(cell), reader.mark
            elif reader.marks_missing(cell):
                value = None
            else:
                value = self.dates.read(cell, kind)
        except CellError as error:
            message = f"column {self.titles[place]!r} holds {cell[:60]!r}, {error}"
            if place >= self.asked:
                message += " Lags follow this column. To let them count rows, give --time row."
            is_text = not is_number(cell) and not self.dates.kind(cell)
            raise BadCellError(message, self.indices[place], is_text) from None
        if value is None:
            return math.nan
        self._settle(place, kind, value)
        return value

    def read_cells(self, place: int, cells: Sequence[str]) -> Floats:
        cells, markers = list(map(str.strip, cells)), self.readers[place].missing_words
        if self.kinds[place] == "date" and markers.isdisjoint(map(str.casefold, cells)):
            values = self.dates.read_plain(cells)
            if values is not None:
                return values
        return np.array([self.read_cell(place, cell) for cell in cells])

    def read_column(self, place: int, column: np.ndarray) -> Floats:
        """Read a column of typed cells, as in a data frame. Text is read as in a file."""
        code, reader = column.dtype.kind, self.readers[place]
        kind = {"M": "date", "m": "duration"}.get(code, "number")
        known = self.kinds[place] or (None if self.dates.has_format else kind)
        if code in "mM" and (known in (None, kind) or (known, kind) == ("clock", "duration")):
            values = self.dates.read_stored(column)
        elif code in "biuf" and known == "number":
            values = column.astype(float)
            values[np.isinf(values)] = np.nan
            for marker in reader.missing_values:
                # A 32-bit 99.9 is not the 64-bit one, so NumPy compares in the column's own type.
                with np.errstate(over="ignore"):
                    values[column == marker] = np.nan
        else:
            return np.array([self.read_stored(place, cell) for cell in column], float)
        if not self.kinds[place] and len(present := values[~np.isnan(values)]):
            self._settle(place, kind, float(present[0]))
        return values

    def read_stored(self, place: int, cell: object) -> float:
        """The value of a single cell of any type."""
        kind, reader = self.kinds[place], self.readers[place]
        if isinstance(cell, timedelta) and kind in (None, "clock", "duration"):
            return float(self.read_column(place, np.array([cell], "m8[us]"))[0])
        if isinstance(cell, Real | Decimal | np.bool_):
            number = float(cell)
            if not math.isfinite(number) or number in reader.missing_values:
                return math.nan
            if kind == "number" or not (kind or self.dates.kind(f"{number:.17g}")):
                self.kinds[place] = "number"
                return number
            cell = f"{number:.17g}"
        return self.read_cell(place, "" if cell is None or str(cell) == "NaT" else str(cell))

    def _is_other_header(self, cells: Sequence[str]) -> bool:
        """Whether the cells are another header, which `where` must not pass over silently."""
        if any(map(is_datum, cells)):
            return False
        return count_named([self.title(index) for index in self.where], cells) > 0

    def _settle(self, place: int, kind: str, value: float) -> None:
        if kind == "date" and "date" not in self.kinds and place < self.asked:
            self.first_date = value
        self.kinds[place] = kind

    def _place_of(self, column: Column, width: int) -> int:
        """The column's place among `columns`, to which it is added if no term has it."""
        if (index := locate(column, self.header, width)) not in self.indices:
            self.columns.append(str(column))
            self.indices.append(index)
        return self.indices.index(index)

    def _scope(self, marker: str | float, width: int) -> tuple[int | None, str | float]:
        """The index of the column that a marker is for, or None for all, and its value."""
        column, _, value = str(marker).rpartition("=")
        if column.strip("= ") and value:
            try:
                return locate(column, self.header, width), value
            except ColumnError:
                self.unmatched_markers.append(str(marker))
        return None, marker
