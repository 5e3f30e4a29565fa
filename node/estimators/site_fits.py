"""Uses the sites' separate factors to find per-site terms, noise levels and sites that disagree.

`by_site` holds each site's [R z] over [0 residual] in echelon form, and `rows` its row count.
"""

import math
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask, triangular_factor
from dremnet.node.estimators import factors
from dremnet.node.estimators.results import Dissent, Precision

_LEAST_FREEDOM = 5  # with fewer spare rows, a site's variance is too often far too small
_MOST_ODD_SITES = 8
_FALSE_ALARMS = 1e-3
_STANDS_APART = 10  # Odd sites have over this many times the largest statistic of the rest.
_ROUNDING = 1e-9


class SiteNoise(NamedTuple):
    """The residuals that each site has about its own fit."""

    squares: Floats
    freedom: Floats  # the degrees of freedom: the number of rows less the rank
    ranks: Ints


def pool(by_site: Floats) -> Floats:
    # R'R = Σ_sites R_s'R_s, by QR of the stacked factors
    return triangular_factor(by_site.reshape(*by_site.shape[:-3], -1, by_site.shape[-1]))


def classical_errors(precision: Precision, residual: float, rows: float) -> Floats:
    """The standard errors of least squares. `residual` is the norm of all the residuals."""
    assert precision.unit_errors is not None
    return precision.unit_errors * (abs(residual) / math.sqrt(rows - len(precision.unit_errors)))


def own_terms_first(by_site: Floats, own: Mask) -> Floats:
    """Refactor each site with the `own` columns first, so that they are 0 in the lower rows."""
    order = [*np.flatnonzero(own), *np.flatnonzero(~own), len(own)]
    return factors.echelon(triangular_factor(by_site[..., order]))


def with_own_terms(by_site: Floats, own: Mask, theta: Floats) -> Floats:
    """θ for each site: the common entries of `theta`, and its own best fit given those.

    A term that a site's rows do not determine is 0 there.
    """
    p, each = int(own.sum()), np.zeros(by_site.shape[:-1])[..., 1:] + theta
    top = own_terms_first(by_site, own)[..., :p, :]
    rest = top[..., -1:] - top[..., p:-1] @ each[..., ~own, None]
    r = top[..., :p] + np.eye(p) * (top[..., :p] == 0)
    each[..., own] = np.linalg.solve(r, rest)[..., 0]
    return each


def noise_of(by_site: Floats, rows: Floats) -> SiteNoise:
    pivots = np.diagonal(by_site, axis1=-2, axis2=-1)
    ranks = np.count_nonzero(pivots[..., :-1], axis=-1)
    return SiteNoise(np.square(pivots[..., -1]), np.maximum(rows - ranks, 0), ranks)


def weigh_by_noise(by_site: Floats, rows: Floats) -> Floats:
    """Divide each site's factor by its residual deviation, or if unknown by the sites' largest."""
    squares, freedom, _ = noise_of(by_site, rows)
    variances = np.where(freedom >= _LEAST_FREEDOM, squares / np.maximum(freedom, 1), 0)
    variances = np.where(variances > 0, variances, variances.max(axis=-1, keepdims=True))
    return by_site / np.sqrt(np.where(variances > 0, variances, 1))[..., None, None]


def odd_sites(by_site: Floats, rows: Floats) -> Dissent | None:
    """A minority of sites that disagree with the rest, if there is one, and the fit without them.

    On real data all sites differ by more than their noise. So the worst site is set aside, again
    and again, and those set aside are named only if the remaining sites agree far better.
    """
    noise, among = noise_of(by_site, rows), rows > 0
    rest, before = None, 0.0
    for _ in range(min((int(among.sum()) - 1) // 2, _MOST_ODD_SITES) + 1):
        if (tests := _disagreements(by_site, noise, among)) is None:
            break
        statistics, is_significant = tests
        worst = statistics.argmax()
        if before > _STANDS_APART * max(statistics[worst], 1):
            rest = among.copy()
        before = statistics[worst] * is_significant[worst]
        among[worst] = False
    if rest is None:
        return None
    factor = pool(by_site[rest])
    errors = classical_errors(factors.precision(factor[:-1, :-1]), factor[-1, -1], rows[rest].sum())
    coefficients = np.linalg.solve(factor[:-1, :-1], factor[:-1, -1]).astype(float)
    return Dissent(np.flatnonzero((rows > 0) & ~rest).astype(float) + 1, coefficients, errors)


def _disagreements(by_site: Floats, noise: SiteNoise, among: Mask) -> tuple[Floats, Mask] | None:
    """Return each site's Chow F against the other sites `among`, and whether it is significant."""
    by_site = by_site * among[:, None, None]
    squares, freedom, ranks = (each * among for each in noise)
    factor = pool(by_site)
    r, scale = factors.scale_columns(factor[:-1, :-1])
    if not factors.has_full_rank(r) or freedom.sum() < 2 * _LEAST_FREEDOM:
        return None
    whitened = np.linalg.solve(r.T, (by_site[:, :-1, :-1] / scale).mT).mT
    residuals = by_site[:, :-1, -1] - whitened @ factor[:-1, -1]
    # Fitting a site apart lowers the squares by e'(I - H)⁻¹e, where H = WW' is its leverage.
    u, sigma, _ = np.linalg.svd(whitened)
    shared = 1 - sigma**2 > _ROUNDING  # the directions that others see too
    along = np.square(residuals[:, None] @ u)[:, 0] / np.where(shared, 1 - sigma**2, np.inf)
    tested = np.maximum(ranks - (~shared).sum(axis=-1), 1)
    # A site's variance is at least the pooled one, and its own if larger, so that a site is not
    # called odd just for being noisy.
    least = max(squares.sum(), (_ROUNDING * np.linalg.norm(factor[:, -1])) ** 2, 1e-300)
    variances = np.maximum(squares / np.maximum(freedom, 1), least / freedom.sum())
    chi_squares, rarity = along.sum(axis=-1) / variances, math.log(among.sum() / _FALSE_ALARMS)
    # Laurent and Massart: χ²_k exceeds k + 2√(kx) + 2x with a chance of at most exp(-x).
    return chi_squares / tested, chi_squares > tested + 2 * np.sqrt(tested * rarity) + 2 * rarity
