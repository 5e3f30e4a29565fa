"""Looks through a site's rows for what is no measurement: markers, totals and absurd cells."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import Caveat
from dremnet.node.data.rows.far_values import Extremes
from dremnet.node.data.rows.influence import Influence, Suspect
from dremnet.node.data.rows.selection import Selection

_MOST_ROWS_NAMED = 10
_MOST_VALUES_NAMED = 3  # For more of them, a range is the shorter remedy.
_FEWEST_SUMMED = 5  # Among fewer small numbers, one is often the sum of the others by chance.
_MOST_TOTALS = 32


class Inspection:
    """Inspects rows in constant memory. `unit` is what a message calls a row's place."""

    def __init__(self, intercept: bool, unit: str) -> None:
        self._influence, self._unit = Influence(intercept), unit
        self._extremes: list[Extremes] = []
        self._first: Suspect | None = None  # the first complete row
        self._total: Suspect | None = None  # the first that holds the sums of the rows above it
        self._sums, self._largest, self._count = np.zeros(1), np.zeros(1), 0

    def add(self, values: Floats, lines: Ints, rows: Floats, is_number: Mask) -> None:
        """Take in the chosen columns' `values`, and the `rows` of terms made from them."""
        self._sum_up(by_column := np.asfortranarray(values), lines, is_number)
        if len(whole := np.flatnonzero(~np.isnan(by_column).any(axis=1))):
            self._first = self._first or Suspect(int(lines[whole[0]]), values[whole[0]].copy())
            self._extremes = self._extremes or [Extremes() for _ in values.T]
            for extremes, column in zip(self._extremes, by_column.T, strict=True):
                extremes.add(column[whole])
        if len(complete := np.flatnonzero(~np.isnan(rows[:, -1]))):
            self._influence.add(rows.take(complete, 0), lines[complete], values.take(complete, 0))

    def suspicions(self, selection: Selection) -> Iterator[Caveat]:
        """Yield a caveat for odd rows, each under the one cause with the plainest remedy."""
        if not (first := self._first):
            return
        places = range(len(self._extremes))
        numeric = [place for place in places if selection.kinds[place] == "number"]
        decisive, absurd = self._influence.decisive()
        markers: dict[float, dict[int, int]] = {}
        for place in numeric:
            for value, count in self._extremes[place].markers().items():
                markers.setdefault(value, {})[place] = count
        if markers:
            yield _of_markers(markers, selection)
        explained = {row.line for row in decisive if markers.keys() & row.values.tolist()}
        own = first.values[numeric]
        is_first = _are_totals(own, self._sums[numeric] - own, self._count)
        is_first &= any(self._extremes[p].is_outlier(first.values[p]) for p in numeric)
        total = first if is_first else self._total
        if total:
            remedy = self._remedy([total], selection, [selection.y_place], _MOST_TOTALS)
            yield Caveat(
                "total",
                1,
                f"A row holds the sums of other rows: {self._named([total], selection)}. To leave "
                f"out such totals, give {remedy}. If it is a measurement, give --accept total.",
            )
            return  # Whatever else is far out is likely a further total.
        is_title = any(map(Extremes.is_outlier, self._extremes, first.values))
        if is_title and not selection.header and not explained:
            explained.add(first.line)
            yield Caveat(
                "header",
                1,
                f"The first row is far from all others. If it is no measurement, give --skip "
                f"{first.line}. If it is one, give --accept header.",
            )
        if markers and len(selection.evaluator.earlier):
            return  # A lag carries a marker into later rows, whose own cells do not show it.
        if not (rows := [row for row in absurd or decisive if row.line not in explained]):
            return
        lead = "One row is" if len(rows) == 1 else f"{len(rows)} rows are"
        named, remedy = (
            self._named(rows, selection),
            self._remedy(rows, selection, places, len(rows)),
        )
        if absurd:
            text = (
                f"{lead} absurd beside the others, and would decide the fit: {named}. To leave "
                f"out such values, give {remedy}. If they are real, give --accept outlier."
            )
        else:
            text = (
                f"{lead} far from the others, which alone would give another fit: {named}. The "
                f"fit holds all rows. To see it without these, give {remedy}."
            )
        yield Caveat("outlier" if absurd else "influence", len(rows), text)

    @np.errstate(all="ignore")
    def _sum_up(self, values: Floats, lines: Ints, is_number: Mask) -> None:
        """Look for a row of totals, which is also far larger than the rows that it sums."""
        known = np.where(np.isnan(values), 0, values)
        largest = np.maximum(self._largest, np.abs(known).max(axis=0, initial=0))
        if not self._total and (largest > 2 * self._largest).any():
            above = self._sums + np.cumsum(known, axis=0) - known
            sizes = np.vstack([self._largest + 0 * largest, np.abs(known)])
            stands_out = sizes[1:] > 2 * np.maximum.accumulate(sizes)[:-1]
            for row in np.flatnonzero(stands_out[:, is_number].any(axis=1))[::-1]:
                if _are_totals(values[row, is_number], above[row, is_number], self._count + row):
                    self._total = Suspect(int(lines[row]), values[row].copy())
        self._sums, self._largest = self._sums + known.sum(axis=0), largest
        self._count += len(values)

    def _remedy(
        self, rows: Sequence[Suspect], selection: Selection, places: Sequence[int], most: int
    ) -> str:
        """Flags that leave out far cells, up to `most` in a column, or else these rows by y."""
        flags = []
        for place in places:
            far, limits = self._extremes[place].beyond_gaps(most)
            column = selection.columns[place]
            if len(far) > _MOST_VALUES_NAMED or (far and selection.kinds[place] != "number"):
                flags.append(f"--range {shlex.quote(f'{column}={limits}')}")
            else:
                flags += [_missing(column, value) for value in far]
        return " ".join(flags) or _missing_y(rows, selection)

    def _named(self, rows: Sequence[Suspect], selection: Selection) -> str:
        named = [
            f"{self._unit} {line} ({', '.join(map('{} {:.10g}'.format, selection.titles, values))})"
            for line, values in sorted(rows[:_MOST_ROWS_NAMED], key=lambda row: row.line)
        ]
        return "; ".join(named) + f"; and {len(rows) - len(named)} more" * (len(rows) > len(named))


def _are_totals(own: Floats, sums: Floats, count: int) -> bool:
    """Whether `own` holds the `sums` of `count` rows. A single column must match closely."""
    tolerance = 1e-3 if len(own) > 1 else 1e-6
    is_match = np.abs(sums - own) < tolerance * np.abs(own)
    return count >= _FEWEST_SUMMED and bool(len(own) and is_match.all())


def _of_markers(markers: dict[float, dict[int, int]], selection: Selection) -> Caveat:
    """The caveat about `markers`, which count each value by the place of its column."""
    found, flags, cells = [], [], 0
    for value, counts in markers.items():
        titles = ", ".join(repr(selection.titles[place]) for place in counts)
        lead = f"Columns {titles} hold" if len(counts) > 1 else f"Column {titles} holds"
        cells += (count := sum(counts.values()))
        found.append(f"{lead} {value:.15g} in {count:,} cell{'s' * (count > 1)}.")
        # A value such as 99 may be real in another column, but -9999 is not.
        is_general = abs(value) >= 9999 or len(counts) > 2
        columns = [""] if is_general else [selection.columns[place] for place in counts]
        flags += [_missing(column, value) for column in columns]
    return Caveat(
        "marker",
        cells,
        f"{' '.join(found)} That is far from the other values. If it marks a missing value, give "
        f"{' '.join(flags)}. If it is a measurement, give --accept marker.",
    )


def _missing(column: str, value: float) -> str:
    number = repr(float(value)).removesuffix(".0")
    return f"--missing {shlex.quote(f'{column}={number}' if column else number)}"


def _missing_y(rows: Sequence[Suspect], selection: Selection) -> str:
    y = selection.y_place
    return " ".join(dict.fromkeys(_missing(selection.columns[y], row.values[y]) for row in rows))
