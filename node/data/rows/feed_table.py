"""One table of a live feed: how a line is read as its row, and which line ends it.

A saved file has one table, and is refused at a second header. A feed must go on, so it has to tell
a new header, after which the old one no longer holds, from a device's message.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from dremnet.node.data.rows.header import commented_header, has_names
from dremnet.node.data.rows.repeats import key_of
from dremnet.node.data.rows.selection import BadCellError, Row, Selection
from dremnet.node.data.rows.terms import names_in
from dremnet.node.data.tables.columns import count_named, fold
from dremnet.node.data.tables.lines import SPACES, SUMMARY, Line, is_remark, split, ways_to_split
from dremnet.node.data.tables.records import Record, json_record, labelled_record
from dremnet.node.data.tables.values import is_datum
from dremnet.node.protocol.data_settings import Request

RECORDS = "records"  # in place of a delimiter, for lines that name their own values
SETTLED = 2  # This many rows settle a table, as the first may be the end of a cut line.
LARGEST = 1e150  # its square is still a float
TOO_LARGE = f"a number is beyond {LARGEST:g}, which is too large to compute with."
TROUBLE = re.compile(r"err|fail|fault|ovf|overflow|timeout|[\0-\x08\x0e-\x1f\x7f-\x9f\ufffd]", re.I)
_LABELLED_NUMBER, _IN_BRACKETS = re.compile(r"[:=]\W*\d"), re.compile(r"\([^)]*\)")


class BadLineError(Exception):
    """Why a line is skipped."""


class Shape(NamedTuple):
    """What a table's header and first rows have shown. It is part of the sensor's saved state."""

    delimiter: str
    header: Sequence[str]
    width: int
    fewest_cells: int = 0
    rows: int = 0  # so far, up to SETTLED
    mark: str | None = None
    kinds: Sequence[str | None] = ()
    units: Sequence[tuple[str, str]] = ()
    comment: Sequence[str] = ()  # the columns' names, if a comment gave them


class FeedTable:
    """One table of a feed. Making one raises ColumnError if it lacks the chosen columns."""

    def __init__(
        self, request: Request, shape: Shape, sample: Sequence[Sequence[str]] = ()
    ) -> None:
        """The `sample` holds the cells of its first rows, which may show a clock for lags."""
        self.delimiter, self.header, self.width = shape.delimiter, [*shape.header], shape.width
        self.rows, self._fewest_cells = shape.rows, shape.fewest_cells
        self._units, self.comment = dict(shape.units), shape.comment
        self._chosen, self._by_name = request.chosen, bool(names_in(request.chosen))
        self.selection = selection = Selection(request, shape.header, shape.width, sample)
        selection.mark = shape.mark or selection.mark
        selection.kinds = list(shape.kinds) or selection.kinds
        self._label = ""  # the label of the last line, if that line may be part of a footer
        self.late_reasons: list[str] = []  # why earlier lines were bad, as later ones have shown

    @property
    def chosen_names(self) -> list[str]:
        """The names of the columns that are read, if they have any."""
        names, asked = self.header or self.comment, self.selection.indices[: self.selection.asked]
        return [names[index] for index in asked if index < len(names)]

    def shape(self) -> Shape:
        shown = self.selection.mark, self.selection.kinds, list(self._units.items())
        layout = self.delimiter, self.header, self.width, self._fewest_cells
        return Shape(*layout, self.rows, *shown, self.comment)

    def read(self, line: Line) -> Row:
        """Read a line as a row. A bad one raises BadLineError, and leaves the table as it was."""
        selection, units, is_summary = self.selection, dict(self._units), SUMMARY.match(line.text)
        cells, missing = self._cells(line.text, units), [math.nan] * len(selection.indices)
        label = None if self.delimiter == RECORDS or is_summary else selection.footer_label(cells)
        if label and label not in (cells[index] for index in selection.indices):
            if label == self._label:  # a footer has each label once
                raise BadLineError(f"the line is left out: {_labelled(label)}")
            self._label = label
            return Row(line.number, missing)
        values = self._values(cells)
        if is_summary and self.rows and self._fewest_cells:
            values = missing
        if self.rows < SETTLED:
            # A row may leave out trailing notes. If it lacks a number, cells may have shifted.
            data = [index + 1 for index, cell in enumerate(cells[: self.width]) if is_datum(cell)]
            self._fewest_cells = 0 if is_summary else max([self._fewest_cells, *data])
            self.rows += 1
        self._units = units
        if self._label and not is_summary:  # a row follows, so the labelled line was no footer
            self.late_reasons.append(f"an earlier line was left out: {_labelled(self._label)}")
            self._label = ""
        # An empty row is no sample.
        if not (selection.is_watching or all(map(math.isnan, values))):
            selection.watch([cells[: self.width]])
        return Row(line.number, values, cells, key_of(cells, selection))

    def ends_at(self, text: str, given: str | None, is_first_line: bool) -> bool:
        """Whether the line is a new header. `given` is the delimiter that the user has named."""
        if is_remark(text):
            # At the top of a log, a header may well be written in another way than the last.
            is_commented, known = bool(self.comment) or is_first_line, self.header or self.comment
            if self.delimiter == RECORDS:
                return False
            return bool(commented_header(text, known, self.delimiter, is_commented))
        ways, old = ways_to_split(text, given), list(map(fold, self.header))
        if is_broken_record(text) or (self._by_name and as_record(text, {})):
            return False
        if any(sorted(map(fold, cells)) == sorted(old) for _, cells in ways):
            return True
        ways = [way for way in ways if any(way[1]) and not any(map(is_datum, way[1]))]
        if not ways or _is_damaged_copy(list(map(fold, ways[0][1])), old):
            return False
        if not self._by_name:
            fits = any(self._is_alike(*way) and len(way[1]) == self.width for way in ways)
            return fits and not TROUBLE.search(text)
        for delimiter, cells in ways:
            # A line of words may be a new header even if it lacks the chosen columns' names.
            is_alike = self._is_alike(delimiter, cells) and (is_first_line or delimiter != SPACES)
            is_other = len(cells) > 1 and (is_alike or count_named(cells, self.header) > 0)
            if is_other and (is_first_line or not TROUBLE.search(text)):
                return True
        return any(has_names(self._chosen, cells) for _, cells in ways)

    def reordered_header(self, text: str) -> str | None:
        """The end of a bad line, if that is the header in another order.

        A logger that is restarted in the middle of a row leaves such a line.
        """
        if self.delimiter == RECORDS or len(old := list(map(fold, self.header))) < 2:
            return None
        first, *rest = map(fold, split(text, self.delimiter)[-len(old) :] or [""])
        for name in filter(first.endswith, old):
            if [name, *rest] != old and sorted([name, *rest]) == sorted(old):
                spelt = dict(zip(old, self.header, strict=True))
                return self.delimiter.join(f'"{spelt[each]}"' for each in (name, *rest))
        return None

    def _values(self, cells: list[str]) -> list[float]:
        selection = self.selection
        mark, kinds = selection.mark, list(selection.kinds)
        try:
            selection.learn_mark([cells], self.delimiter != ";" or self.width == 1)
            values = selection.read(cells)
        except BadCellError as error:
            selection.mark, selection.kinds = mark, kinds
            raise BadLineError(str(error)) from None
        if any(abs(value) > LARGEST for value in values):
            raise BadLineError(TOO_LARGE)
        return values

    def _cells(self, text: str, units: dict[str, str]) -> list[str]:
        titles = self.selection.titles
        if self.delimiter == RECORDS:
            if (record := as_record(text, units)) is None:
                raise BadLineError(f"the line is not one whole record: {text[:60]!r}.")
            absent = [title for title in titles if title not in record]
            # A JSON record that parses was not cut short, so it may lack some of the names.
            if absent and (absent == titles or "{" not in text):
                raise BadLineError(f"the line has no {absent[0]!r}: {text[:60]!r}.")
            return [record.get(name, "") for name in self.header]
        if self._by_name and text.lstrip()[:1] == "{":  # the writer has changed over to JSON
            named = json_record(text) or {}
            if all(title in named for title in titles):
                return [named.get(name, "") for name in self.header]
        cells = split(text, self.delimiter)
        fewest = max(self._fewest_cells, self.selection.needed_cells)
        if self.delimiter == SPACES or not self.header:
            fewest = self.width
        elif not (self.rows or self._fewest_cells) and self.width - len(cells) > 1:
            fewest = self.width - 1
        if len(cells) < fewest or any(cells[self.width :]):
            raise BadLineError(f"the line has {len(cells)} cells, not {self.width}: {text[:60]!r}.")
        return cells

    def _is_alike(self, delimiter: str, cells: list[str]) -> bool:
        names = list(filter(None, cells))
        fits = self.selection.needed_cells <= len(cells) <= self.width
        return fits and delimiter == self.delimiter and len(set(names)) == len(names)


def as_record(text: str, units: dict[str, str]) -> Record | None:
    return json_record(text) if text.lstrip()[:1] == "{" else labelled_record(text, units)


def is_broken_record(text: str) -> bool:
    """Whether the line is a damaged record, whose labels must not be taken for a header."""
    return text.lstrip()[:1] == "{" or len(_LABELLED_NUMBER.findall(_IN_BRACKETS.sub("", text))) > 1


def _is_damaged_copy(names: list[str], old: list[str]) -> bool:
    """Whether `names` are the `old` header with its start cut off, or joined to a cut line."""
    new, last = "\n".join(names), "\n".join(old)
    has_further_columns = new.endswith("\n" + last) and not last.startswith(names[0])
    return bool(old) and (new.endswith(last) or last.endswith(new)) and not has_further_columns


def _labelled(label: str) -> str:
    return f"it has the label {label[:40]!r}, as statistics do."
