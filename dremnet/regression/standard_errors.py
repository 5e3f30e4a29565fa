"""Standard errors and intervals, from the sites' sums.

Every kind is the same sandwich, √diag (X'X)⁻¹ S'S (X'X)⁻¹, and they differ only in S. A term that
is `per_site` has a column of X for each site, as a dummy would.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.estimators import factors, site_fits
from dremnet.node.estimators.results import Scores

_FEWEST_STRETCHES = 4
_EXACT_UP_TO = 1000  # degrees of freedom


class Errors(NamedTuple):
    values: Floats  # for each column of the design
    freedom: int


class Design:
    """The triangular factor of X, whose columns are each site's own terms and then the common."""

    def __init__(self, by_site: Floats, rows: int, own: Mask, centre: Floats | None = None) -> None:
        """`by_site` are the factors of [φ' y], and `centre` is what was taken off φ."""
        n, p = len(by_site), int(own.sum())
        ordered = site_fits.own_terms_first(by_site, own) if p else by_site
        # A term that a site's rows do not determine has no column.
        has_column = np.diagonal(ordered, axis1=1, axis2=2)[:, :p] != 0
        first = int(has_column.sum())
        self.width = first + len(own) - p
        self.places: Ints = np.empty((n, len(own)), int)  # [site, term]; `width` for none
        self.places[:, own] = np.where(
            has_column, has_column.cumsum().reshape(n, p) - 1, self.width
        )
        self.places[:, ~own] = np.arange(first, self.width)
        factor = np.zeros((self.width + 1, self.width + 2))
        factor[first:, [*range(first, self.width), -1]] = site_fits.pool(ordered[:, p:, p:])
        for top, places, kept in zip(ordered, self.places, has_column, strict=True):
            columns = [*places[own], *places[~own], -1]
            factor[np.ix_(places[own][kept], columns)] = top[:p][kept]
        self.r, self._z = factor[:-1, : self.width], factor[:-1, -1]
        self.residual, self.rows = abs(float(factor[-1, -1])), rows
        # This maps the coefficients of the centred terms to those of the user's terms.
        self.uncentre = np.eye(self.width + 1)
        if centre is not None:
            self.uncentre[self.places[:, :1], self.places[:, 1:]] = -centre
        self.uncentre = self.uncentre[:-1, :-1]

    def coefficients(self) -> Floats:
        r, scale = factors.scale_columns(self.r)
        return self.uncentre @ (np.linalg.solve(r, self._z) / scale)

    def classical(self, residual: float) -> Errors:
        """Classical errors: S = σR. `residual` is the root of the summed squared residuals."""
        freedom = self.rows - self.width
        return Errors(self._sandwich(None) * (residual / math.sqrt(freedom)), freedom)

    def robust(self, score_factors: Sequence[Floats]) -> Errors:
        """HC1, where S has a row e φ' for each row."""
        scores = np.zeros((len(self.places), self.places.shape[1], self.width + 1))
        for wide, own, places in zip(scores, score_factors, self.places, strict=True):
            wide[:, places] = own
        freedom = self.rows - self.width
        errors = self._sandwich(scores.reshape(-1, self.width + 1)[:, :-1])
        return Errors(errors * math.sqrt(self.rows / freedom), freedom)

    def correlated(self, sites: Sequence[Scores]) -> Errors | None:
        """Cluster-robust, where S has a row Σ e φ' for each common stretch of time."""
        times = sorted({time for site in sites for time in site.stretch_times.tolist()})
        if (count := len(times)) < _FEWEST_STRETCHES:
            return None
        scores = np.zeros((count, self.width + 1))
        for site, places in zip(sites, self.places, strict=True):
            scores[np.ix_(np.searchsorted(times, site.stretch_times), places)] += (
                site.stretch_scores
            )
        correction = count / (count - 1) * (self.rows - 1) / (self.rows - self.width)
        return Errors(self._sandwich(scores[:, :-1]) * math.sqrt(correction), count - 1)

    def _sandwich(self, scores: Floats | None) -> Floats:
        """The sandwich for S = `scores`, or else R. Nothing is squared, so no digits are lost."""
        r, scale = factors.scale_columns(self.r)
        whitened = (
            np.eye(self.width) if scores is None else np.linalg.solve(r.T, (scores / scale).T)
        )
        spread = np.linalg.solve(r, whitened) / scale[:, None]
        return np.hypot.reduce(self.uncentre @ spread, axis=1)


def t_quantile(freedom: int) -> float:
    """The 97.5% point of Student's t. Loading SciPy for it would add a tenth to a fit's time."""
    z, nu = NormalDist().inv_cdf(0.975), freedom
    if nu > _EXACT_UP_TO:  # Abramowitz and Stegun, 26.7.5
        third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
        return z + ((z**3 + z) / 4 + ((5 * z**5 + 16 * z**3 + 3 * z) / 96 + third / nu) / nu) / nu
    powers = np.arange(nu % 2, nu - 1, 2)  # the same, 26.7.3 and 26.7.4
    weights = np.cumprod(np.append(1, (powers[1:] - 1) / powers[1:]))[: len(powers)]
    low, high = 0.0, math.pi / 2
    for _ in range(55):
        angle = (low + high) / 2
        series = math.sin(angle) * (weights @ math.cos(angle) ** powers)
        inside = (angle + series) * 2 / math.pi if nu % 2 else series
        low, high = (angle, high) if inside < 0.95 else (low, angle)
    return math.sqrt(nu) * math.tan(low)
