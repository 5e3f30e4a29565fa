"""Finding where the table starts, below any titles, and which line names its columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from dremnet.node.common.errors import InputError
from dremnet.node.tables.cells import DELIMITERS, SPACES, delimiters_in, sniff_delimiter, split
from dremnet.node.tables.columns import Column, as_number, count_named
from dremnet.node.tables.lines import Lines, is_remark
from dremnet.node.tables.numbers import NumberReader, is_datum, is_number

_MAX_UNIT_ROWS = 2
_MAX_ROWS_TO_CONFIRM = 20
_NIST_SIGNATURE = "NIST/ITL StRD"
_NIST_HEADER = re.compile(r"Data:(\s+[A-Za-z]\w*)+\s*")
_HEADER_PREFIX = re.compile(r"\A *(?:#+ *|Data:(?= ))")


@dataclass(frozen=True)
class Start:
    """The top of a table. Positions are indices into `Lines.head`."""

    delimiter: str
    header: list[str]  # Empty if there is none.
    header_at: int  # Without a header, the first row.
    rows_at: int


class HeaderSearch:
    """Reads no further than the first row of data, unless that row alone is ambiguous."""

    def __init__(
        self, lines: Lines, columns: Sequence[Column], delimiter: str | None, numbers: NumberReader
    ) -> None:
        self._lines = lines
        self._columns = columns
        self._names = [column for column in columns if as_number(column) is None]
        self._delimiter = delimiter
        self._numbers = numbers

    def find(self) -> Start:
        if not any(text.strip(',;|" \t') for _, text in self._lines.scan()):
            raise InputError(f"{self._lines.name}: the file is empty.")
        self._drop_nist_prose()
        return (self._by_name() if self._names else self._by_number()) or self._best_guess()

    def _drop_nist_prose(self) -> None:
        """NIST's certified values look like rows, so its files are known by their first line."""
        if self._text(0).startswith(_NIST_SIGNATURE):
            for index, text in self._lines.scan():
                if _NIST_HEADER.fullmatch(text):
                    del self._lines.head[:index]
                    return

    def _by_name(self) -> Start | None:
        """A title may mention every name too, so a header counts once numbers follow it."""
        found: Start | None = None
        for index, text in self._lines.scan():
            named = self._as_header(index)
            if named and not (found and self._annotates(named, found)):
                found = named
            elif is_remark(text):
                continue
            elif found is None:
                if self._past_any_header(index):
                    break
            elif self._confirms(found, index) or index > found.rows_at + _MAX_ROWS_TO_CONFIRM:
                break
        return found and self._below_units(found)

    def _as_header(self, index: int) -> Start | None:
        text = _HEADER_PREFIX.sub("", self._text(index))
        delimiters = [self._delimiter] if self._delimiter else delimiters_in(text) or [SPACES]
        attempts = [(delimiter, split(text, delimiter)) for delimiter in delimiters]
        if delimiters == [SPACES]:
            # Aligned columns may have single spaces in their names, and so may a lone column.
            aligned = self._aligned_names(index)
            attempts.append((SPACES, aligned))
            if len(aligned) == 1 and not self._delimiter:
                attempts.insert(0, (DELIMITERS[0], split(text, DELIMITERS[0])))
        attempts.append((delimiters[0], split(self._text(index), delimiters[0])))
        for delimiter, cells in attempts:
            if count_named(self._names, cells) == len(self._names):
                return Start(delimiter, cells, index, index + 1)
        return None

    def _aligned_names(self, index: int) -> list[str]:
        return re.split(r" {2,}", _HEADER_PREFIX.sub("", self._text(index)).strip())

    def _annotates(self, lower: Start, upper: Start) -> bool:
        """A comment below the header, or units that spell the one name wanted, such as `s`."""
        return (
            (len(self._names) == 1 or is_remark(self._text(lower.header_at)))
            and not is_remark(self._text(upper.header_at))
            and lower.delimiter == upper.delimiter
            and sum(map(bool, lower.header)) <= sum(map(bool, upper.header))
        )

    def _confirms(self, start: Start, index: int) -> bool:
        cells = split(self._text(index), start.delimiter)
        named = self._named_cells(start, cells)
        if any(map(is_number, named)):
            return len(cells) >= len(start.header) or start.delimiter != SPACES
        complete = any(cells) and len(cells) == len(start.header)
        return complete and not any(map(self._numbers.is_text, named))

    def _named_cells(self, start: Start, cells: list[str]) -> list[str]:
        pairs = zip(start.header, cells, strict=False)
        return [cell for name, cell in pairs if count_named(self._names, [name])]

    def _below_units(self, start: Start) -> Start:
        rows_at, unit_rows = start.rows_at, 0
        for index in range(start.rows_at, len(self._lines.head)):
            cells = split(self._text(index), start.delimiter)
            if is_remark(self._text(index)) or not any(cells):
                continue
            worded = any(map(self._numbers.is_text, self._named_cells(start, cells)))
            if not worded or any(map(is_datum, cells)):
                header = start.header
                if start.delimiter == SPACES and len(cells) < len(header):
                    aligned = self._aligned_names(start.header_at)
                    header = aligned if len(aligned) == len(cells) > 1 else header
                return Start(start.delimiter, header, start.header_at, rows_at)
            rows_at, unit_rows = index + 1, unit_rows + 1
            if unit_rows > _MAX_UNIT_ROWS:
                break
        return start

    def _by_number(self) -> Start | None:
        row_widths = set()
        for index, delimiter, cells in self._split_lines():
            if len(cells) not in row_widths and self._is_numbered_header(index, cells):
                return Start(delimiter, cells, index, index + 1)
            if any(map(is_number, cells)):
                row_widths.add(len(cells))
            wanted = self._numbered_cells(cells)
            if len(wanted) == len(self._columns) and not any(map(self._numbers.is_text, wanted)):
                only_markers = any(cells) and not any(map(self._numbers.is_text, cells))
                if only_markers or any(map(is_number, cells)):
                    return self._start_around(index, delimiter, len(cells))
            if self._past_any_header(index):
                break
        return None

    def _numbered_cells(self, cells: list[str]) -> list[str]:
        numbers = (as_number(column) or 0 for column in self._columns)
        return [cells[number - 1] for number in numbers if 1 <= number <= len(cells)]

    def _is_numbered_header(self, index: int, cells: list[str]) -> bool:
        """Whether this is a header such as `time,1,2` or `400,410`, which looks like a row."""
        if len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]:
            return True  # An unnamed data frame, saved with its index.
        all_named = count_named(self._columns, cells) == len(self._columns)
        numerals = [cell for cell in cells if is_datum(cell)]
        if not numerals or not all(cell.isdecimal() for cell in numerals):
            return False
        if all_named and len(self._numbered_cells(cells)) < len(self._columns):
            return True
        words = [i for i, cell in enumerate(cells) if self._numbers.is_text(cell)]
        ascending = len(numerals) > 1 and all(float(a) < float(b) for a, b in pairwise(numerals))
        if not words or not (all_named or (ascending and not self._lines.live)):
            return False
        below = next((row for _, _, row in self._split_lines(index + 1)), [])
        return len(below) == len(cells) and all(is_datum(below[i]) for i in words)

    def _start_around(self, index: int, delimiter: str, width: int) -> Start:
        """From one sure row, go up through damaged rows to the header, if there is one."""
        rows_at, header, header_at = index, [], index
        for above in reversed(range(index)):
            text = self._text(above)
            cells = split(_HEADER_PREFIX.sub("", text), delimiter)
            if not any(cells) or is_remark(text):
                continue
            data = sum(map(is_datum, cells))
            wanted = self._numbered_cells(cells)
            sound = delimiter != SPACES and not any(map(self._numbers.is_text, wanted))
            if (
                data
                and (2 * data >= width or sound)
                and (len(cells) == width or data == len(cells))
            ):
                rows_at = header_at = above
                continue
            # A header that is narrower than its rows gives away unquoted decimal commas.
            narrow = delimiter == "," and len(cells) > 1 and len(wanted) == len(self._columns)
            if len(cells) == width or (narrow and not data):
                header, header_at = cells, above
            break
        return Start(delimiter, header, header_at, rows_at)

    def _past_any_header(self, index: int) -> bool:
        """Whether a live stream is plainly into its rows, so that waiting will not help."""
        if not self._lines.live or index == 0:
            return False
        delimiter = self._delimiter_of(self._text(index))
        above, cells = (split(self._text(i), delimiter) for i in (index - 1, index))
        return len(above) == len(cells) and sum(map(is_number, cells)) > 1

    def _best_guess(self) -> Start:
        """The likeliest table, although it lacks the columns: reading it will say what is wrong."""
        seen = list(self._split_lines(stop=len(self._lines.head)))
        if not seen:
            raise InputError(f"{self._lines.name}: the file has only comments.")
        rows = [line for line in seen if any(map(is_number, line[2]))]
        _, delimiter, typical = rows[len(rows) // 2] if rows else seen[-1]
        rows_at = next((i for i, _, cells in rows if len(cells) == len(typical)), seen[-1][0])
        if not self._names and not rows and len(seen) == 1:
            return Start(delimiter, typical, rows_at, rows_at + 1)
        if not self._names:
            return self._start_around(rows_at, delimiter, len(typical))

        def likeness(start: Start) -> tuple[int, bool, int]:
            fits = len(start.header) == len(typical)
            return count_named(self._names, start.header), fits, len(set(start.header) - {""})

        headers = []
        for index in range(len(self._lines.head)):
            text = _HEADER_PREFIX.sub("", self._text(index))
            cells = split(text, delimiter)
            if any(cells) and 2 * sum(map(is_datum, cells)) < len(cells) and index <= rows_at:
                headers.append(Start(delimiter, cells, index, index + 1))
        return max(headers, key=likeness, default=Start(delimiter, [], rows_at, rows_at))

    def _split_lines(
        self, start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[int, str, list[str]]]:
        for index, text in self._lines.scan():
            if index >= start and not is_remark(text):
                delimiter = self._delimiter_of(text)
                yield index, delimiter, split(text, delimiter)
            if index + 1 == stop:
                return

    def _delimiter_of(self, text: str) -> str:
        lone_number = self._numbers.mark == "," and is_number(text)
        return self._delimiter or (SPACES if lone_number else sniff_delimiter(text))

    def _text(self, index: int) -> str:
        return self._lines.head[index][1]
