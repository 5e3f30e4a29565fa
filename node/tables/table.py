"""The rows below the header: which are read, which are skipped and which are refused."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import itemgetter

from dremnet.node.tables.cells import (
    SPACES,
    declared_delimiter,
    sniff_delimiter,
    split,
    splitter,
    stripped,
    without_empty_tail,
)
from dremnet.node.tables.columns import Column, ColumnError, fold, locate
from dremnet.node.tables.header import HeaderSearch
from dremnet.node.tables.lines import Lines, is_remark
from dremnet.node.tables.numbers import CellError, NumberReader, is_datum, is_number
from dremnet.node.tables.options import TableFormat, option

SUMMARY_WORDS = r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg)"
SUMMARY = re.compile(rf'[\s,;|"]*{SUMMARY_WORDS}:?"? *(?:[,;|\t]|(?<= )[-+\d])', re.IGNORECASE)
_MAY_BE_NO_ROW = re.compile(rf'[\s,;|"]*(?:[#`]|{SUMMARY_WORDS})', re.IGNORECASE)


class Table:
    def __init__(self, lines: Lines, columns: Sequence[Column], table_format: TableFormat) -> None:
        self._lines = lines
        self._numbers = NumberReader(table_format)
        delimiter = declared_delimiter(lines, table_format.delimiter)
        start = HeaderSearch(lines, columns, delimiter, self._numbers).find()
        self._delimiter, self._header, self._rows_at = start.delimiter, start.header, start.rows_at
        self._header_line, header_text = lines.head[start.header_at]
        self._split = splitter(start.delimiter)

        texts = lines.sample(start.rows_at)
        sample = [cells for text in texts if any(cells := stripped(self._split(text)))]
        widths = Counter(map(len, sample))
        self._width = len(self._header) or max(widths, key=widths.__getitem__, default=0)
        try:
            self._indices = [locate(column, self._header, self._width) for column in columns]
        except ColumnError as error:
            raise lines.error(self._header_line, str(error)) from None
        self._fewest_cells = self._count_needed_cells(sample)
        self._learn_decimal_mark(sample)

        # Concatenated files repeat their titles, header and units.
        self._top_lines = {
            text
            for _, text in lines.head[: start.rows_at]
            if text == header_text or not self._has_wanted_number(self._split(text))
        }
        # Where the very first row has such a label, it names a kind of measurement.
        self._has_summaries = not (texts and SUMMARY.match(texts[0]))

    def rows(self) -> Iterator[list[float] | None]:
        split_line, read_plain, width = self._split, self._numbers.read_plain, self._width
        first = self._indices[0]
        pick = itemgetter(*self._indices if len(self._indices) > 1 else [slice(first, first + 1)])
        for number, text in self._lines.replay(self._rows_at):
            if text in self._top_lines:
                continue
            cells = split_line(text)
            if len(cells) == width and (text[0].isdigit() or not _MAY_BE_NO_ROW.match(text)):
                wanted = pick(cells)
                values = read_plain(wanted)
                if values or self._numbers.has_plain_gaps(wanted):
                    yield values
                    continue
            if is_remark(text):
                # It may be a row labelled "#3", so it must not vanish uncounted.
                if (
                    len(cells) == width
                    and self._delimiter != SPACES
                    and self._has_wanted_number(cells)
                ):
                    yield None
            elif not self._is_blank_or_header(cells):
                yield self._read_irregular(number, text, cells)

    def _is_blank_or_header(self, cells: list[str]) -> bool:
        if self._has_wanted_number(cells):
            return False
        words = without_empty_tail([fold(cell) for cell in stripped(cells)])
        return not words or words == without_empty_tail([fold(name) for name in self._header])

    def _read_irregular(self, number: int, text: str, cells: list[str]) -> list[float] | None:
        if self._has_summaries and SUMMARY.match(text):
            return None
        if len(cells) > self._width and any(stripped(cells[self._width :])):
            raise self._lines.error(
                number,
                f"the row has {len(without_empty_tail(stripped(cells)))} cells, but the table has "
                f"{self._width} columns (line {self._header_line}). Quote the cells that hold "
                f"the delimiter, such as decimal commas, or set {option('delimiter')}.",
            )
        if len(cells) < self._fewest_cells:
            self._refuse_other_delimiter(number, text)
            return None
        values = []
        for index in self._indices:
            try:
                values.append(self._numbers.read(cells[index]))
            except CellError as error:
                name = self._header[index] if self._header else ""
                raise self._lines.error(
                    number,
                    f"column {name or index + 1!r} holds {cells[index].strip()[:60]!r}, {error}"
                    f" If it marks a missing value, name it with {option('missing')}.",
                ) from None
        present = [value for value in values if value is not None]
        return present if len(present) == len(values) else None

    def _refuse_other_delimiter(self, number: int, text: str) -> None:
        other = sniff_delimiter(text)
        cells = split(text, other)
        fits = len(cells) >= self._fewest_cells and self._has_wanted_number(cells)
        if fits and other != self._delimiter:
            raise self._lines.error(
                number,
                f"the cells here are separated by {other!r}, but those of line "
                f"{self._header_line} by {self._delimiter!r}. Use one delimiter throughout, "
                f"and check {option('delimiter')}.",
            )

    def _has_wanted_number(self, cells: list[str]) -> bool:
        return any(is_number(cells[index]) for index in self._indices if index < len(cells))

    def _count_needed_cells(self, sample: list[list[str]]) -> int:
        """A row may leave out trailing notes. If it lacks a number, cells may have shifted."""
        if self._delimiter != SPACES:
            fullest = max(sample[:20], key=len, default=[])[: self._width]
            data = [index for index, cell in enumerate(fullest) if is_datum(cell)]
            return max(data + self._indices) + 1
        if sample and all(len(cells) < self._width for cells in sample):
            raise self._lines.error(
                self._header_line,
                f"the header has {self._width} words, but the rows have {len(sample[0])} cells. "
                "Quote the names that hold spaces, or choose columns by number.",
            )
        return self._width

    def _learn_decimal_mark(self, sample: list[list[str]]) -> None:
        # Spreadsheets that write 1.234 for 1234 separate by semicolons, or save tabs to a file.
        from_spreadsheet = self._delimiter == ";" or (
            self._delimiter == "\t" and not self._lines.live
        )
        self._numbers.learn_mark(
            wanted=(cells[i] for cells in sample for i in self._indices if i < len(cells)),
            others=(cell for cells in sample for cell in cells),
            assume_point=not from_spreadsheet or self._width == 1,
        )
