"""Splits a text file of links, positions or contacts into a table, and reads its cells."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from pathlib import Path

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.lines import DELIMITERS, SPACES, is_remark, split, without_empty_tail
from dremnet.node.data.tables.values import (
    CellError,
    DateReader,
    NumberReader,
    is_datum,
    is_number,
    possible_formats,
)
from dremnet.node.protocol.data_settings import TableFormat

ROW_NUMBER = -1  # the place of "column 0", which numbers the rows
_SAMPLE_LINES = 2000
_UNITS = re.compile(r"-*|\(.*\)|\[.*\]|k?m|m?s|deg|dBm|%")
_TOTAL = re.compile(r"(grand )?total:?|sum", re.IGNORECASE)
_ATTRIBUTES = re.compile(r"\{(?:.*'weight': *(?:\w+\.\w+\()?([^,})]+))?.*\}\s*$")
_GAP_BEFORE_CLOCK = re.compile(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:)")


@dataclass(frozen=True)
class GraphTable:
    path: Path
    header: list[str]  # empty if the file has none
    rows: dict[int, list[str]]  # the cells of each line, by its number
    counts: list[int]  # numbers above the rows, such as the number of sensors
    delimiter: str

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        width = max(map(len, [self.header, *self.rows.values()]))
        padded = (cells + [""] * (width - len(cells)) for cells in self.rows.values())
        return list(zip(*padded, strict=True))

    def cells(self, place: int) -> tuple[str, ...]:
        """The cells of a column, which must have no gap."""
        if place == ROW_NUMBER:
            return tuple(str(row + 1) for row in range(len(self.rows)))
        if "" in (column := self.columns[place]):
            raise self.error(column.index(""), f"column {self.name(place)!r} is empty.")
        return column

    def name(self, place: int) -> str | int:
        """A column's heading if it is unique, and otherwise the column's number from 1."""
        heading = "".join(self.header[place : place + 1]) if place >= 0 else ""
        return heading if heading and self.header.count(heading) == 1 else place + 1

    def place(self, key: str, column: str | int) -> int:
        """The place of a column that the scenario's `key` gives by name, or by number from 1."""
        names = list(map(fold, self.header))
        if isinstance(column, str) and names.count(fold(column)) == 1:
            column = names.index(fold(column)) + 1
        if type(column) is not int or not 0 <= column <= len(self.columns):
            remedy = f"Give topology.{key} a heading, or a number from 1 to {len(self.columns)}."
            many = isinstance(column, str) and fold(column) in names
            cause = f"there is {'more than one' if many else 'no'} column {column!r}"
            raise self.refusal(cause, remedy)
        return column - 1

    def numbers(self, places: list[int]) -> list[float]:
        """The values of one column after another, all read with the same decimal mark."""
        cells = [cell for place in places for cell in self.cells(place)]
        reader, values = NumberReader(TableFormat()), dict.fromkeys(cells, 0.0)
        reader.mark = next(filter(None, map(reader.mark_shown, values)), None)
        # A spreadsheet that writes 1.234 for 1234 uses semicolons or tabs, and writes 999 with no
        # mark. So a point is taken to be a decimal point unless the file has that look.
        has_bare = any(cell.isdecimal() and int(cell) > 1 for cell in values)
        reader.assume_point = self.delimiter != ";" and not (self.delimiter == "\t" and has_bare)
        for cell in values:
            with suppress(CellError):
                if (value := reader.read_plain(cell) or reader.read(cell)) is not None:
                    values[cell] = value
                    continue
            cause = "is not a number"
            if is_number(cell):
                cause = "has a mark that may be for decimals or thousands. Write 1234, or 1.2340"
            raise self.error(cells.index(cell) % len(self.rows), f"'{cell}' {cause}.")
        return [values[cell] for cell in cells]

    def dates(self, cells: tuple[str, ...]) -> list[float]:
        """Dates as seconds. An ambiguous one, such as 01/05/2024, is read only if every format that
        fits the whole column gives the same intervals.
        """
        readings, cell = {}, cells[0]
        for date_format in possible_formats(cell) or [""]:
            dates = DateReader(TableFormat(time_unit="second", date_format=date_format))
            seconds = {}
            with suppress(CellError):
                for cell in dict.fromkeys(cells):
                    seconds[cell] = dates.read(cell, dates.kind(cells[0]) or "date")
                readings[tuple(t - seconds[cells[0]] for t in seconds.values())] = seconds
        if len(readings) != 1:
            cause = f"'{cell}' is not a number, or a time that can be read for certain"
            raise self.error(cells.index(cell), f"{cause}. Write all as in 2024-05-01 12:00:00.")
        (seconds,) = readings.values()
        return [seconds[cell] for cell in cells]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {list(self.rows)[row]}: {cause}")

    def refusal(self, cause: str, remedy: str) -> InputError:
        first = filter(None, [self.header, *list(self.rows.values())[:3]])
        shown = "".join(f"    {' | '.join(cells):.100}\n" for cells in first)
        return InputError(f"{self.path}: {cause}. It begins:\n{shown}{remedy}")


def split_table(
    path: Path, lines: dict[int, str], names_columns: Callable[[list[str]], bool]
) -> GraphTable:
    """Split lines into a table. `names_columns` says whether some cells are the headings."""
    texts = {number: _tidy(text) for number, text in lines.items()}
    plain = {number: text for number, text in texts.items() if not is_remark(text)}
    delimiter = _delimiter([text for text in plain.values() if text.strip()][-_SAMPLE_LINES:])
    split_up = {n: without_empty_tail(split(text, delimiter)) for n, text in plain.items()}
    if not (rows := {number: cells for number, cells in split_up.items() if cells}):
        raise InputError(f"{path} has no rows.")
    width = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    start = _first_row(rows, width)
    above = [number for number in texts if number < (start or _SAMPLE_LINES)]
    header: list[str] = []
    for number, by in product(above, (SPACES, delimiter)):
        # A header may be a comment, and may have spaces where the rows have tabs.
        names = without_empty_tail(split(texts[number].lstrip("#"), by))
        if names_columns(names) and (len(names) == width or names == rows.get(number)):
            header, start = names, next((n for n in rows if n > number), number + 1)
            start += all(map(_UNITS.fullmatch, rows.get(start, ())))
    start = start or next(number for number, cells in rows.items() if len(cells) == width)
    titles = [cells for number, cells in rows.items() if number < start]
    if not header and titles and len(titles[-1]) == width:
        header = titles[-1]
        if not any(map(is_datum, rows[start])):
            raise InputError(
                f"{path}: '{' '.join(header)}' may be a header or a link. Put 'source target' in "
                "place of the header, or above the first link."
            )
    # Files that were joined repeat their header, and a spreadsheet may end with a total.
    rows = {number: cells for number, cells in rows.items() if number >= start and cells != header}
    if rows and _TOTAL.fullmatch(rows[max(rows)][0]):
        rows.popitem()
    if not rows:
        raise InputError(f"{path} has no rows.")
    for number, cells in rows.items():
        # With spaces as the delimiter, a missing cell would shift the later ones to other columns.
        if len(cells) != width and (delimiter == SPACES or (len(cells) > width and not header)):
            raise InputError(
                f"{path}, line {number}: has {len(cells)} cells where most have {width}. Make all "
                'rows alike, and put quotes around a name with spaces, as in "East Gate".'
            )
    words = [" ".join(cells).split() for cells in titles]
    counts = [int(word) for line in words if "".join(line).isdecimal() for word in line]
    return GraphTable(path, header, rows, counts, delimiter)


def _tidy(text: str) -> str:
    """Begin a comment line with #, join a date to its time, and turn {'weight': 2} into 2."""
    if text.lstrip().startswith(("%", "#", '{"')):  # K7 traces begin with a line of JSON
        return re.sub(r"^\s*[%{]+|^\s+", "#", text)
    text = _GAP_BEFORE_CLOCK.sub("T", text.partition(" # ")[0])
    return _ATTRIBUTES.sub(lambda found: found[1] or "1", text) if "{" in text else text


def _delimiter(texts: list[str]) -> str:
    """The delimiter that most lines have, or spaces if it occurs only inside their cells."""
    found = next((d for d in DELIMITERS if 2 * sum(d in t for t in texts) > len(texts)), SPACES)
    spaced = [split(text, SPACES) for text in texts[len(texts) // 10 :]]
    if len(set(map(len, spaced))) != 1 or len(spaced[0]) < 2:
        return found
    placed = {(place, cell) for cells in spaced for place, cell in enumerate(cells)}
    holders = Counter(cell for _, cell in placed if found in cell or found == "\t")
    # The character is no delimiter if it is part of numbers, or of a name seen in two columns.
    is_inside = all(map(is_number, holders)) or (
        found == "," and any(n > 1 and "," in cell.strip(",") for cell, n in holders.items())
    )
    return SPACES if is_inside else found


def _first_row(rows: dict[int, list[str]], width: int) -> int | None:
    """The first line of data: it has numbers where others do, or a name that occurs again."""
    alike = [cells for cells in rows.values() if len(cells) == width]
    places = [place for place, cell in enumerate(alike[len(alike) // 2]) if is_datum(cell)]
    uses = Counter(cell for cells in set(map(tuple, rows.values())) for cell in set(cells))
    for number, cells in rows.items():
        has_data = len(cells) == width and any(is_datum(cells[place]) for place in places)
        has_known_name = any(uses[cell] > 1 and any(map(str.isalpha, cell)) for cell in cells)
        is_all_data = all(map(is_datum, cells))
        may_be_row = is_all_data or (has_known_name and len(cells) <= width)
        if has_data or (len(cells) > 1 and may_be_row):
            return number
    return None


def whole_number(label: str) -> int | None:
    """The whole number in a label, or None. 1157.0, 1,157 and 1.157E+03 are all 1157."""
    if re.fullmatch(r"-?\d(\.\d+)?[eE]\+\d\d", label):
        number = Fraction(label)
        return number.numerator if number.denominator == 1 else None
    found = re.fullmatch(r"([1-9]\d{0,2}(?:[,.'\s]\d{3})+)|(-?\d{1,99})(?:[.,]0*)?", label)
    return int(re.sub(r"[^-\d]", "", found[1] or found[2])) if found else None
