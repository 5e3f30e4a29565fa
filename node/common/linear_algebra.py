"""Linear algebra for batches of matrices, which lie along the leading axes.

LAPACK spends most of its time on getting to each small matrix. So a large batch of them is laid
out with the batch as the last axis in memory, and each step is done for all at once. Both ways
take the same Householder steps, and differ by rounding only.
"""

import math
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

import numpy as np

from dremnet.node.common.arrays import Floats, Mask, triangular_factor

_MOST_COLUMNS = 17
_LEAST_BATCH = 192


class Triangle:
    """The upper triangle of a factor R as one row of numbers, which is all that need be sent."""

    def __init__(self, rows: int, columns: int) -> None:
        self._shape = rows, columns
        self._rows, self._columns = np.triu_indices(rows, m=columns)
        self.size = len(self._rows)
        ends = accumulate(range(columns, columns - rows, -1), initial=0)
        self._places = [slice(*place) for place in pairwise(ends)]  # of each row

    def pack(self, matrix: Floats) -> Floats:
        return matrix[..., self._rows, self._columns]

    def unpack(self, packed: Floats) -> Floats:
        batch = packed.shape[:-1]
        if self._is_large(batch):
            matrix = _batch_first(np.zeros((*self._shape, *batch)), 2)
        else:
            matrix = np.zeros((*batch, *self._shape))
        matrix[..., self._rows, self._columns] = packed
        return matrix

    def add_rows(self, packed: Floats, rows: Floats) -> Floats:
        """The factor of R'R + rows'rows, for rows [..., row, column]."""
        if self._is_large(packed.shape[:-1]):
            with suppress(FloatingPointError):
                counts = [rows.shape[-2]] * len(self._places)
                return self._absorb(packed, _batch_last(rows, 2).copy(), counts)
        return self.pack(triangular_factor(np.concatenate([self.unpack(packed), rows], axis=-2)))

    def merge(self, packed: Floats) -> Floats:
        """The factor of Σ_j R_j'R_j, for j along the first axis."""
        (height, width), others, batch = self._shape, len(packed) - 1, packed.shape[1:-1]
        if self._is_large(batch):
            # With the first rows of all on top, then the second, column j ends after j + 1 layers.
            layers, source = np.empty((height, others, width, *batch)), _batch_last(packed[1:], 1)
            for j, place in enumerate(self._places):
                layers[j, :, j:] = source[place].swapaxes(0, 1)
            with suppress(FloatingPointError):
                counts = [others * (j + 1) for j in range(height)]
                return self._absorb(packed[0], layers.reshape(-1, width, *batch), counts)
        stacked = np.moveaxis(self.unpack(packed), 0, -3)
        return self.pack(triangular_factor(stacked.reshape(*batch, -1, width)))

    def _is_large(self, batch: tuple[int, ...]) -> bool:
        return _is_large(batch, self._shape[1])

    def _absorb(self, packed: Floats, below: Floats, counts: list[int]) -> Floats:
        """Column j of `below` [row, column, ...] is 0 after its first counts[j] rows."""
        factor = _batch_last(packed, 1).copy()
        with np.errstate(over="raise", under="raise"):  # LAPACK copes with squares out of range
            for j, (place, count) in enumerate(zip(self._places, counts, strict=True)):
                _reflect(factor[place], below[:count, j:])
        return _batch_first(factor, 1)


def solve_triangular(r: Floats, z: Floats) -> Floats:
    """x with Rx = z, for a regular upper triangle R [..., d, d] and z [..., d]."""
    if _is_large(z.shape[:-1], z.shape[-1]):
        return _batch_first(_substitute(_batch_last(r, 2), _batch_last(z, 1)), 1)
    return cast(Floats, np.linalg.solve(r, z[..., None])[..., 0])


class Solved(NamedTuple):
    sign: Floats  # of the determinant
    log_size: Floats  # log |determinant|
    solution: Floats
    # At least ‖A⁻¹‖∞, where A is the matrix with columns scaled to a largest entry of 1/2 or more
    condition: Floats


def solve_quickly(matrix: Floats, outputs: Floats) -> Solved | None:
    """Solve square systems, or return None if LAPACK would do so as quickly.

    Nothing is scaled or pivoted, so trust a result only where its `condition` is small.
    """
    *batch, d = outputs.shape
    if matrix.shape[:-1] != outputs.shape or not _is_large(outputs.shape[:-1], d):
        return None
    system = np.empty((d, d + 1, *batch))
    system[:, :d], system[:, d] = _batch_last(matrix, 2), _batch_last(outputs, 1)
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.einsum("rc...,rc...->c...", system[:, :d], system[:, :d]))
        flipped = np.zeros(batch, dtype=bool)
        for j in range(d - 1):
            flipped ^= _reflect(system[j, j:], system[j + 1 :, j:])
        pivots = system[range(d), range(d)]
        flipped ^= np.logical_xor.reduce(pivots < 0)
        solution, sizes = _substitute(system[:, :d], system[:, d]), np.abs(pivots)
        # Substitution in which every term adds up gives a bound on each row sum of |R⁻¹|.
        bounds = np.empty_like(sizes)
        for j in reversed(range(d)):
            later = np.einsum("c...,c...->...", np.abs(system[j, j + 1 : d]), bounds[j + 1 :])
            bounds[j] = (1 + later) / sizes[j]
        condition = 2 * math.sqrt(d) * (bounds * lengths).max(axis=0)
        condition[lengths.min(axis=0) < 1e-100] = np.inf  # squares may have underflowed
        log_size = np.log(sizes).sum(axis=0)
    return Solved(1 - 2.0 * flipped, log_size, _batch_first(solution, 1), condition)


def _reflect(top: Floats, below: Floats) -> Mask:
    """Fold the first column of `below` [row, column, ...] into `top` [column, ...], in place.

    Returns where there was anything to fold, and so a reflection. That column is left as waste.
    """
    pivot, column, rest = top[0], below[:, 0], below[:, 1:]
    squares = np.square(column).sum(axis=0)
    idle = squares == 0
    length = np.copysign(np.sqrt(pivot * pivot + squares), pivot)
    if any_idle := idle.any():
        length[idle] = np.inf  # so that the column stays 0
    head = pivot + length
    # H = I - τvv', with v = [1, column / head] and τ = head / length
    column /= head
    if any_idle:
        head[idle], length[idle] = 0, 1
    change = np.einsum("r...,rc...->c...", column, rest)
    change += top[1:]
    change *= head / length
    top[1:] -= change
    for row, share in zip(rest, column, strict=True):
        row -= share * change
    top[0] = np.where(idle, pivot, -length) if any_idle else -length
    return ~idle


def _substitute(r: Floats, z: Floats) -> Floats:
    x = np.empty(z.shape)
    for j in reversed(range(len(z))):
        x[j] = (z[j] - np.einsum("c...,c...->...", r[j, j + 1 :], x[j + 1 :])) / r[j, j]
    return x


def _is_large(batch: tuple[int, ...], columns: int) -> bool:
    return columns <= _MOST_COLUMNS and math.prod(batch) >= _LEAST_BATCH


def _batch_last(values: Floats, axes: int) -> Floats:
    """A view with the last `axes` axes in front."""
    return values.transpose(*range(-axes, 0), *range(values.ndim - axes))


def _batch_first(values: Floats, axes: int) -> Floats:
    return values.transpose(*range(axes, values.ndim), *range(axes))
