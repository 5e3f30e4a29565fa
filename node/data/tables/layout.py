"""Finding the table among titles and preambles, by the shape of its rows alone.

The rows are the largest group of lines that are alike. From one of them the search goes up, through
damaged rows, to the first line that is no row. No column is chosen yet, so choosing by number finds
the same table as choosing by name.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from dremnet.node.data.tables.cells import SPACES, sniff_delimiter, split, without_empty_tail
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.lines import Line, is_remark
from dremnet.node.data.tables.numbers import NumberReader, is_datum, is_number

FAULT_WORD = re.compile(r"(?i)err(or)?|fail(ed)?|fault|ovf|overflow|timeout|[<>] ?-?[\d.,]+")
_ENOUGH_ROWS = 100
MAX_PREAMBLE_ROWS = 3  # If more lines above a header look like rows, they are no preamble.
_Group = dict[int, list[str]]  # the cells of lines, by their index


@dataclass(frozen=True)
class Layout:
    """The shape of a table's rows. Positions are indices into `head`."""

    head: Sequence[Line]
    numbers: NumberReader
    delimiter: str
    group: _Group

    @cached_property
    def width(self) -> int:
        return len(next(iter(self.group.values())))

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers or dates."""
        columns = enumerate(zip(*self.group.values(), strict=True))
        return [index for index, cells in columns if self._are_data(cells)]

    @cached_property
    def sure_row(self) -> int:
        """The first line of the group that has no word where the others have numbers."""
        sound = (index for index, cells in self.group.items() if not self._words(cells))
        return next(sound, min(self.group))

    @cached_property
    def rows_at(self) -> int:
        """Where the rows begin, which may be above the group."""
        top = self._top_of_rows(self.sure_row)
        while (earlier := self.rows_above(top)) and not self._is_preamble(earlier, top):
            # A data frame's header, `,0,1`, has the shape of a row, and nothing above it is one.
            if (higher := self._top_of_rows(earlier[-1])) >= top:
                break
            top = higher
        return top

    def cells(self, index: int) -> list[str]:
        return split(self.head[index].text, self.delimiter)

    def rows_above(self, end: int) -> list[int]:
        """The lines before `end` that have just the shape of the rows."""
        return [index for index in range(end) if self._is_sound(index)]

    def is_labelled(self, index: int) -> bool:
        """Whether a line has a word where the rows begin with a number, as `Gain,2,2` has."""
        cells = self.cells(index)
        return 0 in self.numeric and self._is_word(cells[0]) and not FAULT_WORD.fullmatch(cells[0])

    def _are_data(self, cells: Sequence[str]) -> bool:
        data = sum(map(is_datum, cells))
        return 2 * data >= len(cells) or data >= max(sum(map(self._is_word, cells)), 1)

    def _is_word(self, cell: str) -> bool:
        return not is_datum(cell) and not self.numbers.is_missing(cell)

    def _in_numeric(self, cells: list[str]) -> list[str]:
        return [cells[index] for index in self.numeric if index < len(cells)]

    def _words(self, cells: list[str]) -> list[str]:
        return list(filter(self._is_word, self._in_numeric(cells)))

    def _is_sound(self, index: int) -> bool:
        cells = self.cells(index)
        if len(cells) != self.width or is_remark(self.head[index].text) or self._words(cells):
            return False
        return 2 * sum(map(is_datum, self._in_numeric(cells))) > len(self.numeric)

    def _top_of_rows(self, top: int) -> int:
        for index in reversed(range(top)):
            cells = self.cells(index)
            if is_remark(self.head[index].text) or not any(cells):
                continue
            text = self.head[index].text
            otherwise = split(text, sniff_delimiter(text))
            is_delimited_otherwise = len(otherwise) == self.width and all(map(is_number, otherwise))
            if not self._is_row(cells) and not is_delimited_otherwise:
                break
            top = index
        return top + is_frame_header(self.cells(top))

    def _is_row(self, cells: list[str]) -> bool:
        """Whether the cells are a row. A damaged one counts, so that it is not taken for
        a title."""
        measured, words = self._in_numeric(cells), self._words(cells)
        data = sum(map(is_datum, measured))
        if not words:
            is_marked = len(cells) == self.width and any(measured)
            return bool(data) or is_marked
        if len(without_empty_tail(cells)) > self.width or len(measured) < len(self.numeric):
            return False
        starts_well = is_datum(measured[0]) and (data > 1 or len(set(words)) == 1)
        is_fault = len(cells) == self.width > 1 and all(map(FAULT_WORD.fullmatch, words))
        return data >= len(words) or starts_well or is_fault

    def _is_preamble(self, earlier: list[int], top: int) -> bool:
        """Whether these lines, although like the rows, end above a header that is new."""
        labels = {self.cells(index)[0] for index in earlier if 0 not in self.numeric}
        if len(earlier) > MAX_PREAMBLE_ROWS and len(labels) < len(earlier):
            return False
        seen = {fold(cell) for index in range(earlier[-1]) for cell in self.cells(index)}
        between = (self.cells(index) for index in range(earlier[-1] + 1, top))
        return is_frame_header(self.cells(top - 1)) or any(
            is_header_like(cells, self.width) and not seen.issuperset(map(fold, self._words(cells)))
            for cells in between
        )


def find_layout(head: Sequence[Line], given: str | None, numbers: NumberReader) -> Layout | None:
    """Find the rows' shape, or None if no line has a datum. `given` is a known delimiter."""
    groups: dict[tuple[int, str, int], _Group] = defaultdict(dict)
    scores: dict[tuple[int, str, int], float] = defaultdict(float)
    words_at, delimiter = -1, SPACES
    for index, (_, text) in enumerate(head):
        if is_remark(text):
            continue
        delimiter = given or sniff_delimiter(text, numbers.mark)
        cells = split(text, delimiter)
        if not (data := sum(map(is_datum, cells))):
            words_at = index if any(map(numbers.is_text, cells)) else words_at
            continue
        key = (words_at, delimiter, len(cells))
        groups[key][index] = cells
        # A preamble is mostly pairs of a name and a number, with perhaps one very long line.
        scores[key] += 0.25 if data == 1 < len(cells) else min(data, 4)
        if len(groups[key]) == _ENOUGH_ROWS and data > 1:
            return Layout(head, numbers, delimiter, groups[key])

    def score(key: tuple[int, str, int]) -> float:
        words_at, delimiter, width = key
        headed = words_at >= 0 and is_header_like(split(head[words_at].text, delimiter), width)
        return scores[key] * (4 if headed else 1)

    best = max(groups, key=score, default=None)
    return best and Layout(head, numbers, best[1], groups[best])


def is_header_like(cells: list[str], width: int) -> bool:
    names = list(filter(None, cells))
    return (
        len(cells) >= width > 1
        and len(set(names)) >= max(2, (width + 1) // 2)
        and not any(map(is_datum, names))
    )


def is_frame_header(cells: list[str]) -> bool:
    """Whether this is `,0,1`, the header of an unnamed data frame that was saved with its index."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]
