"""From a reader's blocks to rows of numbers, with what the user should know about them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import Caveat
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.inspection import Inspection, Quantities
from dremnet.node.data.rows.selection import Block, Selection
from dremnet.node.data.tables.values import SECONDS_IN
from dremnet.node.protocol.data_settings import Request, TableFormat, option
from dremnet.node.protocol.messages import ColumnRead

# Blocks are gathered up to these limits before they are inspected, as that is quicker.
_MOST_ROWS, _MOST_BLOCKS = 5000, 500
_MOST_VALUES_NAMED = 10


class Description(NamedTuple):
    caveats: list[Caveat]  # their texts do not name the file
    columns: list[ColumnRead]


class Stage:
    """Turns blocks into rows of terms, by `select` and then `evaluate`, in constant memory."""

    def __init__(self, request: Request, unit: str = "line") -> None:
        """`unit` is the word for a row in messages, such as "line" or "record"."""
        self._request = request
        self.groups: dict[str, None] = {}  # the values of `by` so far, in their order
        self._passed_over: dict[str, None] = {}  # some values that `where` did not ask for
        self._selection: Selection | None = None
        self.quantities, self._inspection = Quantities(), Inspection(request.intercept, unit)
        self._gathered: list[tuple[Block, Floats]] = []
        self._rows_kept = self._rows_gathered = 0
        self._suspicions: list[Caveat] | None = None  # This is a cache, which new rows clear.

    def select(self, block: Block, selection: Selection) -> Block:
        """Keep the rows that are asked for, and make each value outside its range missing.

        A damaged row may belong to any group, so each keeps it as incomplete, which stops lags.
        """
        if selection is not self._selection:
            self._inspect()
            self._selection = selection
        for index in selection.where:
            cells = _distinct(block.labels[index])
            wanted = [cell for cell in cells if selection.has_value(index, cell)]
            if not self._rows_kept and not wanted and len(self._passed_over) < _MOST_VALUES_NAMED:
                self._passed_over |= dict.fromkeys(cells[:_MOST_VALUES_NAMED])
            block = _with_labels(block, index, wanted)
        if selection.by is not None:
            cells, reader = _distinct(block.labels[selection.by]), selection.label_reader
            groups = {cell: "" if reader.is_missing(cell) else cell.strip() for cell in cells}
            wanted = [cell for cell in cells if self._request.group in (None, groups[cell])]
            self.groups |= dict.fromkeys(groups[cell] for cell in wanted)
            block = _with_labels(block, selection.by, wanted)
        values = block.values
        for place, low, high in selection.ranges:
            values[(values[:, place] < low) | (values[:, place] > high), place] = np.nan
        if values.shape[1] == selection.asked + 2:  # The clock has a date, and a time of day.
            is_time_of_day = selection.kinds[-1] in ("clock", "duration")
            values[:, -2] = values[:, -1] + (values[:, -2] if is_time_of_day else 0)
        self._rows_kept += len(values)
        self.quantities.add(block, selection)
        return block

    def evaluate(self, block: Block, selection: Selection) -> Floats:
        """Work out the terms, as rows of `Request.width`. An incomplete row is all NaN."""
        if selection.time is None:
            rows = selection.evaluator.evaluate(block.values)
        else:
            rows = np.full((len(block.values), self._request.width), np.nan)
            is_timed = ~np.isnan(block.values[:, selection.time])
            timed = selection.evaluator.evaluate(block.values[is_timed])
            rows[is_timed] = timed[:, : self._request.width]
        if selection.ranges:
            rows[selection.is_ruled_out(block.values)] = np.nan
        if centre := self._request.centre:
            rows[:, : len(centre)] -= centre
        self._gathered.append((block, rows))
        self._rows_gathered += len(rows)
        if self._rows_gathered >= _MOST_ROWS or len(self._gathered) >= _MOST_BLOCKS:
            self._inspect()
        return rows

    def description(self) -> Description:
        """The caveats about the rows so far, and how each column was read."""
        self._inspect()
        if not (selection := self._selection):
            return Description([], [])
        if self._suspicions is None:
            self._suspicions = list(self._inspection.suspicions(selection))
        found = [
            *self._suspicions,
            *self.quantities.suspicions(selection),
            *_of_lags(selection),
            *self._of_request(selection),
        ]
        accepted = set(self._request.accept)
        if "outlier" in accepted:
            accepted.add("influence")  # That caveat is a milder form of "outlier".
        caveats = [each for each in found if each.kind not in accepted]
        return Description(caveats, list(self._columns(selection)))

    def unmatched(self) -> str:
        """Why no row was kept, if `where` is the cause."""
        if self._rows_kept or not self._passed_over:
            return ""
        asked = " and ".join("=".join(pair) for pair in self._request.where)
        return f"No row has {asked}. There are {list_some([*map(repr, self._passed_over)], ', ')}."

    def _inspect(self) -> None:
        if not (selection := self._selection) or not self._gathered:
            return
        blocks, rows = zip(*self._gathered, strict=True)
        self._gathered, self._rows_gathered, self._suspicions = [], 0, None
        self._inspection.add(
            np.vstack([block.values[:, : selection.asked] for block in blocks]),
            np.concatenate([block.lines for block in blocks]),
            np.vstack(rows)[:, : len(self._request.chosen)],
            np.array([kind == "number" for kind in selection.kinds[: selection.asked]]),
        )

    def _columns(self, selection: Selection) -> Iterator[ColumnRead]:
        for place, kind in enumerate(selection.kinds[: selection.asked + 1]):
            named = selection.columns[place], selection.titles[place] if selection.header else ""
            step = selection.evaluator.step if place == selection.time else 0.0
            if place < selection.asked:
                yield ColumnRead(*named, kind or "", selection.dates.meaning(kind), step)
            elif selection.kinds[-1] == "number":
                yield ColumnRead(*named, "steps", "", step)
            else:
                seconds = step * SECONDS_IN[self._request.format.time_unit]
                yield ColumnRead(*named, "steps", "seconds", seconds)

    def _of_request(self, selection: Selection) -> Iterator[Caveat]:
        """Warn of options that have no effect, or perhaps not the one that was meant."""
        texts, group = list(filter(None, [self.unmatched()])), self._request.group
        if set(selection.kinds) == {"number"}:
            texts += [
                f"{option(name)} has no effect, as no chosen column is read as dates. "
                "Unix time stays a number, in its own unit."
                for name in ("date_format", "time_unit", "time_origin")
                if getattr(self._request.format, name) != getattr(TableFormat, name)
            ]
        texts += [
            f"--missing {marker} names no column, so it is taken as a marker for all."
            for marker in selection.unmatched_markers
        ]
        if group is not None and group not in self.groups:
            texts.append(f"No row has {group!r} in the column that --by names.")
        yield from (Caveat("option", 0, text) for text in texts)
        if count := selection.evaluator.undefined:
            text = f"A term has no value {count:,} time{'s' * (count > 1)}, as log(0) has none."
            yield Caveat("undefined", count, f"{text} Those rows are skipped.")


def _of_lags(selection: Selection) -> Iterator[Caveat]:
    if selection.evaluator.has_changed_step:
        yield Caveat(
            "step",
            0,
            "The first rows were not as far apart as the later ones, so their lags took the "
            "wrong rows. On a log, --start-over reads enough rows at once to tell.",
        )
    if (count := selection.evaluator.repeats) and selection.time is not None:
        yield Caveat(
            "clock",
            count,
            f"In column {selection.titles[selection.time]!r}, {count:,} "
            f"{'rows have' if count > 1 else 'row has'} the same time as another row, or nearly "
            "so. A lag cannot tell which of them came first. If the file holds several stations, "
            "name their column with --by. If it holds several quantities, choose one with --where. "
            "If the rows are evenly spaced with the oldest first, and the clock was set back, as "
            "at the end of summer time, give --time row.",
        )


def _distinct(labels: Sequence[str | None]) -> list[str]:
    return [label for label in dict.fromkeys(labels) if label is not None]


def _with_labels(block: Block, index: int, wanted: list[str]) -> Block:
    return block.only(np.fromiter(map({None, *wanted}.__contains__, block.labels[index]), bool))
