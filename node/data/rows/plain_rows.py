"""The usual case, read by NumPy's C parser: a block in which every line is an ordinary row."""

import re
from collections.abc import Callable

import numpy as np

from dremnet.node.data.rows.selection import BadCellError, Block, Selection
from dremnet.node.data.tables.cells import SPACES, SUMMARY_WORDS

_MAY_BE_NO_ROW = re.compile(rf'\n[ \t,;|"]*+(?![-\d])(?:[#`\n]|{SUMMARY_WORDS})', re.IGNORECASE)
_MAX_SPELLINGS = 8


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
