"""Least squares in square-root form: a triangular [R z] with R'R = Σφφ' and R'z = Σφy."""

import numpy as np

from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.linear_algebra import solve_triangular
from dremnet.node.estimators.results import Precision

RANK_TOLERANCE = 1e-11  # Below this share of its column, a pivot is rounding error.
_NEGLIGIBLE = 1e-14  # Below this share of its column, any entry is rounding error.


def solve_nearest(factor: Floats, start: Floats) -> Floats:
    """Solve Rθ = z. In directions that no row constrains, θ keeps the value of `start`."""
    (r, scale), z = scale_columns(factor[..., :-1]), factor[..., -1:]
    full_rank = has_full_rank(r)
    if full_rank.all():
        return solve_triangular(r, z[..., 0]) / scale
    theta = np.where(
        np.all(np.isfinite(factor), axis=-1).all(axis=-1, keepdims=True), start, np.nan
    )
    theta[full_rank] = solve_triangular(r[full_rank], z[full_rank][..., 0]) / scale[full_rank]
    short = ~full_rank & np.isfinite(theta[..., 0])
    # The rank is judged in scaled columns, but distance from `start` is in the user's units.
    u, sigma, vt = np.linalg.svd(r[short])
    reached = sigma > RANK_TOLERANCE * sigma[..., :1]
    residual = u.mT @ (z[short] - factor[short][..., :-1] @ theta[short][..., None])
    along = np.divide(residual[..., 0], sigma, out=np.zeros_like(sigma), where=reached)
    move = (vt.mT @ along[..., None]) / scale[short][..., None]
    # The unreached directions come first, so the first columns of Q span just them.
    unreached = np.linalg.qr(vt.mT[..., ::-1] / scale[short][..., None])[0]
    unreached = unreached * ~reached[..., None, ::-1]
    theta[short] += (move - unreached @ (unreached.mT @ move))[..., 0]
    return theta


def echelon(factor: Floats) -> Floats:
    """The one factor with the same R'R in which each row is 0 or has a positive pivot.

    Short of full rank, QR may give any of many factors, and rounding decides which. That matters
    wherever single rows or entries are used.
    """
    scaled, scale = scale_columns(factor)
    scaled = scaled * np.copysign(1, np.diagonal(scaled, axis1=-2, axis2=-1))[..., None]
    if (short := ~has_full_rank(scaled)).any():
        scaled[short] = _orthogonalise(scaled[short])
    return np.where(np.abs(scaled) <= _NEGLIGIBLE, 0, scaled) * scale[..., None, :]


def _orthogonalise(rest: Floats) -> Floats:
    """Factor `rest` by modified Gram-Schmidt, which overwrites it and skips dependent columns."""
    factor = np.zeros_like(rest)
    for j in range(rest.shape[-2]):
        column = rest[..., j : j + 1]
        length = np.sqrt(np.square(column).sum(axis=-2, keepdims=True))
        direction = column / np.where(length > RANK_TOLERANCE, length, np.inf)
        factor[..., j, j:] = (direction * rest[..., j:]).sum(axis=-2)
        rest[..., j:] -= direction * factor[..., j : j + 1, j:]
    return factor


def has_full_rank(scaled: Floats) -> Mask:
    return np.abs(np.diagonal(scaled, axis1=-2, axis2=-1)).min(axis=-1) > RANK_TOLERANCE


def scale_columns(r: Floats) -> tuple[Floats, Floats]:
    """Divide each column by a power of two near its size, so that units do not decide the rank."""
    scale = np.ldexp(1.0, np.frexp(np.abs(r).max(axis=-2, initial=0))[1])
    return r / scale[..., None, :], scale


def precision(r: Floats) -> Precision:
    scaled, scale = scale_columns(r)
    _, sigma, vt = np.linalg.svd(scaled)
    sigma = np.maximum(sigma, 1e-30)
    unit_errors = np.linalg.norm(vt.T / sigma, axis=1) / scale
    return Precision(max(float(sigma[0]), 1.0) / float(sigma[-1]), vt[-1], unit_errors)
