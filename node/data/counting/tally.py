"""Running sums of one site's rows, which give the residuals and scores of any estimate.

A tally keeps the sums of each *cell* of time. All cells have the same width, a power of two, which
doubles when there are too many. So the memory is fixed, and sites that cover the same time have the
same cells.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.estimators import site_fits
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.results import Counts, Scores, SiteResults, Spread, Sums
from dremnet.node.model import Measurements
from dremnet.node.protocol.data_settings import Request

STRETCHES = 16
_MOST_CELLS, _FEWEST_CELLS = 256, 64  # fewer for a large model
_MOST_FLOATS = 1 << 18
_FEWEST_ROWS = 3  # Each score that is sent sums at least this many rows, to reveal none.
_SINGULAR = 1e30  # stands for an infinite condition number, which no message can carry


class Cell(NamedTuple):
    rows: int
    factor: Floats


class Cells(NamedTuple):
    width: float  # 0 before the first row
    by_start: dict[float, Cell]

    def add(self, times: Floats, rows: Floats, most: int, least_width: float) -> "Cells":
        width = max(self.width or math.ldexp(1, math.frexp(times[0])[1] - 50), least_width)
        starts = np.floor(times / width) * width
        every = _distinct(np.append(np.floor(np.array([*self.by_start]) / width) * width, starts))
        if len(every) > most:
            # The new width is at least that of the largest gap that must be closed.
            gap = np.sort(np.diff(every))[-most]
            width = max(width, math.ldexp(1, math.frexp(gap)[1] - 1))
            while np.count_nonzero(np.diff(np.floor(every / width))) >= most:
                width *= 2
            starts = np.floor(times / width) * width
        kept = dict(self.by_start)
        touched = kept.keys() & _distinct(starts).tolist() if width == self.width else {*kept}
        old = [(math.floor(start / width) * width, kept.pop(start)) for start in sorted(touched)]
        size = rows.shape[1]
        starts = np.concatenate([np.repeat([start for start, _ in old], size), starts])
        counts = np.append(
            np.repeat([cell.rows / size for _, cell in old], size), np.ones(len(rows))
        )
        rows = np.vstack([*(cell.factor for _, cell in old), rows])
        return Cells(width, kept | _cells_of(starts, counts, rows))


NO_CELLS = Cells(0.0, {})


def _distinct(values: Floats) -> Floats:
    """The sorted distinct values. `np.unique` would load `numpy.ma` in every sensor."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _cells_of(starts: Floats, counts: Floats, rows: Floats) -> dict[float, Cell]:
    """Group `rows` into cells by their `starts`, and factorise each cell.

    Cells of like size are padded with zeros, so that one call factorises them all.
    """
    size, cells = rows.shape[1], {}
    if len(rows) >= size and starts.min() == starts.max():
        return {float(starts[0]): Cell(round(counts.sum()), triangular_factor(rows))}
    order = np.argsort(starts, kind="stable")
    keys, firsts, lengths = np.unique(starts[order], return_index=True, return_counts=True)
    totals = np.add.reduceat(counts[order], firsts)
    classes = np.ceil(np.log2(lengths))
    for chosen in (np.flatnonzero(classes == each) for each in _distinct(classes)):
        steps = np.arange(max(lengths[chosen].max(), size))
        padded = rows.take(order.take(firsts[chosen, None] + steps, mode="clip"), axis=0)
        padded[steps >= lengths[chosen, None]] = 0
        for index, factor in zip(chosen, triangular_factor(padded), strict=True):
            cells[float(keys[index])] = Cell(round(totals[index]), factor.copy())
    return cells


class Tally(NamedTuple):
    older: Floats  # the factor of rows in no cell, from a state that was saved without cells
    used: int
    cells: Cells

    def factor(self) -> Floats:
        """The triangular factor R of all rows, with R'R = Σ [φ; y][φ; y]'."""
        cells = (cell.factor for _, cell in sorted(self.cells.by_start.items()))
        return triangular_factor(np.vstack([self.older, *cells]))

    @classmethod
    def empty(cls, dimension: int) -> Self:
        return cls(np.zeros((dimension + 1, dimension + 1)), 0, NO_CELLS)

    def add(self, measured: Measurements, first: int, times: Floats | None) -> "Tally":
        """A tally with these rows too. Without `times`, a row's time is its number from `first`."""
        phi, y, present = (values[:, 0, 0] for values in measured)
        if not len(complete := np.flatnonzero(present)):
            return self
        rows = np.column_stack([phi, y]).astype(float, copy=False)
        most = min(_MOST_CELLS, max(_FEWEST_CELLS, _MOST_FLOATS // self.older.size))
        when = first + complete.astype(float) if times is None else times[complete]
        least_width = 1 << int(when[-1] // most).bit_length() if times is None else 0
        cells = self.cells.add(when, rows[complete], most, float(least_width))
        return Tally(self.older, self.used + len(complete), cells)

    def own_estimate(self, estimate: Floats, data: Request) -> Floats:
        """The `estimate`, with this site's values for the terms that are `per_site`."""
        if not data.own_terms:
            return estimate
        return site_fits.with_own_terms(self.factor(), np.array(data.own_terms), estimate)

    def describe(
        self,
        found: SiteResults,
        counts: Counts,
        estimate: Floats,
        data: Request,
        is_timed: bool,
    ) -> SiteResults:
        """Add what the rows show to the results that the estimator has `found`."""
        factor, weights = self.factor(), np.append(-self.own_estimate(estimate, data), 1)
        rmse = math.hypot(*factor @ weights) / math.sqrt(max(self.used, 1))
        along, *across = factor[:, -1].tolist()
        y_parts = np.array([math.copysign(1, factor[0, 0]) * along, math.hypot(*across)])
        spread = Spread(self._condition(factor), y_parts)
        found = found._replace(counts=counts._replace(rmse=rmse), spread=spread)
        # The sums of very few rows would reveal those rows, so they are sent only if needed.
        if not data.needs_sums and (not found.precision or self.used <= len(estimate)):
            return found
        rows = counts.rows_used + counts.rows_skipped + (counts.rows_missing or 0)
        sums = Sums(factor[:-1, :-1], factor[:, -1])
        return found._replace(sums=sums, scores=self._scores(weights, is_timed, rows))

    def _scores(self, weights: Floats, is_timed: bool, rows_read: int) -> Scores | None:
        starts = sorted(self.cells.by_start)
        rows = np.array([self.cells.by_start[start].rows for start in starts], float)
        if not self.used or rows.sum() != self.used:  # a state from before there were cells
            return None
        factors = np.array([self.cells.by_start[start].factor for start in starts])
        scores = ((factors @ weights)[:, None] @ factors[..., :-1])[:, 0]
        times = np.array(starts) + (self.cells.width - (not is_timed)) / 2
        if not is_timed:  # the coordinator groups real times, as it knows those of all sites
            times = (np.minimum(STRETCHES * times // rows_read, STRETCHES - 1) + 0.5) / STRETCHES
        firsts, before = [0], np.cumsum(rows) - rows
        for index in np.flatnonzero(np.diff(times)) + 1:
            if min(before[index] - before[firsts[-1]], self.used - before[index]) >= _FEWEST_ROWS:
                firsts.append(int(index))
        if not np.isfinite(scores).all():
            return None
        return Scores(times[firsts], np.add.reduceat(rows, firsts), np.add.reduceat(scores, firsts))

    def _condition(self, factor: Floats) -> float:
        """The condition number of this site's own regressors, whatever their units."""
        regressors = factor[:, :-1]
        sizes = np.abs(regressors).max(axis=0)
        if self.used < len(sizes) or not sizes.all():
            return _SINGULAR
        return min(float(np.linalg.cond(regressors / sizes)), _SINGULAR)


class FeedSums(NamedTuple):
    """The sums of a feed's rows, kept with each `Place`, as the rows cannot be read again."""

    tally: Tally
    memory: Fields | None  # what the algorithm's `prepare` remembers
    # The same rows in cells by a detected clock, which the results use if its times are usable.
    by_clock: Cells = NO_CELLS
