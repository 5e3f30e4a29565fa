"""The rows below the header: which are read, which are skipped and which are refused."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.header import (
    Start,
    commented_header,
    find_start,
    has_names,
    is_header_like,
    without_nist_prose,
)
from dremnet.node.data.rows.selection import SAMPLE_ROWS, BadCellError, Block, Row, Selection
from dremnet.node.data.tables.columns import Column, ColumnError, fold
from dremnet.node.data.tables.formats import BATCH_ROWS, ColumnStore, as_texts
from dremnet.node.data.tables.lines import (
    SPACES,
    SUMMARY,
    SUMMARY_WORDS,
    Line,
    Lines,
    declared_delimiter,
    is_remark,
    sniff_delimiter,
    split,
    splitter,
    stripped,
    without_empty_tail,
)
from dremnet.node.data.tables.values import NumberReader, is_datum, is_number
from dremnet.node.protocol.data_settings import Request, TableFormat, option

_MOST_FOOTER_LINES = 50
_MAY_BE_NO_ROW = re.compile(rf'\n[ \t,;|"]*+(?![-\d])(?:[#`\n]|{SUMMARY_WORDS})', re.IGNORECASE)
_MAX_SPELLINGS = 8


def _missing_flag(marker: str) -> str:
    """The --missing flag for `marker`, quoted for the shell and for the flag's list syntax."""
    return "--missing " + shlex.quote(f'"{marker}"' if "," in marker else marker)


class TextTable:
    def __init__(self, lines: Lines, request: Request) -> None:
        self._lines, chosen, table_format = lines, request.chosen, request.format
        self._request = request
        markers = tuple(str(marker).rpartition("=")[2] for marker in table_format.missing)
        self._numbers = NumberReader(replace(table_format, missing=markers))
        head, start = self._find(chosen, table_format)
        self._delimiter, self._header, self.caveats = start.delimiter, start.header, start.caveats
        self._header_line = head[start.header_at].number
        self._comment = start.comment
        self._first_line = head[min(start.rows_at, len(head) - 1)].number
        self._split = splitter(start.delimiter)

        self._texts = texts = [text for _, text in head[start.rows_at :] if not is_remark(text)]
        widths = Counter(() if self._header else map(len, self._sample()))
        self._width = len(self._header) or max(widths, key=widths.__getitem__, default=0)
        sample = [stripped(cells[: self._width]) for cells in islice(self._sample(), SAMPLE_ROWS)]
        try:
            self.selection = Selection(request, self._header, self._width, sample)
        except ColumnError as error:
            causes = [str(error), *(each.text for each in lines.origin.unread)]
            raise lines.error(self._header_line, " ".join(causes)) from None
        if lines.origin.converted:
            self.selection.match_stored_numbers()
        self._fewest_cells = self._count_needed_cells()
        if (lines.origin.converted and not lines.stored) or not self.selection.mark:
            # A number in JSON has a point, whatever `decimal` says.
            self.selection.mark = self.selection.mark_shown(self._written()) or self.selection.mark
        # Spreadsheets that write 1.234 for 1234 separate by semicolons or tabs.
        self.selection.learn_mark(self._written(), self._delimiter not in ";\t" or self._width == 1)
        self.selection.watch(sample)
        self._footer: dict[str, Line] = {}  # by label, the lines that no row has followed yet
        self._row_labels: set[str] = set()  # the labels of lines that turned out to be rows
        widths_allowed = range(self._fewest_cells, self._width + 1)
        self._plain = PlainRows(self.selection, self._delimiter, widths_allowed)

        # Concatenated files repeat their titles, header and units.
        self._top_lines = {
            text
            for number, text in head[: start.rows_at]
            if number == self._header_line or not self._has_wanted_number(self._split(text))
        }
        # Where the very first row has such a label, it names a kind of measurement.
        self._has_summaries = not (lines.origin.headed or (texts and SUMMARY.match(texts[0])))
        last = head[start.rows_at - 1] if start.rows_at else Line(head[0].number - 1, "")
        lines.go_to(last.number + last.text.count("\n") + 1)

    def blocks(self) -> Iterator[Block]:
        while texts := self._lines.block():
            width = len(self._split(next(filter(None, texts), "")))
            is_plain = self._top_lines.isdisjoint(texts) and not (
                self._lines.stored or self._footer
            )
            is_plain &= not self._footer_label(self._split(next(filter(None, texts[::-1]), "")))
            if is_plain and (block := self._plain.read(texts, width, self._lines.number)):
                self._lines.drop(len(texts))
                yield block
                continue
            rows = (row for line in self._lines.take() for row in self._read(line))
            for is_seam, run in groupby(rows, lambda row: row is None):
                yield self.selection.block(list(filter(None, run)), follows=not is_seam)
        yield self.selection.block(self._skip_footer())

    def _sample(self) -> Iterator[list[str]]:
        """The cells of the leading rows. Few are needed as a rule, so they are split on demand."""
        return (cells for cells in map(self._split, self._texts) if "".join(cells).strip())

    def _written(self) -> Iterator[list[str]]:
        """The leading rows without the cells stored as numbers, which show no decimal mark."""
        if stored := self._lines.stored[self._first_line - 1 :][: len(self._texts)]:
            return ([cell if isinstance(cell, str) else "" for cell in row] for row in stored)
        return self._sample()

    def _find(self, chosen: Sequence[Column], options: TableFormat) -> tuple[list[Line], Start]:
        origin, head = self._lines.origin, without_nist_prose(self._lines.head)
        delimiter, head = (",", head) if origin.converted else declared_delimiter(head, options)
        if not any(text.strip(',;|" \t') for _, text in head):
            after = f" after line {options.skip}" if options.skip else ""
            raise InputError(f"{origin.name}: the file is empty{after}.")
        if origin.headed:
            return head, Start(",", split(head[0].text, ","), 0, 1)
        if all(is_remark(text) for _, text in head):
            raise InputError(f"{origin.name}: the file has only comments.")
        return head, find_start(head, chosen, delimiter, self._numbers)

    def _read(self, line: Line) -> Iterator[Row | None]:
        """Yield the rows that this line settles, and None where the sequence of rows breaks."""
        cells = self._split(line.text)
        if is_remark(line.text):
            self._refuse_other_header(line)
            # It may be a row labelled "#3", so it must not vanish uncounted.
            fits = len(cells) == self._width and self._delimiter != SPACES
            if fits and self._has_wanted_number(cells) and line.text not in self._top_lines:
                yield self._skipped(line)
        elif line.text in self._top_lines or self._is_blank_or_header(cells):
            yield from self._skip_footer()
            yield None
        elif self._has_summaries and SUMMARY.match(line.text):
            yield self._skipped(line)
        elif len(cells) < self._fewest_cells:
            self._refuse_other_delimiter(line)
            self._refuse_narrower_header(line, stripped(cells))
            yield self._skipped(line)
        elif (label := self._footer_label(cells)) and label not in self._footer:
            self._footer[label] = line
        else:
            # Rows follow the labelled lines, so those are rows too, as with an id such as `QC`.
            self._row_labels.update(self._footer if len(self._row_labels) < 1000 else ())
            lines, self._footer = self._footer.values(), {}
            for each, its in [*((each, self._split(each.text)) for each in lines), (line, cells)]:
                yield Row(each.number, self._values(each, its), its, hash(each.text))

    def _footer_label(self, cells: list[str]) -> str | None:
        if self._lines.origin.headed or len(self._footer) >= _MOST_FOOTER_LINES:
            return None
        label = self.selection.footer_label(stripped(cells))
        return None if label in self._row_labels else label

    def _skip_footer(self) -> list[Row]:
        lines, self._footer = self._footer.values(), {}
        return list(map(self._skipped, lines))

    def _skipped(self, line: Line) -> Row:
        return Row(line.number, [math.nan] * len(self.selection.indices))

    def _values(self, line: Line, cells: list[str]) -> list[float]:
        beyond = stripped(cells[self._width :])
        # Between spaces, words after the last number are a remark, such as "Provisional".
        ends_in_words = self._delimiter == SPACES and not any(map(is_datum, beyond))
        if any(beyond) and not (ends_in_words and is_datum(cells[self._width - 1].strip("*#"))):
            advice = self._skip_advice(line, stripped(cells)) or (
                " Quote the cells that hold the delimiter, such as decimal commas, "
                f"or set {option('delimiter')}."
            )
            raise self._lines.error(
                line.number,
                f"the row has {len(without_empty_tail(stripped(cells)))} cells, but the table has "
                f"{self._width} columns (line {self._header_line}).{advice}",
            )
        try:
            stored = self._lines.stored[line.number - 1] if self._lines.stored else ()
            values = self.selection.read(cells, stored)
        except BadCellError as error:
            advice = self._advice(line, stripped(cells), error.index) if error.is_text else ""
            raise self._lines.error(line.number, f"{error}{advice}") from None
        for index, value in zip(self.selection.indices, values, strict=True):
            if math.isnan(value) and self._is_gap_anywhere(cells[index]):
                self._plain.learn_gap(cells[index])
        return values

    def _is_gap_anywhere(self, cell: str) -> bool:
        is_word = not is_number(cell) and self._delimiter not in cell
        has_labels = bool(self.selection.labels)
        readers = [*self.selection.readers, *[self.selection.label_reader] * has_labels]
        return is_word and all(reader.is_missing(cell) for reader in readers)

    def _advice(self, line: Line, cells: list[str], index: int) -> str:
        """The remedy for a word in a chosen column, which may be a name, a date or a category."""
        column = [row[index].strip() for row in self._sample() if index < len(row)]
        if is_datum(cells[index]):  # It may as well be a number with a unit.
            among_numbers = any(map(is_number, column))
            return "" if among_numbers else f" If it is a date, give {option('date_format')}."
        if not any(map(is_datum, column)):
            return (
                f" The column holds text. If that is a date, give {option('date_format')}; "
                "if it names stations, --by makes a sensor of each."
            )
        flag = _missing_flag(cells[index][:60])
        marker = f" If it marks a missing value, give {flag} (source.missing in a scenario)."
        return self._skip_advice(line, cells) or marker

    def _skip_advice(self, line: Line, cells: list[str]) -> str:
        if is_header_like(cells, 2) and not any(
            cell and self._numbers.is_missing(cell) for cell in cells
        ):
            return (
                " The line looks like another header. If the table starts here, pass over what "
                f"is above it with --skip {line.number - 1}; or else split the file."
            )
        if line.number == self._first_line and not self._header:
            return f" If the line is no row, pass over it with --skip {line.number}."
        return ""

    def _is_blank_or_header(self, cells: list[str]) -> bool:
        if self._has_wanted_number(cells):
            return False
        words = without_empty_tail([fold(cell) for cell in stripped(cells)])
        return not words or words == without_empty_tail([fold(name) for name in self._header])

    def _refuse_other_header(self, line: Line) -> None:
        known = self._header or self._comment
        names = commented_header(line.text, known, self._delimiter, bool(self._comment))
        is_other = names and list(map(fold, names)) != list(map(fold, known))
        if is_other and line.text not in self._top_lines:
            raise self._lines.error(
                line.number,
                "this comment looks like another header than the one at the top. "
                "Split the file here; or if it is no header, remove it.",
            )

    def _refuse_other_delimiter(self, line: Line) -> None:
        other = sniff_delimiter(line.text)
        cells = split(line.text, other)
        fits = len(cells) >= self._fewest_cells and self._has_wanted_number(cells)
        if fits and other != self._delimiter:
            raise self._lines.error(
                line.number,
                f"the cells here are separated by {other!r}, but those of line "
                f"{self._header_line} by {self._delimiter!r}. Use one delimiter throughout, "
                f"and check {option('delimiter')}.",
            )

    def _refuse_narrower_header(self, line: Line, cells: list[str]) -> None:
        """Refuse a header with fewer columns, whose rows would all be skipped as too short."""
        if "unread" not in self._request.accept and has_names(self._request.chosen, cells):
            advice = self._skip_advice(line, cells)
            raise self._lines.error(line.number, f"the table loses a column here.{advice}")

    def _has_wanted_number(self, cells: list[str]) -> bool:
        return any(is_number(cells[i]) for i in self.selection.indices if i < len(cells))

    def _count_needed_cells(self) -> int:
        """The fewest cells that a row may have. It may lack trailing notes, but no number."""
        sample = list(islice(self._sample(), 20))
        if self._delimiter != SPACES:
            fullest = stripped(max(sample, key=len, default=[])[: self._width])
            data = [index for index, cell in enumerate(fullest) if is_datum(cell)]
            return max(max(data, default=0) + 1, self.selection.needed_cells)
        if sample and all(len(cells) < self._width for cells in self._sample()):
            raise self._lines.error(
                self._header_line,
                f"the header has {self._width} words, but the rows have {len(sample[0])} cells. "
                "Quote the names that hold spaces, or choose columns by number.",
            )
        return self._width


class PlainRows:
    def __init__(self, selection: Selection, delimiter: str, widths: range) -> None:
        """A row may have any of `widths` cells, and further empty ones."""
        self._selection, self._delimiter, self._widths = selection, delimiter, widths
        self._gaps: dict[str, re.Pattern[str]] = {}
        self._has_empty_cells = False
        self.learn_gap("NA")

    def learn_gap(self, cell: str) -> None:
        """Note another way in which this file spells a missing value."""
        if not cell.strip():
            self._has_empty_cells = self._delimiter != SPACES
            cell = cell or '""'
        if cell not in self._gaps and len(self._gaps) < _MAX_SPELLINGS:
            # The pattern starts with the word, and not the delimiter, which is far quicker to find.
            word, inside = re.escape(cell), f"[^{re.escape(self._delimiter)}\n]"
            self._gaps[cell] = re.compile(f"{word}(?<!{inside}{word})(?!{inside})")

    def read(self, lines: list[str], width: int, number: int) -> Block | None:
        """Parse `lines`, or return None if any needs a closer look.

        The first line has `width` cells, and `number` is its line number.
        """
        selection, gap = self._selection, self._delimiter
        numbers = np.arange(number, number + len(lines))
        if "" in lines:
            numbers, lines = numbers[list(map(bool, lines))], list(filter(None, lines))
        text = "\n".join(["", *lines, ""])
        if not lines or width < self._widths.start or _MAY_BE_NO_ROW.search(text):
            return None
        if selection.dates.has_format and None in selection.kinds:
            return None  # Until a column's kind is known, 20240501 may be a date.
        for pattern in self._gaps.values():
            text = pattern.sub("nan", text)
        if self._has_empty_cells:
            for before, after in ((gap, gap), (gap, gap), ("\n", gap), (gap, "\n")):
                text = text.replace(before + after, f"{before}nan{after}")
        # NumPy knows only the point. With the marks swapped, it reads just the file's own.
        other = "," if selection.mark == "," != gap else "\x01"
        swap = {} if selection.mark == "." else str.maketrans(f".{other}", f"{other}.")
        table = self._parse(text.translate(swap) if swap else text, width, swap)
        if table is None or len(table) != len(lines):
            return None
        labels = {index: table[str(index)].tolist() for index in selection.labels}
        if swap:
            labels = {i: [cell.translate(swap) for cell in cells] for i, cells in labels.items()}
        values = np.empty((len(table), len(selection.indices)), order="F")  # It is used by column.
        for place, index in enumerate(selection.indices):
            if index not in labels:
                values[:, place] = table[str(index)]
                continue
            try:
                values[:, place] = [selection.read_cell(place, cell) for cell in labels[index]]
            except BadCellError:
                return None
        for place, (column, reader) in enumerate(zip(values.T, selection.readers, strict=True)):
            if reader.missing_values and selection.kinds[place] in (None, "number"):
                column[np.isin(column, list(reader.missing_values))] = np.nan
            if selection.kinds[place] is None and np.isfinite(column).any():
                selection.kinds[place] = "number"
        values[np.isinf(values)] = np.nan
        has_clock = selection.watched and selection.watched.times
        keys = np.fromiter(map(hash, lines), int, len(lines)) if has_clock else None
        return Block(values, numbers, labels, keys=keys)

    def _parse(self, text: str, width: int, swap: dict[int, int]) -> np.ndarray | None:
        """Parse with a field for every cell, so that a row of another width gives None."""
        selection = self._selection
        beyond = range(self._widths.stop - 1, width)
        types = dict.fromkeys(range(width), "U1") | dict.fromkeys(beyond, "U4")
        types |= dict.fromkeys(selection.indices, "f8")
        types |= dict.fromkeys(selection.labels, "O")

        def date_reader(place: int) -> Callable[[str], float]:
            return lambda cell: selection.read_cell(place, cell.translate(swap) if swap else cell)

        dates = [place for place, kind in enumerate(selection.kinds) if kind in ("date", "clock")]
        dates = [place for place in dates if selection.indices[place] not in selection.labels]
        try:
            table = np.loadtxt(
                text.split("\n"),
                dtype=[(str(index), kind) for index, kind in types.items()],
                delimiter=None if self._delimiter == SPACES else self._delimiter,
                converters={selection.indices[p]: date_reader(p) for p in dates},
                comments=None,
                quotechar='"',
                ndmin=1,
            )
        except (ValueError, TypeError):
            return None
        return (
            table
            if all(np.isin(table[str(index)], ["", "nan"]).all() for index in beyond)
            else None
        )


class TypedTable:
    caveats = ()

    def __init__(self, store: ColumnStore, request: Request) -> None:
        self._store, self.sample = store, store.first_rows(SAMPLE_ROWS)
        try:
            self.selection = Selection(request, store.names, len(store.names), self.sample)
        except ColumnError as error:
            raise InputError(f"{store.origin.name}: {error}") from None
        self.selection.learn_mark((), assume_point=True)
        self.selection.watch(self.sample)

    def blocks(self) -> Iterator[Block]:
        selection, start = self.selection, 1
        times = selection.watched.times if selection.watched else []
        needed = sorted({*selection.indices, *selection.labels, *times})
        for columns in self._store.batches(needed, BATCH_ROWS):
            count = len(columns[selection.indices[0]])
            labels = {index: as_texts(columns[index]) for index in selection.labels}
            lines, wanted = np.arange(start, start + count), np.ones(count, bool)
            for index in selection.where:
                fits = {cell: selection.has_value(index, cell) for cell in set(labels[index])}
                wanted &= np.fromiter(map(fits.__getitem__, labels[index]), bool)
            values = np.full((count, len(selection.indices)), np.nan)
            for place, index in enumerate(selection.indices):
                values[wanted, place] = self._read(place, columns[index][wanted], lines[wanted])
            start += count
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            keys = np.fromiter(map(hash, map(repr, rows)), int, count) if times else None
            yield Block(values, lines, labels, keys=keys)

    def _read(self, place: int, column: np.ndarray, lines: np.ndarray) -> np.ndarray:
        try:
            return self.selection.read_column(place, column)
        except BadCellError as error:
            if len(column) == 1:
                raise InputError(f"{self._store.origin.name}, row {lines[0]}: {error}") from None
        # Reading the cells one by one finds the row at fault.
        return np.concatenate(
            [self._read(place, column[[i]], lines[[i]]) for i in range(len(column))]
        )
