"""From a reader's blocks to rows of numbers, with what the user should know about them."""

import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.far_values import Extremes
from dremnet.node.data.rows.influence import Influence
from dremnet.node.data.rows.request import Request
from dremnet.node.data.rows.selection import Block, Selection
from dremnet.node.data.rows.times import TimeWatch
from dremnet.node.data.tables.columns import as_number, fold
from dremnet.node.data.tables.options import TableFormat, option
from dremnet.node.protocol.messages import ColumnRead, Doubt

_ROWS_TO_WATCH = 5000  # at a time, as that is quicker
_BLOCKS_TO_WATCH = 500
_MOST_ROWS_NAMED = 10


class Notes(NamedTuple):
    doubts: list[Doubt]  # their texts do not name the file
    columns: list[ColumnRead]


class Stage:
    """`select` and then `evaluate` each block. Memory does not grow with the rows."""

    def __init__(self, request: Request, unit: str = "line") -> None:
        """`unit` is what a message calls a row's place."""
        self._request, self._unit = request, unit
        self.groups: dict[str, None] = {}  # the values of `by` so far, in their order
        self._passed_over: dict[str, None] = {}  # some values that `where` did not ask for
        self._selection: Selection | None = None
        self._extremes: dict[str, Extremes] = {}
        self._influence, self._times = Influence(request.intercept), TimeWatch()
        self._unwatched: list[tuple[Block, Floats]] = []
        self._selected: list[Block] = []  # in the order of the table
        self._first_row: Floats | None = None
        self._first_line = self._rows_kept = self._rows_unwatched = 0

    def select(self, block: Block, selection: Selection) -> Block:
        """The rows that are asked for, where a value out of its range is missing.

        A damaged row may be anyone's, so all keep it as incomplete, and no lag reaches across it.
        """
        if selection is not self._selection:
            self._watch()
            self._selection = selection
        for index in selection.where:
            cells = [cell for cell in dict.fromkeys(block.labels[index]) if cell is not None]
            wanted = [cell for cell in cells if selection.has_value(index, cell)]
            if not self._rows_kept and not wanted and len(self._passed_over) < _MOST_ROWS_NAMED:
                self._passed_over |= dict.fromkeys(cells[:_MOST_ROWS_NAMED])
            block = _with_labels(block, index, wanted)
        if selection.by is not None:
            cells = [cell for cell in dict.fromkeys(block.labels[selection.by]) if cell is not None]
            is_missing, own = selection.label_reader.is_missing, self._request.group
            groups = {cell: "" if is_missing(cell) else cell.strip() for cell in cells}
            self.groups |= dict.fromkeys(
                groups.values() if own is None else {own} & {*groups.values()}
            )
            block = _with_labels(
                block, selection.by, [c for c in cells if own in (None, groups[c])]
            )
        selection.apply_ranges(block.values)
        self._rows_kept += len(block.values)
        if selection.watched and selection.watched.times:
            self._selected.append(block)
            # `evaluate` gets a file's timed rows only once they have all been read.
            if selection.time is not None and len(block.values) > 1:
                self._watch()
        return block

    def evaluate(self, block: Block, selection: Selection) -> Floats:
        """Rows of `Request.width`. An incomplete one is NaN throughout."""
        if not block.follows:
            selection.evaluator.forget()
        if selection.time is None:
            rows = selection.evaluator.evaluate(block.values)
        else:
            rows = np.full((len(block.values), self._request.width), np.nan)
            is_timed = ~np.isnan(block.values[:, selection.time])
            rows[is_timed] = selection.evaluator.evaluate(block.values[is_timed])
        if selection.ranges:
            rows[selection.is_ruled_out(block.values)] = np.nan
        rows[:, : len(self._request.centre)] -= self._request.centre
        self._unwatched.append((block, rows))
        self._rows_unwatched += len(rows)
        if self._rows_unwatched >= _ROWS_TO_WATCH or len(self._unwatched) >= _BLOCKS_TO_WATCH:
            self._watch()
        return rows

    def notes(self) -> Notes:
        """On the rows so far."""
        self._watch()
        if not (selection := self._selection):
            return Notes([], [])
        columns = []
        for place, (title, kind) in enumerate(zip(selection.titles, selection.kinds, strict=True)):
            named = selection.columns[place], title if selection.header else ""
            step = selection.evaluator.step if place == selection.time else 0.0
            columns.append(ColumnRead(*named, kind or "", selection.dates.meaning(kind), step))
        doubts = [*self._far_values(selection), *self._times.doubts(selection)]
        return Notes([*doubts, *self._of_request(selection)], columns)

    def unmatched(self) -> str:
        """Why no row was kept, if `where` is the cause."""
        if self._rows_kept or not self._passed_over:
            return ""
        asked = " and ".join("=".join(pair) for pair in self._request.where)
        return f"No row has {asked}. There are {list_some([*map(repr, self._passed_over)], ', ')}."

    def _watch(self) -> None:
        if (selection := self._selection) and self._selected:
            self._times.add(self._selected, selection)
            self._selected = []
        if not selection or not self._unwatched:
            return
        blocks, rows = (
            [block for block, _ in self._unwatched],
            np.vstack([r for _, r in self._unwatched]),
        )
        self._unwatched, self._rows_unwatched = [], 0
        rows = rows[:, : len(self._request.chosen)]
        values, lines = (
            np.vstack([b.values for b in blocks]),
            np.concatenate([b.lines for b in blocks]),
        )
        if len(whole := values[(is_whole := ~np.isnan(values).any(axis=1))]):
            if self._first_row is None:
                self._first_row, self._first_line = whole[0].copy(), int(lines[is_whole][0])
            for chosen, column in zip(selection.columns, whole.T, strict=True):
                self._extremes.setdefault(chosen, Extremes()).add(column)
        if len(complete := np.flatnonzero(~np.isnan(rows[:, -1]))):
            self._influence.add(rows.take(complete, 0), lines[complete], values.take(complete, 0))

    def _far_values(self, selection: Selection) -> Iterator[Doubt]:
        """Markers first, as they have the plainest remedy. Then whatever else decides the fit."""
        decisive = self._influence.decisive()
        for place, chosen in enumerate(selection.columns):
            extremes = self._extremes.get(chosen)
            far = extremes.far() if extremes and selection.kinds[place] == "number" else {}
            for value, count in far.items():
                decisive = [row for row in decisive if row.values[place] != value]
                yield Doubt(
                    "marker",
                    count,
                    f"Column {selection.titles[place]!r} holds {value:.15g} in {count:,} "
                    f"row{'s' * (count > 1)}, far from its other values. If that marks a missing "
                    f"value, give --missing {shlex.quote(f'{chosen}={value:.15g}')}.",
                )
        first = zip(
            self._extremes.values(),
            () if self._first_row is None else self._first_row,
            strict=False,
        )
        if not selection.header and any(extremes.is_outlier(value) for extremes, value in first):
            line = self._first_line
            decisive = [row for row in decisive if row.line != line]
            text = f"If line {line} is no measurement, give --skip {line}."
            yield Doubt("first-row", 1, f"The first row is far from all others. {text}")
        if not decisive:
            return
        named = [
            f"{self._unit} {line} ("
            + ", ".join(
                f"{title} {value:.10g}"
                for title, value in zip(selection.titles, values, strict=False)
            )
            + ")"
            for line, values in sorted(decisive[:_MOST_ROWS_NAMED], key=lambda row: row.line)
        ]
        more = f"; and {len(decisive) - len(named)} more" * (len(decisive) > len(named))
        lead = "One row is" if len(decisive) == 1 else f"{len(decisive)} rows are"
        yield Doubt(
            "influence",
            len(decisive),
            f"{lead} far from the others, which alone would give a very different fit: "
            f"{'; '.join(named)}{more}. Leave out what is no measurement, with "
            "--range COL=LOW:HIGH or --missing.",
        )

    def _of_request(self, selection: Selection) -> Iterator[Doubt]:
        """Options that have no effect, or perhaps not the one that was meant."""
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
        for column, title in zip(selection.columns, selection.titles, strict=True):
            if as_number(column) is None and fold(title)[len(fold(column)) :][:1].isalpha():
                texts.append(f"{column!r} is taken for the column {title!r}.")
        if group is not None and group not in self.groups:
            texts.append(f"No row has {group!r} in the column that --by names.")
        yield from (Doubt("option", 0, text) for text in texts)
        if count := selection.evaluator.undefined:
            text = f"A term has no value {count:,} time{'s' * (count > 1)}, as log(0) has none."
            yield Doubt("undefined", count, f"{text} Those rows are skipped.")


def _with_labels(block: Block, index: int, wanted: list[str]) -> Block:
    return block.only(np.fromiter(map({None, *wanted}.__contains__, block.labels[index]), bool))
