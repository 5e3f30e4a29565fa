"""DREM's mixing step: δ = det Φ and ȳ = adj(Φ) Y, for stacks of matrices.

With d = 50 and regressors near 1e6, δ² is far beyond a float, and the rounding error in the δ of a
singular window dwarfs μ. So Φ is scaled by powers of two, a matrix that is singular to working
precision gets δ = 0 exactly, and δ is carried as a sign and a logarithm.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dremnet.node.common.arrays import Floats
from dremnet.node.common.linear_algebra import solve_quickly

ROUNDING = 4 * np.finfo(float).eps
_WELL_CONDITIONED = 1e6  # Below this condition, scaling and pivoting hardly matter.


class Mixed(NamedTuple):
    """δ = sign · exp(log_size), and ȳ = δ · solution wherever δ is not 0."""

    sign: Floats
    log_size: Floats  # -inf where δ = 0
    solution: Floats


def solve(
    matrix: Floats, outputs: Floats, tolerance: float | Floats, is_gram: bool = False
) -> Mixed:
    """Mix `outputs` [..., d]. A matrix with condition above 1 / `tolerance` counts as singular."""
    # A single trial is solved as a sensor process solves it, so that the two agree in every bit.
    has_trials = matrix.ndim > 2 and matrix.shape[-3] > 1
    quick = solve_quickly(matrix, outputs, is_gram) if has_trials else None
    if quick is None:
        return _solve_with_care(matrix, outputs, tolerance)
    mixed = Mixed(*quick[:3])
    is_sure = quick.condition < np.minimum(_WELL_CONDITIONED, 1 / tolerance)
    if not is_sure.all():
        doubtful, tolerance = np.nonzero(~is_sure), np.broadcast_to(tolerance, is_sure.shape)
        careful = _solve_with_care(matrix[doubtful], outputs[doubtful], tolerance[doubtful])
        for values, better in zip(mixed, careful, strict=True):
            values[doubtful] = better
    return mixed


def _solve_with_care(matrix: Floats, outputs: Floats, tolerance: float | Floats) -> Mixed:
    # How NumPy rounds a product depends on the arrays' memory layout, so the layout is fixed.
    matrix, outputs = np.ascontiguousarray(matrix), np.ascontiguousarray(outputs)
    scaled, rows, columns = _equilibrate(matrix)
    sign, log_size = np.linalg.slogdet(scaled)
    inverse = np.zeros_like(scaled)
    inverse[sign != 0] = np.linalg.inv(scaled[sign != 0])
    # No entry of the scaled matrix exceeds 1, so the size of its inverse is its condition.
    regular = (sign != 0) & (_largest(np.abs(inverse).sum(axis=-1), -1) * tolerance < 1)
    inverse = np.where(regular[..., None, None], inverse, 0)
    solution = _apply(np.ldexp(inverse, -rows[..., None, :] - columns[..., None]), outputs)
    log_size = log_size + np.log(2) * (rows + columns).sum(axis=-1)
    return Mixed(np.where(regular, sign, 0), np.where(regular, log_size, -np.inf), solution)


def excitation(log_size: Floats, mu: float | Floats) -> Floats:
    """δ² / (μ + δ²) from log |δ|. With μ = 0 it is 1 wherever δ is not 0."""
    with np.errstate(all="ignore"):
        return np.where(log_size > -np.inf, 1 / (1 + np.exp(np.log(mu) - 2 * log_size)), 0)


def mix(window: ArrayLike, outputs: ArrayLike) -> tuple[Floats, Floats]:
    """DREM's mixing step: δ = det Φ and ȳ = adj(Φ) Y, so that ȳ = δθ but for noise.

    The adjugate of a singular window is found too. The built-in estimators multiply it by δ = 0,
    so they do without it.

    Args:
        window: Φ, with a regressor in each row: [..., d, d].
        outputs: Y, their measurements: [..., d].

    Example:
        delta, mixed = dremnet.mix([[1, 1], [1, 3]], [1.5, -0.5])
        assert np.allclose(mixed / delta, [2.5, -1])
    """
    matrix, y = np.asarray(window, dtype=float), np.asarray(outputs, dtype=float)
    mixed = solve(matrix, y, ROUNDING * matrix.shape[-1])
    delta = mixed.sign * np.exp(mixed.log_size)

    # At rank d - 1 or less, adj(UΣV') = det U · det V · σ_1 ⋯ σ_(d-1) · v_d u_d'
    scaled, rows, columns = _equilibrate(matrix)
    u, sigma, vt = np.linalg.svd(scaled)
    size = np.linalg.det(u) * np.linalg.det(vt) * sigma[..., :-1].prod(axis=-1)
    along = size * (u[..., -1] * np.ldexp(y, -rows)).sum(axis=-1)
    exponents = (rows + columns).sum(axis=-1, keepdims=True) - columns
    singular = np.ldexp(along[..., None] * vt[..., -1, :], exponents)
    return delta, np.where(mixed.sign[..., None] != 0, delta[..., None] * mixed.solution, singular)


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    if matrices.ndim == vectors.ndim + 1 > 2 and matrices.shape[-3] == 1:
        return vectors @ matrices[..., 0, :, :].mT  # all trials share a matrix: one product will do
    return (matrices @ vectors[..., None])[..., 0]


def _equilibrate(matrix: Floats) -> tuple[Floats, np.ndarray, np.ndarray]:
    """B and exponents such that matrix = diag(2^rows) B diag(2^columns), with no rounding."""
    columns = np.frexp(_largest(np.abs(matrix), -2))[1]
    scaled = np.ldexp(matrix, -columns[..., None, :])
    rows = np.frexp(_largest(np.abs(scaled), -1))[1]
    return np.ldexp(scaled, -rows[..., None]), rows, columns


def _largest(values: Floats, axis: int) -> Floats:
    """`values.max(axis)`, which NumPy itself finds six times more slowly along a short axis."""
    return reduce(np.maximum, np.moveaxis(values, axis, 0))
