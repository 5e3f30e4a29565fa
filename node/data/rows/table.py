"""The rows below the header: which are read, which are skipped and which are refused."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.header import commented_header, find_top, has_names, is_header_like
from dremnet.node.data.rows.selection import SAMPLE_ROWS, BadCellError, Block, Row, Selection
from dremnet.node.data.tables.columns import ColumnError, fold
from dremnet.node.data.tables.formats import BATCH_ROWS, ColumnStore, as_texts
from dremnet.node.data.tables.lines import (
    SPACES,
    SUMMARY,
    SUMMARY_WORDS,
    Line,
    Lines,
    Piece,
    is_remark,
    sniff_delimiter,
    split,
    without_empty_tail,
)
from dremnet.node.data.tables.values import NumberReader, is_datum, is_number
from dremnet.node.protocol.data_settings import Request, option

_MOST_FOOTER_LINES = 50
_MAY_BE_NO_ROW = re.compile(rf'\n[ \t,;|"]*+(?![-\d])(?:[#`\n]|{SUMMARY_WORDS})', re.IGNORECASE)
_MAX_SPELLINGS = 8
_GAP = "nAn"  # NumPy reads this as NaN, and it is unlike any word that a file holds.
_MOST_NUMBERS_KEPT = 6000


class TextTable:
    """A table of lines. A piece that `PlainRows` cannot parse is read line by line."""

    def __init__(self, lines: Lines, request: Request) -> None:
        self._lines, self._request, origin = lines, request, lines.origin
        markers = tuple(str(marker).rpartition("=")[2] for marker in request.format.missing)
        self._numbers = NumberReader(replace(request.format, missing=markers))
        head, self._start = find_top(lines, request, self._numbers)
        top, rows = head[: self._start.rows_at], head[self._start.rows_at :]
        self._delimiter, self._header = self._start.delimiter, self._start.header
        self.caveats = [*origin.unread, *self._start.caveats]
        self._header_line = head[self._start.header_at].number
        self._first_line = rows[0].number if rows else head[-1].number + 1
        self._texts = [text for _, text in rows if not is_remark(text)]

        widths = Counter(() if self._header else map(len, self._leading_rows()))
        self._width = len(self._header) or max(widths, key=widths.__getitem__, default=0)
        self.sample = [row[: self._width] for row in islice(self._leading_rows(), SAMPLE_ROWS)]
        try:
            self.selection = selection = Selection(request, self._header, self._width, self.sample)
        except ColumnError as error:
            causes = [str(error), *(each.text for each in origin.unread)]
            raise lines.error(self._header_line, " ".join(causes)) from None
        if origin.converted:
            selection.match_stored_numbers()
        if (origin.converted and not lines.stored) or not selection.mark:
            # A number in JSON has a point, whatever `decimal` says.
            selection.mark = selection.mark_shown(self._written()) or selection.mark
        # Spreadsheets that write 1.234 for 1234 separate by semicolons or tabs.
        selection.learn_mark(self._written(), self._delimiter not in ";\t" or self._width == 1)
        selection.watch(self.sample)
        self._fewest_cells = self._count_needed_cells()
        self._plain = PlainRows(selection, self._delimiter, self._width)

        # Concatenated files repeat their titles, header and units.
        self._top_lines = {
            text
            for number, text in top
            if number == self._header_line or not self._has_wanted_number(self._split(text))
        }
        # If the very first row has a label such as "mean", that names a measurement, not a summary.
        self._has_summaries = not (origin.headed or any(map(SUMMARY.match, self._texts[:1])))
        self._footer: dict[str, Line] = {}  # by label, the lines that no row has followed yet
        self._row_labels: set[str] = set()  # the labels of lines that turned out to be rows

    def blocks(self) -> Iterator[Block]:
        for piece in self._lines.pieces(self._first_line):
            if block := self._read_plain(piece):
                yield block
                continue
            rows = (row for line in piece.lines() for row in self._read(line))
            for is_seam, run in groupby(rows, lambda row: row is None):
                if is_seam:  # The rows above are evaluated by now, and lags must not reach them.
                    self.selection.evaluator.forget()
                else:
                    yield self.selection.block(list(filter(None, run)))
        yield self.selection.block(self._skip_footer())

    def _split(self, text: str) -> list[str]:
        return split(text, self._delimiter)

    def _leading_rows(self) -> Iterator[list[str]]:
        """The cells of the head's rows. Few are needed as a rule, so they are split on demand."""
        return filter(any, map(self._split, self._texts))

    def _written(self) -> Iterator[list[str]]:
        """The leading rows without the cells stored as numbers, which show no decimal mark."""
        if stored := self._lines.stored[self._first_line - 1 :][: len(self._texts)]:
            return ([cell if isinstance(cell, str) else "" for cell in row] for row in stored)
        return self._leading_rows()

    def _count_needed_cells(self) -> int:
        """The fewest cells that a row may have. It may lack trailing notes, but no number."""
        if self._delimiter != SPACES:
            fullest = max(self.sample[:20], key=len, default=[])
            data = [index for index, cell in enumerate(fullest) if is_datum(cell)]
            return max(max(data, default=0) + 1, self.selection.needed_cells)
        if self.sample and all(len(cells) < self._width for cells in self._leading_rows()):
            raise self._lines.error(
                self._header_line,
                f"the header has {self._width} words, but the rows have {len(self.sample[0])} "
                "cells. Quote the names that hold spaces, or choose columns by number.",
            )
        return self._width

    def _read_plain(self, piece: Piece) -> Block | None:
        lines = list(filter(None, piece.texts))
        if not lines or self._lines.stored or self._footer or not self._top_lines.isdisjoint(lines):
            return None
        width = len(self._split(lines[0]))
        if width < self._fewest_cells or self._footer_label(self._split(lines[-1])):
            return None
        numbers = np.arange(piece.number, piece.number + len(piece.texts))
        if len(lines) < len(numbers):
            numbers = numbers[list(map(bool, piece.texts))]
        return self._plain.read(lines, numbers, width)

    def _read(self, line: Line) -> Iterator[Row | None]:
        """Yield the rows that this line settles, and None where the sequence of rows breaks."""
        cells = self._split(line.text)
        if is_remark(line.text):
            if line.text in self._top_lines:
                return
            self._refuse_other_header(line)
            # It may be a row labelled "#3", so it must not vanish uncounted.
            fits = len(cells) == self._width and self._delimiter != SPACES
            if fits and self._has_wanted_number(cells):
                yield self._skipped(line)
        elif line.text in self._top_lines or self._is_blank_or_header(cells):
            yield from self._skip_footer()
            yield None
        elif self._has_summaries and SUMMARY.match(line.text):
            yield self._skipped(line)
        elif len(cells) < self._fewest_cells:
            self._refuse_other_table(line, cells)
            yield self._skipped(line)
        elif (label := self._footer_label(cells)) and label not in self._footer:
            self._footer[label] = line
        else:
            # Rows follow the labelled lines, so those are rows too, as with an id such as `QC`.
            self._row_labels.update(self._footer if len(self._row_labels) < 1000 else ())
            labelled, self._footer = self._footer.values(), {}
            for earlier in labelled:
                yield self._row(earlier, self._split(earlier.text))
            yield self._row(line, cells)

    def _row(self, line: Line, cells: list[str]) -> Row:
        beyond = cells[self._width :]
        # Between spaces, words after the last number are a remark, such as "Provisional".
        ends_in_words = self._delimiter == SPACES and not any(map(is_datum, beyond))
        if any(beyond) and not (ends_in_words and is_datum(cells[self._width - 1].strip("*#"))):
            advice = self._skip_advice(line, cells) or (
                " Quote the cells that hold the delimiter, such as decimal commas, "
                f"or set {option('delimiter')}."
            )
            raise self._lines.error(
                line.number,
                f"the row has {len(without_empty_tail(cells))} cells, but the table has "
                f"{self._width} columns (line {self._header_line}).{advice}",
            )
        try:
            stored = self._lines.stored[line.number - 1] if self._lines.stored else ()
            values = self.selection.read(cells, stored)
        except BadCellError as error:
            advice = self._advice(line, cells, error.index) if error.is_text else ""
            raise self._lines.error(line.number, f"{error}{advice}") from None
        for index, value in zip(self.selection.indices, values, strict=True):
            if math.isnan(value):
                self._plain.learn_gap(cells[index])
        return Row(line.number, values, cells, hash(line.text))

    def _skipped(self, line: Line) -> Row:
        return Row(line.number, [math.nan] * len(self.selection.indices))

    def _footer_label(self, cells: list[str]) -> str | None:
        if self._lines.origin.headed or len(self._footer) >= _MOST_FOOTER_LINES:
            return None
        label = self.selection.footer_label(cells)
        return None if label in self._row_labels else label

    def _skip_footer(self) -> list[Row]:
        lines, self._footer = self._footer.values(), {}
        return list(map(self._skipped, lines))

    def _has_wanted_number(self, cells: list[str]) -> bool:
        return any(is_number(cells[i]) for i in self.selection.indices if i < len(cells))

    def _is_blank_or_header(self, cells: list[str]) -> bool:
        if self._has_wanted_number(cells):
            return False
        words = without_empty_tail([fold(cell) for cell in cells])
        return not words or words == without_empty_tail([fold(name) for name in self._header])

    def _refuse_other_header(self, comment: Line) -> None:
        known = self._header or self._start.comment
        names = commented_header(comment.text, known, self._delimiter, bool(self._start.comment))
        if names and list(map(fold, names)) != list(map(fold, known)):
            raise self._lines.error(
                comment.number,
                "this comment looks like another header than the one at the top. "
                "Split the file here; or if it is no header, remove it.",
            )

    def _refuse_other_table(self, line: Line, cells: list[str]) -> None:
        """Refuse a short line if it shows that all further rows would be skipped as too short."""
        other = sniff_delimiter(line.text)
        otherwise = split(line.text, other)
        fits = len(otherwise) >= self._fewest_cells and self._has_wanted_number(otherwise)
        if fits and other != self._delimiter:
            raise self._lines.error(
                line.number,
                f"the cells here are separated by {other!r}, but those of line "
                f"{self._header_line} by {self._delimiter!r}. Use one delimiter throughout, "
                f"and check {option('delimiter')}.",
            )
        if "unread" not in self._request.accept and has_names(self._request.chosen, cells):
            advice = self._skip_advice(line, cells)
            raise self._lines.error(line.number, f"the table loses a column here.{advice}")

    def _advice(self, line: Line, cells: list[str], index: int) -> str:
        """The remedy for a word in a chosen column, which may be a name, a date or a category."""
        column = [row[index] for row in self._leading_rows() if index < len(row)]
        if is_datum(cells[index]):  # It may as well be a number with a unit.
            among_numbers = any(map(is_number, column))
            return "" if among_numbers else f" If it is a date, give {option('date_format')}."
        if not any(map(is_datum, column)):
            return (
                f" The column holds text. If that is a date, give {option('date_format')}; "
                "if it names stations, --by makes a sensor of each."
            )
        # The flag takes a list, so a marker with a comma needs quotes within the shell's.
        word = cells[index][:60]
        marker = shlex.quote(f'"{word}"' if "," in word else word)
        return self._skip_advice(line, cells) or (
            f" If it marks a missing value, give --missing {marker} (source.missing in a scenario)."
        )

    def _skip_advice(self, line: Line, cells: list[str]) -> str:
        has_gap = any(map(self._numbers.is_missing, filter(None, cells)))
        if is_header_like(cells, 2) and not has_gap:
            return (
                " The line looks like another header. If the table starts here, pass over what "
                f"is above it with --skip {line.number - 1}; or else split the file."
            )
        if line.number == self._first_line and not self._header:
            return f" If the line is no row, pass over it with --skip {line.number}."
        return ""


class _KnownNumbers(dict[str, float]):
    """Most instruments repeat a few values, and to look one up is quicker than to parse it."""

    def __missing__(self, cell: str) -> float:
        return self.setdefault(cell, float(cell))


class PlainRows:
    """The usual case, read by NumPy's C parser: a piece in which every line is an ordinary row."""

    def __init__(self, selection: Selection, delimiter: str, width: int) -> None:
        self._selection, self._delimiter, self._width = selection, delimiter, width
        # For each spelling of a missing value: the patterns that find it, and what NumPy is shown
        self._gaps: dict[str, dict[str, str]] = {}
        self.learn_gap("NA")
        self._known = _KnownNumbers()

    def learn_gap(self, cell: str) -> None:
        """Note how this file spells a missing value, if that holds for all chosen columns."""
        is_full = len(self._gaps) == _MAX_SPELLINGS
        if cell in self._gaps or is_full or is_number(cell) or self._delimiter in cell:
            return
        if not all(reader.is_missing(cell) for reader in self._selection.readers):
            return
        word, gap = re.escape(cell), re.escape(self._delimiter)
        if cell:
            # A pattern that starts with the word is far quicker than one with the delimiter first.
            self._gaps[cell] = {rf'{word}(?<![^\s"{gap}]{word})(?![^\s"{gap}])': _GAP}
        elif self._delimiter != SPACES:
            blank = rf' *(?:"")?(?=[\n{gap}])'
            self._gaps[cell] = {gap + blank: self._delimiter + _GAP, rf"\n{blank}": "\n" + _GAP}

    def read(self, lines: list[str], numbers: Ints, width: int) -> Block | None:
        """Parse lines that each have `width` cells, or return None if any needs a closer look."""
        selection = self._selection
        if selection.dates.has_format and None in selection.kinds:
            return None  # Until a column's kind is known, 20240501 may be a date.
        kinds = zip(selection.indices, selection.kinds, strict=True)
        as_text = {*selection.labels, *(i for i, kind in kinds if kind in ("date", "clock"))}
        values = np.empty((len(lines), len(selection.indices)), order="F")  # It is used by column.
        try:
            columns = self._parse(lines, width, as_text)
            for place, index in enumerate(selection.indices):
                read = selection.read_cells if index in as_text else selection.read_column
                values[:, place] = read(place, columns[index])
        except (ValueError, TypeError, IndexError, BadCellError):
            return None
        keys = np.fromiter(map(hash, lines), int, len(lines)) if selection.clock else None
        return Block(values, numbers, {i: columns[i] for i in selection.labels}, keys)

    def _parse(self, lines: list[str], width: int, as_text: set[int]) -> dict[int, Any]:
        """The columns by their index: a list of cells for those `as_text`, or else an array."""
        mark, text = self._selection.mark, "\n".join(["", *lines, ""])
        if _MAY_BE_NO_ROW.search(text):
            raise ValueError("A line may be a comment or a summary.")
        for patterns in self._gaps.values():
            for pattern, shown in patterns.items():
                text = re.sub(pattern, shown, text)
        # NumPy reads only decimal points, so the file's own mark is swapped with the point.
        other = "," if mark == "," != self._delimiter else "\x01"
        swap = {} if mark == "." else str.maketrans(f".{other}", f"{other}.")
        rewritten = (text.translate(swap) if swap else text).split("\n")[1:-1]
        if self._delimiter == SPACES:  # After a quote, NumPy takes trailing spaces for a cell.
            rewritten = list(map(str.rstrip, rewritten))
        # Every cell has a field, so that a row of another width is an error.
        beyond = range(self._width, width)
        types = dict.fromkeys(range(width), "U1") | dict.fromkeys(beyond, "U4")
        types |= dict.fromkeys(self._selection.indices, "f8") | dict.fromkeys(as_text, "O")
        # Python's float would accept 1_0, where NumPy's parser does not.
        are_few = len(self._known) < _MOST_NUMBERS_KEPT and "_" not in text
        looked_up = [index for index, kind in types.items() if kind == "f8" and are_few]
        table = np.loadtxt(
            rewritten,
            dtype=[(str(index), kind) for index, kind in types.items()],
            delimiter=None if self._delimiter == SPACES else self._delimiter,
            converters=dict.fromkeys(looked_up, self._known.__getitem__),
            comments=None,
            quotechar='"',
            ndmin=1,
        )
        columns: dict[int, Any] = {index: table[str(index)] for index in types}
        is_wider = not all(np.isin(columns[index], ["", "nan", _GAP]).all() for index in beyond)
        if is_wider or not len(table) == len(rewritten) == len(lines):
            raise ValueError("A row has too many cells, or several lines.")
        for index in as_text:  # Text must be as it was written, so the changes above are undone.
            cells = columns[index].tolist()
            if swap:
                cells = "\n".join(cells).translate(swap).split("\n")
            columns[index] = [
                split(line, self._delimiter)[index] if _GAP in cell else cell
                for line, cell in zip(lines, cells, strict=True)
            ]
        return columns


class TypedTable:
    """A table whose format stores named columns with their types."""

    caveats = ()

    def __init__(self, store: ColumnStore, request: Request) -> None:
        self._store, self.sample = store, list(islice(store.text_rows(SAMPLE_ROWS), SAMPLE_ROWS))
        try:
            self.selection = Selection(request, store.names, len(store.names), self.sample)
        except ColumnError as error:
            raise InputError(f"{store.origin.name}: {error}") from None
        self.selection.learn_mark((), assume_point=True)
        self.selection.watch(self.sample)

    def blocks(self) -> Iterator[Block]:
        selection, start = self.selection, 1
        needed = sorted({*selection.indices, *selection.labels, *selection.clock})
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
            yield Block(values, lines, labels, _keys(columns.values()) if selection.clock else None)

    def _read(self, place: int, column: np.ndarray, lines: Ints) -> Floats:
        try:
            return self.selection.read_column(place, column)
        except BadCellError as error:
            if len(column) == 1:
                raise InputError(f"{self._store.origin.name}, row {lines[0]}: {error}") from None
        # Reading the cells one by one finds the row at fault.
        return np.concatenate(
            [self._read(place, column[[i]], lines[[i]]) for i in range(len(column))]
        )


def _keys(columns: Iterable[np.ndarray]) -> Ints:
    """A hash of each row's bytes. Values would not do, as Python gives -1 and -2 the same hash."""
    cells = [
        as_texts(column) if column.dtype == object else column.view(f"V{column.itemsize}").tolist()
        for column in columns
    ]
    return np.fromiter(map(hash, zip(*cells, strict=True)), int)
