"""The chosen columns and terms, tied to one header, and the reading of their cells."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dremnet.node.tables.columns import Column, ColumnError, as_number, fold, locate
from dremnet.node.tables.dates import DateReader
from dremnet.node.tables.numbers import CellError, NumberReader, is_number
from dremnet.node.tables.options import TableFormat
from dremnet.node.tables.terms import Evaluator, Term, parse_term


class BadCellError(Exception):
    """A chosen cell cannot be read."""

    def __init__(self, message: str, index: int, is_text: bool) -> None:
        super().__init__(message)
        self.index = index
        self.is_text = is_text  # as against a number or a date in the wrong form


def terms_under(header: Sequence[str], chosen: Sequence[Column]) -> list[Term]:
    names = set(map(fold, header))
    return [parse_term(str(column), lambda text: fold(text) in names) for column in chosen]


def names_in(chosen: Sequence[Column], header: Sequence[str] = ()) -> list[str]:
    """The columns that the terms need by name."""
    try:
        columns = [column for term in terms_under(header, chosen) for column in term.columns()]
    except ColumnError:
        columns = list(map(str, chosen))
    return [column for column in columns if as_number(column) is None]


class Selection:
    """Raises ColumnError unless the header has every column that is needed."""

    def __init__(
        self, chosen: Sequence[Column], header: Sequence[str], width: int, table_format: TableFormat
    ) -> None:
        terms = terms_under(header, chosen)
        self.columns = list(dict.fromkeys(column for term in terms for column in term.columns()))
        # A number that was given as such is never taken for a name.
        numbers = {str(column): column for column in chosen if isinstance(column, int)}
        self.indices = [locate(numbers.get(c, c), header, width) for c in self.columns]
        self.by = None if table_format.by is None else locate(table_format.by, header, width)
        self.evaluator = Evaluator(terms, self.columns)
        self.dates = DateReader(table_format)
        self.mark = NumberReader(table_format).mark
        # "number", "date" or "clock": a column's first value settles it.
        self.kinds: list[str | None] = [None] * len(self.indices)
        self.first_date: float | None = None
        self.titles = [
            header[i] if i < len(header) and header[i] else str(i + 1) for i in self.indices
        ]
        self.unmatched_markers: list[str] = []
        markers = [self._scope(marker, header, width) for marker in table_format.missing]
        *self.readers, self.label_reader = (
            NumberReader(
                replace(table_format, missing=tuple(m for i, m in markers if i in (None, index)))
            )
            for index in (*self.indices, self.by)
        )

    def learn_mark(self, rows: Iterable[Sequence[str]], assume_point: bool) -> None:
        """From the first chosen cell that shows the decimal mark, or from unanimous others."""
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

    def read(self, cells: Sequence[str]) -> list[float]:
        """The values of `columns` in a row, with NaN where one is missing."""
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
            elif is_number(cell) and reader.marks_missing(cell):
                value = None
            else:
                value = self.dates.read(cell, kind)
        except CellError as error:
            raise BadCellError(
                f"column {self.titles[place]!r} holds {cell[:60]!r}, {error}",
                self.indices[place],
                is_text=not is_number(cell) and not self.dates.kind(cell),
            ) from None
        if value is None:
            return math.nan
        if kind == "date" and "date" not in self.kinds:
            self.first_date = value
        self.kinds[place] = kind
        return value

    def _scope(
        self, marker: str | float, header: Sequence[str], width: int
    ) -> tuple[int | None, str | float]:
        """The index of the column that a marker is for, or None for all, and its value."""
        column, _, value = str(marker).rpartition("=")
        if column.strip("= ") and value:
            try:
                return locate(column, header, width), value
            except ColumnError:
                self.unmatched_markers.append(str(marker))
        return None, marker
