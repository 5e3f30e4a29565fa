"""Looks through a site's rows for what is no measurement: markers, totals and absurd cells."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import Caveat
from dremnet.node.data.rows.far_values import Extremes
from dremnet.node.data.rows.influence import Influence, Suspect
from dremnet.node.data.rows.selection import Selection

_MOST_ROWS_NAMED = 10
_MOST_VALUES_NAMED = 3  # For more of them, a range is the shorter remedy.
_FEWEST_SUMMED = 5  # Among fewer small numbers, one is often the sum of the others by chance.


class Inspection:
    """Its memory does not grow with the rows. `unit` is what a message calls a row's place."""

    def __init__(self, intercept: bool, unit: str) -> None:
        self._influence, self._unit = Influence(intercept), unit
        self._extremes: list[Extremes] = []
        self._ends: list[Suspect] = []  # the first and the last complete row
        self._sums, self._count = np.zeros(1), 0

    def add(self, values: Floats, lines: Ints, rows: Floats) -> None:
        """`values` are those of the chosen columns, and `rows` are the terms made from them."""
        with np.errstate(all="ignore"):
            self._sums = self._sums + np.nansum(values, axis=0)
        if len(whole := np.flatnonzero(~np.isnan(values).any(axis=1))):
            first, last = (Suspect(int(lines[i]), values[i].copy()) for i in whole[[0, -1]])
            self._ends, self._count = [*(self._ends[:1] or [first]), last], self._count + len(whole)
            self._extremes = self._extremes or [Extremes() for _ in values.T]
            for extremes, column in zip(self._extremes, values[whole].T, strict=True):
                extremes.add(column)
        if len(complete := np.flatnonzero(~np.isnan(rows[:, -1]))):
            self._influence.add(rows.take(complete, 0), lines[complete], values.take(complete, 0))

    def suspicions(self, selection: Selection) -> Iterator[Caveat]:
        """Each odd row is reported once, under the cause that has the plainest remedy."""
        if not self._ends:
            return
        places = range(len(self._extremes))
        numeric = [place for place in places if selection.kinds[place] == "number"]
        decisive, absurd = self._influence.decisive()
        markers: dict[float, dict[int, int]] = {}
        for place in numeric:
            for value, count in self._extremes[place].markers().items():
                markers.setdefault(value, {})[place] = count
        yield from (_marker(value, counts, selection) for value, counts in markers.items())
        explained = {row.line for row in decisive if markers.keys() & row.values.tolist()}
        if total := self._total(numeric):
            explained.add(total.line)
            yield Caveat(
                "total",
                1,
                f"One row holds the sums of the others: {self._named([total], selection)}. If it "
                f"is a row of totals, give {_missing_y([total], selection)}. If it is a "
                "measurement, give --accept total.",
            )
        first = self._ends[0]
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
        named, remedy = self._named(rows, selection), self._remedy(rows, selection)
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

    def _total(self, numeric: list[int]) -> Suspect | None:
        """A row that holds, in each column of numbers, the sum of all other rows."""
        if self._count <= _FEWEST_SUMMED or not numeric:
            return None
        # Sums are rounded, but a single column must match closely to rule out chance.
        tolerance = 1e-3 if len(numeric) > 1 else 1e-6
        for row in [*self._ends, *self._influence.held]:
            own = row.values[numeric]
            if (np.abs(self._sums[numeric] - 2 * own) < tolerance * np.abs(own)).all():
                return row
        return None

    def _remedy(self, rows: Sequence[Suspect], selection: Selection) -> str:
        """The flags that leave out the far values of each column, or else these rows' y."""
        flags = []
        for place, extremes in enumerate(self._extremes):
            far, limits = extremes.beyond_gaps(len(rows))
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


def _marker(value: float, counts: dict[int, int], selection: Selection) -> Caveat:
    """`counts` say how often the value occurs, by the place of its column."""
    columns, cells = [selection.columns[place] for place in counts], sum(counts.values())
    titles = ", ".join(repr(selection.titles[place]) for place in counts)
    # A value such as 99 may be real in another column, but -9999 is not.
    is_general = abs(value) >= 9999 or len(columns) > 2
    remedy = " ".join(_missing(column, value) for column in ([""] if is_general else columns))
    return Caveat(
        "marker",
        cells,
        f"{'Columns' if len(columns) > 1 else 'Column'} {titles} hold{'s' * (len(columns) == 1)} "
        f"{value:.15g} in {cells:,} cell{'s' * (cells > 1)}, far from the other values. If that "
        f"marks a missing value, give {remedy}. If it is a measurement, give --accept marker.",
    )


def _missing(column: str, value: float) -> str:
    number = repr(float(value)).removesuffix(".0")
    return f"--missing {shlex.quote(f'{column}={number}' if column else number)}"


def _missing_y(rows: Sequence[Suspect], selection: Selection) -> str:
    y = selection.y_place
    return " ".join(dict.fromkeys(_missing(selection.columns[y], row.values[y]) for row in rows))
