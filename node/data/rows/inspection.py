"""Looks through a site's rows for values that are not measurements of the fitted quantity.

`Extremes` finds markers of missing values, such as -999, in a column. `Influence` finds the few
rows that decide the fit. `Quantities` finds a table in long format, which mixes quantities.
"""

import math
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import Caveat
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.influence import Influence, Suspect
from dremnet.node.data.rows.selection import Block, Selection

_MOST_ROWS_NAMED = 10
_MOST_VALUES_NAMED = 3  # For more of them, a range is the shorter remedy.
_FEWEST_SUMMED = 5  # Among fewer small numbers, one is often the sum of the others by chance.
_MOST_TOTALS = 32
_KEPT = 40  # distinct values at each end of a column
_MOST_MARKERS = 5  # at each end
_FAR = 3  # times the range of the rest
_FEWEST_LEVELS = 12  # A column with fewer values may hold doses such as 1, 10 and 100.
_USUAL_MARKER = re.compile(r"-?(9{2,}(\.9+)?|9\.9+|[67]999|8888|3276[78]|65535|9\.9+e\+\d+)")
_MOST_LABELS = 50
_TIMES_KEPT = 200  # The first times of each label show whether two labels share their times.
_SEPARATES = 0.5  # the share of y's variance that the labels must explain


class Inspection:
    """Inspects rows in constant memory. `unit` is the word for a row in messages, as "line" is."""

    def __init__(self, intercept: bool, unit: str) -> None:
        self._influence, self._unit = Influence(intercept), unit
        self._extremes: list[Extremes] = []
        self._first: Suspect | None = None  # the first complete row
        self._total: Suspect | None = None  # the first row that holds the sums of the rows above it
        self._sums, self._largest, self._count = np.zeros(1), np.zeros(1), 0

    def add(self, values: Floats, lines: Ints, rows: Floats, is_number: Mask) -> None:
        """Take in the chosen columns' `values`, and the `rows` of terms made from them."""
        by_column = np.asfortranarray(values)
        self._sum_up(by_column, lines, is_number)
        if len(whole := np.flatnonzero(~np.isnan(by_column).any(axis=1))):
            self._first = self._first or Suspect(int(lines[whole[0]]), values[whole[0]].copy())
            self._extremes = self._extremes or [Extremes() for _ in values.T]
            for extremes, column in zip(self._extremes, by_column.T, strict=True):
                extremes.add(column[whole])
        if len(complete := np.flatnonzero(~np.isnan(rows[:, -1]))):
            self._influence.add(rows.take(complete, 0), lines[complete], values.take(complete, 0))

    def suspicions(self, selection: Selection) -> Iterator[Caveat]:
        """Yield caveats about odd rows. A row is reported once, by the cause easiest to remedy."""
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
        if markers and selection.evaluator.reach:
            return  # A lag carries a marker into later rows, whose own cells do not show it.
        if not (rows := [row for row in absurd or decisive if row.line not in explained]):
            return
        lead = "One row is" if len(rows) == 1 else f"{len(rows)} rows are"
        named = self._named(rows, selection)
        remedy = self._remedy(rows, selection, places, len(rows))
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
        """Flags that omit up to `most` far cells per column, or failing that these `rows` by y."""
        flags = []
        for place in places:
            far, limits = self._extremes[place].beyond_gaps(most)
            column = selection.columns[place]
            if len(far) > _MOST_VALUES_NAMED or (far and selection.kinds[place] != "number"):
                flags.append(f"--range {shlex.quote(f'{column}={limits}')}")
            else:
                flags += [_missing(column, value) for value in far]
        y = selection.y_place
        flags = flags or [_missing(selection.columns[y], row.values[y]) for row in rows]
        return " ".join(dict.fromkeys(flags))

    def _named(self, rows: Sequence[Suspect], selection: Selection) -> str:
        named = [
            f"{self._unit} {line} ({', '.join(map('{} {:.10g}'.format, selection.titles, values))})"
            for line, values in sorted(rows[:_MOST_ROWS_NAMED], key=lambda row: row.line)
        ]
        if len(rows) > len(named):
            named.append(f"and {len(rows) - len(named)} more")
        return "; ".join(named)


def _are_totals(own: Floats, sums: Floats, count: int) -> bool:
    """Whether `own` holds the `sums` of `count` rows. A single column must match closely."""
    tolerance = 1e-3 if len(own) > 1 else 1e-6
    is_match = np.abs(sums - own) < tolerance * np.abs(own)
    return count >= _FEWEST_SUMMED and bool(len(own) and is_match.all())


def _of_markers(markers: dict[float, dict[int, int]], selection: Selection) -> Caveat:
    """The caveat about `markers`, which maps each value to its count in each column, by place."""
    found, flags, cells = [], [], 0
    for value, counts in markers.items():
        titles = ", ".join(repr(selection.titles[place]) for place in counts)
        lead = f"Columns {titles} hold" if len(counts) > 1 else f"Column {titles} holds"
        count = sum(counts.values())
        cells += count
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


class Extremes:
    """The few largest and smallest values of a column, with their counts, in constant memory."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()

    def add(self, column: Floats) -> None:
        if len(kept := sorted(self._counts)) == 2 * _KEPT:
            column = column[(column <= kept[_KEPT - 1]) | (column >= kept[_KEPT])]
        values, counts = np.unique(column, return_counts=True)
        ends = np.r_[:_KEPT, -_KEPT:0] if len(values) > _KEPT else np.arange(len(values))
        self._counts.update(dict(zip(values[ends].tolist(), counts[ends].tolist(), strict=True)))
        for value in sorted(self._counts)[_KEPT:-_KEPT]:
            del self._counts[value]

    def markers(self) -> dict[float, int]:
        """The values that look like markers, with their counts."""
        values = sorted(self._counts)
        if len(values) == 1 and is_usual_marker(values[0]):
            return dict(self._counts)
        # Peel as many values as possible off the two ends, such that all stand apart from the rest.
        peelings = product(range(_MOST_MARKERS + 1), repeat=2)
        for low, high in sorted(peelings, key=sum, reverse=True):
            rest = values[low : max(len(values) - high, 0)]
            outer = [*values[:low], *values[low + len(rest) :]]
            if rest and all(self._stands_apart(value, rest) for value in outer):
                is_measured = len(rest) >= _FEWEST_LEVELS
                repeated = [v for v in outer if self._counts[v] > 1 and (is_measured or v < -90)]
                sure = [v for v in outer if v in repeated or is_usual_marker(v)]
                # A logger's codes come in families, such as -999 and -997.
                kin = [v for v in outer if any(abs(v - m) <= abs(m) / 50 for m in sure)]
                return {value: self._counts[value] for value in kin}
        return {}

    def beyond_gaps(self, most: int) -> tuple[list[float], str]:
        """Find the values beyond a wide gap, in up to `most` rows, and a --range without them."""
        far, limits = [], ["", ""]
        for end, sign in enumerate((-1, 1)):
            values = sorted(sign * value for value in self._counts)
            for last in range(max(len(values) - 1 - most, 1), len(values) - 1):
                spread = values[last] - values[last // 4]
                rows = sum(self._counts[sign * value] for value in values[last + 1 :])
                if values[last + 1] - values[last] > _FAR * spread and rows <= most:
                    far += [sign * value for value in values[last + 1 :]]
                    # Other sites have their own extremes, so the limit leaves them room.
                    room = min((values[last + 1] - values[last]) / 2, 10 * spread)
                    limit = round(values[last] + room, -math.floor(math.log10(room)))
                    limits[end] = f"{sign * limit:.15g}"
                    break
        return far, ":".join(limits)

    def is_outlier(self, value: float) -> bool:
        """Whether this value occurs once, and is far from all others."""
        rest = sorted(self._counts.keys() - {value})
        if self._counts[value] != 1 or len(rest) < 3:
            return False
        # Among few values, one is often far from the others by chance.
        least = _FAR * (1 + 60 / len(rest)) * (rest[-1] - rest[0])
        return max(rest[0] - value, value - rest[-1]) > least

    def _stands_apart(self, value: float, rest: list[float]) -> bool:
        gap, spread = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
        if len(rest) < 3:
            return is_usual_marker(value) and gap > max(_FAR * spread, abs(value) / 2)
        # A value that looks like a marker need only be well clear of its neighbours.
        near = rest[:3] if value < rest[0] else rest[-3:]
        is_repeated = self._counts[value] > 1
        looks_the_part = is_usual_marker(value) or (is_repeated and value < 0 <= rest[0])
        is_apart = is_repeated and gap > max(spread / 20, 5 * (near[-1] - near[0]))
        is_clear = gap > spread or is_apart
        return gap > _FAR * spread or (looks_the_part and is_clear)


def is_usual_marker(value: float) -> bool:
    return bool(_USUAL_MARKER.fullmatch(f"{value:.10g}"))


@dataclass
class _Label:
    """The rows that have one value in a column."""

    times: set[str] = field(default_factory=set)
    sums: Floats = field(default_factory=lambda: np.zeros(3))  # of 1, y and y²


class Quantities:
    """Watches the columns of words that may say what each row measures."""

    def __init__(self) -> None:
        self._columns: dict[str, dict[str | None, _Label]] = {}  # by the column's title

    def add(self, block: Block, selection: Selection) -> None:
        y = block.values[:, selection.y_place]
        for index in selection.separators:
            known = self._columns.setdefault(selection.title(index), {})
            if len(known) > _MOST_LABELS:
                continue
            labels = block.labels[index]
            codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
            coded = np.where(np.isnan(y), -1, np.fromiter(map(codes.__getitem__, labels), int))
            for label, code in list(codes.items())[: _MOST_LABELS + 1]:
                if len(rows := np.flatnonzero(coded == code)):
                    seen = known.setdefault(label and label.strip(), _Label())
                    with np.errstate(all="ignore"):
                        seen.sums += (y[rows] ** [[0], [1], [2]]).sum(axis=1)
                    for row in rows[: _TIMES_KEPT - len(seen.times)]:
                        seen.times.add(" ".join(str(block.labels[i][row]) for i in selection.clock))

    def column(self, selection: Selection) -> int | None:
        """Find a column that says which quantity each row has.

        It must show two of three signs: its title says so, its labels share their times, or its
        labels explain most of y's variance.
        """
        for index, is_named in selection.separators.items():
            labels = self._columns.get(selection.title(index), {})
            if not 1 < len(labels) <= _MOST_LABELS:
                continue
            if is_named + _share_times(labels) + (_explained(labels) > _SEPARATES) >= 2:
                return index
        return None

    def suspicions(self, selection: Selection) -> Iterator[Caveat]:
        if (index := self.column(selection)) is None:
            return
        title = selection.title(index)
        labels = self._columns[title]
        remedy = "give --where " + shlex.quote(f"{title}={next(iter(labels))}")
        if not selection.separators[index]:
            remedy += f". If they are stations, give --by {shlex.quote(title)}"
        yield Caveat(
            "mixed",
            round(sum(label.sums[0] for label in labels.values())),
            f"Column {title!r} ({list_some(list(map(str, labels)), ', ')}) seems to say which "
            f"quantity a row has. To fit one of them, {remedy}. If they are all one quantity, "
            "give --accept mixed.",
        )


def _share_times(labels: dict[str | None, _Label]) -> bool:
    pairs = combinations((label.times for label in labels.values()), 2)
    return any(2 * len(a & b) > max(min(len(a), len(b)), 2) for a, b in pairs)


def _explained(labels: dict[str | None, _Label]) -> float:
    """The share of y's variance that lies between the labels, less what chance would explain."""
    counts, sums, squares = np.array([label.sums for label in labels.values()]).T
    with np.errstate(all="ignore"):
        common = sums.sum() ** 2 / counts.sum()
        share = ((sums**2 / counts).sum() - common) / (squares.sum() - common)
    return float(share - 3 * len(counts) / counts.sum())
