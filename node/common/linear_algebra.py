"""Linear algebra for batches of matrices, which lie along the leading axes.

On small matrices, LAPACK's time goes mostly on the overhead of each call. So a large batch is laid
out with the batch as the last axis in memory, and each step is done for all at once. The two
ways differ only by rounding, and in the signs of a factor's rows.
"""

import math
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

import numpy as np

from dremnet.node.common.arrays import Floats, batch_first, batch_last

_MAX_COLUMNS = 17
_MIN_BATCH = 192
_MIN_SQUARE = 1e-200  # below it, the products in a sum may have underflowed


class Triangle:
    """The upper triangle of a factor R as one row of numbers, which is all that need be sent."""

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = rows, columns
        self._rows, self._columns = np.triu_indices(rows, m=columns)
        self.size = len(self._rows)
        ends = accumulate(range(columns, columns - rows, -1), initial=0)
        self._places = [slice(*place) for place in pairwise(ends)]  # of each row
        self._diagonal = np.flatnonzero(self._rows == self._columns)

    def pack(self, matrix: Floats) -> Floats:
        return matrix[..., self._rows, self._columns]

    def unpack(self, packed: Floats) -> Floats:
        batch = packed.shape[:-1]
        if self._is_large(batch):
            matrix = batch_first(np.zeros((*self._shape, *batch)), 2)
        else:
            matrix = np.zeros((*batch, *self._shape))
        matrix[..., self._rows, self._columns] = packed
        return matrix

    def add_rows(self, packed: Floats, rows: Floats) -> Floats:
        """The factor of R'R + rows'rows, for rows [..., row, column]."""
        if self._is_large(packed.shape[:-1]):
            with suppress(FloatingPointError):
                counts = [rows.shape[-2]] * len(self._places)
                return self._absorb(batch_last(packed, 1), batch_last(rows, 2).copy(), counts)
        return self._factor_of(np.concatenate([self.unpack(packed), rows], axis=-2))

    def merge(self, packed: Floats, scales: Floats) -> Floats:
        """The factor of Σ_j s_j² R_j'R_j, for j along the first axis and scales [j, ..., 1]."""
        (height, width), others, batch = self._shape, len(packed) - 1, packed.shape[1:-1]
        if self._is_large(batch):
            # The factors' rows are interleaved, so column j is 0 below the first j + 1 layers.
            layers, source = np.empty((height, others, width, *batch)), batch_last(packed, 1)
            for j, place in enumerate(self._places):
                layer = layers[j, :, j:].swapaxes(0, 1)
                np.multiply(source[place, 1:], scales[1:, ..., 0], out=layer)
            with suppress(FloatingPointError):
                first = source[:, 0] * scales[0, ..., 0]
                counts = [others * (j + 1) for j in range(height)]
                return self._absorb(first, layers.reshape(-1, width, *batch), counts)
        stacked = np.moveaxis(self.unpack(scales * packed), 0, -3)
        return self._factor_of(stacked.reshape(*batch, -1, width))

    def solve_quickly(self, packed: Floats, least_pivot: float) -> Floats | None:
        """Solve Rx = z for a large batch of packed factors [R z].

        Returns None if the batch is small, or a pivot is under `least_pivot` of the largest entry.
        """
        if not self._is_large(packed.shape[:-1]):
            return None
        factor = batch_last(packed, 1)
        pivots = factor[self._diagonal]
        if not np.abs(pivots).min() > least_pivot * max(factor.max(), -factor.min()):
            return None
        rows = [factor[place][1:-1] for place in self._places]
        return batch_first(_substitute(pivots, rows, [factor[p.stop - 1] for p in self._places]), 1)

    def _factor_of(self, rows: Floats) -> Floats:
        # The raw mode saves zeroing the lower triangle. Its result is transposed.
        return np.linalg.qr(rows, mode="raw")[0][..., self._columns, self._rows]

    def _is_large(self, batch: tuple[int, ...]) -> bool:
        return _is_large(batch, self._shape[1])

    def _absorb(self, factor: Floats, below: Floats, counts: list[int]) -> Floats:
        """Return `factor` with the rows `below` [row, column, ...] folded in.

        Column j of `below` is 0 after its first counts[j] rows. If squares are out of range, this
        raises FloatingPointError, and the caller falls back on LAPACK.
        """
        grown = np.empty(factor.shape)
        with np.errstate(all="ignore"):
            for j, (place, count) in enumerate(zip(self._places, counts, strict=True)):
                top, rows = factor[place], below[:count, j:]
                if not _reflect(top, rows, grown[place], place.stop == self.size):
                    raise FloatingPointError
        if not np.isfinite(grown).all():
            raise FloatingPointError
        return batch_first(grown, 1)


def solve_triangular(r: Floats, z: Floats) -> Floats:
    """x with Rx = z, for a regular upper triangle R [..., d, d] and z [..., d]."""
    if _is_large(z.shape[:-1], z.shape[-1]):
        return batch_first(_substitute(*_split(batch_last(r, 2)), batch_last(z, 1)), 1)
    return cast(Floats, np.linalg.solve(r, z[..., None])[..., 0])


class Solved(NamedTuple):
    sign: Floats  # of the determinant
    log_size: Floats  # log |determinant|
    solution: Floats
    # At least ‖A⁻¹‖∞, where A is the matrix with columns scaled to a largest entry of 1/2 or more
    condition: Floats


def solve_quickly(matrix: Floats, outputs: Floats, is_gram: bool = False) -> Solved | None:
    """Solve square systems, or return None if LAPACK would do so as quickly.

    Nothing is scaled or pivoted, so trust a result only where its `condition` is small. A matrix
    that `is_gram` is a sum of squares φφ', and takes a quarter of the work.
    """
    if matrix.shape[:-1] != outputs.shape or not _is_large(outputs.shape[:-1], outputs.shape[-1]):
        return None
    with np.errstate(all="ignore"):
        solve = _solve_by_cholesky if is_gram else _solve_by_reflections
        return solve(batch_last(matrix, 2), batch_last(outputs, 1))


def _solve_by_reflections(matrix: Floats, outputs: Floats) -> Solved:
    d, *batch = outputs.shape
    system = np.empty((d, d + 1, *batch))
    system[:, :d], system[:, d] = matrix, outputs
    squares = _sum_of_products(system[:, :d], system[:, :d])
    for j in range(d - 1):
        _reflect(system[j, j:].copy(), system[j + 1 :, j:], system[j, j:])
    pivots, rows = _split(system[:, :d])
    solution, sizes = _substitute(pivots, rows, system[:, d]), np.abs(pivots)
    # Back substitution with signs chosen so that nothing cancels bounds each row sum of |R⁻¹|.
    bounds = _substitute(sizes, [-np.abs(row) for row in rows], np.ones(d))
    condition = 2 * np.sqrt(d * (bounds * bounds * squares).max(axis=0))
    condition[(squares.min(axis=0) < _MIN_SQUARE) | ~np.isfinite(solution).all(axis=0)] = np.inf
    sign, log_size = _product(pivots)
    return Solved(sign if d % 2 else -sign, log_size, batch_first(solution, 1), condition)


def _solve_by_cholesky(matrix: Floats, outputs: Floats) -> Solved:
    d, *batch = outputs.shape
    factor, bounds = np.empty((d, d + 1, *batch)), np.empty(outputs.shape)
    for j in range(d):
        row, above = factor[j, j:], factor[:j, j]
        row[:-1], row[-1] = matrix[j, j:], outputs[j]
        if j:
            row -= _sum_of_products(above, factor[:j, j:])
        row /= np.sqrt(row[0])
        bounds[j] = (1 + _sum_of_products(np.abs(above), bounds[:j])) / row[0]
    pivots, rows = _split(factor[:, :d])
    solution = _substitute(pivots, rows, factor[:, d])
    # This turns bounds on the row sums of |R⁻ᵀ| into bounds on those of |R⁻¹| |R⁻ᵀ|. The scale of
    # each column is bounded from the diagonal, as no entry a_ij exceeds √(a_ii a_jj).
    bounds = _substitute(pivots, [-np.abs(row) for row in rows], bounds)
    lengths = np.sqrt(matrix[range(d), range(d)])
    condition = 2 * (bounds * lengths).max(axis=0) * lengths.max(axis=0)
    condition[lengths.min(axis=0) ** 2 < _MIN_SQUARE] = np.inf
    sign, log_size = _product(pivots)
    return Solved(sign, 2 * log_size, batch_first(solution, 1), condition)


def _reflect(top: Floats, below: Floats, out: Floats, is_last: bool = False) -> bool:
    """Householder's step: fold the first column of `below` [row, column, ...] into `top`.

    The new top is written to `out`, and the other columns of `below` change in place. Returns False
    if squares have underflowed.
    """
    pivot, column = top[0], below[:, 0]
    np.multiply(pivot, top, out=out)
    out += _sum_of_products(column, below)
    squares, idle, is_accurate = out[0], None, True
    if not np.minimum.reduce(squares, axis=None) >= _MIN_SQUARE:
        idle = squares < _MIN_SQUARE
        is_accurate = not (pivot[idle].any() or column[:, idle].any())
        out[:, idle], squares[idle] = top[:, idle], 1
        pivot = np.where(idle, -1, pivot)
    # With x = [pivot, column] and l = ±|x|, the top becomes x'A / l, and v = [pivot - l, column].
    out /= np.copysign(np.sqrt(squares), -pivot)
    if not is_last:
        change = top - out
        change[1:] /= change[0]
        below[:, 1:] -= column[:, None] * change[1:]
    if idle is not None:
        out[0, idle] = 0
    return is_accurate


def _split(r: Floats) -> tuple[Floats, list[Floats]]:
    """The pivots of a triangle [row, column, ...], and what is to the right of each."""
    each = range(len(r))
    return r[each, each], [r[j, j + 1 :] for j in each]


def _substitute(pivots: Floats, rows: list[Floats], z: Floats | list[Floats]) -> Floats:
    x = np.empty(pivots.shape)
    np.divide(z[-1], pivots[-1], out=x[-1])
    for j in reversed(range(len(x) - 1)):
        np.divide(z[j] - _sum_of_products(rows[j], x[j + 1 :]), pivots[j], out=x[j])
    return x


def _product(factors: Floats) -> tuple[Floats, Floats]:
    """The product over the first axis, as its sign and the logarithm of its size."""
    try:
        with np.errstate(over="raise", under="raise"):
            product = factors.prod(axis=0)
    except FloatingPointError:
        return np.sign(factors).prod(axis=0), np.log(np.abs(factors)).sum(axis=0)
    return np.sign(product), np.log(np.abs(product))


def _sum_of_products(left: Floats, right: Floats) -> Floats:
    """The sum of `left * right` over the first axis."""
    return left[0] * right[0] if len(left) == 1 else np.einsum("r...,r...->...", left, right)


def _is_large(batch: tuple[int, ...], columns: int) -> bool:
    return columns <= _MAX_COLUMNS and math.prod(batch) >= _MIN_BATCH
