"""A saved table as rows of numbers, with what the user should know about them."""

import shlex
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.tables.columns import as_number, fold
from dremnet.node.tables.date_doubts import DateOrder, unused_date_options
from dremnet.node.tables.far_values import Extremes
from dremnet.node.tables.formats import open_lines
from dremnet.node.tables.options import TableFormat
from dremnet.node.tables.plain_rows import Block
from dremnet.node.tables.selection import names_in
from dremnet.node.tables.table import Table

_ROWS_TO_WATCH = 2500


class RowReader:
    """Reads a table once, from its start, in constant memory. The first `take` opens it.

    `source` is the scenario's [source] table. With a `group` in it, only the rows that have that
    value in the column `by` are read.
    """

    def __init__(self, path: str, source: Mapping[str, Any]) -> None:
        self.groups: dict[str, None] = {}  # the values of `by` so far, in their order
        self._chosen = [*source["regressors"], source["y"]]
        self._group: str | None = source.get("group")
        self._options = TableFormat.of(source)
        self._blocks = self._read(path, self._options)
        self._waiting: Floats = np.empty((0, len(self._chosen)))
        self._table: Table | None = None
        self._notes: list[str] = []
        self._extremes: list[Extremes] = []
        self._unwatched: list[Floats] = []
        self._first_row: list[float] = []
        self._order = DateOrder()

    def take(self, most: int) -> Floats:
        """The next rows as [*regressors, y]; fewer only at the end. An incomplete one is NaN."""
        blocks, count = [self._waiting], len(self._waiting)
        while count < most and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            count += len(block)
        rows = np.vstack(blocks) if len(blocks) > 1 else self._waiting
        self._waiting = rows[most:]
        return rows[:most]

    def close(self) -> None:
        self._blocks.close()

    def kinds(self) -> list[str | None]:
        """For each column that is read: "number", "date" or "clock", or None if none has shown."""
        return self._table.selection.kinds if self._table else []

    def first_date(self) -> float | None:
        """The first value in the first column that holds dates, if there is one."""
        return self._table.selection.first_date if self._table else None

    def units(self) -> list[str]:
        """A sentence on what the numbers count, for each column that holds dates or times."""
        if not self._table:
            return []
        selection = self._table.selection
        return [
            f"{column!r} is in {selection.dates.meaning(kind)}."
            for column, kind in zip(selection.columns, selection.kinds, strict=True)
            if kind and kind != "number"
        ]

    def caveats(self) -> list[str]:
        """Doubts about the rows so far, as sentences that do not name the file."""
        if not self._table:
            return []
        selection = self._table.selection
        caveats = [*self._notes, *self._far_values(self._table), *self._order.caveats()]
        caveats += unused_date_options(self._options, selection)
        caveats += [
            f"--missing {marker} names no column, so it is taken as a marker for all."
            for marker in selection.unmatched_markers
        ]
        for column, title in zip(selection.columns, selection.titles, strict=True):
            if as_number(column) is None and fold(title)[len(fold(column)) :][:1].isalpha():
                caveats.append(f"{column!r} is taken for the column {title!r}.")
        if self._group is not None and self._group not in self.groups:
            caveats.append(f"No row has {self._group!r} in the column that --by names.")
        if undefined := selection.evaluator.undefined:
            caveats.append(
                f"A term has no value {undefined:,} time{'s' * (undefined > 1)}, "
                "as log(0) has none. Those rows are skipped."
            )
        return caveats

    def _far_values(self, table: Table) -> list[str]:
        self._watch(np.empty(0), now=True)
        caveats, selection = [], table.selection
        for place, extremes in enumerate(self._extremes):
            far = extremes.far() if selection.kinds[place] == "number" else {}
            for value, count in far.items():
                flag = shlex.quote(f"{selection.columns[place]}={value:.15g}")
                caveats.append(
                    f"Column {selection.titles[place]!r} holds {value:.15g} in {count:,} "
                    f"row{'s' * (count > 1)}, far from its other values. If that marks a missing "
                    f"value, give --missing {flag}."
                )
        first = zip(self._extremes, self._first_row, strict=False)
        if not table.has_header and any(extremes.is_outlier(value) for extremes, value in first):
            caveats.append(
                f"The first row is far from all others. If line {table.first_line} is no "
                f"measurement, give --skip {table.first_line}."
            )
        return caveats

    def _read(self, path: str, options: TableFormat) -> Generator[Floats, None, None]:
        if not all(str(column).strip() for column in self._chosen):
            raise InputError(f"{path}: name each column to read, or give its number.")
        with open_lines(path, options, names_in(self._chosen)) as lines:
            self._table = table = Table(lines, self._chosen, options)
            self._notes = list(filter(None, [lines.origin.note, *table.doubts]))
            self._extremes = [Extremes() for _ in table.selection.columns]
            for block in table.blocks():
                if not block.follows:
                    table.selection.evaluator.forget()
                values = block.values if options.by is None else self._own_rows(table, block)
                self._order.add(values, table.selection)
                self._watch(values[~np.isnan(values).any(axis=1)])
                yield table.selection.evaluator.evaluate(values)

    def _watch(self, complete: Floats, now: bool = False) -> None:
        """Look for far values, in many rows at a time as that is quicker."""
        if len(complete):
            self._first_row = self._first_row or complete[0].tolist()
            self._unwatched.append(complete)
        if sum(map(len, self._unwatched)) > (0 if now else _ROWS_TO_WATCH):
            for extremes, column in zip(self._extremes, np.vstack(self._unwatched).T, strict=True):
                extremes.add(column)
            self._unwatched.clear()

    def _own_rows(self, table: Table, block: Block) -> Floats:
        """A damaged row may be anyone's, so it is skipped by all, and no lag reaches across it."""
        cells = [cell for cell in dict.fromkeys(block.labels) if cell is not None]
        is_missing = table.selection.label_reader.is_missing
        groups = {cell: "" if is_missing(cell) else cell.strip() for cell in cells}
        self.groups |= dict.fromkeys(groups.values())
        own = {None, *(cell for cell in cells if self._group in (None, groups[cell]))}
        return block.values[np.fromiter(map(own.__contains__, block.labels), bool)]
