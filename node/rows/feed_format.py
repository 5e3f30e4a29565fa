"""What the lines of a live feed mean, learnt as they come: there is no looking ahead.

The first row may be the end of a line that was joined midway. So what it shows (the width, the
decimal mark, which columns are dates) is only settled once a second row agrees.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from dremnet.node.common.output import printable
from dremnet.node.protocol.messages import Doubt
from dremnet.node.rows.request import Request
from dremnet.node.rows.selection import BadCellError, Selection, names_in
from dremnet.node.rows.start import find_start
from dremnet.node.tables.cells import (
    SPACES,
    SUMMARY,
    named_delimiter,
    sep_line,
    sniff_delimiter,
    split,
    ways_to_split,
    without_empty_tail,
)
from dremnet.node.tables.columns import ColumnError, as_number, count_named, fold
from dremnet.node.tables.dates import DateReader
from dremnet.node.tables.layout import find_layout
from dremnet.node.tables.lines import PADDING, Line, is_remark
from dremnet.node.tables.numbers import NumberReader, is_datum, is_number
from dremnet.node.tables.records import Record, json_record, labelled_record

RECORDS = "records"  # in place of a delimiter, for lines that name their own values
LARGEST = 1e150  # its square is still a float
TOO_LARGE = f"a number is beyond {LARGEST:g}, which is too large to compute with."
_SETTLED = 2  # rows
_UNIT_LINES = 2
_FEWEST_TO_FIND = 5  # lines
_FAULT = re.compile(r"err|fail|fault|ovf|overflow|timeout|[\0-\x08\x0e-\x1f\x7f-\x9f\ufffd]", re.I)


class BadLineError(Exception):
    """Why a line is skipped."""


class Reading(NamedTuple):
    selection: Selection
    values: list[float]
    cells: Sequence[str]


class Learnt(NamedTuple):
    delimiter: str | None = None
    header: Sequence[str] = ()
    width: int = 0  # 0 while nothing is known
    fewest_cells: int = 0
    rows: int = 0  # since the header, up to _SETTLED
    mark: str | None = None
    kinds: Sequence[str | None] = ()
    units: Sequence[tuple[str, str]] = ()
    is_refused: bool = False  # the last header lacks the columns
    is_at_top: bool = False  # the next line is a file's first


class FeedFormat:
    _learnt: Learnt

    def __init__(self, request: Request, learnt: Learnt) -> None:
        chosen, options = request.chosen, request.format
        self._request, self._chosen = request, chosen
        self._given = named_delimiter(options.delimiter)
        self._numbers = NumberReader(options)
        self._by_name = bool(names_in(chosen))
        DateReader(options)  # A wrong option is refused now, and not line by line.
        self._unit_lines = self._rival_width = 0
        self.late_reasons: list[str] = []  # why lines before the latest were bad
        self.doubts: list[Doubt] = []
        self._is_at_top = False  # the line that is being read is a file's first
        self._held = ""  # a first line that only the next can tell from a header
        self._lacking = "no header has named the columns yet."
        self._adopt(learnt)

    def learnt(self) -> Learnt:
        if not self.selection:
            return self._learnt
        mark, kinds = self.selection.mark, list(self.selection.kinds)
        return self._learnt._replace(mark=mark, kinds=kinds, units=list(self._units.items()))

    def begin_file(self, is_at_top: bool) -> None:
        self._learnt, self._unit_lines = self._learnt._replace(is_at_top=is_at_top), 0

    def find_top(self, texts: Sequence[str]) -> int:
        """How many of a feed's first lines stand above its rows, as a file's would be found.

        Without names to look for, only lines that came together tell a preamble from rows.
        """
        head = [Line(number, text) for number, text in enumerate(texts) if text.strip(PADDING)]
        if self._by_name or self.selection or len(head) < _FEWEST_TO_FIND or sep_line(head[0].text):
            return 0
        if not (layout := find_layout(head, self._given, self._numbers)) or not layout.rows_at:
            return 0
        start = find_start(head, self._chosen, self._given, self._numbers)
        if start.doubts or start.rows_at >= len(head) - 1 or layout.rows_above(start.rows_at):
            return 0
        # A single line that is unlike the rows is as likely to be a damaged one.
        if not start.header and start.rows_at < 2:
            return 0
        with suppress(ColumnError):
            self._adopt(Learnt(start.delimiter, start.header, len(start.header) or layout.width))
            return head[start.rows_at].number
        return 0

    def read(self, text: str, following: list[str]) -> list[Reading]:
        """The line's row, if it is one. `following` are lines that happen to be in already."""
        if declared := sep_line(text):
            self._given = self._given or declared
            return []
        self._is_at_top = self._learnt.is_at_top
        if self._is_at_top:
            self._learnt = self._learnt._replace(is_at_top=False)
        if held := self._held:
            self._held = ""
            pairs = zip(self._split(held)[1], self._split(text)[1], strict=False)
            if not all(is_datum(below) for cell, below in pairs if not is_datum(cell)):
                return self._row(held, []) + self.read(text, following)
            self._take_header(*self._split(held))
        elif not self.selection and self._is_numbered_header(text):
            return []
        if is_remark(text):
            if self._by_name and (not self.selection or self._learnt.rows or self._is_at_top):
                self._is_header(text)
            return []
        try:
            return self._row(text, following)
        except BadLineError as error:
            if self._is_header(text) or self._is_units(text):
                return []
            if self._learnt.is_refused and sum(map(is_datum, self._split(text)[1])) > 1:
                why = f"No rows are taken until a header names the columns: {self._lacking}"
                self.doubts.append(Doubt("header", 1, printable(why)))
            raise (
                error
                if self.selection or not self._by_name
                else BadLineError(f"{self._lacking} The line is {text[:40]!r}.")
            ) from None

    def _adopt(self, learnt: Learnt) -> None:
        selection = None
        if learnt.width:
            selection = Selection(self._request, learnt.header, learnt.width)
            selection.mark = learnt.mark or selection.mark
            selection.kinds = list(learnt.kinds) or selection.kinds
        self._learnt, self.selection, self._units = learnt, selection, dict(learnt.units)
        self._labelled = ""

    def _split(self, text: str) -> tuple[str, list[str]]:
        lone_number = self._numbers.mark == "," and is_number(text)
        delimiter = self._given or (SPACES if lone_number else sniff_delimiter(text))
        return delimiter, split(text, delimiter)

    def _row(self, text: str, following: list[str]) -> list[Reading]:
        """Read the line as the rows before it, or else, while nothing is settled, afresh."""
        try:
            return self._read(text)
        except BadLineError as error:
            if self._learnt.rows >= _SETTLED:
                raise
            before, selection, units = self._learnt, self.selection, self._units
            try:
                self._adopt(self._guess(text, following))
                return self._read(text)
            except (BadLineError, ColumnError) as other:
                self._learnt, self.selection, self._units = before, selection, units
                if isinstance(other, ColumnError) and not selection and self._record(text, {}):
                    self._lacking = str(other)
                raise (error if selection else BadLineError(str(other))) from None

    def _guess(self, text: str, following: list[str]) -> Learnt:
        known = self._learnt
        delimiter, cells = self._split(text)
        if known.header and known.delimiter != RECORDS:
            fits = len(cells) == known.width and (not self._by_name or delimiter in "\t ")
            if self._by_name or fits or known.delimiter == delimiter == ",":
                return Learnt(delimiter if fits else known.delimiter, known.header, known.width)
        record = self._record(text, {})
        if record and (self._by_name or text.lstrip().startswith("{")):
            return Learnt(RECORDS, list(record), len(record))
        self._require_likely_width(len(cells), [len(self._split(t)[1]) for t in following if t])
        return Learnt(delimiter, (), len(cells))

    def _require_likely_width(self, width: int, ahead: list[int]) -> None:
        """Without a header, a width is doubted if the lines around make it look cut or merged."""
        last = 0 if self._learnt.header else self._learnt.width
        rival, self._rival_width = self._rival_width, width
        if width not in (last, rival, *ahead[:1]) and (width < last or _is_doubled(width, last)):
            raise BadLineError(f"the line has {width} cells, and the one before had {last}.")
        other = ahead[0] if len(set(ahead)) == 1 and not last else width
        if other != width and (len(ahead) > 1 or (other > width and not _is_doubled(other, width))):
            raise BadLineError(f"the line has {width} cells, and the next has {other}.")

    def _record(self, text: str, units: dict[str, str]) -> Record | None:
        return json_record(text) if text.lstrip()[:1] == "{" else labelled_record(text, units)

    def _read(self, text: str) -> list[Reading]:
        selection, known = self.selection, self._learnt
        if not selection:
            raise BadLineError(self._lacking)
        units = dict(self._units)
        cells = self._cells(text, selection, units)
        label = (
            None
            if known.delimiter == RECORDS or SUMMARY.match(text)
            else selection.footer_label(cells)
        )
        if label and label not in (cells[index] for index in selection.indices):
            self._labelled = f"it has the label {label[:40]!r}, as statistics do."
            return [Reading(selection, [math.nan] * len(selection.indices), ())]
        mark, kinds = selection.mark, list(selection.kinds)
        try:
            selection.learn_mark([cells], known.delimiter != ";" or known.width == 1)
            values = selection.read(cells)
        except BadCellError as error:
            selection.mark, selection.kinds = mark, kinds
            raise BadLineError(str(error)) from None
        if any(abs(value) > LARGEST for value in values):
            raise BadLineError(TOO_LARGE)
        if known.rows and SUMMARY.match(text) and known.fewest_cells > 0:
            values = [math.nan] * len(values)
        if known.rows < _SETTLED:
            # A row may leave out trailing notes. If it lacks a number, cells may have shifted.
            data = [index + 1 for index, cell in enumerate(cells[: known.width]) if is_datum(cell)]
            fewest = 0 if SUMMARY.match(text) else max([known.fewest_cells, *data])
            self._learnt = known._replace(rows=known.rows + 1, fewest_cells=fewest)
        if self._labelled and not SUMMARY.match(text):  # so it was no footer, which a file shows
            self.late_reasons.append(f"an earlier line was left out: {self._labelled}")
            self._labelled = ""
        self._units, self._unit_lines = units, 0
        if not selection.watched:
            selection.watch(cells[: known.width])
        return [Reading(selection, values, cells)]

    def _cells(self, text: str, selection: Selection, units: dict[str, str]) -> list[str]:
        known = self._learnt
        if known.delimiter == RECORDS:
            record = self._record(text, units)
            if record is None:
                raise BadLineError(f"the line is not one whole record: {text[:60]!r}.")
            absent = [title for title in selection.titles if title not in record]
            # JSON shows that it is whole, so there a name may be left out.
            if absent and (absent == selection.titles or "{" not in text):
                raise BadLineError(f"the line has no {absent[0]!r}: {text[:60]!r}.")
            return [record.get(name, "") for name in known.header]
        if self._by_name and text.lstrip()[:1] == "{":  # the writer has changed over to JSON
            named = json_record(text) or {}
            if all(title in named for title in selection.titles):
                return [named.get(name, "") for name in known.header]
        cells = split(text, known.delimiter or SPACES)
        fewest = max(known.fewest_cells, selection.needed_cells)
        if known.delimiter == SPACES or not known.header:
            fewest = known.width
        elif not known.rows and known.width - len(cells) > 1:
            fewest = known.width - 1
        if len(cells) < fewest or any(cells[known.width :]):
            raise BadLineError(
                f"the line has {len(cells)} cells, not {known.width}: {text[:60]!r}."
            )
        return cells

    def _is_header(self, text: str) -> bool:
        known = self._learnt
        old = list(map(fold, known.header))
        for delimiter, cells in ways_to_split(text, self._given):
            names = list(map(fold, cells))
            words = [name for name in names if self._numbers.is_text(name)]
            if old and known.delimiter != RECORDS and sorted(names) == sorted(old):
                return self._take_header(delimiter, cells)
            is_words = bool(words) and not any(map(is_datum, cells))
            # The rest of a line that was cut short may stand before a header, or it may be cut.
            new, last = "\n".join(names), "\n".join(old)
            extended = is_words and new.endswith("\n" + last) and not last.startswith(names[0])
            if known.rows and old and (new.endswith(last) or last.endswith(new)) and not extended:
                return False
            if not self._by_name:
                fits = not known.rows or (delimiter, len(cells)) == (known.delimiter, known.width)
                distinct = len(set(words)) == len(words) and not _FAULT.search(text)
                if is_words and fits and distinct and not self._is_units(text):
                    with suppress(ColumnError):
                        return self._take_header(delimiter, cells)
            elif (is_words or not known.rows) and not self._record(text, {}):
                if len(self._chosen) == 1 and len(cells) == known.width and not known.rows:
                    return False  # Units may spell the one name wanted, such as `s`.
                try:
                    return self._take_header(delimiter, cells)
                except ColumnError as error:
                    self._note_other_header(text, delimiter, cells, error)
        return False

    def _note_other_header(
        self, text: str, delimiter: str, cells: list[str], error: ColumnError
    ) -> None:
        """Its rows must not be read by the header before it. A device's message is no header."""
        if len(cells) < 2 or any(map(is_datum, cells)):
            return
        known, is_top = self._learnt, self._is_at_top
        if not self.selection:
            if not is_remark(text):
                self._lacking, self._learnt = str(error), known._replace(is_refused=True)
            return
        is_alike = delimiter == known.delimiter and len(set(cells)) == len(cells)
        is_alike &= self.selection.needed_cells <= len(cells) <= known.width
        if is_remark(text):
            is_header = is_top and is_alike and delimiter != SPACES and len(cells) == known.width
        elif is_top:
            is_header = is_alike or count_named(cells, known.header) > 0
        else:
            is_named = count_named(cells, known.header) > 0 or (is_alike and delimiter != SPACES)
            is_header = bool(known.rows) and is_named and not _FAULT.search(text)
        if is_header:
            self._lacking = str(error)
            self._adopt(Learnt(is_refused=True))

    def _take_header(self, delimiter: str, cells: list[str]) -> bool:
        before = self.selection if self._learnt.header and self._learnt.rows else None
        self._adopt(Learnt(delimiter, cells, len(cells)))
        if before and self.selection and not self._by_name:
            old, new = (list(map(fold, each.titles)) for each in (before, self.selection))
            if old != new:
                text = f"The columns of the chosen numbers were {old}, and are now {new}."
                self.doubts.append(Doubt("columns", 1, printable(text)))
        self._unit_lines = _UNIT_LINES
        return True

    def _is_units(self, text: str) -> bool:
        if not self._unit_lines or _FAULT.search(text):
            return False
        cells = split(text, self._learnt.delimiter or SPACES)
        fits = 1 < len(without_empty_tail(cells)) <= len(cells) == self._learnt.width
        if not fits or any(map(is_datum, cells)):
            return False
        self._unit_lines -= 1
        return True

    def _is_numbered_header(self, text: str) -> bool:
        """Whether this is, or may be, a header such as `400,410` or `time,1,2`."""
        if self._by_name:
            return False
        delimiter, cells = self._split(text)
        if len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]:
            return self._take_header(delimiter, [""] * len(cells))
        if count_named(self._chosen, cells) < len(self._chosen):
            return False
        if any((as_number(column) or 0) > len(cells) for column in self._chosen):
            with suppress(ColumnError):
                return self._take_header(delimiter, cells)
        self._held = text if any(map(self._numbers.is_text, cells)) else ""
        return bool(self._held)


def _is_doubled(width: int, single: int) -> bool:
    """Whether two merged lines would have this many cells."""
    return width in (2 * single - 1, 2 * single)
