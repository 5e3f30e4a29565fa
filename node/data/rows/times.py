"""Trouble that a table's times show: rows out of step for a lag, and several quantities in one."""

import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.selection import Block, Selection
from dremnet.node.data.tables.dates import DateReader, possible_formats
from dremnet.node.data.tables.numbers import CellError
from dremnet.node.data.tables.options import TableFormat
from dremnet.node.protocol.messages import Doubt

_GAP = 1.5  # steps
_MOST_LABELS = 50
_TIMES_KEPT = 200  # the first of each label, which show whether two labels share their times
_SEPARATES = 0.5  # the share of y's variance that a column of any name must explain


@dataclass
class _Label:
    """The rows that have one value in a column."""

    times: set[str] = field(default_factory=set)
    sums: Floats = field(default_factory=lambda: np.zeros(3))  # of 1, y and y²


class TimeWatch:
    def __init__(self) -> None:
        self._last, self._step, self._falls, self._gaps = math.nan, 0.0, 0, 0
        self._format = ""  # in which dates of doubtful order were last read
        self._columns: dict[str, dict[str | None, _Label]] = {}  # by title

    def add(self, blocks: Sequence[Block], selection: Selection) -> None:
        if not (watched := selection.watched) or not watched.times:
            return

        def cells(index: int) -> list[str | None]:
            return [cell for block in blocks for cell in block.labels[index]]

        y = np.concatenate([block.values[:, selection.y_place] for block in blocks])
        times = list(map(cells, watched.times))
        if len(selection.evaluator.earlier) and selection.time is None:
            self._follow(np.sum([self._as_numbers(column, selection) for column in times], axis=0))
        for index in watched.separators:
            known, labels = self._columns.setdefault(selection.title(index), {}), cells(index)
            if len(known) > _MOST_LABELS:
                continue
            codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
            coded = np.where(np.isnan(y), -1, np.fromiter(map(codes.__getitem__, labels), int))
            for label, code in list(codes.items())[: _MOST_LABELS + 1]:
                if len(rows := np.flatnonzero(coded == code)):
                    seen = known.setdefault(label and label.strip(), _Label())
                    with np.errstate(all="ignore"):
                        seen.sums += (y[rows] ** [[0], [1], [2]]).sum(axis=1)
                    for row in rows[: _TIMES_KEPT - len(seen.times)]:
                        seen.times.add(" ".join(str(column[row]) for column in times))

    def doubts(self, selection: Selection) -> Iterator[Doubt]:
        if selection.evaluator.has_changed_step:
            yield Doubt(
                "step",
                0,
                "The first rows were not as far apart as the later ones, so their lags took the "
                "wrong rows. On a log, --start-over reads enough rows at once to tell.",
            )
        if repeats := selection.evaluator.repeats:
            yield Doubt(
                "order",
                repeats,
                f"The time repeats or goes back in {_rows(repeats)}, so a lag may take the wrong "
                "row. Give --by if there are several stations, or --where for one quantity.",
            )
        if not (watched := selection.watched) or not watched.times:
            return
        title = selection.title(watched.times[0])
        if self._falls or self._gaps:
            trouble = f"repeats or goes back in {_rows(self._falls)}"
            if not self._falls:
                trouble = f"jumps ahead in {_rows(self._gaps)}"
            yield Doubt(
                "order",
                self._falls or self._gaps,
                f"Column {title!r} {trouble}, but a lag takes the row above for the time before. "
                f"Give --time {shlex.quote(title)}, so that lags follow the clock"
                + ", and --by if there are several stations" * bool(self._falls)
                + ".",
            )
        for index, is_named in watched.separators.items():
            labels = self._columns.get(column := selection.title(index), {})
            if _share_times(labels) and (is_named or _explained(labels) > _SEPARATES):
                first = shlex.quote(f"{column}={next(iter(labels))}")
                yield Doubt(
                    "long-table",
                    round(sum(label.sums[0] for label in labels.values())),
                    f"The same times come with different values of {column!r} "
                    f"({list_some(list(map(str, labels)), ', ')}), and all are fitted as one. "
                    f"Choose one quantity, as with --where {first}"
                    + f". If they are stations, give --by {shlex.quote(column)}" * (not is_named)
                    + ".",
                )
                break

    def _as_numbers(self, column: list[str | None], selection: Selection) -> Floats:
        """Dates such as 01/05/2031 are read in whichever order shows less trouble."""
        cells = [cell.strip() if cell else "" for cell in column]
        formats = possible_formats(next(filter(None, cells), ""))
        if selection.dates.has_format or not formats:
            return _read(cells, selection.dates)

        def trouble(times: Floats) -> int:
            steps = np.diff(times)
            usual = np.abs(np.append(steps[np.abs(steps) > 0], np.inf)).min()
            return int(np.count_nonzero(~(np.abs(steps) <= _GAP * usual)))

        readings = {
            each: _read(cells, DateReader(TableFormat(date_format=each))) for each in formats
        }
        formats.sort(key=lambda each: (trouble(readings[each]), each != self._format))
        if formats[0] != self._format:
            self._format, self._last = formats[0], math.nan
        return readings[self._format]

    def _follow(self, times: Floats) -> None:
        """A row without a time is a gap that the lags know of."""
        steps = np.diff(np.append(self._last, times))
        self._last = times[-1] if len(times) else self._last
        if not self._step and len(rises := steps[steps > 0]):
            self._step = float(np.sort(rises)[(len(rises) - 1) // 2])
        self._falls += int(np.count_nonzero(steps <= 0))
        self._gaps += int(np.count_nonzero(steps > _GAP * self._step))


def _read(cells: list[str], dates: DateReader) -> Floats:
    """NaN for whatever cannot be read, as nobody has asked for this column."""
    values, kind = np.full(len(cells), np.nan), None
    for row, cell in enumerate(cells):
        try:
            kind = kind or dates.kind(cell)
            values[row] = dates.read(cell, kind) if kind else float(cell)
        except (CellError, ValueError):
            continue
    return values


def _share_times(labels: dict[str | None, _Label]) -> bool:
    pairs = combinations((label.times for label in labels.values()), 2)
    return len(labels) <= _MOST_LABELS and any(
        2 * len(a & b) > max(min(len(a), len(b)), 2) for a, b in pairs
    )


def _explained(labels: dict[str | None, _Label]) -> float:
    counts, sums, squares = np.array([label.sums for label in labels.values()]).T
    with np.errstate(all="ignore"):
        common = sums.sum() ** 2 / counts.sum()
        share = ((sums**2 / counts).sum() - common) / (squares.sum() - common)
    return float(share) - 3 * len(counts) / counts.sum()  # less what chance explains


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count > 1)}"
